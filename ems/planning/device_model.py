"""A device's own model for one plan. Its controller and the central solve use it."""

from collections.abc import Mapping

import numpy as np

from ems.devices.base import Device
from ems.devices.capabilities import OnOff
from ems.devices.inputs import Outlook
from ems.horizon import Array
from ems.planning.bid import Bid, Switch
from ems.planning.model import Model
from ems.planning.on_off import OnOffModel, whole_steps
from ems.solving.statement import Repair


class DeviceModel(Model):
    """One device's convex problem for one outlook, with all of its costs."""

    def __init__(self, device: Device, outlook: Outlook, size_kw: float, weight: float) -> None:
        self.device, self.outlook = device, outlook
        self.rating_kva, self.kvar_per_kw = device.rating_kva, device.kvar_per_kw
        figures = device.figures(outlook)
        horizon, on_off = outlook.horizon, None
        if rules := device.on_off_in(outlook.state):
            switch = _switch(device, rules, outlook)
            on_off = OnOffModel(switch, horizon, outlook.elapsed_s, outlook.is_loop)
        super().__init__(type(device).statement, figures, horizon.steps, size_kw, weight, on_off)

    def bid(self) -> Bid | None:
        """What it tells the coordinator, or None if its kind states no bid."""
        bid = self.device.bid(self.figures, self.outlook)
        return bid and bid._replace(
            rating_kva=self.rating_kva or 0.0,
            kvar_per_kw=self.kvar_per_kw,
            weight=self.weight,
            elapsed_s=self.outlook.elapsed_s,
            switch=self.on_off.switch if self.on_off else None,
        )

    @property
    def range_kw(self) -> tuple[Array, Array]:
        if bid := self.device.bid(self.figures, self.outlook):
            return bid.low_kw, bid.high_kw
        peaks = {key: float(values.max()) for key, values in self.outlook.series.items()}
        low, high = (np.full(self._steps, kw) for kw in self.device.rated_range_kw(peaks))
        return low, high

    def _repair(self, solution: Mapping[str, Array]) -> Repair | None:
        return self.device.repair(solution, self.figures, self.outlook)


def _switch(device: Device, rules: OnOff, outlook: Outlook) -> Switch:
    """A machine's terms, given how long it must yet run or rest, and how long it takes to start."""
    horizon, state, is_on = outlook.horizon, outlook.state, rules.is_on(outlook.state)
    reverse_kw, most_kw = sorted(rules.way * kw for kw in device.rated_range_kw({}))
    left_s = state.get("held_s", 0.0)
    held = whole_steps(left_s + outlook.elapsed_s, horizon) if left_s else 0
    unready = int(np.sum(rules.ready_share(outlook) * most_kw < rules.least_kw))
    on_steps = 0
    for moment in outlook.moments()[unready:held] if is_on and held else ():
        if not rules.can_run(*device.power_range(state, moment)):
            break  # Its own limits end a run, however short.
        on_steps, state = on_steps + 1, device.advance(state, rules.way * rules.least_kw, moment)
    # The order to start comes `start_delay` before the power, and not before the rest is over.
    rest_s = round((rules.min_off_s + rules.start_delay_s) / horizon.step_s) * horizon.step_s
    return Switch(
        rules.way, rules.least_kw, most_kw, max(-reverse_kw, 0.0),
        float(is_on and not unready), unready if is_on else max(unready, held), on_steps,
        rules.min_run_s, max(rules.min_off_s, rest_s), rules.cost_per_h, rules.start_cost,
    )  # fmt: skip
