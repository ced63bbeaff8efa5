"""The ways in which an emulated device can misbehave."""

import math
from dataclasses import dataclass, replace

# The name on a command line: the field, and its value when none is given.
_KINDS: dict[str, tuple[str, bool | float]] = {
    "offline": ("offline", True),
    "slow": ("delay_s", 1.0),
    "asleep": ("asleep", True),
    "reject-writes": ("reject_writes", True),
    "one-connection": ("one_connection", True),
    "busy": ("busy", 0.1),
    "deaf": ("deaf_s", 1.5),
    "lose": ("lose", 0.2),
    "duplicate": ("duplicate", 0.2),
    "forget": ("forget_every_s", 5.0),
    "rescale": ("rescale", True),
}
FAULT_KINDS = tuple(_KINDS)
_LONGEST_S = 3600


@dataclass(frozen=True)
class Faults:
    """The faults that one emulated device has just now."""

    offline: bool = False
    delay_s: float = 0.0
    """How long each reply takes."""
    asleep: bool = False
    reject_writes: bool = False
    one_connection: bool = False
    busy: float = 0.0
    """The share of requests that get the answer "busy"."""
    deaf_s: float = 0.0
    """How long it ignores a new TCP connection."""
    lose: float = 0.0
    """The share of requests that are lost, and again of replies."""
    duplicate: float = 0.0
    """The share of UDP datagrams that come again after the next one, in each direction."""
    forget_every_s: float = 0.0
    rescale: bool = False
    """SunSpec scale factors change from each reading to the next."""

    def __post_init__(self) -> None:
        if not all(0 <= share <= 1 for share in (self.lose, self.duplicate, self.busy)):
            raise ValueError("busy, lose and duplicate take a share from 0 to 1, as in lose:0.2")
        if not all(0 <= s <= _LONGEST_S for s in (self.delay_s, self.forget_every_s, self.deaf_s)):
            raise ValueError(
                f"deaf, slow and forget take seconds from 0 to {_LONGEST_S}, as in slow:2.5"
            )

    def plus(self, text: str) -> "Faults":
        """These faults and one more, written as "offline" or "lose:0.3". Raises `ValueError`."""
        kind, colon, amount = text.strip().partition(":")
        if kind not in _KINDS:
            raise ValueError(f"{kind!r} is not a fault; choose from {', '.join(FAULT_KINDS)}")
        name, value = _KINDS[kind]
        if colon and isinstance(value, bool):
            raise ValueError(f"{kind} takes no number; write it alone")
        if colon:
            try:
                value = float(amount)
            except ValueError:
                value = math.nan  # out of every range, so the message is the range's
        return replace(self, **{name: value})  # type: ignore[arg-type]
