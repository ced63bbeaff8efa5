"""The tests that the gate puts a reading to: its range, its jumps, and whether it still moves."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from device_adapters import Role, electrical
from gateway.site import OwnedDevice, Site

_LEAST_SCALE_KW = 10.0
_RANGE_SCALES = 10
_STANDBY_SHARE, _STANDBY_KW = 0.2, 0.5
_TEMPERATURES_C = -60.0, 150.0

ELECTRICAL_MOST = {
    **dict.fromkeys(electrical.PHASE_VOLTAGES + electrical.LINE_VOLTAGES, 1e6),
    **dict.fromkeys(electrical.CURRENTS, 1e5),
    electrical.FREQUENCY: 100.0,
    **dict.fromkeys(electrical.COUNTERS, 1e12),
}
"""The readings that are only passed on, each with the most that it can be. None is negative."""

_JUMP_SHARE, _FAR_SHARE, _JUMP_SOC, _JUMP_C = 0.25, 1.5, 0.05, 5.0
_CONFIRM_S, _CONFIRM_FAR_S = 0.8, 2.7
_SLOW_TICK_S = 2.0
"""With longer ticks, waiting for a second reading would leave a real step uncorrected too long."""

_LIVELY_CHANGES, _LIVELY_TURNS, _LIVELY_S = 10, 3, 75.0
_FINE_SHARE = 0.002
_ROUNDING_KW = 2e-4


@dataclass(frozen=True)
class Bounds:
    """What one device or meter can plausibly report."""

    scale_kw: float
    """The site's devices and its connection together. Typed loads are guesses, so it is loose."""
    least_kw: float = -math.inf
    most_kw: float = math.inf
    """These two are set for a device that works one way only."""
    size_kw: float = 0.0
    capacity_kwh: float | None = None
    """Of a stationary store."""

    @classmethod
    def of(cls, site: Site, device: OwnedDevice | None = None) -> Self:
        """With no device, those of the site's meters."""
        limits = site.grid.import_limit_kw or 0.0, site.grid.export_limit_kw or 0.0
        sizes_kw = sum(one.size_kw for one in site.devices.values())
        scale_kw = max(sizes_kw + min(max(limits), _RANGE_SCALES * sizes_kw), _LEAST_SCALE_KW)
        if device is None:
            return cls(scale_kw)
        size_kw = site.devices[device.name].size_kw
        standby_kw = max(_STANDBY_SHARE * size_kw, _STANDBY_KW)
        return cls(
            scale_kw,
            -standby_kw if device.role in (Role.SOURCE, Role.GENERATOR) else -math.inf,
            standby_kw if device.role is Role.LOAD else math.inf,
            size_kw,
            device.model.nameplate.capacity_kwh if device.model.soc_limits else None,
        )

    def objection(self, key: str, value: float) -> str | None:
        """Why this value cannot be true, with the cure."""
        least, most = -math.inf, math.inf
        if key.endswith(("_kw", "_kvar")):
            least, most = -_RANGE_SCALES * self.scale_kw, _RANGE_SCALES * self.scale_kw
        elif key.endswith("_c"):
            least, most = _TEMPERATURES_C
        elif key == "soc":
            least, most = 0.0, 1.0
        if not (least <= value <= most and math.isfinite(value)):
            return (
                f"its reading of {key} is {value:.6g}, outside {least:g} to {most:g}; "
                "check the scale and type in its map, and the sizes in the site file"
            )
        if key == "p_kw" and not self.least_kw <= value <= self.most_kw:
            return (
                f"its reading of {value:.3g} kW has the wrong sign for its kind; "
                "reverse reading_sign in its field"
            )
        return None


class JumpFilter:
    """Holds back a jump of one value until later readings bear it out."""

    def __init__(self, key: str, bounds: Bounds, tick_s: float) -> None:
        self._jump = self._far = math.inf
        self._per_s = 0.0
        if key.endswith(("_kw", "_kvar")):
            share = _JUMP_SHARE if tick_s <= _SLOW_TICK_S else _FAR_SHARE
            self._jump, self._far = share * bounds.scale_kw, _FAR_SHARE * bounds.scale_kw
        elif key.endswith("_c"):
            self._jump, self._far, self._per_s = _JUMP_C, _JUMP_C, _JUMP_C / 60
        elif key == "soc" and bounds.capacity_kwh:
            self._jump = self._far = _JUMP_SOC
            self._per_s = 2 * bounds.size_kw / bounds.capacity_kwh / 3600
        self._accepted: tuple[float, float] | None = None
        self._held: tuple[float, float] | None = None

    def passes(self, now: float, value: float, expected: float | None = None) -> bool:
        """A move towards the `expected` value is no jump."""
        at, last = self._accepted or (now, value)
        ends = last, last if expected is None else expected
        beyond = max(min(ends) - value, value - max(ends)) - self._per_s * abs(now - at)
        if beyond > self._jump:
            since, first = self._held or (now, value)
            if abs(value - first) > max(self._jump, abs(first - last) / 2):
                since, first = now, value
            if abs(now - since) < (_CONFIRM_FAR_S if beyond > self._far else _CONFIRM_S):
                self._held = since, first
                return False
        self._accepted, self._held = (now, value), None
        return True


class Stillness:
    """How long a power has read exactly the same, where that is odd.

    It is odd only of a reading that jittered all the time before, and in fine steps. A constant or
    a coarse one never does.
    """

    def __init__(self, scale_kw: float) -> None:
        self._least_kw, self._is_excused = scale_kw / 20, False
        self._changes: deque[tuple[float, float]] = deque(maxlen=2 * _LIVELY_CHANGES)

    def add(self, now: float, kw: float) -> None:
        if not self._changes or abs(self._changes[-1][1] - kw) > _ROUNDING_KW:
            self._changes.append((now, kw))
            self._is_excused = False

    def excuse(self) -> None:
        """The present value is known to be right."""
        self._is_excused = True

    def has_lasted(self, now: float, seconds: float) -> bool:
        return bool(self._changes) and now - self._changes[-1][0] >= seconds and self.is_odd

    @property
    def is_odd(self) -> bool:
        """Whether it would be odd for the present value to last."""
        changes = self._changes
        if self._is_excused or len(changes) < _LIVELY_CHANGES:
            return False
        since, kw = changes[-1]
        if since - changes[-_LIVELY_CHANGES][0] > _LIVELY_S:
            return False
        fine_kw, levels = _FINE_SHARE * max(abs(kw), self._least_kw), sorted(x for _, x in changes)
        rises = [b > a for (_, a), (_, b) in pairwise(changes)]
        is_fine = any(_ROUNDING_KW < b - a <= fine_kw for a, b in pairwise(levels))
        return is_fine and sum(a != b for a, b in pairwise(rises)) >= _LIVELY_TURNS
