"""What the coordinator tells one device in a tick, and why."""

from enum import StrEnum
from typing import NamedTuple

from ems.balancing.offer import Message, Offer, Price


class Reason(StrEnum):
    """What decided a device's power, by the code that `/status.json` gives."""

    PRICE = "price"
    """The grid takes up the balance, and the device does what pays at the grid's price."""
    SELF_SUPPLY = "self-supply"
    """The devices hold the exchange at zero, since neither buying nor selling pays."""
    AS_PLANNED = "as-planned"
    IMPORT_LIMIT = "import-limit"
    EXPORT_LIMIT = "export-limit"
    PEAK = "peak"
    SETPOINT = "setpoint"
    ISLAND = "island"
    SHARED_LIMIT = "shared-limit"
    GRID_RULE = "grid-rule"
    LEAST_CURRENT = "least-current"
    SUN_ONLY = "sun-only"
    NOT_INTO_CARS = "not-into-cars"
    VOLTAGE = "voltage"
    PACED = "paced"
    SIGNAL = "signal"
    METER_TEST = "meter-test"
    HELD_FOR_TEST = "held-for-test"
    METER_WRONG = "meter-wrong"
    NO_METER = "no-meter"


class Command(NamedTuple):
    """A price or a signal for one device, with its reason."""

    message: Message
    reason: Reason
    p_kw: float | None = None
    """The power that a price asks for."""
    limit: str = ""
    """The name of the group, the line or the fuse, for `Reason.SHARED_LIMIT`."""


def command_for(offer: Offer, kw: float, reason: Reason) -> Command:
    """The price at which this offer's device delivers this power."""
    return Command(Price(offer.price_for(kw), offer.number), reason, kw)
