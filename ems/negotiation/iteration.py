"""The rounds of one negotiation."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ems.horizon import Array
from ems.negotiation.messages import OBJECTIVES, Ask, Remark, blocks_kw
from ems.negotiation.methods import Iterate, Method, NetworkUpdate
from ems.negotiation.on_off import Turns
from ems.negotiation.penalty import AdaptivePenalty, first_penalty
from ems.negotiation.stopping import StoppingRule
from ems.negotiation.subproblems import Subproblems
from ems.planning.site_model import SiteModel
from ems.solving.statement import Objective

_ASKS = {objective: ask for ask, objective in OBJECTIVES.items()}
_RESCUE_PRICE = 2.0
"""About what a kWh is worth to the objectives that count no money."""
_RUNAWAY = 300
"""Prices this far above the usual, with a limit still broken, suggest that it cannot be kept."""
_NEARLY = 10
"""Models are revised once the gap is within this multiple: there is no use in settling further."""
_MOST_TURNS = 5
_MOST_PASSES, _MOST_IMPROVEMENTS = 3, 24
_STUCK_ROUNDS = 25
_LEAST_STAGE = 3
_KNOWN = 0.02
"""The share to within which a breach that cannot be avoided is found."""
_MOST_LENGTHS = 30
"""In a method's usual rounds. With on/off choices to settle, it is twice this."""
_STALL_LENGTHS = 8
"""In a method's usual rounds: how long limits may stay broken, or a rescued plan be improved."""
_BREACHED_STALL_LENGTHS = 2
"""A site that cannot keep its limits needs its best effort soon more than it needs the cheapest."""
_MOST_LENIENCY = 30.0
_STAGE_LENGTHS = 0.6
"""In usual rounds: the longest that the others get to adapt to a turn at on/off choices."""


def _replan_leniency(usual_lengths: float) -> float:
    """A replan lasts one step, so one that is slower than a cold plan may settle for less."""
    return min(1 + (4 * max(usual_lengths - 1, 0)) ** 2, _MOST_LENIENCY)


class Outcome(Enum):
    """How a run of rounds ended: converged, no longer improving, or out of time."""

    SETTLED = auto()
    STALLED = auto()
    LATE = auto()


@dataclass(frozen=True)
class Incumbent:
    """The latest answers that could be committed: within every limit, and fit to follow."""

    round: int
    power: Array
    prices: Array
    absent: int


@dataclass
class Iteration:
    """The loop of one negotiation: ask the controllers, update the prices, test for the end."""

    site: SiteModel
    subproblems: Subproblems
    method: type[Method]
    usual_price: float
    out_of_time: Callable[[], bool] | None
    on_round: Callable[[int, float, float], None] | None

    def __post_init__(self) -> None:
        self._best: Incumbent | None = None
        self._open_rounds, self._has_improved = 0, False
        self._turns, self._settling = Turns(self.subproblems.sizes_kw), list[int]()
        self.iterate: Iterate | None = None
        """The last iterate of the rounds that minimise cost."""
        self.residuals: list[tuple[float, float]] = []

    @property
    def best(self) -> Incumbent | None:
        """The incumbent, unless it counts on a controller that has since dropped out."""
        best = self._best
        return best if best and best.absent == len(self.subproblems.absent) else None

    @property
    def is_whole(self) -> bool:
        """No on/off choice is open, and the model holds every rule of the site."""
        return not self.subproblems.undecided and self.site.rules.are_stated

    def consider(self) -> float:
        """Keep the last answers if they could be committed. Gives their violation of the limits."""
        subproblems = self.subproblems
        violation = self.site.limits.violation(self.flows, self.tolerance_kw)
        if violation <= 1 and self.is_whole and Remark.UNSOUND not in subproblems.remarks:
            prices = self.iterate.prices if self.iterate else self.site.tariff()
            self._best = Incumbent(
                subproblems.round, subproblems.power, prices, len(subproblems.absent)
            )
        return violation

    def solve(self, objective: Objective, start: Iterate | None = None) -> Outcome:
        """Hold rounds until they settle. The first run of them gives up on limits out of reach."""
        site, subproblems, first = self.site, self.subproblems, not self.residuals
        price = self.usual_price if objective is Objective.COST else _RESCUE_PRICE
        method = self.method(site, objective, start or self._cold_start(objective, price))
        adaptive = AdaptivePenalty(subproblems.sizes_kw, price)
        rule = StoppingRule(site, subproblems.sizes_kw, objective, price)
        ask, turns = Ask.OPEN if first else _ASKS[objective], 0
        # A site that only just balances settles slowly, on digits that no longer matter.
        usual_rounds = method.usual_rounds * (_STALL_LENGTHS if first else 1)
        violations: deque[float] = deque(maxlen=method.usual_rounds)
        count = -1
        for number in range(2 * _MOST_LENGTHS * method.usual_rounds):
            if number >= _MOST_LENGTHS * method.usual_rounds and not self._turns.taken:
                break
            count += 1
            if self.residuals and self.out_of_time and self.out_of_time():
                return Outcome.LATE
            power, marginal = self._round(ask, method)
            update = method.update_network(
                power, marginal, site.carried(subproblems.power, self.flows)
            )
            primal, dual, gap = rule.measure(power, marginal, self.flows, update)
            self._record(primal, dual)
            if objective is Objective.COST:
                self.iterate = method.iterate(power, update)
            leniency = _replan_leniency(count / method.usual_rounds) if start else 1.0
            violation, gap = self.consider(), gap / max(1 + (count / usual_rounds) ** 2, leniency)
            violations.append(violation)
            if objective is Objective.BALANCE:
                # Done once the limits hold, or else once the breach is known or stands still.
                is_full = len(violations) == violations.maxlen
                still = is_full and min(violations) >= (1 - _KNOWN) * max(violations)
                unsure = primal / self.tolerance_kw / max(_KNOWN * violation, 1)
                gap, violation = (0.0, 0.0) if violation <= 0.5 or still else (gap, unsure)
            nearly, ask = gap <= _NEARLY and violation <= _NEARLY**2, _ASKS[objective]
            if nearly and subproblems.remarks:
                ask = Ask.REVISE
                method.restart()
            elif nearly and turns < _MOST_TURNS and self._turn(update):
                turns += 1
                method.restart()
            elif objective is Objective.COST and self._is_time_to_settle(nearly, violations):
                self._settling, count = self._turns.next(subproblems.undecided), 0
                ask, self._open_rounds = Ask.REVISE, 0
                violations.clear()
                method.restart()
            elif (
                gap <= 1
                and violation <= 1
                and not (objective is Objective.COST and subproblems.undecided)
            ):
                if not (objective is Objective.COST and self._improve()):
                    return Outcome.SETTLED
                count, power = 0, subproblems.power[: site.parts]
                method.restart()
                method.centre = power
                continue
            if violation > 1 and first and (self._runs_away(update) or count > usual_rounds):
                return Outcome.STALLED
            is_rescued = objective is Objective.COST and not first
            if is_rescued and self.best and count > _STALL_LENGTHS * usual_rounds:
                return Outcome.STALLED
            if site.breached and self.best and count > _BREACHED_STALL_LENGTHS * usual_rounds:
                return Outcome.STALLED
            penalty = adaptive.review(method.penalty[..., 0], power, marginal)
            method.advance(power, update, penalty)
        return Outcome.STALLED

    def _turn(self, update: NetworkUpdate) -> bool:
        return self.site.turn(self.flows, update.prices, _NEARLY * self.tolerance_kw)

    def _improve(self) -> bool:
        """Once, let each load that switches move whole steps. Says whether any did.

        The convex model sees no difference between a step that is all sun and one that is half.
        In the first pass, smaller loads yield the sun to larger ones. Otherwise two could each stay
        in the other's way, wherever rounding had left them.
        """
        site, subproblems, loads = self.site, self.subproblems, self._turns.switching
        if self._has_improved or self._best is None:
            return False
        self._has_improved, unmoved, has_moved = True, 0, False
        for turn, number in enumerate((loads * _MOST_PASSES)[:_MOST_IMPROVEMENTS]):
            p_kw, unmoved = subproblems.power[0, number], unmoved + 1
            if unmoved > len(loads) or (self.out_of_time and self.out_of_time()):
                break
            if subproblems.present[number] and p_kw.min() < 0 >= p_kw.max():
                without_kw = site.flows(subproblems.power).grid_p_kw + p_kw
                yielding_kw = -subproblems.power[0, loads[turn + 1 :]].clip(max=0).sum(axis=0)
                prices = site.block_prices(without_kw, blocks_kw(p_kw), yielding_kw)
                if prices and subproblems.improve(number, *prices, self._best.round):
                    unmoved, has_moved = 1, True
                if yielding_kw.any():
                    unmoved = 0  # It has yet to see the true prices.
        return has_moved

    def _is_time_to_settle(self, nearly: bool, violations: deque[float]) -> bool:
        """While choices are open, or if those that were fixed leave a limit broken for good."""
        self._open_rounds = self._open_rounds + 1 if self.subproblems.undecided else 0
        if self._open_rounds:
            is_long = self._open_rounds >= _STAGE_LENGTHS * self.method.usual_rounds
            return (nearly and self._open_rounds >= _LEAST_STAGE) or (
                is_long and self._turns.taken > 0
            )
        if self.best or not self._turns.may_retry or len(violations) < _STUCK_ROUNDS:
            return False
        lately = list(violations)[-_STUCK_ROUNDS:]
        return min(lately) > max(_NEARLY, 0.8 * lately[0])

    def _cold_start(self, objective: Objective, price: float) -> Iterate:
        site = self.site
        penalty = first_penalty(price, self.subproblems.sizes_kw)[: site.parts]
        tariff = site.tariff() * (objective is Objective.COST)
        power = self.subproblems.power[: site.parts]
        return Iterate(site.outlook.horizon, power, tariff, tariff, penalty)

    def _round(self, ask: Ask, method: Method) -> tuple[Array, Array]:
        """The answers, and the marginal prices: those at which each is best with no penalty."""
        subproblems, parts = self.subproblems, self.site.parts
        offers, penalty = method.offers(), method.penalty
        keep = self._best.round if self._best else 0
        prices = offers - penalty * subproblems.power[:parts]
        subproblems.ask(ask, prices, penalty[..., 0], keep, self._settling)
        self._settling = []
        power = subproblems.power[:parts]
        self.flows = self.site.flows(subproblems.power)
        self.tolerance_kw = self.site.tolerance_kw(power[0])
        return power, offers - penalty * power

    def _runs_away(self, update: NetworkUpdate) -> bool:
        return bool(np.abs(update.prices).max() > _RUNAWAY * self.usual_price)

    def _record(self, primal: float, dual: float) -> None:
        self.residuals.append((primal, dual))
        if self.on_round:
            self.on_round(len(self.residuals), primal, dual)
