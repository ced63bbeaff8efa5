"""An OCPP charger with no messages, for a simulated clock, which no dialled socket can follow."""

from device_adapters import FieldConfig, FieldError, Limits, Reading, Setpoint
from device_adapters.charging import SESSION, SESSION_KWH
from device_adapters.electrical import CURRENTS
from sim_ieds.field.device import Device
from sim_ieds.field.unit import Unit

OCPP = "ocpp"
_TOLD = ("p_kw", "plugged_in", *CURRENTS, SESSION, SESSION_KWH)


class Charger(Device):
    """Its own driver. It tells what OCPP would, and a limit ends with its time or with its car."""

    warnings: tuple[str, ...] = ()

    def __init__(self, unit: Unit, config: FieldConfig) -> None:
        super().__init__(unit)
        self._config, self._session = config, unit.measure()[SESSION]
        self._timer = self.countdown(self.forget)

    def settle(self, grid_kw: float) -> None:
        if (session := self.unit.measure()[SESSION]) != self._session:
            self._session = session
            self.forget()

    def forget(self) -> None:
        self._timer.start(0)
        self.follow(None)

    async def describe(self) -> str:
        return f"the simulated {self.unit.nameplate.name}"

    async def ratings(self) -> Limits:
        return Limits()

    async def read(self) -> Reading:
        self._require_link()
        values = self.unit.measure()
        fault = "it has tripped" if values.get("fault") else None
        return Reading({key: values[key] for key in _TOLD}, fault=fault)

    async def write(self, setpoint: Setpoint) -> bool:
        self._require_link()
        if self.faults.reject_writes:
            raise FieldError(f"{self._config.place}: the station rejects its limit")
        is_new = setpoint != self.setpoint
        self._timer.start(self._config.revert_after_s)
        self.follow(setpoint)
        return is_new

    async def release(self) -> None:
        self._require_link()
        self.forget()

    def retry_now(self) -> None:
        """It never backs off."""

    def disconnect(self) -> None:
        """It has no connection."""

    def _require_link(self) -> None:
        if self.faults.offline:
            raise FieldError(f"{self._config.place}: the station is not connected")
