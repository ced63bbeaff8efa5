"""The battery of an emulated SunSpec hybrid, laid out as a Fronius has it."""

import math
from collections.abc import Collection

from device_adapters.interface import Setpoint
from device_adapters.sunspec.config import SunSpecConfig
from sim_ieds.field.sunspec_chain import PERCENT_EXPONENT, UINT16_MAX, WHOLE, Models, exponent_for
from sim_ieds.field.unit import Unit

_STRINGS, _RATES, _CHARGE = 160, 124, 713
_TAKEN, _GIVEN = "module0", "module1"
_TIMER = "InOutWRte_RvrtTms"
_CHARGE_LIMIT, _DISCHARGE_LIMIT = 0b01, 0b10
_RELEASED = {"StorCtl_Mod": 0, "OutWRte": WHOLE, "InWRte": WHOLE}


class SunSpecBattery(Models):
    """A battery behind a PV inverter. Model 160 gives its power, and the rates of 124 drive it."""

    def __init__(self, unit: Unit, config: SunSpecConfig) -> None:
        super().__init__(unit, config, (_RATES, _STRINGS, _CHARGE))
        most_w = 1000 * max(-unit.nameplate.min_kw, unit.nameplate.max_kw)
        self._exponent = exponent_for(most_w, UINT16_MAX)
        most = math.ceil(most_w / 10**self._exponent)
        self._kw_per_count = most * 10**self._exponent / 1000 / WHOLE
        self._set(_RATES, WChaMax=most, WChaMax_SF=self._exponent, InOutWRte_SF=PERCENT_EXPONENT)
        self._set(_STRINGS, N=2, DCW_SF=self._exponent)
        self._set_text(_STRINGS, f"{_TAKEN}.IDStr", "StCha")
        self._set_text(_STRINGS, f"{_GIVEN}.IDStr", "StDisCha")
        for name in (*_RELEASED, _TIMER):
            self._allow_writing(_RATES, name)
        self._timer = self.countdown(self._let_go)
        self._most_kw = math.inf
        self.forget()

    def forget(self) -> None:
        self._set(_RATES, **{_TIMER: 0})
        self._timer.start(0)
        self._let_go()

    def keep_below(self, most_kw: float) -> None:
        """Heed a limit on the whole inverter's output."""
        self._most_kw = most_kw
        mode = int(self._get("StorCtl_Mod"))
        low_kw = -self._get("InWRte") * self._kw_per_count if mode & _CHARGE_LIMIT else -math.inf
        high_kw = self._get("OutWRte") * self._kw_per_count if mode & _DISCHARGE_LIMIT else math.inf
        kw = min(max(0.0, low_kw), high_kw, most_kw)
        self.follow(Setpoint(kw * self.config.setpoint_sign) if mode else None)

    def _refresh(self, model_id: int) -> None:
        if model_id == _CHARGE:
            self._show_charge()
        elif model_id == _STRINGS:
            given = self.unit.measure()["p_kw"] * self.config.reading_sign * 1000
            known = math.isfinite(given) and not self.faults.asleep
            for module, watts in (_TAKEN, -given), (_GIVEN, given):
                counts = max(watts, 0.0) / 10**self._exponent
                self._set(_STRINGS, **{f"{module}.DCW": counts if known else None})

    def _is_valid(self, name: str) -> bool:
        most = {_TIMER: UINT16_MAX, "StorCtl_Mod": _CHARGE_LIMIT | _DISCHARGE_LIMIT}
        raw = self._raw(_RATES, name)
        return raw is not None and abs(raw) <= most.get(name, WHOLE)

    def _take_up(self, names: Collection[str]) -> None:
        self._timer.start(self._get(_TIMER) if self._get("StorCtl_Mod") else 0)
        self.keep_below(self._most_kw)

    def _let_go(self) -> None:
        self._set(_RATES, **_RELEASED)
        self.follow(None)

    def _get(self, name: str) -> float:
        return self._raw(_RATES, name) or 0
