"""Opening devices, on connections that they share."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from device_adapters.config import FieldConfig
from device_adapters.driver import Fit, Setup
from device_adapters.electrical import ELECTRICAL
from device_adapters.errors import SetupError
from device_adapters.guard import GuardedDevice
from device_adapters.interface import Limits, Reading, Role
from device_adapters.originals import Originals
from device_adapters.protocols import load_protocol
from device_adapters.shared import Resource, Shared

_UNRATED = Limits()
_ROUNDED, _USABLE_CAPACITY, _USED_POWER = 1.05, 0.75, 0.2


def check_setup(config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> None:
    """Raise `SetupError` if the table or its map cannot serve this device. Asks no device."""
    fit_device(config, role, limits)


def fit_device(
    config: FieldConfig, role: Role, limits: Limits, typed_url: str | None = None
) -> Fit[FieldConfig]:
    """How the table serves this device. Raises `SetupError` if it cannot.

    `typed_url` is the url as the user wrote it, which shows whether the port was left out.
    """
    protocol = load_protocol(config.protocol)
    if role not in protocol.roles:
        served = " or ".join(sorted(protocol.roles))
        raise SetupError(
            f'protocol = "{config.protocol}" drives a {served}, not a {role}; choose another'
        )
    if config.levels_kw and role not in (Role.LOAD, Role.GENERATOR):
        raise SetupError(f"levels_kw is for a load or a generator, not a {role}; remove it")
    return protocol.fit(config, role, limits, typed_url or config.url)


class Fieldbus:
    """The field devices of one process, which are released together.

    A simulation gives its own `clock`, and a study its own `connections` in place of sockets.
    """

    def __init__(
        self,
        read_only: bool = False,
        *,
        clock: Callable[[], float] = time.monotonic,
        connections: Resource | None = None,
    ) -> None:
        self._read_only, self._clock = read_only, clock
        self._shared = Shared(read_only, connections)
        self._devices: list[GuardedDevice] = []

    def open(
        self,
        config: FieldConfig,
        role: Role,
        limits: Limits = _UNRATED,
        *,
        originals: Originals | None = None,
    ) -> GuardedDevice:
        """The device, which connects on first use. Raises `SetupError` as `check_setup` does."""
        config, originals = fit_device(config, role, limits).config, originals or Originals()
        setup = Setup(config, role, limits, self._shared, originals, self._clock)
        driver = load_protocol(config.protocol).open(setup)
        device = GuardedDevice(
            driver,
            config,
            role,
            limits,
            read_only=self._read_only,
            originals=originals,
            clock=self._clock,
        )
        self._devices.append(device)
        return device

    async def check(self, config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> str:
        """One line on what answers at this address, or a `FieldError`. Writes nothing."""
        return (await self.examine(config, role, limits))[0]

    async def examine(self, config: FieldConfig, role: Role, limits: Limits) -> tuple[str, Limits]:
        """The line of `check`, and the ratings that the device reports."""
        device = self.open(config, role, limits)
        try:
            await device.await_contact()
            reading = await device.read()
            parts = [f"{await device.describe()}: {in_short(reading)}"]
            ratings = _UNRATED if role is Role.METER else await device.ratings()
            parts += _mismatches(limits, ratings)
        finally:
            await device.close()
        return "; warning: ".join([*parts, *device.warnings]), ratings

    async def close(self) -> None:
        """Leave every device in its safe state, all at once, and disconnect."""
        devices, self._devices = self._devices, []
        await asyncio.gather(*(device.close() for device in devices))


async def check_device(config: FieldConfig, role: Role, limits: Limits = _UNRATED) -> str:
    """`Fieldbus.check` on a connection of its own. Devices that share one need one `Fieldbus`."""
    return await Fieldbus(read_only=True).check(config, role, limits)


def _mismatches(site: Limits, own: Limits) -> Iterator[str]:
    """Where the site file claims more than the device says of itself, or far less."""
    for what, typed, rated, unit in (
        ("most power delivered", site.max_kw, own.max_kw, "kW"),
        ("most power taken", -site.min_kw, -own.min_kw, "kW"),
        ("rating_kva", site.rating_kva, own.rating_kva, "kVA"),
        ("capacity_kwh", site.capacity_kwh, own.capacity_kwh, "kWh"),
    ):
        if typed and rated and math.isfinite(typed + rated):
            least = _USABLE_CAPACITY if unit == "kWh" else _USED_POWER * (not site.peak_is_typed)
            if not least * rated <= typed <= _ROUNDED * rated:
                yield (
                    f"{what} is {typed:g} {unit} in the site file, and the device reports "
                    f"{rated:g} {unit}; correct the site file, unless that is meant"
                )


def in_short(reading: Reading) -> str:
    """A reading in one line, without its voltages, currents, frequency and counters."""
    values = {key: value for key, value in reading.values.items() if key not in ELECTRICAL}
    return summarise(replace(reading, values=values))


def summarise(reading: Reading) -> str:
    parts = [f"{key} = {value:.6g}" for key, value in reading.values.items()]
    if reading.asleep:
        parts.append("asleep")
    if reading.fault:
        parts.append(reading.fault)
    return ", ".join(parts) or "no valid reading"
