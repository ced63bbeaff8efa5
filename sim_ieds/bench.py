"""A site's plant, served on real sockets."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from device_adapters import FieldConfig
from device_adapters.address import NetworkAddress
from gateway.site import Site
from gateway.studies.single_plan import on_loopback
from sim_ieds.charging.visits import Visits
from sim_ieds.field import Emulators, Unit, default_config
from sim_ieds.field.charger import OCPP
from sim_ieds.laboratory import Player, StandIn
from sim_ieds.plant import Plant
from sim_ieds.script import Script

_PHYSICS_TICK_S = 0.1
_LONGEST_GAP_S = 60.0


class Bench:
    """A simulated plant with its emulated devices and its scripted faults.

    Use with `async with`. Its `site` then has the addresses at which the devices answer.

    With `relocate`, every device and both meters are served, on free loopback ports, and so are
    the IEDs of `site`. Without, only those with a `field` are, at that address.

    The devices' timers run on `clock`, where that is not the real one. OCPP chargers then dial
    nothing, and are reached in memory.
    """

    def __init__(
        self,
        site: Site,
        start: float,
        script: Script,
        relocate: bool,
        clock: Callable[[], float] | None = None,
        visits: Visits | None = None,
    ) -> None:
        self.site = on_loopback(site) if relocate else site
        self.plant = Plant(site, start, visits)
        self.emulators, self.script = Emulators(clock), script
        self._relocate, self._start, self._clock = relocate, start, clock
        self.plant.stand_in = StandIn(site.laboratory) if site.laboratory else None
        self._player: Player | None = None

    async def __aenter__(self) -> Self:
        site, plant = hide_unmetered_future(self.site, self._start), self.plant
        try:
            owned = {
                name: replace(device, field=await self._serve(plant.wiring[name], device.field))
                if device.metered or not self._relocate
                else replace(device, field=None)
                for name, device in site.owned.items()
            }
            meter = await self._serve(plant.meter_wiring["field"], site.meter)
            forming = await self._serve(plant.meter_wiring["forming_field"], site.forming_meter)
            if (laboratory := site.laboratory) and plant.stand_in:
                field = await self._serve(plant.stand_in, laboratory.field) or laboratory.field
                site = replace(site, laboratory=replace(laboratory, field=field))
                self._player = Player(laboratory, field, self._clock or time.monotonic)
        except BaseException:
            await self.emulators.close()
            raise
        self.site = replace(site, owned=owned, meter=meter, forming_meter=forming)
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._player:
            await self._player.close()
        await self.emulators.close()

    async def advance(self, start: float, seconds: float) -> None:
        plant = self.plant
        self.emulators.poll_timers()
        plant.advance(start, seconds)
        if self._player and plant.stand_in:
            await self._player.play(plant.stand_in.total_kw(plant.p_kw), start)
            plant.solve_flow()
        self.emulators.settle(plant.flow.grid_p_kw)

    async def run_in_real_time(self) -> None:
        """Until cancelled."""
        last = time.time()
        while True:
            self.script.apply(last, self.plant, self.emulators)
            await asyncio.sleep(min(_PHYSICS_TICK_S, self.site.balancing.tick / 2))
            now = time.time()
            if 0 < now - last < _LONGEST_GAP_S:
                await self.advance(last, now - last)
            last = now

    async def _serve(self, unit: Unit, config: FieldConfig | None) -> FieldConfig | None:
        if self._relocate:
            config = _on_free_port(config) if config else default_config(unit)
        return config and await self.emulators.serve(unit, config)


def hide_unmetered_future(site: Site, start: float) -> Site:
    """An unmetered device's series is the plant's truth, so only its past is told, peak and all."""
    owned, devices = dict(site.owned), dict(site.devices)
    for name, device in site.owned.items():
        if not device.metered and device.forecast != "series":
            past = {key: series.known_at(start) for key, series in device.series.items()}
            owned[name] = replace(device, series=past)
            size_kw = max(map(abs, owned[name].range_kw)) or 1.0
            devices[name] = replace(devices[name], size_kw=size_kw)
    return replace(site, owned=owned, devices=devices)


def _on_free_port(config: FieldConfig) -> FieldConfig:
    if config.protocol == OCPP:
        url, variable = (
            f"ws://127.0.0.1:0/{config.url.rpartition('/')[2]}",
            vars(config)["password_env"],
        )
        password = {"password_env": variable if variable and os.environ.get(variable) else None}
        return config.model_copy(update={"url": url, "certificate": None, "key": None, **password})
    address = config.address
    scheme = address.scheme if isinstance(address, NetworkAddress) else "rtu+tcp"
    # These waits pass in real time, and a demo's time is simulated.
    waits = dict.fromkeys(("connect_delay_s", "request_gap_s"), 0.0)
    return config.model_copy(update={"url": f"{scheme}://127.0.0.1:0", **waits})
