"""From a device's costs and its plan to the blocks of its offer.

The curve passes through the plan: at the agreed price, a device delivers its scheduled power. So
the plan's reasons hold between plans too, even those that a marginal cost leaves out, such as a
ramp.

Where prices tie, devices are ranked in tie margins from that price. The grid's ranks are 1 and 3:

    0   storage goes further than planned, and curtailing, shedding or dumping is taken back
    2   storage does less than planned
    4   generators, dump loads, and a battery whose curve is past the grid's price
    5   curtailing, shedding

A car that would pay no less later outbids the grid now, and the more so the less time it has.
"""

from itertools import pairwise
from typing import NamedTuple

from ems.balancing.charge_curve import ChargeCurve
from ems.balancing.offer import BLOCKS, DEAREST_COST, FOR_LIMITS_ONLY, LEAST_TIE_MARGIN
from ems.devices.base import Device
from ems.devices.capabilities import Priority
from ems.devices.inputs import Moment, State

_RANKS = {
    Priority.RESTORE: 0,
    Priority.STOP_DUMPING: 0,
    Priority.DISPATCH: 4,
    Priority.SHIFT: 4,
    Priority.CURTAIL: 5,
}
_UNPRICED_RANKS = {Priority.DISPATCH: 0, Priority.SHIFT: 15, Priority.CURTAIL: 100}
"""For a kind with no marginal cost. Fifty margins make up the plan's usual price."""
_STORAGE_FURTHER, _STORAGE_LESS, _AFTER_THE_GRID = 0, 2, 4
_EARLY = 4.6
"""In tie margins: clear of the grid's last rank, for a price that is within one margin."""
_SAME_WORTH = 0.05
"""As a share of the price: two cars' worths that differ by less are the negotiation's noise."""
_CLEAR, _WIDTH = 0.1, 0.4
"""In tie margins. A block spans some prices, so that one number can say how much of it is taken."""
_LEAST_WIDTH = 1e-3
"""As a share of the price, which travels as a 32-bit float."""
_IDLE_SHARE = 0.01
"""Of its range. Less than this in a plan is the negotiation's noise, and no wish to trade."""
_TIERS = {Priority.SHIFT: 1, Priority.CURTAIL: 2, Priority.LAST_RESORT: 3}


class Terms(NamedTuple):
    """What a device's plan says about this step. With no `price`, it moves for limits alone."""

    price: float | None = None
    tie_margin: float = LEAST_TIE_MARGIN
    energy_value: tuple[float, float] | None = None
    """Of a kWh more, and of one less."""
    weight: float = 1.0
    is_anchored: bool = True
    """False for sun or demand that is given up at one flat price: its plan adds nothing to that."""
    follows_plan: bool = False
    """Only what loses no energy and no service may move to hold the planned exchange."""
    curve: ChargeCurve | None = None
    """A battery's worth over its charge, which stands in place of `energy_value`."""
    urgency: float | None = None
    """For a car that charges early at equal prices: the share of its time left that it needs."""


def offer_curve(
    device: Device,
    terms: Terms,
    powers_kw: tuple[float, float, float],
    state: State,
    moment: Moment,
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The edges and prices for the least, the planned and the most power."""
    low, base, high = powers_kw
    inner_kw, curve, price = [0.0], None, terms.price or 0.0
    if terms.urgency is not None:
        can_wait = device.balancing_priority(True, state, moment) is not Priority.LAST_RESORT
        terms, base, price = _early(device, terms, powers_kw, can_wait)
    if terms.curve:
        stored_kwh = state["soc"] * (device.nameplate.capacity_kwh or 0.0)
        curve = terms.curve.at(moment.start, stored_kwh, base)
        inner_kw += curve.bends_kw
    edges = sorted({low, base, high, *(kw for kw in inner_kw if low < kw < high)})
    is_idle = abs(base) < _IDLE_SHARE * (high - low)
    blocks, below = list(pairwise(edges)), edges.index(base)
    sides = []
    for way, outwards in (-1, blocks[:below][::-1]), (1, blocks[below:]):
        gaps: list[float] = []
        for block in outwards:
            worths, discharging = None, block[1] > 0
            rank = _STORAGE_FURTHER if discharging == (way > 0) or is_idle else _STORAGE_LESS
            if curve:
                worths = curve.worth(block[0], 1), curve.worth(block[1], -1)
                if way * (block[way < 0] - curve.bends_kw[way > 0]) >= 0:
                    rank = _AFTER_THE_GRID
            elif terms.energy_value:
                worths = (terms.energy_value[way > 0],) * 2
            near, far = _gaps(device, terms, block, worths, way > 0, rank, state, moment)
            shift = max(gaps[-1] - near, 0.0) if gaps else 0.0
            gaps += near + shift, far + shift
        sides.append([price + way * gap for gap in gaps])
    prices = sides[0][::-1] + sides[1]
    # Empty blocks come last, so that every offer has the same shape.
    spare = BLOCKS - len(blocks)
    return (*edges, *[high] * spare), (*prices, *(prices[-1:] or [0.0]) * 2 * spare)


def _early(
    device: Device, terms: Terms, powers_kw: tuple[float, float, float], can_wait: bool
) -> tuple[Terms, float, float]:
    """A car's terms, the power that its offer passes through, and the price at that power."""
    assert terms.energy_value and terms.urgency is not None and hasattr(device, "delivery_cost")
    (low, base, high), price, margin = powers_kw, terms.price or 0.0, terms.tie_margin
    curves = (device.delivery_cost(worth, False) for worth in terms.energy_value)
    more, less = (terms.weight * (cost + rise * base) for cost, rise in curves)
    if base > -_IDLE_SHARE * (high - low) and more < price - margin:
        return terms, base, price
    noise, lead = max(2 * margin, _SAME_WORTH * abs(price)), (_EARLY + terms.urgency) * margin
    price = more if more > price + noise else price
    if can_wait and max(price - more, less - price) < noise:
        # Its plan could as well have been another car's, so need alone decides.
        base, terms = high, terms._replace(energy_value=(DEAREST_COST, DEAREST_COST))
    return terms._replace(price=price), base, price + lead


def _gaps(
    device: Device,
    terms: Terms,
    block: tuple[float, float],
    worths: tuple[float, float] | None,
    raising: bool,
    storage_rank: int,
    state: State,
    moment: Moment,
) -> tuple[float, float]:
    """How far from the plan's price a block begins and ends, counted away from the plan.

    `worths` are those of a stored kWh at the block's two edges. They and `storage_rank` are for a
    device that holds energy.
    """
    way, priority = 1 if raising else -1, device.balancing_priority(raising, state, moment)
    tier, plan_price, margin = _TIERS.get(priority), terms.price, terms.tie_margin
    if tier and (plan_price is None or terms.follows_plan or priority is Priority.LAST_RESORT):
        return FOR_LIMITS_ONLY * tier, FOR_LIMITS_ONLY * (tier + 0.9)
    if plan_price is None:
        first = 1.5 if priority is Priority.DISPATCH else 1.0
        return DEAREST_COST * first, DEAREST_COST * (first + 0.4)

    rank, curves = _RANKS[priority], None
    # A check against the protocol `ValuesEnergy` is too slow for every tick.
    if worths and hasattr(device, "delivery_cost"):
        rank = storage_rank
        curves = [device.delivery_cost(worth, block[1] > 0) for worth in worths]
    elif device.has_marginal_cost:
        curves = [device.marginal_cost_curve(moment)] * 2
    else:
        rank = _UNPRICED_RANKS.get(priority, 0)

    gaps = []
    for edge in (0, 1) if raising else (1, 0):
        gap = 0.0
        if curves:
            cost, rise = curves[edge]
            gap = way * (terms.weight * (cost + rise * block[edge]) - plan_price)
        gaps.append(min(max(gap, 0.0) if terms.is_anchored else gap, DEAREST_COST))
    near = gaps[0] + (rank + _CLEAR) * margin
    width = max(_WIDTH * margin, _LEAST_WIDTH * abs(plan_price + way * near))
    return near, near + width + gaps[1] - gaps[0]
