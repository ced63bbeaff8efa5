"""Taking up files that change while the gateway runs: series, and the site file itself."""

import asyncio
from collections.abc import Callable

import structlog

from gateway.errors import InputError
from gateway.runtime.host import Host
from gateway.series.parsing.load import file_version
from gateway.site import Site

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
    "commitment": "[commitment]",
    "ied": "[coordinator]",
    "http": "[coordinator]",
    "state_dir": "[coordinator]",
    "deadline_s": "[coordinator]",
}

log = structlog.get_logger()


class SiteWatcher:
    """A check on the site file and its series, which has the host take up what changed."""

    def __init__(self, site: Site, load: Callable[[], Site]) -> None:
        self._load = load
        self._in_use = self._seen = file_version(site.path)

    async def check(self, host: Host) -> bool:
        """Says whether anything changed that calls for a new plan."""
        version, before = file_version(host.site.path), self._seen
        self._seen = version
        # A file that is still being saved may parse, with half of its devices.
        if version == before != self._in_use:
            self._in_use = version
            try:
                await self._adopt(host, await asyncio.to_thread(self._load))
            except InputError as error:
                self._report(host, f"the changed site file is not in use: {error}")
                return False
            self._report(host, None)
            return True
        return await asyncio.to_thread(_refresh_series, host)

    async def _adopt(self, host: Host, new: Site) -> None:
        old = host.site
        fixed = {label for key, label in _FIXED.items() if getattr(old, key) != getattr(new, key)}
        if (old.network is None) != (new.network is None):
            fixed.add("[network]")
        if fixed:
            raise InputError(f"a change to {', '.join(sorted(fixed))} needs a restart")
        changed = {
            name: name in new.devices
            for name in {**old.devices, **new.devices}
            if _as_written(old, name) != _as_written(new, name)
            or (name in new.owned and name not in host.controllers)
        }
        await host.adopt(new, changed)
        log.info("site file taken up", changed_devices=list(changed))

    def _report(self, host: Host, problem: str | None) -> None:
        if host.coordinator:
            host.coordinator.other_alarms = [problem] if problem else []
        elif problem:
            log.warning(problem)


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
        problem = series.problem
        if series.refresh():
            renewed = True
            log.info("series taken up", series=series.description)
        elif series.problem and series.problem != problem:
            log.warning(series.problem)
    return renewed
