"""Dao's laboratory: the buildings exist only as models, and a dump load takes their power."""

from collections.abc import Callable, Mapping

import structlog

from device_adapters import Fieldbus, FieldConfig, FieldError, Role, Setpoint
from gateway.site.site import LABORATORY, Laboratory
from sim_ieds.field import Nameplate

log = structlog.get_logger()


class StandIn:
    """The dump load, which the site's meter sees in the buildings' place."""

    def __init__(self, laboratory: Laboratory) -> None:
        self._buildings = laboratory.buildings
        self.nameplate = Nameplate(LABORATORY, Role.LOAD, laboratory.limits.min_kw, 0.0)
        self.p_kw = 0.0

    def measure(self) -> Mapping[str, float]:
        return {"p_kw": self.p_kw}

    def command(self, setpoint: Setpoint | None) -> None:
        self.p_kw = max(setpoint.p_kw, self.nameplate.min_kw) if setpoint else 0.0

    def total_kw(self, p_kw: Mapping[str, float]) -> float:
        return sum(p_kw[name] for name in self._buildings)

    def in_their_place(self, p_kw: Mapping[str, float]) -> dict[str, float]:
        """These powers, with the dump load's at the first building's bus and the others' gone."""
        return {**p_kw, **dict.fromkeys(self._buildings, 0.0), self._buildings[0]: self.p_kw}


class Player:
    """Drives the dump load over its socket, with the gateway's own driver."""

    def __init__(
        self, laboratory: Laboratory, field: FieldConfig, clock: Callable[[], float]
    ) -> None:
        self._load = Fieldbus(clock=clock).open(field, Role.LOAD, laboratory.limits)
        self._is_failing = False

    async def play(self, p_kw: float, now: float) -> None:
        try:
            await self._load.write(Setpoint(p_kw), now)
        except FieldError as error:
            if not self._is_failing:
                log.error("the laboratory's dump load takes no setpoint", reason=str(error))
            self._is_failing = True
        else:
            self._is_failing = False

    async def close(self) -> None:
        await self._load.close()
