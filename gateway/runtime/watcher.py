"""Taking up files that change while the gateway runs: series, and the site file itself."""

import asyncio
import time
from collections.abc import Callable

import structlog

from gateway.errors import InputError
from gateway.files.text import file_version
from gateway.runtime.host import Host
from gateway.site import Site
from gateway.site.document import Document
from gateway.state.alarms import Alarm, Cause

_SHORTENED_WAIT_S = 30.0
"""A file that has lost its end may be meant so, or its writer may have stalled."""
_FIXED = {
    "name": "name",
    "zone": "timezone",
    "currency": "currency",
    "step_s": "[horizon]",
    "steps": "[horizon]",
    "damping": "[horizon]",
    "meter": "the grid's field",
    "forming_meter": "the grid's forming_field",
    "weights": "[weights]",
    "balancing": "[balancing]",
    "access": "[access]",
    "operator": "[operator]",
    "commitment": "[commitment]",
    "ied": "[coordinator]",
    "http": "[coordinator]",
    "state_dir": "[coordinator]",
    "deadline_s": "[coordinator]",
}

log = structlog.get_logger()


class SiteWatcher:
    """A check on the site file and its series, which has the host take up what changed."""

    def __init__(
        self, site: Site, load: Callable[[], Site], monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._load, self._monotonic = load, monotonic
        self._judged = self._seen = file_version(site.path)
        self._seen_at, self._in_use = monotonic(), Document(site.path)
        self.alarm: Alarm | None = None
        """Why the site file as it stands is not the one in use."""

    async def check(self, host: Host) -> bool:
        """Says whether anything changed that calls for a new plan."""
        version, before = file_version(host.site.path), self._seen
        if version != before:
            self._seen, self._seen_at = version, self._monotonic()
        elif version != self._judged:
            try:
                if await self._take_up(host):
                    self._judged, self.alarm = version, None
                    return True
            except InputError as error:
                text = f"the changed site file is not in use: {error}"
                self._judged, self.alarm = version, Alarm(Cause.SITE_FILE, text)
        return await asyncio.to_thread(_refresh_series, host)

    async def _take_up(self, host: Host) -> bool:
        """False to look again later. Half of a file often parses, with half of its devices."""
        new = await asyncio.to_thread(Document, host.site.path)
        has_lost_end = new.lacks_end_of(self._in_use)
        if has_lost_end and new.stops_within_line_of(self._in_use):
            raise InputError(
                f"{new.path} looks half-written, since it stops in the middle of a line; "
                "write it again, and end it with a line break"
            )
        is_doubtful = has_lost_end or (self._in_use.ends_line and not new.ends_line)
        if is_doubtful and self._monotonic() - self._seen_at < _SHORTENED_WAIT_S:
            return False
        site = await asyncio.to_thread(self._load)
        if file_version(new.path) != self._seen:
            return False
        await self._adopt(host, site)
        self._in_use = new
        return True

    async def _adopt(self, host: Host, new: Site) -> None:
        old = host.site
        fixed = {label for key, label in _FIXED.items() if getattr(old, key) != getattr(new, key)}
        if (old.network is None) != (new.network is None):
            fixed.add("[network]")
        if fixed:
            raise InputError(f"a change to {', '.join(sorted(fixed))} needs a restart")
        changed = [
            name
            for name in {**old.devices, **new.devices}
            if _as_written(old, name) != _as_written(new, name)
        ]
        await host.adopt(new, changed)
        log.info("site file taken up", changed_devices=changed)


def _as_written(site: Site, name: str) -> object:
    owned = site.owned.get(name)
    return site.devices.get(name), owned and owned.keys


def _refresh_series(host: Host) -> bool:
    in_use = [*host.coordinator.core.site.prices.values()] if host.coordinator else []
    if host.coordinator:
        site = host.coordinator.core.site
        in_use += [site.committed_kw] if site.committed_kw else []
        in_use += [device.series for device in site.unmetered.values()]
    for service in list(host.controllers.values()):
        in_use += service.controller.device.all_series().values()
    renewed = False
    for series in in_use:
        if series.refresh():
            renewed = True
            log.info("series taken up", series=series.description)
    return renewed
