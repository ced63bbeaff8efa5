"""From an operator's writes to the DSCH nodes and the mode, to `Settings`."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from device_adapters.mms import ber
from gateway.iec61850.ied.edit_buffer import EditBuffer
from gateway.iec61850.ied.settings_in_force import SettingsInForce, iso
from gateway.iec61850.mapping.status import States, profile_values
from gateway.iec61850.model.logical_nodes import OPERATOR_SCHEDULES, SITE
from gateway.state.caps import LARGEST_KW, limits_in_words
from gateway.state.operator_settings import Profile

SETTLE_S = 0.5
"""A buffer that could still be followed by more of the same change waits this long."""
AWAIT_TIMES_S = 5.0
"""The same, for new prices on the plan's own times."""
EXPIRY_S = 120.0
_KEPT_S = 86400.0
"""How long an entry outlives its time. A commitment is settled by the day."""
_MOST_ENTRIES = 5000

_MODE = f"{SITE}/IsldGGIO1.Mode.setVal"
_MODES = {0: None, 1: False, 2: True}
_MODE_WORDS = {0: "withdrawn", 1: "grid", 2: "island"}
_PLANNED_PRICE = "DSCH3"
_LARGEST_PRICE = 1e6
_RANGES = {
    "buy_price": (-_LARGEST_PRICE, _LARGEST_PRICE),
    "sell_price": (-_LARGEST_PRICE, _LARGEST_PRICE),
    "import_limit_kw": (0.0, LARGEST_KW),
    "export_limit_kw": (0.0, LARGEST_KW),
    "committed_kw": (-LARGEST_KW, LARGEST_KW),
}
_FIELDS = OPERATOR_SCHEDULES | {_PLANNED_PRICE: "buy_price"}


@dataclass
class _Open:
    buffer: EditBuffer
    written_at: float
    applied: tuple[Profile | None, Profile | None] | None = None
    """The setting before it and after. It is in force, and kept for a last part that may follow."""
    amends: tuple[Profile | None, Profile | None] | None = None
    """The same, of the buffer that such a part amends."""


class OperatorWrites:
    """The handler of operators' writes, which puts each whole setting in force.

    Each operator has an edit buffer for each node. The model shows only what is in force. `lengths`
    are those of the operator's arrays and of the plan's.
    """

    references = (_MODE.removesuffix(".setVal"), *(f"{SITE}/{node}.SchdAbsTm" for node in _FIELDS))

    def __init__(
        self,
        in_force: SettingsInForce,
        lengths: tuple[int, int],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.planned_price: Profile | None = None
        self._in_force = in_force
        self._shown: dict[str, Profile | None] = {}
        self._lengths = lengths
        self._clock = clock
        self._open: dict[tuple[str, str], _Open] = {}
        self._states = States()
        in_force.show(self._values())

    def _values(self) -> dict[str, bytes]:
        """The settings in force, as values of the model."""
        mode = next(
            number for number, each in _MODES.items() if each is self._in_force.settings.islanded
        )
        values = {_MODE: ber.integer(mode)} | self._messages()
        for node, name in OPERATOR_SCHEDULES.items():
            self._shown[name] = shown = self._window(name)
            values |= profile_values(f"{SITE}/{node}", shown, self._lengths[0])
        return values

    def _move_windows(self) -> None:
        """A setting that is longer than its array shows its next part as time passes."""
        for name, shown in self._shown.items():
            whole = getattr(self._in_force.settings, name)
            if (
                shown
                and shown.times[-1] < whole.times[-1]
                and shown.times[1] <= self._in_force.clock()
            ):
                self._in_force.show(self._values())
                return

    def _window(self, name: str) -> Profile | None:
        profile: Profile | None = getattr(self._in_force.settings, name)
        return profile and profile.window(self._in_force.clock(), self._lengths[0])

    def write(self, who: str, reference: str, index: int | None, value: Any) -> None:
        """Raises ValueError, with the reason, to refuse a write, which then changes nothing."""
        self.tick()
        if reference == _MODE:
            if value not in _MODES:
                raise ValueError("the mode is 0 to withdraw, 1 for grid or 2 for island")
            self._put_in_force(who, reference, _MODE_WORDS[value], islanded=_MODES[value])
            return
        node, _, *attribute = reference.partition("/")[2].split(".")
        try:
            if attribute:
                self._write_part(who, node, attribute[0], index, value)
            else:
                self._write_whole(who, node, *value)
            if self._open[who, node].buffer.certain:
                self._finish(who, node)
        finally:
            self._in_force.show(self._messages())

    def _write_part(self, who: str, node: str, name: str, index: int | None, value: Any) -> None:
        earlier = self._open.get((who, node))
        awaited = "time" if earlier and earlier.buffer.may_await_times else "numPts"
        goes_on = earlier and (not earlier.applied or name == awaited)
        buffer = earlier.buffer if earlier and goes_on else self._begin(node)
        try:
            buffer = self._checked(node, buffer.after(name, index, value))
        except ValueError:
            buffer = buffer.after_refusing(name, index)
            raise
        finally:
            amends = earlier.applied or earlier.amends if earlier and goes_on else None
            self._open[who, node] = _Open(buffer, self._clock(), amends=amends)

    def _write_whole(self, who: str, node: str, count: int, values: Any, times: Any) -> None:
        buffer = self._begin(node).after("numPts", None, count)
        if count:
            buffer = buffer.after("val", None, values).after("time", None, times)
        self._open[who, node] = _Open(self._checked(node, buffer), self._clock())

    def _checked(self, node: str, buffer: EditBuffer) -> EditBuffer:
        """Raises ValueError if it is finished, and cannot be put in force."""
        if buffer.lacks is None and (profile := buffer.profile):
            if profile.end <= self._in_force.clock():
                raise ValueError(f"the schedule ended at {iso(profile.end)}; check its times")
            merged = profile.over(
                getattr(self._in_force.settings, _FIELDS[node]), self._in_force.clock() - _KEPT_S
            )
            if len(merged.times) > _MOST_ENTRIES:
                raise ValueError(f"a node keeps {_MOST_ENTRIES} entries; write 0 to numPts first")
        return buffer

    def tick(self) -> float | None:
        """Finish the buffers that have settled and drop the abandoned. Says when to look again."""
        self._move_windows()
        waits = []
        for (who, node), entry in list(self._open.items()):
            age, lacks = self._clock() - entry.written_at, entry.buffer.lacks
            if lacks is None and not entry.applied:
                settle_s = AWAIT_TIMES_S if entry.buffer.may_await_times else SETTLE_S
                if age >= settle_s:
                    self._finish(who, node)
                else:
                    waits.append(settle_s - age)
            elif age >= EXPIRY_S:
                del self._open[who, node]
                if lacks:
                    self._in_force.audit(
                        who, f"{SITE}/{node}.SchdAbsTm", False, f"left unfinished: {lacks}"
                    )
                    self._in_force.show(self._messages())
        return min(waits, default=None)

    def _begin(self, node: str) -> EditBuffer:
        name = _FIELDS[node]
        if node == _PLANNED_PRICE:
            return EditBuffer.begin(self.planned_price, self._lengths[1], *_RANGES[name], True)
        return EditBuffer.begin(self._window(name), self._lengths[0], *_RANGES[name], False)

    def _finish(self, who: str, node: str) -> None:
        entry = self._open[who, node]
        if entry.buffer.count is not None and not entry.buffer.may_await_times:
            del self._open[who, node]
        profile, before = entry.buffer.profile, getattr(self._in_force.settings, _FIELDS[node])
        if entry.amends and entry.amends[1] == before:
            before = entry.amends[0]
        after = profile and profile.over(before, self._in_force.clock() - _KEPT_S)
        entry.applied = before, after
        reference = f"{SITE}/{node}.SchdAbsTm"
        detail = _describe(profile, _FIELDS[node].endswith("_limit_kw"))
        self._put_in_force(who, reference, detail, **{_FIELDS[node]: after})

    def _put_in_force(self, who: str, reference: str, detail: str, **changes: Any) -> None:
        written_by = {**self._in_force.settings.written_by, **dict.fromkeys(changes, who)}
        self._in_force.change(who, reference, detail, **changes, written_by=written_by)
        self._in_force.show(self._values())

    def _messages(self) -> dict[str, bytes]:
        lacking = {
            _FIELDS[node]: f"{who}: {lacks}"
            for (who, node), entry in self._open.items()
            if (lacks := entry.buffer.lacks)
        }
        values: dict[str, bytes] = {}
        for node, name in OPERATOR_SCHEDULES.items():
            message = ber.visible(lacking.get(name, ""))
            values |= self._states.change(f"{SITE}/{node}.DraftMsg", message, time.time())
        return values


def _describe(profile: Profile | None, are_limits: bool) -> str:
    if profile is None:
        return "withdrawn"
    values = [value for value in profile.values if not math.isnan(value)]
    least, most = min(values, default=math.nan), max(values, default=math.nan)
    spread = limits_in_words(values) if are_limits and values else f"between {least:g} and {most:g}"
    return f"{len(values)} values from {iso(profile.times[0])}, {spread}"
