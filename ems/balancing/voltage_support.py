"""Locational prices between plans: they keep a move from taking a voltage past its limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ems.balancing.clearing import Cleared
from ems.balancing.offer import FOR_LIMITS_ONLY, LEAST_TIE_MARGIN
from ems.horizon import Array
from ems.network.feeder import Complex, Feeder, Flows

_TOLERANCE_PU = 3e-4
"""A little more than a plan's, so that following the plan needs no support."""
_MOST_BUSES = 3
_HALVINGS = 26
_WIDEST = math.asinh(10 * FOR_LIMITS_ONLY / LEAST_TIE_MARGIN)


@dataclass(frozen=True)
class NetworkState:
    """The network as the coordinator's model has it now. Offers are in the dispatcher's order."""

    feeder: Feeder
    buses: list[int]
    """Of the offers."""
    rest_kva: Complex
    """By bus: all but the offers' active power."""
    planned_kw: Array

    def flows(self, kw: Array) -> Flows:
        delivered = self.rest_kva + np.bincount(self.buses, kw, len(self.rest_kva))
        return self.feeder.sweep(delivered[:, None])

    def voltage_pu(self, kw: Array) -> Array:
        return self.flows(kw).voltage_pu[:, 0]

    def furthest_kw(self, kw: Array, index: int, end_kw: float) -> float:
        """How far one offer can go towards `end_kw` before a voltage is at a limit, or worse."""
        assert self.feeder.network is not None
        now, (lowest, highest) = self.voltage_pu(kw), self.feeder.network.voltage_limits_pu
        rise = self.voltage_pu(np.where(np.arange(len(kw)) == index, end_kw, kw)) - now
        room = np.where(rise > 0, highest - now, now - lowest).clip(0)
        share = min(room[rise != 0] / abs(rise[rise != 0]), default=1.0)
        return float(kw[index] + min(share, 1.0) * (end_kw - kw[index]))


def support_voltage(
    network: NetworkState, clear: Callable[[Array], Cleared], markups: Array
) -> tuple[Cleared, Array]:
    """Clear, and then mark prices up or down around each bus that is outside its limits.

    Gives the markups too. A voltage that the plan leaves outside is only kept from worsening.
    """
    assert network.feeder.network is not None
    cleared, (lowest, highest) = clear(markups), network.feeder.network.voltage_limits_pu
    volts = network.voltage_pu(cleared.kw)
    if lowest - _TOLERANCE_PU <= volts[1:].min() and volts[1:].max() <= highest + _TOLERANCE_PU:
        return cleared, markups
    planned = network.voltage_pu(network.planned_kw)
    low = np.minimum(planned, lowest) - _TOLERANCE_PU
    high = np.maximum(planned, highest) + _TOLERANCE_PU
    for _ in range(_MOST_BUSES):
        excess = volts - np.clip(volts, low, high)
        bus = int(np.abs(excess).argmax())
        if abs(excess[bus]) < _TOLERANCE_PU / 10:
            break
        by_bus, way = network.feeder.sensitivity(bus), -np.sign(excess[bus])
        relief = way * by_bus[network.buses] / max(by_bus[bus], 1e-300)
        goal_pu, too_little, enough = volts[bus] - excess[bus], 0.0, _WIDEST
        for _ in range(_HALVINGS):
            middle = (too_little + enough) / 2
            reached_pu = network.voltage_pu(clear(markups + relief * _markup(middle)).kw)[bus]
            is_enough = way * (reached_pu - goal_pu) >= 0
            too_little, enough = (too_little, middle) if is_enough else (middle, enough)
        markups = markups + relief * _markup(enough)
        cleared = clear(markups)
        volts = network.voltage_pu(cleared.kw)
    return cleared, markups


def _markup(place: float) -> float:
    """On a scale that spans tie margins and last resorts alike."""
    return LEAST_TIE_MARGIN * math.sinh(place)
