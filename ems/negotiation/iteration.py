"""The rounds of one negotiation."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ems.horizon import Array
from ems.negotiation.messages import AIMS, Ask, Remark
from ems.negotiation.methods import Method, Position, Reply
from ems.negotiation.penalty import Adaptation, first_stiffness
from ems.negotiation.stopping import StoppingRule
from ems.negotiation.subproblems import Panel
from ems.network.limits import power_tolerance_kw
from ems.planning.site_model import SiteModel
from ems.solving.statement import Aim

_ASKS = {aim: ask for ask, aim in AIMS.items()}
_RESCUE_PRICE = 2.0
"""About what a kWh is worth to the aims that count no money."""
_RUNAWAY = 300
"""Prices this far above the usual, with a limit still broken, suggest that it cannot be kept."""
_NEARLY = 10
"""Models are revised once the gap is within this multiple: there is no use in settling further."""
_MOST_TURNS = 5
_KNOWN = 0.02
"""The share to within which a breach that cannot be avoided is found."""
_PATIENCE = 8
"""In a method's usual rounds: how long limits may stay broken, or a rescued plan be improved."""
_BREACHED_PATIENCE = 2
"""A site that cannot keep its limits needs its best effort soon more than it needs the cheapest."""
_MOST_LENIENCY = 30.0


def _replan_leniency(usual_lengths: float) -> float:
    """A replan lasts one step, so one that is slower than a cold plan may settle for less."""
    return min(1 + (4 * max(usual_lengths - 1, 0)) ** 2, _MOST_LENIENCY)


class Outcome(Enum):
    SETTLED = auto()
    STALLED = auto()
    LATE = auto()


@dataclass(frozen=True)
class Candidate:
    """Answers that keep the site's limits, and that every device can follow."""

    round: int
    power: Array
    prices: Array
    absent: int


@dataclass
class Bargaining:
    site: SiteModel
    panel: Panel
    method: type[Method]
    usual_price: float
    out_of_time: Callable[[], bool] | None
    on_round: Callable[[int, float, float], None] | None

    def __post_init__(self) -> None:
        self._best: Candidate | None = None
        self.position: Position | None = None
        """Where the bargaining over cost stands."""
        self.residuals: list[tuple[float, float]] = []

    @property
    def best(self) -> Candidate | None:
        """The latest candidate, unless it counts on a controller that has since dropped out."""
        best = self._best
        return best if best and best.absent == len(self.panel.absent) else None

    def consider(self) -> float:
        """Keep the last answers if they could be committed. Gives their strain on the limits."""
        panel = self.panel
        strain = self.site.limits.strain(self.flows, self.tolerance_kw)
        if strain <= 1 and Remark.UNSOUND not in panel.remarks:
            prices = self.position.prices if self.position else self.site.tariff()
            self._best = Candidate(panel.round, panel.power, prices, len(panel.absent))
        return strain

    def pursue(self, aim: Aim, start: Position | None = None) -> Outcome:
        """Hold rounds until they settle. The first pursuit gives up on limits out of reach."""
        site, panel, first = self.site, self.panel, not self.residuals
        price = self.usual_price if aim is Aim.COST else _RESCUE_PRICE
        method = self.method(site, aim, start or self._cold_start(aim, price))
        adaptation = Adaptation(panel.sizes_kw, price)
        rule = StoppingRule(site, panel.sizes_kw, aim, price)
        ask, turns = Ask.OPEN if first else _ASKS[aim], 0
        # A site that only just balances settles slowly, on digits that no longer matter.
        usual_rounds = method.usual_rounds * (_PATIENCE if first else 1)
        strains: deque[float] = deque(maxlen=method.usual_rounds)
        for count in range(30 * method.usual_rounds):
            if self.residuals and self.out_of_time and self.out_of_time():
                return Outcome.LATE
            power, marginal = self._round(ask, method)
            reply = method.reply(power, marginal, site.carried(panel.power, self.flows))
            primal, dual, gap = rule.measure(power, marginal, self.flows, reply)
            self._record(primal, dual)
            if aim is Aim.COST:
                self.position = method.position(power, reply)
            leniency = _replan_leniency(count / method.usual_rounds) if start else 1.0
            strain, gap = self.consider(), gap / max(1 + (count / usual_rounds) ** 2, leniency)
            if aim is Aim.BALANCE:
                # Done once the limits hold, or else once the breach is known or stands still.
                strains.append(strain)
                is_full = len(strains) == strains.maxlen
                still = is_full and min(strains) >= (1 - _KNOWN) * max(strains)
                unsure = primal / self.tolerance_kw / max(_KNOWN * strain, 1)
                gap, strain = (0.0, 0.0) if strain <= 0.5 or still else (gap, unsure)
            nearly, ask = gap <= _NEARLY and strain <= _NEARLY**2, _ASKS[aim]
            if nearly and panel.remarks:
                ask = Ask.REVISE
                method.restart()
            elif nearly and turns < _MOST_TURNS and site.turn(reply.import_kw, self.tolerance_kw):
                turns += 1
                method.restart()
            elif gap <= 1 and strain <= 1:
                return Outcome.SETTLED
            if strain > 1 and first and (self._runs_away(reply) or count > usual_rounds):
                return Outcome.STALLED
            if aim is Aim.COST and not first and self.best and count > _PATIENCE * usual_rounds:
                return Outcome.STALLED
            if site.breached and self.best and count > _BREACHED_PATIENCE * usual_rounds:
                return Outcome.STALLED
            stiffness = adaptation.review(method.stiffness[..., 0], power, marginal)
            method.advance(power, reply, stiffness)
        return Outcome.STALLED

    def _cold_start(self, aim: Aim, price: float) -> Position:
        site = self.site
        stiffness = first_stiffness(price, self.panel.sizes_kw)[: site.parts]
        tariff, power = site.tariff() * (aim is Aim.COST), self.panel.power[: site.parts]
        return Position(site.outlook.horizon, power, tariff, tariff, stiffness)

    def _round(self, ask: Ask, method: Method) -> tuple[Array, Array]:
        """The answers, and the marginal prices: those at which each is best with no stiffness."""
        panel, parts = self.panel, self.site.parts
        offers, stiffness = method.offers(), method.stiffness
        keep = self._best.round if self._best else 0
        panel.ask(ask, offers - stiffness * panel.power[:parts], stiffness[..., 0], keep)
        power = panel.power[:parts]
        self.flows = self.site.flows(panel.power)
        self.tolerance_kw = power_tolerance_kw(power[0])
        return power, offers - stiffness * power

    def _runs_away(self, reply: Reply) -> bool:
        return bool(np.abs(reply.prices).max() > _RUNAWAY * self.usual_price)

    def _record(self, primal: float, dual: float) -> None:
        self.residuals.append((primal, dual))
        if self.on_round:
            self.on_round(len(self.residuals), primal, dual)
