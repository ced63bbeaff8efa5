"""Both levels of a committed plan, negotiated over the link to the controllers."""

import secrets
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ems.commitment.request import Request
from ems.commitment.sharing import Shares, share
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.negotiation.messages import (
    Answer,
    Ask,
    Link,
    PriceQuestion,
    Question,
    Remark,
    round_numbers,
)
from ems.negotiation.subproblems import fault_in
from ems.plan import Plan
from gateway.coordinator.commitment.planner import CommittedPlanner
from gateway.coordinator.planner import Fallback, Negotiation, Planner, StoppingError, TimeBudget
from gateway.site import Site

_SHARE_OF_TIME = 0.5
"""The buildings get this share of the time that the site's own negotiation does."""


def negotiating_planner(
    site: Site, link: Link, method: Literal["admm", "pcpm"], budget: TimeBudget
) -> Planner:
    if site.commitment is None:
        return Negotiation(site, link, method, budget)
    return CommittedPlanner(site, link, lambda: NegotiatedLevels(site, link, method, budget))


class NegotiatedLevels:
    """The site's plan and the buildings' shares, both found by negotiation.

    It is also the site level's link, and there answers for the buildings that it holds.
    """

    def __init__(
        self, site: Site, link: Link, method: Literal["admm", "pcpm"], budget: TimeBudget
    ) -> None:
        self._site, self._link, self._budget = site, link, budget
        self._negotiation = Negotiation(site, self, method, budget)
        self._numbers = round_numbers(1 + secrets.randbelow(2**30))
        self._held: dict[str, Answer] = {}
        self._silent: set[str] = set()
        self._shares = Shares()

    def declare(self, horizon: Horizon, now: float) -> Mapping[str, Array]:
        number, nothing = next(self._numbers), np.zeros(horizon.steps)
        question = PriceQuestion(
            Ask.DECLARE, number, horizon.start, horizon.step_s, nothing, nothing
        )
        answers = self._link.ask(dict.fromkeys(self._site.devices, question))
        self._silent = self._site.devices.keys() - answers.keys()
        self._held = {
            name: answers[name]
            for name in self._site.devices  # in the file's order, whoever answered first
            if not fault_in(answers.get(name), number, horizon.steps)
            and Remark.FLEXIBLE in answers[name].remark
        }
        return {name: answer.p_kw for name, answer in self._held.items()}

    def release(self) -> None:
        self._held, self._silent = {}, set()

    def plan(self, outlook: GridOutlook, fallback: Fallback | None) -> Plan:
        plan = self._negotiation.plan(outlook, fallback)
        self._held = {name: one for name, one in self._held.items() if name not in plan.absent}
        return plan

    def share(self, request: Request) -> Shares:
        site, budget, began = self._site, self._budget, time.monotonic()
        assert site.commitment is not None

        def out_of_time() -> bool:
            if budget.stopping():
                raise StoppingError
            return time.monotonic() - began > _SHARE_OF_TIME * (budget.seconds or np.inf)

        sizes = {name: site.devices[name].size_kw for name in self._held}
        weights = site.commitment.weights
        return share(self._link, request, sizes, weights, self._numbers, out_of_time)

    def commit(self, plan: Plan, shares: Shares) -> set[str]:
        self._shares = shares
        return self._negotiation.commit(plan)

    def ask(self, questions: Mapping[str, Question]) -> dict[str, Answer]:
        answers, passed_on = {}, {}
        for name, question in questions.items():
            if name in self._silent:
                continue  # It has cost one deadline already.
            if (held := self._held.get(name)) is None:
                passed_on[name] = question
            elif isinstance(question, PriceQuestion) and question.ask is Ask.COMMIT:
                subject = self._shares.subject if name in self._shares.change_kw else 0
                passed_on[name] = replace(question, subject=subject)
            else:
                answers[name] = Answer(question.round, held.p_kw, held.q_kvar)
        return answers | (self._link.ask(passed_on) if passed_on else {})
