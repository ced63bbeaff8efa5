"""The coordinator's side of a negotiation. It sees schedules and bids, and no device's model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ems.grid.connection import Grid
from ems.grid.outlook import GridOutlook
from ems.negotiation.bidding import commit_from_bids
from ems.negotiation.iteration import Iteration, Outcome
from ems.negotiation.messages import Ask, Link, PriceQuestion, round_numbers
from ems.negotiation.methods import METHODS, Iterate
from ems.negotiation.penalty import resumed_penalty
from ems.negotiation.subproblems import Fallback, Subproblems, fault_in
from ems.network.groups import SharedLimits
from ems.network.topology import Network
from ems.plan import NoPlan, Plan
from ems.planning.site_model import SiteModel
from ems.planning.unit_commitment import TimeUsed, UnitCommitment
from ems.planning.weights import Weights
from ems.quantity import ANY_PRICE
from ems.solving.statement import Objective, working_sizes

_CUT_SHORT = Outcome.LATE, Outcome.UNDECIDED


@dataclass(frozen=True)
class Member:
    """All that the coordinator knows of a device before it asks."""

    bus: str | None
    size_kw: float


class Negotiator:
    """The coordinator's planner: it negotiates a plan with the controllers, and commits it.

    Keep one for a closed loop: each negotiation starts from where the last one ended.
    """

    def __init__(
        self,
        grid: Grid,
        network: Network | None,
        members: Mapping[str, Member],
        weights: Weights,
        method: str = "admm",
        first_round: int = 1,
        shared: SharedLimits | None = None,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"{method!r} is not a method; use {' or '.join(METHODS)}")
        self._method = METHODS[method]
        self._sizes = working_sizes([member.size_kw for member in members.values()])
        self._names = list(members)
        buses = {name: member.bus for name, member in members.items()}
        size_kw = float(self._sizes.sum()) or 1.0
        self._site = SiteModel(grid, network, buses, size_kw, weights, shared)
        self._numbers = round_numbers(first_round)
        self._previous: Iterate | None = None
        self._commitment, self._doubt = UnitCommitment(), ""
        self._usual_price = 0.0
        self._committing: tuple[Plan, set[str]] | None = None

    def negotiate(
        self,
        link: Link,
        outlook: GridOutlook,
        fallback: Fallback | None = None,
        time_used: TimeUsed = lambda: 0.0,
        on_round: Callable[[int, float, float], None] | None = None,
        best_effort: bool = False,
    ) -> Plan:
        """A plan that has passed the AC power flow check, or NoPlan. Nothing is put in force.

        `fallback(name)` gives the active and reactive schedule at which to count a controller that
        fails to answer. `time_used()` gives the share of the plan's time that has passed.
        `on_round` gets the count of rounds and the two residuals. With `best_effort`, limits that
        cannot hold are broken as little as possible, with a warning.
        """
        site = self._site
        site.open(outlook)
        sizes = dict(zip(self._names, self._sizes.tolist(), strict=True))
        subproblems = Subproblems(
            link,
            sizes,
            outlook.horizon,
            self._numbers,
            fallback,
            outlook.is_loop,
            outlook.islanded,
        )
        usual = max(float(np.abs(site.tariff()[0]).mean()), self._usual_price) or ANY_PRICE
        start, self._doubt = self._resumed(usual), ""
        iteration = Iteration(
            site, subproblems, self._method, usual, start is not None, time_used, on_round
        )
        try:
            outcome = self._solve(iteration, start, best_effort)
        except NoPlan as error:
            raise error.doubted(self._doubt) from None
        # Even one that ran out of time has come some way, and the next need not start again.
        self._previous, best = iteration.iterate, iteration.best
        if best is None:
            breaches = site.limits.breaches(iteration.flows, iteration.tolerance_kw)
            cause = "time ran out" if outcome is Outcome.LATE else "the negotiation did not settle"
            raise NoPlan(
                f"{cause} after {len(iteration.residuals)} rounds: "
                + ("; ".join(breaches) or "a device could not follow its schedule")
            )
        plan = site.plan(best.power, best.prices)
        absences = {
            name: f"the controller of {name} {fault}, so the plan counts on its fallback"
            for name, fault in subproblems.absent.items()
        }
        warnings = [*absences.values(), *filter(None, [self._doubt])]
        if outcome is not Outcome.SETTLED:
            warnings.append(
                f"the negotiation stopped after {len(iteration.residuals)} rounds, "
                "so the plan may not be the cheapest"
            )
        return replace(
            plan,
            rounds=len(iteration.residuals),
            converged=outcome is Outcome.SETTLED and not self._doubt,
            residuals=iteration.residuals,
            absent=frozenset(subproblems.absent),
            warnings=plan.warnings + warnings,
            absences=absences,
            subject=best.round,
        )

    def commit(self, link: Link, plan: Plan) -> set[str]:
        """Put the latest plan in force, and give the names that did not confirm their schedule.

        Call it again to ask only those. Controllers absent from the plan are not asked or named.
        """
        if self._committing is None or self._committing[0] is not plan:
            self._committing = plan, set(plan.p_kw) - plan.absent
        waiting, horizon, number = self._committing[1], plan.horizon, next(self._numbers)
        questions = {
            name: PriceQuestion(
                Ask.COMMIT, number, horizon.start, horizon.step_s,
                plan.price_p[name], plan.price_q[name],
                subject=plan.subject,
            )
            for name in plan.p_kw
            if name in waiting
        }  # fmt: skip
        for name, answer in (link.ask(questions) if questions else {}).items():
            if name in waiting and not fault_in(answer, number, horizon.steps):
                agreed = plan.p_kw[name], plan.q_kvar[name]
                if np.allclose((answer.p_kw, answer.q_kvar), agreed, rtol=1e-5, atol=1e-5):
                    waiting.remove(name)
        return set(waiting)

    def _resumed(self, usual_price: float) -> Iterate | None:
        previous, self._previous = self._previous, None
        if previous is None or (moved := previous.moved_to(self._site)) is None:
            return None
        penalty = resumed_penalty(moved.penalty, usual_price, self._sizes)
        return replace(moved, penalty=penalty)

    def _solve(self, iteration: Iteration, start: Iterate | None, best_effort: bool) -> Outcome:
        """Minimise the cost. Commit the machines first, and again if a controller drops out."""
        outcome = self._settle(iteration, start, best_effort)
        while outcome is Outcome.UNDECIDED:
            start, is_complete = self._commit(iteration)
            outcome = (self._settle if is_complete else self._rescue)(iteration, start, best_effort)
        return outcome

    def _settle(self, iteration: Iteration, start: Iterate | None, best_effort: bool) -> Outcome:
        outcome = iteration.solve(Objective.COST, start)
        if outcome is Outcome.SETTLED and iteration.iterate:
            # A run of free days must not leave the next one with no sense of scale.
            settled = float(np.abs(iteration.iterate.prices[0]).mean())
            self._usual_price = max(settled, 0.9 * iteration.usual_price, ANY_PRICE / 100)
        if outcome is Outcome.STALLED:
            were_stated = self._site.rules.are_stated
            outcome = self._rescue(iteration, None, best_effort)
            if outcome is Outcome.STALLED and not (iteration.best or were_stated):
                outcome = self._rescue(iteration, None, best_effort)  # Now with the rules' sides.
        return outcome

    def _commit(self, iteration: Iteration) -> tuple[Iterate, bool]:
        """Fix the patterns. Gives the bids' solution, and whether it does all that is asked."""
        site = self._site
        site.open(site.outlook)
        (solution, is_complete, self._doubt), patterns = commit_from_bids(
            self._commitment, site, iteration.subproblems, iteration.time_used
        )
        iteration.fix(patterns)
        if is_complete:
            usual = float(np.median(np.abs(solution.prices[0])))
            iteration.usual_price = max(iteration.usual_price, usual)
        objective = Objective.COST if is_complete else Objective.BALANCE
        return iteration.start_at(objective, solution.power, solution.prices), is_complete

    def _rescue(self, iteration: Iteration, start: Iterate | None, best_effort: bool) -> Outcome:
        """Keep the site's limits first, then the devices' goals, and only then save money."""
        if (outcome := iteration.solve(Objective.BALANCE, start)) in _CUT_SHORT:
            return outcome
        self._site.concede(iteration.flows, iteration.tolerance_kw, best_effort)
        iteration.consider()
        if (outcome := iteration.solve(Objective.GOALS)) in _CUT_SHORT:
            return outcome
        if self._site.limits.violation(iteration.flows, iteration.tolerance_kw) <= 1:
            self._site.concede(iteration.flows, iteration.tolerance_kw, best_effort)
        return iteration.solve(Objective.COST)
