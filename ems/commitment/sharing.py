"""The coordinator's side of sharing a request among buildings. It sees only their changes.

This is Dao's proximal consensus: each building stays near a setpoint, and the coordinator moves the
setpoints to the weighted nearest ones that fit the request. Where the paper raises the penalty in
every round, each building's running disagreement shifts its setpoint. That ends at the same
minimum, of Σ weight·cost, in far fewer rounds.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ems.commitment.request import Request, penalty_scale
from ems.horizon import Array
from ems.negotiation.anderson import Anderson
from ems.negotiation.messages import Ask, Link
from ems.negotiation.subproblems import Subproblems

_MOST_ROUNDS = 250
_PENALTY = 0.4
_AGREED = 3e-4
"""The share of the request within which every answer must meet its setpoint, at a soft pull."""
_WIRE_PRECISION = 1e-6
_LEAST_PRICE = 1e-3


@dataclass(frozen=True)
class Shares:
    """The outcome of sharing one request: each building's agreed change."""

    change_kw: Mapping[str, Array] = field(default_factory=dict)
    """Of the buildings that change anything."""
    rounds: int = 0
    subject: int = 0
    """The round whose answers these are."""
    absent: Mapping[str, str] = field(default_factory=dict)
    """What each controller that dropped out did wrong."""


def price_level(price: Array) -> float:
    return max(float(np.abs(price).mean()), _LEAST_PRICE)


def share(
    link: Link,
    request: Request,
    sizes_kw: Mapping[str, float],
    weights: Mapping[str, float],
    numbers: Iterator[int],
    out_of_time: Callable[[], bool],
) -> Shares:
    """The changes never add up to more than the request, even if time runs out."""
    nothing = np.zeros(request.horizon.steps)
    subproblems = Subproblems(
        link, sizes_kw, request.horizon, numbers, lambda _: (nothing, nothing)
    )
    sizes = np.array([*sizes_kw.values()])[:, None]
    side, wanted = np.sign(request.kw), np.abs(request.kw)
    smallness = penalty_scale(wanted.max() / sizes.sum())
    stated = _PENALTY * smallness * price_level(request.price) / sizes
    penalty = stated * request.penalty_weights
    give = 1 / (penalty * np.array([weights.get(name, 1.0) for name in sizes_kw])[:, None])

    def ask_within(limits_kw: Array) -> Array:
        subproblems.request(request.price, limits_kw)
        return np.asarray(subproblems.power[0])

    def spare_kw(changes: Array) -> Array:
        return np.asarray(wanted - side * changes[subproblems.present].sum(axis=0))

    limits = request.kw * (1 - _WIRE_PRECISION) + 0 * sizes
    point = changes = ask_within(limits)
    rounds, anderson = 1, Anderson()
    if spare_kw(changes).min() < 0:
        while rounds < _MOST_ROUNDS and subproblems.present.any() and not out_of_time():
            present = subproblems.present[:, None].copy()
            shift = side * np.maximum(-spare_kw(point), 0) * give / give[subproblems.present].sum(0)
            setpoints = point - shift
            prices = request.price + penalty * (setpoints - shift - changes)
            subproblems.ask(Ask.RESPOND, prices[None], stated.T, 0)
            changes, rounds = subproblems.power[0], rounds + 1
            miss = (changes - setpoints) * present
            worst = smallness * np.abs(request.penalty_weights * miss).max()
            if worst <= _AGREED * min(wanted.max(), sizes.sum()):
                break
            scaled = np.array([point, point + miss]) / np.sqrt(give)
            point = anderson.next(*scaled.reshape(2, -1)).reshape(point.shape) * np.sqrt(give)
        # Answers only come near their setpoints, so a last round gives each a firm limit.
        limits = side * _allotted(np.maximum(side * changes, 0), wanted) * (1 - _WIRE_PRECISION)
        changes, rounds = ask_within(limits), rounds + 1
    most = np.abs(limits) * (1 + _WIRE_PRECISION / 2)
    is_within = ((side * changes >= 0) & (np.abs(changes) <= most)).all(axis=1)
    taken = zip(sizes_kw, changes, is_within, strict=True)
    change_kw = {name: kw for name, kw, within in taken if within and kw.any()}
    return Shares(change_kw, rounds, subproblems.round, subproblems.absent)


def _allotted(offered: Array, wanted: Array) -> Array:
    """Magnitudes that add up to what is wanted: the offers, cut in proportion or topped up."""
    total = offered.sum(axis=0)
    cut = offered * wanted / np.maximum(total, 1e-300)
    return np.asarray(np.where(total > wanted, cut, offered + (wanted - total) / len(offered)))
