"""The questions and answers of a negotiation. Only a bid holds a device's cost model."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import ClassVar, Protocol, TypeAlias

from ems.foresight.messages import Forecast, Prospects
from ems.horizon import Array
from ems.planning.bid import Bid
from ems.planning.on_off import Pattern
from ems.solving.statement import Objective


class Ask(IntEnum):
    """What a question asks for, numbered as in `NegGGIO1.Ask`."""

    OPEN = 1
    """Take up a new horizon with fresh state and forecasts; answer with a starting schedule."""
    RESPOND = 2
    """Answer with the best schedule at these prices and this penalty."""
    COMMIT = 3
    """Put the answer to round `subject` in force, agreed at these prices; answer with it."""
    BALANCE = 4
    """As RESPOND, but with the device's own costs and goals set aside."""
    RECOVER = 5
    """As RESPOND, at a cost of 1 for each kWh by which a goal is missed, and no other.

    Later answers may miss the goals by as much as the last answer to this did.
    """
    REVISE = 6
    """As the question before, once the model is mended as the last answer's remark called for."""
    DECLARE = 7
    """As OPEN for a building, which answers with its thermostat's schedule and says FLEXIBLE.

    Until the next OPEN, a COMMIT of round 0 puts that schedule in force.
    """
    REQUEST = 8
    """The number of a `FlexibilityRequest`. A RESPOND after one is answered with a change too."""
    BID = 9
    """Answer with the last schedule again, and with a bid if the device's kind states one."""
    FIX = 10
    """Hold the device to `pattern` for the rest of this negotiation; answer as before."""
    FORESEE = 11
    """Answer with a forecast, whose rows are the scenarios, if the device's kind has one."""
    RECALL = 12
    """As FORESEE, with one row: the most that the device could deliver in the days before."""
    VALUE = 13
    """Work out the worth of the charge from `prospects`, for the plan that follows.

    Its two prices are the grid's, for buying and for selling.
    """


OBJECTIVES = {
    Ask.RESPOND: Objective.COST,
    Ask.BALANCE: Objective.BALANCE,
    Ask.RECOVER: Objective.GOALS,
}


class Remark(IntFlag):
    """What a controller says about its answer."""

    NONE = 0
    REFUSED = 1
    """The question could not be answered; the schedules mean nothing."""
    UNSOUND = 2
    """The device could not follow this schedule, and will not commit to it. Ask it to REVISE."""
    IMPROVABLE = 4
    """The device can follow this schedule, and may find a cheaper one if asked to REVISE."""
    FLEXIBLE = 8
    """The device keeps to this schedule, and may change it on REQUEST."""
    UNDECIDED = 16
    """It is a machine with no pattern yet, so the schedule means nothing. Ask it to BID."""
    FORESEES = 32
    """A forecast goes with this answer."""
    VALUES = 64
    """It is a vehicle at its charger. Ask it to VALUE if the site may run short."""


@dataclass(frozen=True)
class PriceQuestion:
    """One round's prices for one controller, and what it is to do with them.

    On the wire, arrays and penalty parameters are 32-bit floats, and integers fit 31 bits.
    """

    ask: Ask
    round: int
    start: float
    step_s: float
    price_p: Array
    """Per kWh delivered into the site, one for each step."""
    price_q: Array
    penalty_p: float = 0.0
    """A move of Δ kW from the last answer costs ½·penalty·Δ² an hour. OPEN counts from zero."""
    penalty_q: float = 0.0
    """Zero where reactive power is not scheduled."""
    subject: int = 0
    """The round to commit; in other questions, an earlier round whose answer is to be kept."""
    is_loop: bool = False
    """Whether the plan is one of closed loop, and not a single one. Only OPEN reads it."""
    islanded: bool = False
    """Whether the site is an island. Only OPEN reads it."""
    pattern: Pattern | None = None
    """In FIX only: the steps in which a machine is on, or in which a store gives."""
    prospects: Prospects | None = None
    """In VALUE only."""

    @property
    def steps(self) -> int:
        return self.price_p.size


@dataclass(frozen=True)
class FlexibilityRequest:
    """Asks for the best change to a declared schedule, in the first steps of its horizon."""

    ask: ClassVar[Ask] = Ask.REQUEST

    round: int
    start: float
    step_s: float
    price: Array
    """What each kWh less of consumption earns."""
    limit_kw: Array
    """The change lies between zero and this. Positive asks for less consumption."""

    @property
    def steps(self) -> int:
        return self.price.size


Question: TypeAlias = PriceQuestion | FlexibilityRequest


@dataclass(frozen=True)
class Answer:
    """A controller's schedules for one round."""

    round: int
    p_kw: Array
    q_kvar: Array
    remark: Remark = Remark.NONE
    bid: Bid | None = None
    forecast: Forecast | None = None


def round_numbers(first: int) -> Iterator[int]:
    """The numbers of rounds from this one on. They fit 31 bits, and none is zero."""
    return (number % (2**31 - 1) + 1 for number in itertools.count(first - 1))


class Link(Protocol):
    """The coordinator's way to the controllers: MMS, or calls in memory."""

    def ask(self, questions: Mapping[str, Question]) -> dict[str, Answer]:
        """Ask all at once, by device name. One that is silent past the deadline is missing."""
        ...
