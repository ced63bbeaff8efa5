"""Whether a device that is on or off is on: by its schedule, its least times and its readings."""

import math
from collections.abc import Mapping

import structlog

from device_adapters import Role
from ems.balancing.offer import FOR_LIMITS_ONLY, Notice
from ems.balancing.timing import Backoff
from ems.devices.capabilities import OnOff, Priority
from ems.devices.inputs import Moment, State
from gateway.site import OwnedDevice, Site
from gateway.state.alarms import Alarm, Cause
from gateway.state.store import Store

_KEY = "on_off"
_GRACE_S = 60.0
"""Beyond `start_delay`: how long a set may take to show that it has started, or stopped."""
_SHORTEST_RUN_S = 900.0
"""Over which the cost of an unplanned start is spread, and for which it is held."""
_PAUSE_PRICES = 10
"""In usual prices: what a load that can catch up later pauses for."""
_PAST_LAST_RESORT = 4 * FOR_LIMITS_ONLY

log = structlog.get_logger()


class StartStop:
    """One device's on/off state, which outlasts plans and restarts."""

    def __init__(self, site: Site, device: OwnedDevice, rules: OnOff, store: Store) -> None:
        self._site, self._device, self.rules, self._store = site, device, rules, store
        self._is_engine = device.role is Role.GENERATOR
        self._since = self._held_s = 0.0
        self._agreed_at = math.inf
        """When its reading last agreed with `is_on`, or it was switched."""
        self._retry = Backoff(900.0, 4 * 3600.0)
        self.is_on = rules.starts_on
        self.is_switching = self.is_off_plan = self._is_known = self._was_ordered = False
        self.alarm: Alarm | None = None
        self.allowed_kw = -math.inf, math.inf
        """It stops, and does not start, unless it can run within this range."""
        self._resume()

    def state(self, now: float) -> State:
        held_s, starting_s = self._left_s(now), max(self._delay_s - (now - self._since), 0.0)
        return {"running": float(self.is_on), "held_s": held_s, "starting_s": starting_s}

    def is_ordered(self, now: float) -> bool:
        """A switch between plans holds even with no schedule."""
        return self.is_off_plan and self._was_ordered and self._left_s(now) > 0

    def observe(self, now: float, values: Mapping[str, float] | None, is_driven: bool) -> None:
        """`values` is None with no reading to go by."""
        if not values or "p_kw" not in values:
            self._agreed_at = now
            return
        self._agreed_at = min(self._agreed_at, now)
        runs = bool(values.get("running") or self.rules.runs_at(values["p_kw"]))
        is_known, self._is_known = self._is_known, True
        if runs == self.is_on:
            if runs and self.is_switching:
                self._hold(now, max(self.rules.min_run_s, self._left_s(now) - self._delay_s))
            if runs:
                self.alarm = None
                self._retry.reset()
            self._agreed_at, self.is_switching = now, False
        elif not (is_driven or self.is_switching):
            self._switch(now, runs, is_ordered=False)
            self.is_off_plan = is_known and self._is_engine
            if not is_known:
                self._hold(now, 0.0)  # Nothing says for how long it has been so.
        elif self._is_engine and now - self._agreed_at > self._delay_s + _GRACE_S:
            if self.is_on:
                self._give_up(now)
            self.is_switching = False

    def follow(self, is_planned: bool | None, state: State, moment: Moment) -> None:
        """Switch as the schedule says, once the least time is over. Its own limits end a run."""
        now = moment.start
        can_run = self._can_run(state, moment)
        if self.is_on and not can_run:
            self._switch(now, False)
        elif is_planned not in (None, self.is_on) and can_run and not self._left_s(now):
            self._switch(now, bool(is_planned))

    def consider(self, price: float, usual: float, state: State, moment: Moment) -> None:
        """Switch between plans if this price is worth it. `usual` is the plan's usual price."""
        notice, now, site = self.notice(state, moment), moment.start, self._site
        if price > 0:
            is_worth = Notice.CAN_RAISE in notice and price > self._price(usual, state, moment)
        else:
            is_worth = Notice.CAN_LOWER in notice and price < -FOR_LIMITS_ONLY
        if is_worth:
            self._switch(now, not self.is_on)
            # The schedule would undo it, and the next plan keeps it for the rest of the step.
            left_s = site.step_start(now) + site.step_s - now
            self._hold(now, max(self._held_s, min(left_s, _SHORTEST_RUN_S)))
            self.is_off_plan = True
            log.info("switched between plans", device=self._device.name, on=self.is_on)

    def notice(self, state: State, moment: Moment) -> Notice:
        notice = Notice(Notice.SWITCHING * self.is_switching | Notice.OFF_PLAN * self.is_off_plan)
        is_free = not (self.is_switching or self._left_s(moment.start))
        if is_free and (self.is_on or self._can_run(state, moment)):
            notice |= Notice.CAN_LOWER if self.is_on == (self.rules.way > 0) else Notice.CAN_RAISE
        return notice

    def _can_run(self, state: State, moment: Moment) -> bool:
        own_kw = self._device.model.power_range(state, moment)
        return self.rules.can_run(*own_kw) and self.rules.can_run(*self.allowed_kw)

    @property
    def _delay_s(self) -> float:
        return self.rules.start_delay_s * (self.is_switching and self.is_on)

    def _price(self, usual_price: float, state: State, moment: Moment) -> float:
        """Above which a set starts, or a load pauses."""
        rules, model = self.rules, self._device.model
        if rules.way < 0:
            is_urgent = model.balancing_priority(True, state, moment) is Priority.LAST_RESORT
            return _PAST_LAST_RESORT if is_urgent else _PAUSE_PRICES * usual_price
        per_h = rules.cost_per_h + model.hourly_cost(rules.least_kw)
        per_h += rules.start_cost * 3600 / max(rules.min_run_s, _SHORTEST_RUN_S)
        return self._site.weights.of(model) * per_h / rules.least_kw

    def _give_up(self, now: float) -> None:
        what = "did not start" if self.is_switching else "stopped by itself"
        self._switch(now, False)
        self._hold(now, max(self.rules.min_off_s, self._retry.next_s()))
        self.is_off_plan = True
        self.alarm = Alarm(
            Cause.FAILED_START,
            f"it {what}; check its fuel, its starter and its remote mode, and start_delay. "
            "It is tried again later, and this clears when it runs",
        )

    def _switch(self, now: float, is_on: bool, is_ordered: bool = True) -> None:
        self.is_on, self._agreed_at, self._was_ordered = is_on, now, is_ordered
        self.is_switching = is_ordered and self._is_engine and self._device.field is not None
        self._hold(now, self.rules.min_run_s + self._delay_s if is_on else self.rules.min_off_s)

    def _hold(self, now: float, seconds: float) -> None:
        self._since, self._held_s = now, seconds
        kept = {"on": self.is_on, "since": now, "held_s": seconds}
        self._store.put(_KEY, {"kind": self._device.model.kind, **kept})

    def _left_s(self, now: float) -> float:
        self._since = min(self._since, now)  # A clock that was set back must not hold it longer.
        return max(self._held_s - (now - self._since), 0.0)

    def _resume(self) -> None:
        try:
            if (kept := self._store.get(_KEY)) and kept["kind"] == self._device.model.kind:
                since, held_s = float(kept["since"]), float(kept["held_s"])
                if math.isfinite(since + held_s):
                    self.is_on, self._since, self._held_s = bool(kept["on"]), since, held_s
                    self._is_known = True
        except (KeyError, TypeError, ValueError) as error:
            log.error("stored on/off state not resumed", reason=repr(error))
