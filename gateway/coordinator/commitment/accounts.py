"""The coordinator's own ledger, a day at a time, from its meter and its controllers' reports."""

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import structlog

from ems.commitment.hours import HOUR_S, day_of, hour_start
from ems.commitment.ledger import Entry, Ledger, Use
from ems.grid.outlook import GridOutlook
from ems.horizon import Array
from ems.plan import Plan
from gateway.coordinator.commitment.planner import SharedPlan
from gateway.site import Site
from gateway.state.status import Status
from gateway.state.store import Store

_SECOND_LOOK = 1 / 3
"""How far into an hour's last step the meter is compared with the plan."""
_OFF_COURSE = 0.01
"""The share of the site's size by which they must differ for another plan to be worth making."""

log = structlog.get_logger()


@dataclass
class _OpenStep:
    """The step under way, as sums of power times hours."""

    start: float
    hour: float
    prices: tuple[float, float]
    committed_kw: float | None = None
    hours: float = 0.0
    import_kwh: float = 0.0
    bought_kwh: float = 0.0
    planned_kwh: float = 0.0
    was_checked: bool = False
    uses: dict[str, Array] = field(default_factory=lambda: defaultdict(lambda: np.zeros(3)))


def use_in(plan: Plan, name: str, step: int, p_kw: float) -> Use:
    """A building's power, beside what this plan has it declare and change."""
    if not isinstance(plan, SharedPlan) or name not in plan.declared_kw:
        return Use(p_kw, p_kw)
    declared_kw = float(plan.declared_kw[name][step])
    return Use(p_kw, declared_kw, float(plan.p_kw[name][step]) - declared_kw)


class Accounts:
    """The running site's ledgers for today and yesterday.

    Where there is no reading the plan stands in. Time with no plan in force is left out.
    """

    def __init__(self, site: Site, store: Store) -> None:
        assert site.commitment is not None
        self._site, self._terms, self._store = site, site.commitment, store
        self._lock = threading.Lock()
        self._days = self._resume()
        self._buildings = {name: None for ledger in self._days.values() for name in ledger.accounts}
        self._open: _OpenStep | None = None
        self._at: float | None = None
        self._surprise = 0.0, 0.0
        """An hour, and the kWh by which the meter has passed the plan in it."""
        self._resume_step()
        self.imbalance_charge = 0.0
        """What the steps that have closed since the start added to it."""
        self.is_off_course = False
        """The hour's last step has left its plan, so no regular replan would come in time."""

    def adopt(self, site: Site) -> None:
        self._site = site

    def observe(
        self,
        now: float,
        metered_kw: float | None,
        devices: Mapping[str, Status | None],
        plan: Plan,
        outlook: GridOutlook,
        committed_in: Callable[[float], float | None],
    ) -> None:
        """Take in the tick that ends now."""
        site, before, self._at = self._site, self._at, now
        seconds = now - (plan.horizon.start + outlook.elapsed_s if before is None else before)
        middle = now - seconds / 2
        if not 0 < seconds <= site.step_s or (step := plan.horizon.step_at(middle)) is None:
            return
        start, hours = site.step_start(middle), seconds / 3600
        planned_kw = 0.0 if outlook.islanded else float(plan.grid_p_kw[step])
        import_kw = planned_kw if metered_kw is None else metered_kw
        if isinstance(plan, SharedPlan):
            self._buildings |= dict.fromkeys(plan.declared_kw)
        with self._lock:
            if self._open is None or self._open.start != start:
                self._close()
                prices = float(outlook.buy_price[step]), float(outlook.sell_price[step])
                self._open = _OpenStep(
                    start, hour_start(start + site.step_s / 2, site.zone), prices
                )
            seen = self._open
            seen.committed_kw = None if outlook.islanded else committed_in(seen.hour)
            seen.hours += hours
            seen.import_kwh += import_kw * hours
            seen.bought_kwh += max(import_kw, 0.0) * hours
            seen.planned_kwh += planned_kw * hours
            carried = self._surprise[1] if self._surprise[0] == seen.hour else 0.0
            self._surprise = seen.hour, carried + (import_kw - planned_kw) * hours
            for name in filter(plan.p_kw.__contains__, self._buildings):
                status = devices.get(name)
                p_kw = status.values["p_kw"] if status and status.valid else plan.p_kw[name][step]
                seen.uses[name] += np.multiply(use_in(plan, name, step, p_kw), hours)
            if now >= start + site.step_s:
                self._close()
            elif now >= start + _SECOND_LOOK * site.step_s and not seen.was_checked:
                seen.was_checked = True
                self.is_off_course = outlook.imbalance_charge is not None and self._has_strayed(
                    seen
                )
            if self._open and self._store.is_durable:
                uses = {name: sums.tolist() for name, sums in seen.uses.items()}
                stored = {**vars(seen), "uses": uses, "surprise_kwh": self._surprise[1]}
                self._store.put("open_step", stored)

    def deviation_kwh(self, hour: float, committed_kw: float) -> float:
        """The import beyond this commitment in the hour so far, as far as plans may know it."""
        with self._lock:
            ledger, seen = self._days.get(self._day(hour)), self._open
            kwh = ledger.deviation_kwh(hour, committed_kw) if ledger else 0.0
            if seen and seen.hour == hour and seen.committed_kw is not None:
                kwh += seen.import_kwh - committed_kw * seen.hours
            if not self._terms.use_meter and self._surprise[0] == hour:
                kwh -= self._surprise[1]
            return float(kwh)

    def settlements(self) -> dict[str, dict[str, Any]]:
        """Of the last two days that have any entry, by date."""
        with self._lock:
            return {day: ledger.settle(self._terms) for day, ledger in self._days.items()}

    def _has_strayed(self, seen: _OpenStep) -> bool:
        site = self._site
        is_last = seen.start + 1.5 * site.step_s >= seen.hour + HOUR_S
        least_kwh = _OFF_COURSE * sum(one.size_kw for one in site.devices.values()) * seen.hours
        is_far = abs(seen.import_kwh - seen.planned_kwh) > least_kwh
        return self._terms.use_meter and is_last and is_far

    def _day(self, hour: float) -> str:
        return day_of(hour, self._site.zone).isoformat()

    def _close(self) -> None:
        seen, self._open = self._open, None
        if seen is None:
            return
        uses = {name: Use(*(sums / seen.hours).tolist()) for name, sums in seen.uses.items()}
        import_kw = seen.import_kwh / seen.hours
        ledger = self._days.setdefault(self._day(seen.hour), Ledger())
        entry = Entry(seen.hour, seen.hours, import_kw, seen.committed_kw, *seen.prices, uses)
        entry = entry._replace(both_ways_kw=seen.bought_kwh / seen.hours - max(import_kw, 0.0))
        before = ledger.imbalance_kwh
        ledger.add(entry, self._terms)
        self.imbalance_charge += self._terms.imbalance_price_per_kwh * (
            ledger.imbalance_kwh - before
        )
        self._days = dict([*self._days.items()][-2:])
        if self._store.is_durable:
            self._store.put("open_step", None)  # First, so that no flush between counts it twice.
            self._store.put("books", {day: one.to_json() for day, one in self._days.items()})

    def _resume_step(self) -> None:
        try:
            if stored := self._store.get("open_step"):
                uses, (buy, sell) = stored.pop("uses"), map(float, stored.pop("prices"))
                surprise_kwh = float(stored.pop("surprise_kwh"))
                seen = _OpenStep(**stored, prices=(buy, sell))
                seen.uses |= {name: np.array(sums, dtype=float) for name, sums in uses.items()}
                self._open, self._surprise = seen, (seen.hour, surprise_kwh)
                self._buildings |= dict.fromkeys(uses)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            log.error("the open step of the accounts is not resumed", reason=repr(error))

    def _resume(self) -> dict[str, Ledger]:
        try:
            stored = self._store.get("books") or {}
            return {day: Ledger.from_json(ledger) for day, ledger in stored.items()}
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            log.error("stored accounts not resumed", reason=repr(error))
            return {}
