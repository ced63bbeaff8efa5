"""The parties that one process runs, started and stopped together."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from device_adapters import Fieldbus, SetupError
from gateway.controller.service import ControllerService
from gateway.coordinator.service import CoordinatorService, Method
from gateway.errors import InputError
from gateway.iec61850.security.access import Address
from gateway.site import COORDINATOR, Site
from gateway.state.store import Store, store_path

_CONNECT_S = 60.0


class Host:
    """The site's owned controllers and, given a method, its coordinator. Use with `async with`."""

    def __init__(
        self, site: Site, method: Method | None, clock: Callable[[], float], read_only: bool = False
    ) -> None:
        self.site, self.clock = site, clock
        self._method, self._read_only = method, read_only
        self._fieldbus = Fieldbus(read_only)
        # One thread: the solvers hold the interpreter anyway, and like devices share a model.
        self._solver = ThreadPoolExecutor(1, "dergate-solver")
        self.controllers: dict[str, ControllerService] = {}
        self.coordinator: CoordinatorService | None = None

    async def __aenter__(self) -> Self:
        try:
            for name in self.site.owned:
                self._add(name)
            if self._method:
                store = Store(store_path(self.site.state_dir))
                self.coordinator = coordinator = CoordinatorService(
                    self.site.public(), self._method, store, self._fieldbus, self.clock
                )
                coordinator.ied.start()
                await coordinator.dashboard.start()
                coordinator.connect(self.addresses())
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, InputError | SetupError):
                raise InputError(f"{self.site.path}: {error}") from None
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        """The devices are released first, whatever else then fails or lingers."""
        if self.coordinator:
            self.coordinator.interrupt()
        await self._fieldbus.close()
        if self.coordinator:
            await self.coordinator.dashboard.stop()
            await asyncio.to_thread(self.coordinator.close)
        await asyncio.gather(*(asyncio.to_thread(c.close) for c in self.controllers.values()))
        self._solver.shutdown(cancel_futures=True)

    async def await_controllers(self) -> None:
        """Wait until the coordinator has each controller's first status. Raises `WorkError`."""
        assert self.coordinator is not None
        await asyncio.gather(*(service.measure() for service in self.controllers.values()))
        for service in self.controllers.values():
            service.publish()
        await asyncio.to_thread(self.coordinator.link.require_connected, _CONNECT_S)

    def addresses(self) -> dict[str, Address]:
        """Where the coordinator reaches each controller."""
        addresses = {name: device.ied for name, device in self.site.devices.items()}
        for name, service in self.controllers.items():
            addresses[name] = _reachable(service.ied.address)
        return addresses

    def endpoints(self) -> dict[str, dict[str, object]]:
        """The document that `--endpoints` writes."""
        found = {
            name: _ied_endpoint(service.ied.address, service.ied.logical_device)
            for name, service in self.controllers.items()
        }
        if coordinator := self.coordinator:
            entry = _ied_endpoint(coordinator.ied.address, coordinator.ied.logical_device)
            found[COORDINATOR] = entry | {"http": coordinator.dashboard.url}
        fields = field_endpoints(self.site)
        return {name: entry | fields.get(name, {}) for name, entry in found.items()}

    async def adopt(self, site: Site, changed: Mapping[str, bool]) -> None:
        """Go on with this site. `changed` says of each device that differs whether it remains."""
        self.site = site
        for name, remains in changed.items():
            if service := self.controllers.pop(name, None):
                await service.release()
                await asyncio.to_thread(service.close)
            if remains and name in site.owned:
                self._add(name)
        if self.coordinator:
            await self.coordinator.adopt(site.public(), self.addresses())

    def _add(self, name: str) -> None:
        site, store = self.site, Store(store_path(self.site.state_dir, name))
        try:
            service = ControllerService(
                site, name, store, self._fieldbus, self._solver, self.clock, self._read_only
            )
            service.ied.start()
        except (InputError, SetupError) as error:
            store.close()
            raise InputError(f"devices.{name}: {error}") from None
        self.controllers[name] = service


def field_endpoints(site: Site) -> dict[str, dict[str, object]]:
    """The device that each party reads. The coordinator's is the grid's meter."""
    fields = {name: device.field for name, device in site.owned.items()} | {COORDINATOR: site.meter}
    return {name: {"field": f.url, "unit_id": f.unit_id} for name, f in fields.items() if f}


def _reachable(address: Address) -> Address:
    return ("127.0.0.1", address[1]) if address[0] == "0.0.0.0" else address


def _ied_endpoint(address: Address, logical_device: str) -> dict[str, object]:
    host, port = _reachable(address)
    return {"mms": f"{host}:{port}", "logical_device": logical_device}
