"""An emulated dump load on plain UDP."""

import math

from device_adapters.config import FieldConfig
from device_adapters.datagram.format import (
    UNKNOWN_W,
    Flag,
    Kind,
    Request,
    Status,
    is_newer,
    to_watts,
)
from device_adapters.interface import Setpoint
from sim_ieds.field.device import Device
from sim_ieds.field.unit import Unit


class DumpLoad(Device):
    """The load's side of the datagram protocol."""

    def __init__(self, unit: Unit, config: FieldConfig) -> None:
        super().__init__(unit)
        self._levels_kw = config.levels_kw
        self._sequence = 0
        self._setpoint_w: int | None = None
        self._timer = self.countdown(self._let_go)

    def answer(self, datagram: bytes) -> bytes | None:
        request = Request.decode(datagram)
        if request is None:
            return None
        is_command = request.kind is not Kind.QUERY and not self.faults.reject_writes
        if is_command and is_newer(request.sequence, self._sequence):
            self._obey(request)
        taken_kw = -self.unit.measure()["p_kw"]
        known = math.isfinite(taken_kw) and not self.faults.asleep
        return Status(
            request.request_id,
            self._sequence,
            self._setpoint_w or 0,
            to_watts(taken_kw) if known else UNKNOWN_W,
            to_watts(-self.unit.nameplate.min_kw),
            Flag.DRIVEN * (self._setpoint_w is not None) | Flag.ASLEEP * self.faults.asleep,
        ).encode()

    def forget(self) -> None:
        self._sequence = 0
        self._let_go()

    def _obey(self, request: Request) -> None:
        self._sequence = request.sequence
        if request.kind is Kind.RELEASE or not request.revert_after_s:
            self._let_go()
            return
        self._setpoint_w = request.setpoint_w
        asked_kw = request.setpoint_w / 1000
        kw = min(self._levels_kw or (asked_kw,), key=lambda level: abs(level - asked_kw))
        self._timer.start(request.revert_after_s)
        self.follow(Setpoint(-kw))

    def _let_go(self) -> None:
        self._timer.start(0)
        self._setpoint_w = None
        self.follow(None)
