"""One plain sentence for each device: what it is doing, and why.

The reason is that of the tick's command, and the plan adds what is to come. A sentence names only
prices and limits that the coordinator knows, and never a device's own cost. It compares two prices
only where they favour what the device does.
"""

import math
from functools import partial

from device_adapters import Role
from ems.balancing.command import Reason
from ems.balancing.offer import Notice
from ems.balancing.safe_range import SafeRange
from gateway.dashboard.pressures import Later, Pressures
from gateway.dashboard.wording import power, price
from gateway.state.alarms import Cause
from gateway.state.situation import Situation
from gateway.state.status import Status

_IDLE_SHARE = 0.02
"""Of its size."""
_NEAR_SOC = 0.015
_DISOBEYS = {Cause.WRONG_WAY, Cause.NOT_FOLLOWING, Cause.WRITE_REFUSED, Cause.FAILED_START}
_DOING = {
    Role.STORAGE: ("Idle", "Discharging", "Charging"),
    Role.SOURCE: ("Not producing", "Producing", "Not producing"),
    Role.GENERATOR: ("Off", "Running", "Off"),
    Role.LOAD: ("Off", "Off", "Running"),
    None: ("Idle", "Delivering", "Taking power"),
}
"""By way: 0, 1 for delivering, and -1 for taking."""


def reasons(tick: Situation, planning: bool) -> dict[str, str]:
    pressures = Pressures(tick)
    return {name: _reason(pressures, name, one, planning) for name, one in tick.devices.items()}


def _reason(pressures: Pressures, name: str, status: Status | None, planning: bool) -> str:
    tick = pressures.tick
    if status is None or name not in tick.site.devices:
        return "Unknown: its controller is out of reach."
    if name in tick.site.unmetered:
        return "Not controlled: it has no meter of its own, and is seen in the grid's."
    if not status.has_field:
        return "Only planned: it has no field, so nothing reads or drives it."
    if name not in tick.p_kw:
        return "Unknown: it has no current reading."
    device = _Device(pressures, name, status)
    if status.is_only_read:
        return f"{device.doing} by its own control: dergate only reads it."
    if any(alarm.cause in _DISOBEYS for alarm in status.alarms):
        return f"{device.doing}, but it does not do as it is told: see its alarm."
    if (reason := pressures.reason(name)) is Reason.METER_TEST:
        return f"{device.doing} for a short while, to check the grid's meter."
    if reason is Reason.HELD_FOR_TEST:
        return f"{device.doing}: it holds still while another device tests the grid's meter."
    if reason is Reason.METER_WRONG and status.is_battery and not tick.limits.islanded:
        return f"{device.doing}: batteries rest while the grid's meter cannot be trusted."
    if (safe := tick.safe_ranges.get(name)) and safe.is_blind and (bounds := _bounds(safe)):
        return f"{device.doing}: while the grid's meter is lost, it {bounds}."
    if not planning:
        return f"{device.doing}: it follows the signal that holds the grid's exchange at zero."
    if status.schedule is None or status.schedule.step_at(tick.now) is None:
        return f"{device.doing}: it has no plan in force."
    if reason in (Reason.NO_METER, Reason.METER_WRONG):
        return f"{device.doing} as planned: there is no meter to correct it by."
    if (offer := status.offer) and Notice.LIMITED in offer.notice and status.is_battery:
        return f"{device.under_its_plan()}. It does less than it is asked to just now."
    return f"{device.under_its_plan()}."


def _bounds(safe: SafeRange) -> str:
    bounds = [f"delivers at most {power(safe.share_kw)}"] if math.isfinite(safe.share_kw) else []
    return " and ".join(bounds + ["does not charge"] * (not safe.may_charge))


class _Device:
    """A device that is read, driven and planned."""

    def __init__(self, pressures: Pressures, name: str, status: Status) -> None:
        self._pressures, self._name, self._status = pressures, name, status
        tick, details = pressures.tick, status.details
        self._role = details.role if details else Role.STORAGE if "soc" in status.values else None
        self._idle_kw, p_kw = _IDLE_SHARE * tick.site.devices[name].size_kw, tick.p_kw[name]
        self._way = 1 if p_kw > self._idle_kw else -1 if p_kw < -self._idle_kw else 0
        self._is_held = bool(status.offer and status.offer.is_held)
        self.doing = _DOING[self._role][self._way]

    def under_its_plan(self) -> str:
        details, limit = self._status.details, partial(self._pressures.limit, self._name)
        if self._role is Role.SOURCE:
            return self._source()
        if self._role is Role.LOAD and not (details and details.can_shift):
            return self._demand()
        if self._way and (cause := limit(self._way)):
            return f"{self.doing} {cause}"
        if self._way and (cause := limit(-self._way) or self._pressures.local_limit(self._name)):
            return f"{self._by_price()}; it goes no further, {cause}"
        if self._pressures.tick.limits.islanded:
            return f"{self.doing}: the island balances without it"
        return self._by_price()

    def _by_price(self) -> str:
        if self._status.is_battery or (self._role is Role.STORAGE and self._way > 0):
            return self._battery()
        if self._role in (Role.LOAD, Role.STORAGE):
            return self._shifted()
        now = self._pressures.price_now(self._way or 1)
        if not self._way and (run := self._next_run(1)):
            return f"{self.doing}: {now}, and it is due to run at {run[0].at}"
        return f"{self.doing}: {now}"

    def _source(self) -> str:
        pressures = self._pressures
        if not self._is_held:
            if self._way <= 0:
                return "Not producing: it has no sun or wind, and nothing holds it back"
            if pressures.tick.limits.islanded:
                return "Producing all it can: the island uses it"
            return f"Producing all it can: {pressures.price_now(1)}"
        if cause := pressures.limit(self._name, -1) or pressures.local_limit(self._name):
            return f"Curtailed {cause}"
        if pressures.per_kwh(-1) > 0 and pressures.is_congested(self._name):
            return "Curtailed to keep the feeder within its limits"
        if pressures.per_kwh(-1) > 0 and pressures.reason(self._name) is Reason.AS_PLANNED:
            return "Curtailed to keep the exchange as planned"
        return f"Curtailed: {pressures.price_now(-1)}"

    def _demand(self) -> str:
        pressures, offer = self._pressures, self._status.offer
        if offer and offer.is_held:
            cut_kw = offer.p_kw - offer.edges_kw[0]
            doing = f"Cut back by {power(cut_kw)}" if cut_kw >= 0.1 else "Cut back"
            cause = pressures.limit(self._name, 1) or pressures.local_limit(self._name)
            return f"{doing} {cause}" if cause else f"{doing}: {pressures.price_now(1)}"
        if pressures.tick.limits.islanded or not self._way:
            return "Taking what it needs: nothing holds it back"
        return f"Taking what it needs: {pressures.price_now(-1)}"

    def _battery(self) -> str:
        pressures, way = self._pressures, self._way
        if way > 0:
            text = f"Discharging: {pressures.price_now(1)}"
            if (run := self._next_run(-1)) and run[0].per_kwh < pressures.per_kwh(1):
                return f"{text}, and it refills from {run[0].at}, for {price(run[0].per_kwh)}"
            return text + self._aim()
        soc, battery = (
            self._status.values.get("soc"),
            self._status.details and self._status.details.battery,
        )
        if not way and battery and soc is not None and soc < battery.soc_min + _NEAR_SOC:
            if run := self._next_run(-1):
                return (
                    f"At its least charge: it refills from {run[0].at}, for {price(run[0].per_kwh)}"
                )
            return "At its least charge: the plan sees nothing to gain by charging"
        is_full = battery and soc is not None and soc > battery.soc_max - _NEAR_SOC
        doing = "Charging" if way else "Full" if is_full else "Holding its charge"
        text, run = f"{doing}: {pressures.price_now(way or 1)}", self._next_run(1)
        if needed := next((one for one in run if one.limit), None):
            return f"{text}, and the energy is needed at {needed.at} {needed.limit}"
        best = max(run, key=lambda one: one.per_kwh, default=None)
        if best and best.per_kwh > pressures.per_kwh(way or 1):
            return f"{text} and is worth {price(best.per_kwh)} at {best.at}"
        if way:
            return text + self._aim()
        return f"{text}, and the plan uses it from {run[0].at}" if run else text

    def _shifted(self) -> str:
        """A vehicle, or a load that can run earlier or later."""
        pressures = self._pressures
        per_kwh, now = pressures.per_kwh(-1), pressures.price_now(-1)
        if self._way:
            if (dearest := pressures.dearest()) and dearest.per_kwh > per_kwh + 0.1 * abs(per_kwh):
                return f"{self.doing}: {now}, against {price(dearest.per_kwh)} at {dearest.at}"
            return f"{self.doing}: {now}"
        if not (run := self._next_run(-1)):
            return f"{self.doing}: the plan has nothing more for it to take"
        if cause := pressures.limit(self._name, 1) or pressures.local_limit(self._name):
            return f"Waiting until {run[0].at}, {cause}"
        if run[0].per_kwh < pressures.per_kwh(1):
            return f"Waiting: {pressures.price_now(1)}, and {price(run[0].per_kwh)} at {run[0].at}"
        return f"{self.doing}: it is due to start at {run[0].at}"

    def _aim(self) -> str:
        """Why it trades, where no later price says so."""
        aims = {Reason.AS_PLANNED: "as planned", Reason.SELF_SUPPLY: "at zero", None: ""}
        aim = aims.get(self._pressures.reason(self._name))
        return f", and it keeps the exchange {aim}" if aim else ""

    def _next_run(self, way: int) -> list[Later]:
        return self._pressures.next_run(self._name, way, self._idle_kw)
