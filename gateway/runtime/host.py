"""The parties that one process runs, started and stopped together."""

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import TYPE_CHECKING, Self

from device_adapters import Fieldbus, SetupError
from device_adapters.mms.channel import Address
from gateway.controller.service import ControllerService
from gateway.errors import InputError
from gateway.runtime.claims import Claims
from gateway.series.feeds.pool import FeedPool
from gateway.site import COORDINATOR, Site
from gateway.site.methods import Method
from gateway.site.specs import coordinator_spec
from gateway.state.alarms import Alarm
from gateway.state.store import Store, store_path

if TYPE_CHECKING:
    from gateway.coordinator.service import CoordinatorService

_CONNECT_S = 60.0


class Host:
    """The site's owned controllers and, given a method, its coordinator. Use with `async with`.

    A simulation gives its own `fieldbus`, which paces the field devices by its clock.
    """

    def __init__(
        self,
        site: Site,
        method: Method | None,
        clock: Callable[[], float],
        read_only: bool = False,
        fieldbus: Fieldbus | None = None,
    ) -> None:
        self.site, self.clock = site, clock
        self._method, self._read_only = method, read_only
        self._fieldbus = fieldbus or Fieldbus(read_only)
        # One thread: the solvers hold the interpreter anyway, and like devices share a model.
        self._solver = ThreadPoolExecutor(1, "dergate-solver")
        self._claims = Claims(coordinates=method is not None, drives=not read_only)
        self._stores: dict[str, Store] = {}
        self.feeds = FeedPool(site.state_dir)
        self.controllers: dict[str, ControllerService] = {}
        self.coordinator: CoordinatorService | None = None

    async def __aenter__(self) -> Self:
        try:
            self._claims.take(self.site)
            self._follow_feeds(self.site)
            for name in self.site.owned:
                self.controllers[name] = self._make(self.site, name)
                self.controllers[name].ied.start()
            if self._method:
                # Here, so that a controller alone on its box loads no planner and no web server.
                from gateway.coordinator.service import CoordinatorService

                store = Store(store_path(self.site.state_dir))
                self.coordinator = coordinator = CoordinatorService(
                    self.site.public(), self._method, store, self._fieldbus, self.clock
                )
                coordinator.hosted = self.controllers.keys()
                coordinator.view.series = self.site.all_series()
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
        """The devices are made safe first, whatever else then fails or lingers."""
        if self.coordinator:
            self.coordinator.interrupt()
        await self._fieldbus.close()
        if self.coordinator:
            await self.coordinator.dashboard.stop()
            await asyncio.to_thread(self.coordinator.close)
        await asyncio.gather(*(asyncio.to_thread(c.close) for c in self.controllers.values()))
        await asyncio.gather(*(asyncio.to_thread(store.close) for store in self._stores.values()))
        self._claims.keep_only(None)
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

    def show_alarms(self, alarms: Sequence[Alarm]) -> None:
        """Those of the box as a whole. With no coordinator here, each controller shows them."""
        for service in [self.coordinator] if self.coordinator else self.controllers.values():
            service.host_alarms = alarms

    async def save(self) -> None:
        for service in self.controllers.values():
            service.controller.save_state(self.clock())
        own = [self.coordinator.store] if self.coordinator else []
        for store in [*self._stores.values(), *own]:
            await asyncio.to_thread(store.flush)

    async def adopt(self, site: Site, changed: Collection[str]) -> None:
        """Go on with this site, in which these devices differ. After `InputError`, nothing has."""
        async with self.coordinator.planning if self.coordinator else nullcontext():
            await self.save()
            leaving = {name: self.controllers[name] for name in changed if name in self.controllers}
            coming: dict[str, ControllerService] = {}
            try:
                waiting = self._prepare(site, changed, leaving, coming)
                if self.coordinator:
                    self.coordinator.core.expect_restart(changed)
                for name, service in leaving.items():
                    await service.release()
                    await asyncio.to_thread(service.close)
                    del self.controllers[name]
                self.controllers |= coming
                self.site, coming = site, {}
                for name in waiting:
                    self.controllers[name].ied.start()
                if self.coordinator:
                    self.coordinator.view.series = site.all_series()
                    await self.coordinator.adopt(site.public(), self.addresses())
            finally:
                for service in coming.values():
                    await service.release()
                    await asyncio.to_thread(service.ied.stop)
                for name in self._stores.keys() - self.controllers.keys():
                    await asyncio.to_thread(self._stores.pop(name).close)
                self._claims.keep_only(self.site)
                self._follow_feeds(self.site)

    def _follow_feeds(self, *sites: Site) -> None:
        self.feeds.follow(series for site in sites for series in site.all_series().values())

    def _prepare(
        self,
        site: Site,
        changed: Collection[str],
        leaving: Mapping[str, ControllerService],
        coming: dict[str, ControllerService],
    ) -> list[str]:
        """Do all that can fail while the old controllers still run. Names those left to listen."""
        if self.coordinator:
            coordinator_spec(site)
        self._claims.take(site)
        self._follow_feeds(self.site, site)
        held = {self.site.devices[name].ied for name in leaving}
        waiting = []
        for name in filter(site.owned.__contains__, changed):
            coming[name], address = self._make(site, name), site.devices[name].ied
            if address[1] and address in held:
                waiting.append(name)
            else:
                coming[name].ied.start()
        return waiting

    def _make(self, site: Site, name: str) -> ControllerService:
        try:
            if name not in self._stores:
                self._stores[name] = Store(store_path(site.state_dir, name))
            store, fieldbus = self._stores[name], self._fieldbus
            return ControllerService(
                site, name, store, fieldbus, self._solver, self.clock, self._read_only
            )
        except (InputError, SetupError) as error:
            raise InputError(f"devices.{name}: {error}") from None


def field_endpoints(site: Site) -> dict[str, dict[str, object]]:
    """The device that each party reads. The coordinator's is the grid's meter."""
    fields = {name: device.field for name, device in site.owned.items()} | {COORDINATOR: site.meter}
    return {
        name: {"field": f.url, "unit_id": getattr(f, "unit_id", 1)}
        for name, f in fields.items()
        if f
    }


def _reachable(address: Address) -> Address:
    return ("127.0.0.1", address[1]) if address[0] == "0.0.0.0" else address


def _ied_endpoint(address: Address, logical_device: str) -> dict[str, object]:
    host, port = _reachable(address)
    return {"mms": f"{host}:{port}", "logical_device": logical_device}
