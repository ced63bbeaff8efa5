"""The hourly exchange that the site is committed to: an operator's, a file's, or else its own."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np
import structlog

from ems.commitment.hours import HOUR_S, hour_start, hours_between, hours_of, midnight
from ems.grid.imbalance import ImbalanceCharge
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.plan import NoPlan
from gateway.coordinator.commitment.accounts import Accounts
from gateway.coordinator.commitment.planner import CommittedPlanner
from gateway.coordinator.grid_inputs import grid_outlook
from gateway.errors import InputError
from gateway.site import Site
from gateway.state.operator_settings import Profile, Settings
from gateway.state.store import Store

log = structlog.get_logger()


class Commitment:
    """The day-ahead commitment in force, and its daily renewal.

    It has no clock. `renew` may run on another thread than the rest.
    """

    def __init__(self, site: Site, store: Store) -> None:
        assert site.commitment is not None
        self.site, self.terms, self._store = site, site.commitment, store
        self.accounts = Accounts(site, store)
        self.profile: Profile | None = None
        """Today's and tomorrow's hours, as of the last `renew`."""
        self.failure: str | None = None
        self._own_kw = self._resume()
        self._in_force_kw: dict[float, float] = {}
        self._waiting_since = math.inf

    def adopt(self, site: Site) -> None:
        self.site = site
        self.accounts.adopt(site)

    def kw_in(self, hour: float) -> float | None:
        return self._in_force_kw.get(hour)

    def renew(
        self,
        planner: CommittedPlanner,
        outlook: GridOutlook,
        settings: Settings,
        counted_at: Callable[[str, Horizon], tuple[Array, Array]],
        foresee: Callable[[GridOutlook], GridOutlook],
    ) -> GridOutlook:
        """Commit to whatever is due, and give the outlook with the commitment in it."""
        now, zone = outlook.horizon.start + outlook.elapsed_s, self.site.zone
        first = float(hours_of(replace(outlook.horizon, steps=1))[0])
        is_time = datetime.fromtimestamp(first, zone).hour >= self.terms.commit_hour
        due = hours_between(first, midnight(first, zone, 1 + is_time), zone)
        shown = hours_between(midnight(now, zone), midnight(now, zone, 2), zone)
        self._take_up(shown, settings)
        self.failure, self.accounts.is_off_course = None, False
        if not outlook.islanded and not self._own_kw.keys() >= set(due.edges[:-1].tolist()):
            try:
                trial = replace(grid_outlook(self.site, settings, due, now)[0], islanded=False)
                self._commit(planner, foresee(trial), now, counted_at)
            except NoPlan as error:
                self.failure = f"no commitment was made: {error}"
            self._take_up(shown, settings)
        self.profile = self._unbroken(first)
        return self._charged(outlook)

    def _commit(
        self,
        planner: CommittedPlanner,
        outlook: GridOutlook,
        now: float,
        counted_at: Callable[[str, Horizon], tuple[Array, Array]],
    ) -> None:
        """The trial runs from now, so the new day starts from where today's commitment leads."""
        due = outlook.horizon
        plan = planner.trial(self._charged(outlook), lambda name: counted_at(name, due))
        self._waiting_since = min(self._waiting_since, now)
        if plan.absent and now - self._waiting_since < self.site.step_s:
            raise NoPlan(f"it waits one step for {', '.join(sorted(plan.absent))}")
        planned = dict(zip(due.edges[:-1].tolist(), plan.grid_p_kw.round(3).tolist(), strict=True))
        oldest = midnight(now, self.site.zone)
        self._own_kw = planned | {hour: kw for hour, kw in self._own_kw.items() if hour >= oldest}
        self._waiting_since = math.inf
        self._store.put("commitment", sorted(self._own_kw.items()))
        log.info("committed", until=self.site.show(due.end), rounds=plan.rounds)

    def _take_up(self, hours: Horizon, settings: Settings) -> None:
        edges, in_force = hours.edges, {}
        written = settings.committed_kw.means(edges) if settings.committed_kw else edges * np.nan
        for hour, kw in zip(edges[:-1].tolist(), written.tolist(), strict=False):
            if math.isnan(kw) and self.site.committed_kw:
                with suppress(InputError):  # The file does not cover this hour.
                    kw = float(self.site.committed_kw.means(np.array([hour, hour + HOUR_S]))[0])
            if not math.isnan(kw := self._own_kw.get(hour, kw) if math.isnan(kw) else kw):
                in_force[hour] = kw
        self._in_force_kw = in_force

    def _charged(self, outlook: GridOutlook) -> GridOutlook:
        hours = hours_of(outlook.horizon)
        committed_kw = np.array([self._in_force_kw.get(hour, np.nan) for hour in hours.tolist()])
        price = self.terms.imbalance_price_per_kwh
        if outlook.islanded or not price or np.isnan(committed_kw).all():
            return outlook
        so_far_kwh = self.accounts.deviation_kwh(hours[0], np.nan_to_num(committed_kw[0]))
        return replace(
            outlook, imbalance_charge=ImbalanceCharge(price, hours, committed_kw, so_far_kwh)
        )

    def _unbroken(self, now: float) -> Profile | None:
        """A schedule cannot hold a gap, so it is the run of hours that holds or follows `now`."""
        hours: list[float] = []
        for hour in self._in_force_kw:
            if hours and hour != hours[-1] + HOUR_S:
                if hours[-1] >= hour_start(now, self.site.zone):
                    break
                hours = []
            hours.append(hour)
        return Profile(hours, [self._in_force_kw[hour] for hour in hours]) if hours else None

    def _resume(self) -> dict[float, float]:
        try:
            return {float(hour): float(kw) for hour, kw in self._store.get("commitment") or ()}
        except (TypeError, ValueError) as error:
            log.error("stored commitment not resumed", reason=repr(error))
            return {}
