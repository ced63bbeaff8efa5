"""`dergate certs`: the site's authority and certificates."""

import time
from difflib import get_close_matches
from pathlib import Path

import click

from gateway.errors import InputError
from gateway.iec61850.model.names import ied_names
from gateway.iec61850.security.access import AccessRole
from gateway.iec61850.security.certificates import Authority
from gateway.iec61850.security.tls import CONTROLLER, REVOKED, USERS
from gateway.runtime.box import certificate_stem, unset_clock
from gateway.site import COORDINATOR, Site, load_site

_USER_ROLES = (AccessRole.VIEWER, AccessRole.OPERATOR)


@click.command("certs")
@click.argument("source", metavar="SITE")
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder. The default is the site's access.certificates, or else ./certificates.",
)
@click.option("--add", metavar="NAME", help="Make a certificate for a person or a program.")
@click.option(
    "--role",
    type=click.Choice([role.value for role in _USER_ROLES]),
    help="The role for --add. The default is viewer.",
)
@click.option("--revoke", metavar="NAME", help="Revoke a user's, a device's or the coordinator's.")
@click.option(
    "--days",
    type=click.IntRange(1, 10_950),
    default=3650,
    show_default=True,
    help="How long new certificates last.",
)
def command(
    source: str,
    folder: Path | None,
    add: str | None,
    role: str | None,
    revoke: str | None,
    days: int,
) -> None:
    """Make the site's certificates, or add or revoke one.

    Run again, it makes only the parties' that are missing, or within a month of their end.
    """
    if role and add is None:
        raise InputError("--role goes with --add NAME")
    if alarm := unset_clock(time.time()):
        raise InputError(alarm.text)
    site = load_site(source, only=())
    names = ied_names(site.name, site.devices)
    folder = folder or site.access.certificates or Path("certificates")
    if revoke is not None and not (folder / REVOKED).exists():
        raise InputError(f"{folder} has no {REVOKED}; give the authority's folder with --dir")
    authority = Authority(folder, f"{names[COORDINATOR]} authority")
    if revoke is not None:
        authority.revoke(_find(authority, names, revoke))
        click.echo(f"Revoked {revoke}. Copy {folder / REVOKED} to every box; none needs a restart.")
    else:
        _issue_missing(authority, site, names, days)
    if authority.is_new:
        for each in _USER_ROLES:
            if each != add:
                authority.add_user(each.value, each, days)
    if add is not None:
        authority.add_user(add, AccessRole(role or AccessRole.VIEWER), days)
    issued = authority.issued()
    width = max((len(each.name) for each in issued), default=0)
    for one in issued:
        click.echo(f"{one.name:{width}}  {one.role:11}  until {one.expires:%Y-%m-%d}  {one.path}")
    if not site.access.certificates:
        click.echo(
            f"\nTo use them, add to the site file:\n[access]\ncertificates = '{folder.resolve()}'"
        )


def _issue_missing(authority: Authority, site: Site, names: dict[str, str], days: int) -> None:
    for party, ied_name in names.items():
        if not authority.has(stem := certificate_stem(names, party)):
            leads = party == COORDINATOR
            host = (site.ied if leads else site.devices[party].ied)[0]
            role = AccessRole.COORDINATOR if leads else CONTROLLER
            authority.issue(stem, ied_name, role, days, (host, "localhost", "127.0.0.1"))


def _find(authority: Authority, names: dict[str, str], name: str) -> str:
    """By a user's, a device's or an IED's name, or by a path such as `users/ann`."""
    stems = {
        each.path.relative_to(authority.folder).as_posix().removesuffix(".pem"): each.name
        for each in authority.issued()
    }
    spellings = {name, f"{USERS}/{name}", certificate_stem(names, name) if name in names else ""}
    found = [stem for stem, holder in stems.items() if stem in spellings or holder == name]
    if name in stems:
        return name
    if len(found) > 1:
        raise InputError(f"{name!r} has several meanings; revoke {' or '.join(found)}")
    if not found:
        close = get_close_matches(name, [*stems.values(), *names], n=1)
        hint = f"did you mean {close[0]!r}?" if close else "run without --revoke to list them"
        raise InputError(f"{authority.folder} has no certificate for {name!r}; {hint}")
    return found[0]
