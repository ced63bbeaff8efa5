"""From each tick to the row of its step. The tick's thread writes, and any thread may read."""

import math
import secrets
import threading
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import structlog

from device_adapters import Role
from gateway.coordinator.grid_inputs import prices_at
from gateway.history.bill import RunningBill
from gateway.history.columns import PEAK, RULE, SITE_COLUMNS, UNCONTROLLED, Combined
from gateway.history.flows import flows
from gateway.history.yardsticks import Yardsticks
from gateway.site import Site
from gateway.state.situation import Situation
from gateway.state.steps import Key, Step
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


class _Row:
    """The step under way, as sums."""

    def __init__(self, start: float, length_s: float) -> None:
        self.start, self.end, self._part = start, start + length_s, secrets.randbits(31)
        self.seconds = self.saved_s = 0.0
        self.sums: dict[Key, float] = defaultdict(float)
        self._known_s: dict[Key, float] = defaultdict(float)

    def add_mean(self, key: Key, value: float | None, seconds: float) -> None:
        is_known = value is not None and math.isfinite(value)
        self.sums[key] += (value or 0.0) * seconds if is_known else 0.0
        self._known_s[key] += seconds * is_known

    def step(self) -> Step:
        values = {}
        for key in dict.fromkeys((*SITE_COLUMNS, *self.sums)):
            values[key] = self.sums.get(key, 0.0)
            if Combined.of(key) is Combined.MEAN:
                values[key] /= self._known_s.get(key) or math.nan
        return Step.of((self.start, self._part, self.end - self.start, self.seconds), values)


class HistoryRecorder:
    """Records a site's means, energies and bills. A reading stands for the tick that it ends."""

    def __init__(self, site: Site, store: Store, now: float) -> None:
        self.site, self._store, self.now = site, store, now
        self._lock = threading.Lock()
        self._row: _Row | None = None
        self.last: Situation | None = None
        self._imbalance_charge = 0.0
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

    def _row_at(self, when: float) -> _Row:
        if self._row is None or not self._row.start <= when + 1e-6 < self._row.end:
            self._save()
            length_s = row_length_s(self.site.step_s)
            offset = datetime.fromtimestamp(when, self.site.zone).utcoffset()
            offset_s = offset.total_seconds() if offset else 0.0
            start = (when + 1e-6 + offset_s) // length_s * length_s - offset_s
            self._row = _Row(start, length_s)
        return self._row

    def _add(self, row: _Row, tick: Situation, now: float, seconds: float) -> None:
        sums, hours, import_kw = row.sums, seconds / 3600, tick.import_kw
        prices = prices_at(tick.site, tick.settings, now - seconds / 2)
        row.seconds += seconds
        sums["site", "read_only_s"] += seconds * tick.is_only_read
        sums["grid", "price_estimated_s"] += seconds * _is_price_estimated(tick)
        self._add_devices(row, tick, seconds)
        flow = flows(tick.p_kw, tick.devices)
        sums["site", "generated_kwh"] += flow.generated_kw * hours
        load_kw = None if import_kw is None else flow.load_kw(import_kw)
        expected = self._expected[1].get(tick.site.step_start(now - seconds / 2), (None, None))
        for part, powers in ("site", (flow.renewable_kw, load_kw)), ("forecast", expected):
            row.add_mean((part, "renewable_kw"), powers[0], seconds)
            row.add_mean((part, "load_kw"), powers[1], seconds)
        for name, value in ("p_kw", import_kw), ("buy_price", prices[0]), ("sell_price", prices[1]):
            row.add_mean(("grid", name), value, seconds)

        real = self._bills[_REAL]
        for name, cost in real.add(now, seconds, import_kw, prices)._asdict().items():
            sums["costs", name] += cost
        sums[PEAK] = max(sums[PEAK], real.peaks.take_highest_kw())
        replay = self._yardsticks.replay(tick, import_kw, hours)
        for name, kw in zip((UNCONTROLLED, RULE), replay or (None, None), strict=False):
            sums[name, "cost"] += sum(self._bills[name].add(now, seconds, kw, prices))
        if import_kw is not None and replay:
            sums["grid", "metered_s"] += seconds
            sums["grid", "bought_kwh" if import_kw > 0 else "sold_kwh"] += abs(import_kw) * hours
            sums["site", "consumed_kwh"] += flow.load_kw(import_kw) * hours
            sums["site", "stored_gain_kwh"] += replay.stored_gain_kwh
            sums[RULE, "stored_gain_kwh"] += replay.rule_gain_kwh

    def _add_devices(self, row: _Row, tick: Situation, seconds: float) -> None:
        for name, status in tick.devices.items():
            if status is None or status.has_field or name in tick.site.unmetered:
                row.add_mean(("devices", name, "p_kw"), tick.p_kw.get(name), seconds)
            if status and "soc" in status.values:
                soc = status.values["soc"] if status.valid else None
                row.add_mean(("devices", name, "soc"), soc, seconds)
            if name in tick.p_kw and status and status.details:
                held_kwh = status.details.held_back_kw * seconds / 3600
                row.sums["site", "curtailed_kwh"] += held_kwh * (status.details.role is Role.SOURCE)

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
        self._store.put(_KEY, bills | {"rule_soc": socs})

    def _resume(self, stored: Mapping[str, Any]) -> None:
        names = _REAL, UNCONTROLLED, RULE
        self._bills = {name: RunningBill(self.site, stored.get(name, {})) for name in names}
        socs = {name: float(soc) for name, soc in stored.get("rule_soc", {}).items()}
        self._yardsticks = Yardsticks(socs)
