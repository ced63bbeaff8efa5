"""The coordinator's part in failing safe: each device's safe range, and the room above it."""

import math
from collections.abc import Mapping

from ems.balancing.offer import Offer
from ems.balancing.safe_range import Rank, SafeRange, Supply, safe_ranges
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Limits
from gateway.site import Site
from gateway.state.operator_settings import Settings
from gateway.state.status import Status

_AHEAD = 0.03
"""The share of its size by which the sun may run ahead of a slow device."""


class SafeShares:
    """Shares out the limits in force, by what each controller last said that it can deliver."""

    def __init__(self, settings: Balancing) -> None:
        self._settings = settings
        self._supplies: dict[str, Supply] = {}
        self._basis: object = None
        self.ranges: dict[str, SafeRange] = {}
        """Empty while it waits to hear from each controller, which keeps the range that it has."""

    def observe(
        self,
        site: Site,
        settings: Settings,
        limits: Limits,
        devices: Mapping[str, Status | None],
        is_starting: bool,
    ) -> None:
        known = self._supplies
        known |= {name: one.supply for name, one in devices.items() if one and one.supply}
        if is_starting and not known.keys() >= site.devices.keys():
            return
        # One that has never been heard may be a source that nothing limits.
        supplies = {
            name: known.get(name) or Supply(Rank.WEATHER, one.size_kw, one.size_kw)
            for name, one in site.devices.items()
        }
        import_kw, export_kw = limits.import_kw, limits.export_kw
        cap, after_s = settings.safe_mode(site.operator)
        if after_s:  # A gateway that has stopped has lost its operator too.
            export_kw = min(export_kw, cap.kw_under(site.grid.export_limit_kw))
        if limits.islanded:
            import_kw = export_kw = math.inf
        if self._basis != (basis := (supplies, import_kw, export_kw)):
            self._basis, self.ranges = basis, safe_ranges(*basis)

    def room_kw(self, offers: Mapping[str, Offer], spare_kw: float) -> dict[str, float]:
        """How much more each limited source may deliver, with `spare_kw` left of the export limit.

        The other devices among `offers` add what they could give way at once.
        """
        sizes_kw = {
            name: self._supplies[name].most_kw
            for name, one in self.ranges.items()
            if math.isfinite(one.share_kw) and self._supplies[name].rank is Rank.WEATHER
        }
        if not sizes_kw:
            return {}
        whole_kw, gives_kw = sum(sizes_kw.values()), {True: 0.0, False: 0.0}
        for offer in (offer for name, offer in offers.items() if name not in sizes_kw):
            is_slow = self._settings.is_slower(offer.delay_s)
            gives_kw[is_slow] += max(offer.p_kw - offer.edges_kw[0], 0.0)
        spare_kw = max(spare_kw + gives_kw[False], 0.0) + min(gives_kw[True], _AHEAD * whole_kw)
        return {name: spare_kw * kw / whole_kw for name, kw in sizes_kw.items()}
