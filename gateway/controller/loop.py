"""A controller's part of the tick: it reads its field device, and drives it."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import structlog

from device_adapters import FieldError, Reading, Role
from device_adapters.guard import GuardedDevice
from ems.balancing.offer import Message, Price
from ems.balancing.safe_range import SafeRange
from gateway.controller.core import Controller
from gateway.controller.counted_power import with_counted_power

_KEPT_SIGNALS = 100


class ControlLoop:
    """Joins a controller to its field device. With no device, the model follows the schedule."""

    uses_network = False

    def __init__(
        self,
        controller: Controller,
        field: GuardedDevice | None,
        clock: Callable[[], float],
        read_only: bool = False,
    ) -> None:
        self.controller, self._field = controller, field
        self._clock, controller.is_read_only = clock, read_only
        self._log = structlog.get_logger(device=controller.device.name)
        self._signals: deque[Message] = deque(maxlen=_KEPT_SIGNALS)
        self._told: set[str] = set()
        self._is_signalled = False
        """One-bit balancing adds up small steps, and would hunt round a dead band."""
        self._safe_range: SafeRange | None = None
        self._adopted: SafeRange | None = None
        self._tell_share()

    def receive_range(self, safe_range: SafeRange) -> None:
        """Keep a safe range for the next `drive`. Any thread may call it."""
        self._safe_range = safe_range

    def receive(self, signal: Message, sent_at: float | None = None) -> None:
        """Keep a price or a signal for the next `drive`. Any thread may call it."""
        if sent_at is not None:
            self.controller.contact.compare_clocks(self._clock() - sent_at)
        self._signals.append(signal)

    async def measure(self) -> None:
        reading: Reading | None = None
        problem = ""
        if self._field:
            try:
                reading = await self._read(self._field)
            except FieldError as error:
                problem = str(error)
            warnings = set(self._field.warnings)
            self.controller.field_warnings = warnings
            for warning in warnings - self._told:
                self._told.add(warning)
                self._log.warning(warning)
        self.controller.observe(self._clock(), reading, problem)

    async def drive(self, seconds: float) -> None:
        now, controller = self._clock(), self.controller
        if (safe_range := self._safe_range) is not self._adopted and safe_range:
            controller.safe.adopt(safe_range)
            self._adopted = safe_range
        while self._signals:
            controller.hear(message := self._signals.popleft(), now)
            self._is_signalled = not isinstance(message, Price)
        if not self._field:
            controller.setpoint(now, seconds)  # The model follows it, in the device's place.
        elif not (controller.is_read_only or controller.is_waiting):
            setpoint, problem = controller.setpoint(now, seconds), ""
            self._tell_share()
            # A paced offer is priced to stand still, which must not use up the next write.
            at = now if controller.paced_at is None else controller.paced_at
            try:
                if setpoint:
                    await self._field.write(setpoint, at, exact=self._is_signalled)
                else:
                    await self._field.release()
            except FieldError as error:
                problem = str(error)
            controller.obedience.pace = self._field.pace
            controller.note_write(problem, setpoint is None, self._field.written_kw)

    def publish(self) -> None:
        """In memory the coordinator asks for the status, so there is nothing to send."""

    def _tell_share(self) -> None:
        if field := self._field:
            safe = self.controller.safe
            field.safe_kw, field.export_kw = safe.left_at_kw, safe.range.export_kw

    async def _read(self, field: GuardedDevice) -> Reading:
        reading, device = await field.read(), self.controller.device
        if device.role in (Role.SOURCE, Role.STORAGE) and not reading.age_s:
            with suppress(FieldError):  # Its reading is of use without its ratings.
                told = await field.ratings()
                self.controller.safe.note_rating(told.max_kw)
                if device.role is Role.STORAGE:
                    self.controller.bidder.told_kw = told.min_kw, told.max_kw
        if device.is_counted:
            return with_counted_power(device, reading, field.written_kw, self._clock())
        return reading
