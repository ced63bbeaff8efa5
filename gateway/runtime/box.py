"""What can be wrong with the machine that a gateway runs on: its clock and its certificates."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime

from gateway.iec61850.model.names import ied_names
from gateway.iec61850.security.tls import AUTHORITY_KEY, COORDINATOR_STEM, DEVICES
from gateway.iec61850.security.validity import certificate_alarms
from gateway.site import COORDINATOR, Site
from gateway.state.alarms import Alarm, Cause

_EARLIEST = datetime(2025, 1, 1, tzinfo=UTC)
"""Before any release. A box with no battery for its clock starts long before that."""


def box_alarms(site: Site, coordinates: bool, now: float) -> list[Alarm]:
    found = []
    if folder := site.access.certificates:
        found = certificate_alarms(folder, certificate_stems(site, coordinates), now)
    return found or list(filter(None, [unset_clock(now)]))


def unset_clock(now: float) -> Alarm | None:
    if now >= _EARLIEST.timestamp():
        return None
    year = datetime.fromtimestamp(now, UTC).year
    return Alarm(Cause.CLOCK, f"this machine's clock says {year}, which is wrong; set it by NTP")


def certificate_stems(site: Site, coordinates: bool) -> list[str]:
    """The certificates of the parties on this box."""
    names = ied_names(site.name, site.devices)
    return [certificate_stem(names, party) for party in (*[COORDINATOR] * coordinates, *site.owned)]


def certificate_stem(names: Mapping[str, str], party: str) -> str:
    """A party's files in the folder, without their suffix. `names` are the site's IED names."""
    return COORDINATOR_STEM if party == COORDINATOR else f"{DEVICES}/{names[party]}"


def exposed_key(site: Site) -> str | None:
    """A warning, if this user can read the authority's key."""
    folder = site.access.certificates
    if folder is None or not os.access(folder / AUTHORITY_KEY, os.R_OK):
        return None
    return (
        f"{folder / AUTHORITY_KEY} can be read, and whoever has it can take any role; "
        "keep it where the service cannot"
    )
