"""Whether the certificates that a box uses are valid now, and for a while yet."""

from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from gateway.iec61850.security.tls import AUTHORITY
from gateway.state.alarms import Alarm, Cause

NOTICE_S = 30 * 86400
_NAMED = 3


def certificate_alarms(
    folder: Path, stems: Iterable[str], now: float, of_users: bool = False
) -> list[Alarm]:
    """The parties' certificates go with the authority's. One that cannot be read is left out."""
    paths = [*[folder / AUTHORITY] * (not of_users), *(folder / f"{stem}.pem" for stem in stems)]
    renew = f"run `dergate certs{' --add NAME' * of_users}` where ca.key is, and copy the new files"
    periods = {path: period for path in paths if (period := _period(path))}
    early = {path: begins for path, (begins, _) in periods.items() if now < begins}
    ended = {path: ends for path, (_, ends) in periods.items() if ends < now}
    ending = {path: ends for path, (_, ends) in periods.items() if now <= ends < now + NOTICE_S}
    found = []
    if early:
        text = (
            f"this machine's clock says {_day(now)}, and the certificates are valid only from "
            f"{_day(max(early.values()))}, so TLS links fail; set the clock by NTP"
        )
        found.append(Alarm(Cause.CERTIFICATE, text))
    for cause, dates, verb in (
        (Cause.CERTIFICATE, ended, "expired, so TLS links fail"),
        (Cause.CERTIFICATE_ENDING, ending, "will expire"),
    ):
        if dates:
            first = sorted(dates, key=dates.__getitem__)[:_NAMED]
            names = ", ".join(f"{one.relative_to(folder)} on {_day(dates[one])}" for one in first)
            more = f" and {len(dates) - _NAMED} more" if len(dates) > _NAMED else ""
            cure = "make all anew in an empty folder" if folder / AUTHORITY in dates else renew
            found.append(Alarm(cause, f"certificates in {folder} {verb}: {names}{more}; {cure}"))
    return found


def _day(when: float) -> str:
    return f"{datetime.fromtimestamp(when, UTC):%Y-%m-%d}"


def _period(path: Path) -> tuple[float, float] | None:
    try:
        return _parse(path.read_bytes())
    except (OSError, ValueError):
        return None


@lru_cache(maxsize=4096)
def _parse(pem: bytes) -> tuple[float, float]:
    from cryptography import x509  # 10 MB that a site without TLS does not need

    one = x509.load_pem_x509_certificate(pem)
    return one.not_valid_before_utc.timestamp(), one.not_valid_after_utc.timestamp()
