"""What planning gives: every device's schedule, and what the network does under them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ems.horizon import Array, Horizon


class NoPlan(Exception):
    """No schedules keep the site within its limits. The message names the step and the limit."""

    def doubted(self, doubt: str) -> "NoPlan":
        """The same with the reason, if there is one, why a plan may exist after all."""
        return NoPlan(f"{self}; {doubt}") if doubt else self


@dataclass(frozen=True)
class Plan:
    """Every device's schedule and prices for one horizon, with the power flow that they give.

    Arrays have one value for each step. Without a network the mappings by bus are empty.
    """

    horizon: Horizon
    p_kw: Mapping[str, Array]
    q_kvar: Mapping[str, Array]
    price_p: Mapping[str, Array]
    """By device: what a kWh delivered at its bus is worth."""
    price_q: Mapping[str, Array]
    grid_p_kw: Array
    """From the AC power flow, as are the reactive power, the losses and the voltages."""
    grid_q_kvar: Array
    losses_kw: Array
    voltage_pu: Mapping[str, Array]
    price: Array
    """What a kWh is worth at the grid's bus."""
    bus_price: Mapping[str, Array]
    rounds: int = 0
    converged: bool = True
    residuals: list[tuple[float, float]] = field(default_factory=list)
    """By round: the largest mismatch at a bus in kW, and the mean disagreement on price per kWh."""
    absent: frozenset[str] = frozenset()
    """The controllers that took no part, and were counted at their fallback."""
    warnings: list[str] = field(default_factory=list)
    absences: Mapping[str, str] = field(default_factory=dict)
    """The warnings that tell of an absent controller, by its name."""
    within_limits: bool = True
    """False only for a best effort."""
    subject: int = 0
    """The round whose answers these schedules are."""
