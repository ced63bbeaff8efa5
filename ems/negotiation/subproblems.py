"""The controllers' side of each round, as the coordinator sees it: asked together, and checked."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from ems.horizon import Array, Horizon
from ems.negotiation.messages import (
    Answer,
    Ask,
    FlexibilityRequest,
    Link,
    PriceQuestion,
    Question,
    Remark,
)
from ems.plan import NoPlan
from ems.planning.bid import Bid, is_well_formed
from ems.planning.on_off import Pattern

Fallback: TypeAlias = Callable[[str], tuple[Array, Array]]

_PLAUSIBLE_SIZES = 10


class Subproblems:
    """The controllers in one negotiation. One that fails once is counted at its fallback."""

    def __init__(
        self,
        link: Link,
        sizes_kw: Mapping[str, float],
        horizon: Horizon,
        numbers: Iterator[int],
        fallback: Fallback | None,
        is_loop: bool = False,
        islanded: bool = False,
    ) -> None:
        self._terms = is_loop, islanded
        self._link, self._horizon, self._numbers, self._fallback = link, horizon, numbers, fallback
        self._names = list(sizes_kw)
        self.sizes_kw = sizes = np.array(list(sizes_kw.values()))
        # The site's size, not its own: a load may be typed far too small, and an inverter at night
        # has only reactive power to give.
        self._plausible = _PLAUSIBLE_SIZES * sizes.sum() + 1
        self.power = np.zeros((2, sizes.size, horizon.steps))
        """The last answers, by part, device and step."""
        self.present = np.ones(sizes.size, bool)
        self.absent: dict[str, str] = {}
        """What each absent controller did wrong."""
        self.remarks = Remark.NONE
        """All the remarks on the last answers."""
        self.round = 0

    def ask(self, ask: Ask, prices: Array, penalty: Array, keep: int) -> None:
        """One round. Prices are by part, device and step, and penalty by part and device."""
        if len(prices) == 1:
            prices, penalty = (np.concatenate([a, np.zeros_like(a)]) for a in (prices, penalty))
        start, step_s, rho = self._horizon.start, self._horizon.step_s, penalty.T.tolist()
        self._hold_round(
            lambda n: PriceQuestion(
                ask, self.round, start, step_s,
                prices[0, n], prices[1, n], rho[n][0], rho[n][1], keep, *self._terms,
            )
        )  # fmt: skip

    def fix(self, patterns: Mapping[int, Pattern]) -> None:
        """One round of FIX, with the devices that have these patterns."""
        self._hold_round(lambda n: self._unpriced(Ask.FIX, patterns[n]), patterns)

    def bids(self) -> dict[int, Bid]:
        """One round of BID. Gives the bids by device, of those that have one."""
        bids = {}
        for number, answer in self._hold_round(lambda _: self._unpriced(Ask.BID)).items():
            bid = answer.bid
            if bid and is_well_formed(bid, self._horizon.steps) and self._is_plausible(bid):
                bids[number] = bid
            elif bid or Remark.UNDECIDED in answer.remark:
                self.leave_out(number, "sent no bid that makes sense")
        return bids

    def request(self, price: Array, limits_kw: Array) -> None:
        """One round of flexibility requests. The limits are by device and step."""
        start, step_s = self._horizon.start, self._horizon.step_s
        self._hold_round(
            lambda n: FlexibilityRequest(self.round, start, step_s, price, limits_kw[n])
        )

    def _unpriced(self, ask: Ask, pattern: Pattern | None = None) -> PriceQuestion:
        horizon, nothing = self._horizon, np.zeros(self._horizon.steps)
        when = self.round, horizon.start, horizon.step_s
        return PriceQuestion(ask, *when, nothing, nothing, 0.0, 0.0, 0, *self._terms, pattern)

    def _is_plausible(self, bid: Bid) -> bool:
        return bool(np.abs([bid.low_kw, bid.high_kw]).max() <= self._plausible)

    def _hold_round(
        self, question_for: Callable[[int], Question], only: Iterable[int] | None = None
    ) -> dict[int, Answer]:
        """Ask all that are present, or only these. Gives the answers that are well formed."""
        self.round, horizon = next(self._numbers), self._horizon
        numbers = np.flatnonzero(self.present).tolist() if only is None else only
        asked = {self._names[number]: number for number in numbers}
        answers = self._link.ask({name: question_for(number) for name, number in asked.items()})
        self.power = self.power.copy()
        for name, number in asked.items():
            if fault := fault_in(answers.get(name), self.round, horizon.steps):
                self.leave_out(number, fault)
            else:
                answer = answers[name]
                self.power[0, number], self.power[1, number] = answer.p_kw, answer.q_kvar
        plausible = (np.abs(self.power).max(axis=2) <= self._plausible).all(axis=0)
        for number in np.flatnonzero(self.present & ~plausible).tolist():
            self.leave_out(number, "answered with a power that it cannot have")
        kept = {number: answers[name] for name, number in asked.items() if name not in self.absent}
        self.remarks = Remark.NONE
        for answer in kept.values():
            if answer.remark:
                self.remarks |= answer.remark
        return kept

    def leave_out(self, number: int, fault: str) -> None:
        """Count this controller at its fallback from now on. With none, raises NoPlan."""
        name = self._names[number]
        if self._fallback is None:
            raise NoPlan(f"the controller of {name} {fault}")
        self.power[0, number], self.power[1, number] = self._fallback(name)
        self.present[number], self.absent[name] = False, fault


def fault_in(answer: Answer | None, number: int, steps: int) -> str:
    """What is wrong with the form of an answer to this round, if anything."""
    if answer is None or answer.round != number:
        return "did not answer"
    if answer.remark and answer.remark & Remark.REFUSED:
        return "refused to answer"
    if not answer.p_kw.shape == answer.q_kvar.shape == (steps,):
        return "answered with a schedule of the wrong length"
    return ""
