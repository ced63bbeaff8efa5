"""The same ticks replayed with no control, and under the simple self-consumption rule."""

from collections.abc import Mapping
from typing import NamedTuple

from device_adapters import Role
from gateway.history.put_off import Owed, PutOff
from gateway.state.details import BatteryRatings
from gateway.state.situation import Situation


class Replay(NamedTuple):
    """One tick's imports, and what the batteries gained in it: really, and under the rule."""

    uncontrolled_kw: float
    rule_kw: float
    stored_gain_kwh: float = 0.0
    rule_gain_kwh: float = 0.0
    put_off: Owed = Owed()
    """What the yardsticks' loads took in it and the real ones did not."""


class Yardsticks:
    """Replays the measurements, with batteries of its own for the rule.

    In both, nothing is shifted, and sun and wind are curtailed only for the export limit. A device
    that is not read, or that shares no details, counts as it was measured.
    """

    def __init__(self, rule_soc: Mapping[str, float], put_off: PutOff) -> None:
        self.put_off = put_off
        self.rule_soc = dict(rule_soc)
        """Each battery's charge under the rule. It starts from the real one."""
        self._real_soc: dict[str, float] = {}

    def note_charges(self, tick: Situation) -> None:
        """Count what the real batteries gain from this tick on."""
        self._real_soc = {
            name: status.values["soc"]
            for name, status in tick.devices.items()
            if status and status.valid and "soc" in status.values
        }

    def replay(
        self, tick: Situation, import_kw: float | None, hours: float, buy_price: float
    ) -> Replay | None:
        """None without an import. An island has no bill, so it is the same in all three."""
        before = self._real_soc
        self.note_charges(tick)
        if import_kw is None or tick.limits.islanded:
            return None if import_kw is None else Replay(import_kw, import_kw)
        batteries: dict[str, BatteryRatings] = {}
        curtailable_kw = gain_kwh = owed_kwh = owed_cost = 0.0
        for name, p_kw in tick.p_kw.items():
            status = tick.devices[name]
            if not (status and status.valid and (details := status.details)):
                continue
            if details.battery and (soc := self._real_soc.get(name)) is not None:
                batteries[name] = details.battery
                gain_kwh += (soc - before.get(name, soc)) * details.battery.capacity_kwh
                import_kw += p_kw
            else:
                import_kw -= details.held_back_kw
            if details.can_shift:
                owed = self.put_off.add(name, -details.held_back_kw * hours, buy_price)
                owed_kwh, owed_cost = owed_kwh + owed.kwh, owed_cost + owed.cost
            if details.role is Role.SOURCE:
                curtailable_kw += max(p_kw + details.held_back_kw, 0.0)
        rule_kw, rule_gain_kwh = import_kw, 0.0
        for name, battery in batteries.items():
            soc = self.rule_soc.get(name, self._real_soc[name])
            p_kw, kwh = _covering(battery, soc, rule_kw, hours)
            self.rule_soc[name] = soc + kwh / battery.capacity_kwh
            rule_kw, rule_gain_kwh = rule_kw - p_kw, rule_gain_kwh + kwh

        def within_limit(kw: float) -> float:
            return min(max(kw, -tick.limits.export_kw), kw + curtailable_kw)

        imports_kw = within_limit(import_kw), within_limit(rule_kw)
        return Replay(*imports_kw, gain_kwh, rule_gain_kwh, Owed(owed_kwh, owed_cost))


def _covering(
    battery: BatteryRatings, soc: float, import_kw: float, hours: float
) -> tuple[float, float]:
    """The power that comes nearest to cancelling this import, and the kWh that it then gains."""
    if import_kw > 0:
        stock_kwh = max(soc - battery.soc_min, 0.0) * battery.capacity_kwh
        p_kw = min(
            import_kw, battery.discharge_kw, stock_kwh * battery.discharge_efficiency / hours
        )
        return p_kw, -p_kw * hours / battery.discharge_efficiency
    room_kwh = max(battery.soc_max - soc, 0.0) * battery.capacity_kwh
    p_kw = max(import_kw, -battery.charge_kw, -room_kwh / battery.charge_efficiency / hours)
    return p_kw, -p_kw * hours * battery.charge_efficiency
