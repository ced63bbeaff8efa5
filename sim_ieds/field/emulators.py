"""Serving units at the addresses, and in the protocols, that their `field` tables give."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from device_adapters import FieldConfig, Limits, Role, SetupError
from device_adapters.address import Address, SerialAddress
from device_adapters.electrical import CURRENTS
from device_adapters.fieldbus import fit_device
from device_adapters.registers.config import RegistersConfig
from device_adapters.registers.loader import load_map
from gateway.bundled import MAPS
from gateway.errors import InputError
from sim_ieds.field.charger import OCPP, Charger
from sim_ieds.field.device import Device
from sim_ieds.field.dump_load import DumpLoad
from sim_ieds.field.endpoint import Endpoint
from sim_ieds.field.faults import Faults
from sim_ieds.field.registers import MappedDevice
from sim_ieds.field.shared_address import share_address
from sim_ieds.field.sunspec import SunSpecDevice
from sim_ieds.field.unit import Unit

if TYPE_CHECKING:
    from sim_ieds.field.ocpp.stations import Stations

EMULATORS: Mapping[str, Callable[[Unit, Any], Device]] = {
    "sunspec": SunSpecDevice,
    "registers": MappedDevice,
    "datagram": DumpLoad,
    OCPP: Charger,
}
"""The device's side of each protocol that can be emulated, made from that protocol's table."""

_FREE_PORT = "tcp://127.0.0.1:0"
_FREE_STATIONS = "ws://127.0.0.1:0/"
_SUNSPEC_KEYS = {
    Role.SOURCE: {"p_kw", "q_kvar", "available_kw"},  # no inverter tells what is available
    Role.STORAGE: {"p_kw", "q_kvar", "soc"},
    Role.METER: {"p_kw", "q_kvar", "breaker_closed", *CURRENTS},
}


def default_config(unit: Unit) -> FieldConfig:
    """SunSpec where that carries the unit's state, and else a bundled map; on a free port."""
    keys = set(unit.measure())
    if unit.nameplate.role is Role.GENERATOR and "running" in keys:
        return RegistersConfig(protocol="registers", url=_FREE_PORT, map=MAPS / "genset.toml")
    if keys <= _SUNSPEC_KEYS.get(unit.nameplate.role, set()):
        return FieldConfig(protocol="sunspec", url=_FREE_PORT)
    return RegistersConfig(protocol="registers", url=_FREE_PORT, map=_generic_map(frozenset(keys)))


@cache
def _scratch() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="dergate-maps-")


@cache
def _generic_map(keys: frozenset[str]) -> Path:
    """The bundled generic map, or a copy with one more register for each key that it lacks."""
    path = MAPS / "generic.toml"
    readings = load_map(path).read
    if not (missing := sorted(keys - readings.keys())):
        return path
    text = path.read_text(encoding="utf-8")
    free = max(register.addresses.stop for register in readings.values())
    for index, key in enumerate(missing):
        text += f'\n[read.{key}]\ntable = "input"\naddress = {free + 2 * index}\ntype = "float32"\n'
    extended = Path(_scratch().name) / f"generic-{hash(keys):x}.toml"
    extended.write_text(text, encoding="utf-8")
    return extended


class Emulators:
    """All the emulated devices of one process. Their timers follow a simulation's `clock`."""

    def __init__(self, clock: Callable[[], float] | None = None) -> None:
        self._clock = clock
        self._endpoints: dict[Address, Endpoint] = {}
        self._devices: dict[str, Device] = {}
        self._turn = asyncio.Lock()
        self._stations: Stations | None = None
        self._kept_port: socket.socket | None = None

    async def serve(self, unit: Unit, config: FieldConfig) -> FieldConfig:
        """The config with its real url: port 0 takes a free one. Raises `InputError`."""
        name = unit.nameplate.name
        device, config = self._make(unit, self._with_port(config))
        if config.protocol == OCPP:
            self._keep(device if self._clock else self._dialling(unit, config))
            return config
        async with self._turn:
            endpoint = self._endpoints.get(config.address) or await self._listen(name, config)
        for made in share_address(endpoint.units, device, config):
            self._keep(made)
        return config.model_copy(update={"url": str(endpoint.address)})

    def add(self, unit: Unit, config: FieldConfig) -> Device:
        """A device at no address, which only calls can reach. Raises `InputError`."""
        self._keep(device := self._make(unit, config)[0])
        return device

    def __contains__(self, name: str) -> bool:
        return name in self._devices

    def find(self, name: str) -> Device:
        if name not in self._devices:
            raise InputError(
                f"no emulated device is called {name!r}; choose from {', '.join(self._devices)}"
            )
        return self._devices[name]

    def faults(self, name: str) -> Faults:
        return self.find(name).faults

    def set_faults(self, name: str, faults: Faults) -> None:
        """Takes effect at once; `Faults()` heals. Call it on the emulators' event loop."""
        (device := self.find(name)).set_faults(faults)
        for endpoint in self._endpoints.values():
            if device in endpoint.devices and endpoint.is_offline:
                endpoint.hang_up()

    def poll_timers(self) -> None:
        """Let the timers run out that are due by the simulation's clock."""
        for device in self._devices.values():
            for countdown in device.countdowns:
                countdown.poll()

    def settle(self, grid_kw: float) -> None:
        """Have each inverter heed its limits, after the physics has moved. Import is positive."""
        for device in self._devices.values():
            device.settle(grid_kw)

    def forget(self, name: str) -> None:
        """Make a device lose its setpoint and settings once, as in a power cut."""
        self.find(name).forget()

    async def close(self) -> None:
        endpoints, self._endpoints = self._endpoints, {}
        for endpoint in endpoints.values():
            await endpoint.close()
        if stations := self._stations:
            self._stations = None
            await stations.close()
        if kept := self._kept_port:
            self._kept_port = None
            kept.close()
        for device in self._devices.values():
            device.stop()
        self._devices.clear()

    def _make(self, unit: Unit, config: FieldConfig) -> tuple[Device, FieldConfig]:
        plate = unit.nameplate
        if plate.name in self._devices:
            raise InputError(f"{plate.name} is emulated twice; give each device its own name")
        if config.protocol not in EMULATORS:
            raise InputError(
                f'{plate.name}: protocol = "{config.protocol}" has no emulator; '
                "remove its field to emulate or study it"
            )
        try:
            config = fit_device(config, plate.role, Limits(plate.min_kw, plate.max_kw)).config
        except SetupError as error:
            raise InputError(f"{plate.name}: {error}") from None
        return EMULATORS[config.protocol](unit, config), config

    def _with_port(self, config: FieldConfig) -> FieldConfig:
        """A station at port 0 gets one that all share, kept free for their central system."""
        if not config.url.startswith(_FREE_STATIONS):
            return config
        if self._kept_port is None:
            # Bound and never listening, it yields only to a server that sets the same option.
            self._kept_port = socket.socket()
            self._kept_port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._kept_port.bind(("127.0.0.1", 0))
        port = self._kept_port.getsockname()[1]
        return config.model_copy(update={"url": config.url.replace(":0/", f":{port}/", 1)})

    def _dialling(self, unit: Unit, config: FieldConfig) -> Device:
        # Here, so that a site with no such charger loads no WebSocket client.
        from sim_ieds.field.ocpp.stations import Stations

        self._stations = self._stations or Stations()
        return self._stations.add(unit, config)

    def _keep(self, device: Device) -> None:
        self._devices[device.unit.nameplate.name] = device
        for countdown in device.countdowns:
            countdown.clock = self._clock

    async def _listen(self, name: str, config: FieldConfig) -> Endpoint:
        endpoint = Endpoint(config.address)
        try:
            await endpoint.listen()
        except OSError as error:
            await endpoint.close()
            why = _explain(config.address, error)
            raise InputError(f"cannot emulate {name} at {config.url}: {why}") from None
        self._endpoints[endpoint.address] = endpoint
        return endpoint


def _explain(address: Address, error: OSError) -> str:
    if isinstance(address, SerialAddress):
        return (
            f"{os.strerror(error.errno or 0).lower()}; give a path that is free and in a folder "
            "that you can write to, as in serial:///tmp/line1"
        )
    if error.errno == errno.EADDRINUSE:
        return "the port is in use; stop what listens there, or choose another port"
    if error.errno == errno.EACCES:
        return "ports below 1024 need privileges; choose a higher one, such as 5020"
    return "that is not an address of this machine; use 127.0.0.1"
