"""The rounds of one negotiation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from ems.horizon import Array
from ems.negotiation.messages import OBJECTIVES, Ask, Remark
from ems.negotiation.methods import Iterate, Method
from ems.negotiation.penalty import AdaptivePenalty, first_penalty
from ems.negotiation.progress import Progress
from ems.negotiation.stopping import StoppingRule
from ems.negotiation.subproblems import Subproblems
from ems.planning.on_off import Pattern
from ems.planning.site_model import SiteModel
from ems.planning.unit_commitment import TimeUsed
from ems.solving.statement import Objective

_ASKS = {objective: ask for ask, objective in OBJECTIVES.items()}
_RESCUE_PRICE = 2.0
"""About what a kWh is worth to the objectives that count no money."""
_MOST_TURNS = 5


class Outcome(Enum):
    """How a run of rounds ended."""

    SETTLED = auto()
    STALLED = auto()
    LATE = auto()
    UNDECIDED = auto()
    """Machines have to be committed: they have no patterns, or a controller has dropped out."""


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
    is_replan: bool
    time_used: TimeUsed
    on_round: Callable[[int, float, float], None] | None

    def __post_init__(self) -> None:
        self._best: Incumbent | None = None
        self._absent_when_fixed: int | None = None
        self._is_rescue = False
        self.iterate: Iterate | None = None
        """The last iterate of the rounds that minimise cost."""
        self.residuals: list[tuple[float, float]] = []

    @property
    def best(self) -> Incumbent | None:
        """The incumbent, unless it counts on a controller that has since dropped out."""
        best = self._best
        return best if best and best.absent == len(self.subproblems.absent) else None

    def fix(self, patterns: Mapping[int, Pattern]) -> None:
        """Hold the controllers to these patterns, by device."""
        self._absent_when_fixed, self._is_rescue = len(self.subproblems.absent), False
        self.subproblems.fix(patterns)

    def start_at(self, objective: Objective, power: Array, prices: Array) -> Iterate:
        """A start from these schedules and prices, with the first penalty."""
        site, penalty = self.site, first_penalty(self._price(objective), self.subproblems.sizes_kw)
        horizon, parts = site.outlook.horizon, site.parts
        return Iterate(horizon, power[:parts], prices, site.tariff(), penalty[:parts])

    def solve(self, objective: Objective, start: Iterate | None = None) -> Outcome:
        """Hold rounds until they settle. The first run of them gives up on limits out of reach."""
        site, subproblems = self.site, self.subproblems
        self._is_rescue |= objective is not Objective.COST
        price, tariff = self._price(objective), site.tariff() * (objective is Objective.COST)
        start = start or self.start_at(objective, subproblems.power, tariff)
        method = self.method(site, objective, start)
        adaptive = AdaptivePenalty(subproblems.sizes_kw, price)
        rule = StoppingRule(site, subproblems.sizes_kw, objective, price)
        kind = self._is_rescue, self.is_replan, site.outlook.is_uncertain
        progress = Progress(objective, method.usual_rounds, price, *kind)
        ask, turns = _ASKS[objective] if subproblems.round else Ask.OPEN, 0
        while not (self.residuals and self.time_used() >= 1):
            power, marginal = self._round(ask, method)
            if self._is_undecided:
                return Outcome.UNDECIDED
            flows = site.carried(subproblems.power, self.flows)
            update = method.update_network(power, marginal, flows)
            residuals = rule.measure(power, marginal, self.flows, update)
            self._record(residuals.primal_kw, residuals.dual_per_kwh)
            if objective is Objective.COST:
                self.iterate = method.iterate(power, update)
            progress.note(residuals, self.consider(), self.tolerance_kw)

            ask = _ASKS[objective]
            if progress.is_near and subproblems.remarks:
                ask = Ask.REVISE
                method.restart()
            elif progress.is_near and turns < _MOST_TURNS and self._turn(update.prices):
                turns += 1
                method.restart()
            elif progress.has_settled:
                return Outcome.SETTLED
            if progress.has_stalled(update.prices, self.best is not None, site.breached):
                return Outcome.STALLED
            method.advance(power, update, adaptive.review(method.penalty[..., 0], power, marginal))
        return Outcome.LATE

    def consider(self) -> float:
        """Keep the last answers if they could be committed. Gives their violation of the limits."""
        site, subproblems = self.site, self.subproblems
        violation = site.limits.violation(self.flows, self.tolerance_kw)
        if violation <= 1 and site.rules.are_stated and Remark.UNSOUND not in subproblems.remarks:
            prices = self.iterate.prices if self.iterate else site.tariff()
            self._best = Incumbent(
                subproblems.round, subproblems.power, prices, len(subproblems.absent)
            )
        return violation

    @property
    def _is_undecided(self) -> bool:
        if self._absent_when_fixed is None:
            has_machine = Remark.UNDECIDED in self.subproblems.remarks
            return has_machine or bool(self.site.export_premium.any())
        return self._absent_when_fixed != len(self.subproblems.absent)

    def _turn(self, prices: Array) -> bool:
        return self.site.turn(self.flows, prices, Progress.NEARLY * self.tolerance_kw)

    def _price(self, objective: Objective) -> float:
        return self.usual_price if objective is Objective.COST else _RESCUE_PRICE

    def _round(self, ask: Ask, method: Method) -> tuple[Array, Array]:
        """The answers, and the marginal prices: those at which each is best with no penalty."""
        subproblems, parts = self.subproblems, self.site.parts
        offers, penalty = method.offers(), method.penalty
        keep = self._best.round if self._best else 0
        subproblems.ask(ask, offers - penalty * subproblems.power[:parts], penalty[..., 0], keep)
        power = subproblems.power[:parts]
        self.flows = self.site.flows(subproblems.power)
        self.tolerance_kw = self.site.tolerance_kw(power[0])
        return power, offers - penalty * power

    def _record(self, primal: float, dual: float) -> None:
        self.residuals.append((primal, dual))
        if self.on_round:
            self.on_round(len(self.residuals), primal, dual)
