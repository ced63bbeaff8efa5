"""A `Status` as values of the model, and back."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from device_adapters.mms import ber
from gateway.iec61850.mapping.electrical import ElectricalView
from gateway.iec61850.model.cdc import GOOD, GOOD_BITS, INVALID, STALE, STALE_BITS
from gateway.state.alarms import Alarm, Cause, Health, as_message, from_message
from gateway.state.operator_settings import Profile
from gateway.state.status import Schedule, Status

OUT_OF_REACH = as_message([Alarm(Cause.OUT_OF_REACH, "its controller is out of reach")])
_STARTING = (Alarm(Cause.STARTING, "its controller is starting"),)

_UNKNOWN = Status()
_RUNNING, _FAILED, _NOT_KNOWN = map(ber.integer, (6, 11, 98))

_MEASURED = {
    "p_kw": ("MMXU1.TotW", 1000),
    "q_kvar": ("MMXU1.TotVAr", 1000),
    "soc": ("DSTO1.UseSocPct", 100),
}


def schedule_values(
    node: str, times: ArrayLike, values: ArrayLike, length: int
) -> dict[str, bytes]:
    """`node` is as `DER/DSCH1`. Entries past the array's length are left out."""
    times, values = np.asarray(times)[:length], np.asarray(values)[:length]
    return {
        f"{node}.SchdAbsTm.val": ber.reals(values, length),
        f"{node}.SchdAbsTm.time": ber.times(times, length),
        f"{node}.SchdAbsTm.numPts": ber.unsigned(len(values)),
    }


def profile_values(node: str, profile: Profile | None, length: int) -> dict[str, bytes]:
    times, values = (profile.times, profile.values) if profile else ((), ())
    return schedule_values(node, times, values, length)


class States:
    """An IED's status objects, given only when they change, so that `t` is the change's time."""

    def __init__(self) -> None:
        self._shown: dict[str, tuple[bytes | None, bytes]] = {}

    def change(
        self, reference: str, value: bytes | None, now: float, is_valid: bool = True
    ) -> dict[str, bytes]:
        """With no value, the last one is marked as stale."""
        quality = STALE if value is None else GOOD if is_valid else INVALID
        return self._change(reference, "stVal", value, quality, now)

    def analogue(
        self, reference: str, value: float, now: float, attribute: str = "mag.f"
    ) -> dict[str, bytes]:
        """One that is not finite is invalid."""
        if math.isfinite(value):
            return self._change(reference, attribute, ber.real(value), GOOD, now)
        return self._change(reference, attribute, None, INVALID, now)

    def _change(
        self, reference: str, attribute: str, value: bytes | None, quality: bytes, now: float
    ) -> dict[str, bytes]:
        if self._shown.get(reference) == (value, quality):
            return {}
        self._shown[reference] = value, quality
        values = {} if value is None else {f"{reference}.{attribute}": value}
        return values | {f"{reference}.q": quality, f"{reference}.t": ber.time(now)}


class StatusView:
    """Turns one logical device's successive statuses into the values to show."""

    def __init__(self, inst: str, length: int, capacity_kwh: float | None = None) -> None:
        self._inst = inst
        self._length = length
        self._capacity_kwh = capacity_kwh
        self._states = States()
        self._electrical = ElectricalView(inst)
        self._schedule: Schedule | None = None
        self._condition: object = None
        self._measured: set[str] = set()

    def values(self, status: Status | None, now: float) -> dict[str, bytes]:
        """None means out of reach: all that is shown stays, marked invalid."""
        known = status or _UNKNOWN
        values = self._measurements(known, now) | self._electrical.values(known.electrical)
        values |= self._states.change(f"{self._inst}/DSTO1.DEROpSt", _operating_state(known), now)
        if status and status.schedule is not self._schedule:
            self._schedule = status.schedule
            values |= self._schedules(status.schedule)
        if status:
            running = bool(status.schedule and status.schedule.step_at(now) is not None)
            return values | self._conditions(status.health, status.message, running, now)
        return values | self._conditions(Health.ALARM, OUT_OF_REACH, None, now)

    def _schedules(self, schedule: Schedule | None) -> dict[str, bytes]:
        arrays: Sequence[ArrayLike] = [()] * 4
        times: ArrayLike = ()
        if schedule:
            arrays = (schedule.p_kw, schedule.q_kvar, schedule.price_p, schedule.price_q)
            times = schedule.start + schedule.step_s * np.arange(len(schedule.p_kw))
        values: dict[str, bytes] = {}
        for number, array in enumerate(arrays, 1):
            values |= schedule_values(f"{self._inst}/DSCH{number}", times, array, self._length)
        return values

    def _conditions(
        self, health: Health, message: str, running: bool | None, now: float
    ) -> dict[str, bytes]:
        if self._condition == (health, message, running):
            return {}
        self._condition = (health, message, running)
        numbers = {f"DSCH{number}.SchdSt": 1 for number in (1, 2, 3, 4)}
        numbers |= {"DSCC1.ActWSchdSt": 1, "DSCC1.ActAncSchdSt": 2}
        states = {
            "LLN0.Health": ber.integer(health),
            "LPHD1.PhyHealth": ber.integer(health),
            "LLN0.HealthMsg": ber.visible(message),
            **{
                path: None if running is None else ber.integer(number * running)
                for path, number in numbers.items()
            },
        }
        values: dict[str, bytes] = {}
        for path, value in states.items():
            values |= self._states.change(f"{self._inst}/{path}", value, now)
        return values

    def _measurements(self, status: Status, now: float) -> dict[str, bytes]:
        readings = {
            path: scale * status.values.get(key, math.nan)
            for key, (path, scale) in _MEASURED.items()
        }
        if self._capacity_kwh:
            readings["DSTO1.SocWh"] = readings["DSTO1.UseSocPct"] * 10 * self._capacity_kwh
        stamp = ber.time(status.measured_at or 0)
        values: dict[str, bytes] = {}
        if self._capacity_kwh:
            values |= self._states.analogue(
                f"{self._inst}/DSTO1.EffWh", 1000 * self._capacity_kwh, now
            )
        for path, reading in readings.items():
            reference = f"{self._inst}/{path}"
            if math.isfinite(reading):
                self._measured.add(path)
                values[f"{reference}.mag.f"] = ber.real(reading)
                values[f"{reference}.q"] = GOOD if status.valid else STALE
                values[f"{reference}.t"] = stamp
            else:
                values[f"{reference}.q"] = STALE if path in self._measured else INVALID
        return values


def _operating_state(status: Status) -> bytes:
    if any(alarm.cause is Cause.DEVICE_FAULT for alarm in status.alarms):
        return _FAILED
    return _RUNNING if status.valid else _NOT_KNOWN


def read_schedule(members: Sequence[Any], step_s: float) -> Schedule | None:
    """From the four `SchdAbsTm`. Raises ValueError if they make no schedule."""
    count, _, times = members[0]
    if count == 0:
        return None
    arrays = [np.asarray(values, dtype=float)[:count] for _, values, _ in members]
    if not all(len(array) == count and np.isfinite(array).all() for array in arrays):
        raise ValueError("its schedule in force is not all numbers")
    return Schedule(float(times[0]), step_of(times[:count], step_s), *arrays)


def step_of(times: ArrayLike, lone_step_s: float) -> float:
    """The step of evenly spaced times. Raises ValueError if they are not."""
    return _step_of(np.asarray(times, dtype=float).tobytes(), lone_step_s)


@lru_cache(maxsize=4)  # Every round of a plan has the same times.
def _step_of(packed: bytes, lone_step_s: float) -> float:
    times = np.frombuffer(packed)
    step_s = round((times[-1] - times[0]) / (len(times) - 1), 5) if len(times) > 1 else lone_step_s
    if not (times[0] > 0 and step_s > 0 and (abs(np.diff(times) - step_s) < 2e-3).all()):
        raise ValueError("the times must be set, and rise in equal steps")
    return float(step_s)


def read_status(members: Sequence[Any], schedule: Schedule | None) -> Status:
    """From the members of `data_sets.STATUS` that follow the schedules."""
    (health, _, _), (message, _, _), *readings = members
    values, stamps, valid = {}, [], False
    for (key, (_, scale)), ((reading,), quality, stamp) in zip(
        _MEASURED.items(), readings, strict=False
    ):
        if quality in (GOOD_BITS, STALE_BITS) and math.isfinite(reading):
            values[key] = reading / scale
            stamps.append(float(stamp))
            valid |= quality == GOOD_BITS
    return Status(
        values,
        measured_at=max(stamps, default=0) or None,
        valid=valid,
        alarms=from_message(ber.unescape(message)) if health else _STARTING,
        schedule=schedule,
    )
