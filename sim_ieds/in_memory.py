"""What a study has in place of sockets: plain calls to its devices and to its controllers."""

from collections.abc import Callable, Collection, Mapping

from pymodbus.pdu import ModbusPDU

from device_adapters import Fieldbus, FieldConfig, FieldDevice, Limits, Reading, Role, Setpoint
from device_adapters.address import Address
from device_adapters.driver import Driver
from device_adapters.guard import GuardedDevice
from device_adapters.modbus.connection import Connection
from device_adapters.modbus.connections import Connections
from device_adapters.modbus.session import Transaction
from device_adapters.originals import Originals
from ems.balancing.offer import Message
from ems.balancing.safe_range import SafeRange
from gateway.controller.loop import ControlLoop
from gateway.coordinator.core import Coordinator
from gateway.coordinator.loop import CoordinatorLoop
from gateway.site import Site
from gateway.state.status import Status
from sim_ieds.field import Emulators, Unit
from sim_ieds.field.charger import Charger
from sim_ieds.field.device import ModbusDevice
from sim_ieds.field.endpoint import reply_to

IN_MEMORY = FieldConfig(protocol="datagram", url="udp://127.0.0.1:0")
"""Marks a device with no `field` as measured and driven. Nothing connects to it."""
_UNRATED = Limits()


def open_emulated(
    emulators: Emulators,
    unit: Unit,
    config: FieldConfig,
    limits: Limits,
    clock: Callable[[], float],
) -> GuardedDevice:
    """The unit as `run` would have it, so that it tells and does only what its `field` allows.

    On Modbus, that is its real driver on its emulator. A dump load tells its power alone, and
    an OCPP charger what its messages carry. A device with no `field` tells and does all that
    its kind can.
    """
    role = unit.nameplate.role
    if config is IN_MEMORY:
        return open_unit(unit, config, role, limits, clock)
    if isinstance(device := emulators.add(unit, config), Charger):
        return _guarded(device, config, role, limits, clock)
    if not isinstance(device, ModbusDevice):
        return open_unit(unit, config, role, limits, clock, unit.measure().keys() - {"p_kw"})
    return Fieldbus(clock=clock, connections=_Calls(device)).open(config, role, limits)


def open_unit(
    unit: Unit,
    config: FieldConfig,
    role: Role,
    limits: Limits,
    clock: Callable[[], float],
    unreported: Collection[str] = (),
) -> GuardedDevice:
    """The unit behind the same guard as a real device."""
    return _guarded(_PlantDriver(unit, unreported), config, role, limits, clock)


def _guarded(
    driver: Driver, config: FieldConfig, role: Role, limits: Limits, clock: Callable[[], float]
) -> GuardedDevice:
    direct = config.model_copy(update={"reading_sign": 1})  # There is no wire to invert.
    return GuardedDevice(driver, direct, role, limits, read_only=False, clock=clock)


class FieldbusWithChargers(Fieldbus):
    """A demo's: its OCPP chargers are in memory, and all else is on sockets."""

    def __init__(self, site: Site, emulators: Emulators, clock: Callable[[], float]) -> None:
        super().__init__(clock=clock)
        self._chargers = {
            one.field.identity: device
            for name, one in site.owned.items()
            if one.field and isinstance(device := emulators.find(name), Charger)
        }

    def open(
        self,
        config: FieldConfig,
        role: Role,
        limits: Limits = _UNRATED,
        *,
        originals: Originals | None = None,
    ) -> GuardedDevice:
        if charger := self._chargers.get(config.identity):
            return _guarded(charger, config, role, limits, self._clock)
        return super().open(config, role, limits, originals=originals)


class _Calls(Connections):
    """Connections that all end at one emulated device."""

    def __init__(self, device: ModbusDevice) -> None:
        super().__init__(read_only=False)
        self._device = device

    def connect(self, address: Address) -> Connection:
        return _Call(address, self._device)


class _Call(Connection):
    """A Modbus connection on which each request is a call to an emulated device."""

    def __init__(self, address: Address, device: ModbusDevice) -> None:
        super().__init__(address, read_only=False)
        self._device = device

    async def ask(self, request: ModbusPDU, timeout_s: float) -> Transaction:
        reply = await reply_to(self._device, request)
        return Transaction(request, 0.0, 0, overlapped=False, reply=reply)


class _PlantDriver:
    """A driver that reads and commands a simulated unit directly."""

    warnings: tuple[str, ...] = ()

    def __init__(self, unit: Unit, unreported: Collection[str]) -> None:
        self._unit, self._unreported = unit, unreported
        self._held: Setpoint | None = None

    async def describe(self) -> str:
        return f"the simulated {self._unit.nameplate.name}"

    async def ratings(self) -> Limits:
        return Limits()

    async def read(self) -> Reading:
        values = {k: v for k, v in self._unit.measure().items() if k not in self._unreported}
        return Reading(values, fault="it has tripped" if values.pop("fault", None) else None)

    async def write(self, setpoint: Setpoint) -> bool:
        is_new, self._held = setpoint != self._held, setpoint
        self._unit.command(setpoint)
        return is_new

    async def release(self) -> None:
        self._held = None
        self._unit.command(None)

    def retry_now(self) -> None:
        """It never backs off."""

    def disconnect(self) -> None:
        """It has no connection."""


class InMemoryCoordinator(CoordinatorLoop):
    """The coordinator's loop, with its controllers in the same process."""

    def __init__(
        self,
        core: Coordinator,
        meters: Mapping[str, FieldDevice],
        clock: Callable[[], float],
        loops: Mapping[str, ControlLoop],
    ) -> None:
        super().__init__(core, meters, clock)
        self._loops = loops
        self._statuses: dict[str, Status] = {}

    def statuses(self) -> Mapping[str, Status | None]:
        return self._statuses

    async def await_offers(self) -> None:
        now = self._clock()
        self._statuses = {name: loop.controller.status(now) for name, loop in self._loops.items()}

    def share(self, ranges: Mapping[str, SafeRange]) -> None:
        for name, safe_range in ranges.items():
            self._loops[name].receive_range(safe_range)

    async def send(self, messages: Mapping[str, Message], confirmed: bool) -> None:
        for name, message in messages.items():
            self._loops[name].receive(message, self._clock())

    async def replan(self) -> None:
        self.core.replan(self._clock())
        await self.await_offers()  # A commit renews them.

    def publish(self) -> None:
        """A study has no IED and no page."""
