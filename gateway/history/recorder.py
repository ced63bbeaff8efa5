"""From each tick to the row of its step. The tick's thread writes, and any thread may read."""

import math
import threading
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import structlog

from gateway.coordinator.grid_inputs import prices_at
from gateway.history.bill import RunningBill
from gateway.history.columns import ISLANDED, PEAK, PUT_OFF_COST, RULE, UNCONTROLLED
from gateway.history.devices import DeviceColumns
from gateway.history.flows import flows
from gateway.history.put_off import PutOff
from gateway.history.row import Row
from gateway.history.yardsticks import Yardsticks
from gateway.site import Site
from gateway.state.situation import Situation
from gateway.state.steps import Step
from gateway.state.store import Store

_KEY, _REAL = "running_bills", "dergate"
_SAVE_EVERY_S = 300.0
"""So an SD card is spared, and a power cut loses no more than this and a minute."""
_LONGEST_TICK_S = 120.0

log = structlog.get_logger()


def row_length_s(step_s: float) -> float:
    """The step, unless that would swell the history or straddle the hours of the clock."""
    return 300.0 if step_s < 300 else 900.0 if 3600 % step_s else step_s


def _is_price_estimated(tick: Situation) -> bool:
    return bool(tick.outlook and tick.site.step_start(tick.now) in tick.outlook.estimated_steps)


class HistoryRecorder:
    """Records a site's means, energies and bills. A reading stands for the tick that it ends."""

    def __init__(self, site: Site, store: Store, now: float) -> None:
        self.site, self._store, self.now = site, store, now
        self._lock = threading.Lock()
        self._row: Row | None = None
        self.last: Situation | None = None
        self._imbalance_charge, self._devices = 0.0, DeviceColumns()
        self._expected: tuple[str, dict[float, tuple[float, float]]] = "", {}
        """A day, and by step the sun and the load of the first plan of that day to cover it."""
        try:
            self._resume(store.get(_KEY) or {})
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            log.error("the running bills are not resumed", reason=repr(error))
            self._resume({})

    def record(self, tick: Situation, imbalance_charge: float = 0.0) -> None:
        """`imbalance_charge` is all that a commitment has cost since the start."""
        with self._lock:
            last, self.last, self.now = self.last, tick, tick.now
            if tick.site is not self.site:
                self.site = tick.site
                for bill in self._bills.values():
                    bill.adopt(tick.site)
            if tick.plan is not (last and last.plan):
                self._expect(tick)
            if tick.distrusts_meter and not (last and last.distrusts_meter):
                for bill in self._bills.values():
                    bill.peaks.forget_latest()
            # After a longer silence, or a jump of the clock, the time between is unknown.
            longest_s = max(_LONGEST_TICK_S, 3 * tick.site.balancing.tick)
            if last is None or not 0 <= tick.now - last.now <= longest_s:
                self._yardsticks.note_charges(tick)
                return
            at = last.now
            while tick.now - at > 1e-6:
                row = self._row_at(at)
                until = min(tick.now, row.end)
                self._add(row, tick, until, until - at)
                row.sums["costs", "imbalance"] += imbalance_charge - self._imbalance_charge
                self._imbalance_charge, at = imbalance_charge, until
                if until == row.end or row.seconds - row.saved_s >= _SAVE_EVERY_S:
                    self._save()

    def steps(self, start: float, end: float) -> list[Step]:
        """Those that begin in this span, with the one under way."""
        with self._lock:
            row = self._row
            latest = [row.step()] if row and start <= row.start < end else []
        stored = self._store.steps(start, end)
        return list({step[:2]: step for step in (*stored, *latest)}.values())

    def close(self) -> None:
        """Hand the store what it lacks. The store is still to be flushed."""
        with self._lock:
            self._save()

    def _row_at(self, when: float) -> Row:
        if self._row is None or not self._row.start <= when + 1e-6 < self._row.end:
            self._save()
            length_s = row_length_s(self.site.step_s)
            offset = datetime.fromtimestamp(when, self.site.zone).utcoffset()
            offset_s = offset.total_seconds() if offset else 0.0
            start = (when + 1e-6 + offset_s) // length_s * length_s - offset_s
            self._row = Row(start, length_s)
        return self._row

    def _add(self, row: Row, tick: Situation, now: float, seconds: float) -> None:
        sums, hours, import_kw = row.sums, seconds / 3600, tick.import_kw
        prices = prices_at(tick.site, tick.settings, now - seconds / 2)
        row.seconds += seconds
        sums["site", "read_only_s"] += seconds * tick.is_only_read
        sums["grid", "price_estimated_s"] += seconds * _is_price_estimated(tick)
        sums[ISLANDED] += seconds * tick.limits.islanded
        self._devices.add(row, tick, seconds)
        flow = flows(tick.p_kw, tick.devices)
        sums["site", "generated_kwh"] += flow.generated_kw * hours
        load_kw = None if import_kw is None else flow.load_kw(import_kw)
        expected = self._expected[1].get(tick.site.step_start(now - seconds / 2), (None, None))
        for part, powers in ("site", (flow.renewable_kw, load_kw)), ("forecast", expected):
            row.add_rate((part, "renewable_kw"), powers[0], seconds)
            row.add_rate((part, "load_kw"), powers[1], seconds)
        for name, value in ("p_kw", import_kw), ("buy_price", prices[0]), ("sell_price", prices[1]):
            row.add_rate(("grid", name), value, seconds)

        real = self._bills[_REAL]
        for name, cost in real.add(now, seconds, import_kw, prices)._asdict().items():
            sums["costs", name] += cost
        sums[PEAK] = max(sums[PEAK], real.peaks.take_highest_kw())
        row.latest = real.charge_columns(row.start)
        replay = self._yardsticks.replay(tick, import_kw, hours, prices[0])
        imports_kw = (replay.uncontrolled_kw, replay.rule_kw) if replay else (None, None)
        for name, kw in zip((UNCONTROLLED, RULE), imports_kw, strict=True):
            costs = self._bills[name].add(now, seconds, kw, prices)
            sums[name, "cost"] += sum(costs)
            sums[name, "demand"] += costs.demand
        if import_kw is not None and replay:
            sums["grid", "metered_s"] += seconds
            sums["grid", "bought_kwh" if import_kw > 0 else "sold_kwh"] += abs(import_kw) * hours
            sums["site", "consumed_kwh"] += flow.load_kw(import_kw) * hours
            sums["site", "stored_gain_kwh"] += replay.stored_gain_kwh
            sums[RULE, "stored_gain_kwh"] += replay.rule_gain_kwh
            sums["site", "put_off_kwh"] += replay.put_off.kwh
            sums[PUT_OFF_COST] += replay.put_off.cost

    def _expect(self, tick: Situation) -> None:
        if (plan := tick.plan) is None:
            return
        today = f"{datetime.fromtimestamp(plan.horizon.start, tick.site.zone):%F}"
        (day, known), first = self._expected, plan.horizon.start
        # The step before this plan's first may still have a tick to come.
        last = math.inf if day == today else first
        expected = {s: e for s, e in known.items() if first - tick.site.step_s <= s < last}
        for step, start in enumerate(plan.horizon.edges[:-1].tolist()):
            if (start := tick.site.step_start(start + 1e-3)) not in expected:
                flow = flows({name: kw[step] for name, kw in plan.p_kw.items()}, tick.devices)
                expected[start] = flow.renewable_kw, flow.load_kw(plan.grid_p_kw[step])
        self._expected = today, expected

    def _save(self) -> None:
        if (row := self._row) is None or row.seconds == row.saved_s:
            return
        row.saved_s = row.seconds
        self._store.put_step(row.step())
        bills = {name: bill.to_json() for name, bill in self._bills.items()}
        socs = {n: soc for n, soc in self._yardsticks.rule_soc.items() if n in self.site.devices}
        owed = {
            n: one for n, one in self._yardsticks.put_off.owed.items() if n in self.site.devices
        }
        self._store.put(_KEY, bills | {"rule_soc": socs, "put_off": owed})

    def _resume(self, stored: Mapping[str, Any]) -> None:
        names = _REAL, UNCONTROLLED, RULE
        self._bills = {name: RunningBill(self.site, stored.get(name, {})) for name in names}
        socs = {name: float(soc) for name, soc in stored.get("rule_soc", {}).items()}
        self._yardsticks = Yardsticks(socs, PutOff(stored.get("put_off", {})))
