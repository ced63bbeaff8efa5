"""An emulated SunSpec inverter, battery or meter."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from device_adapters.electrical import COUNTERS, CURRENTS
from device_adapters.interface import Role, Setpoint
from device_adapters.sunspec.config import SunSpecConfig
from device_adapters.sunspec.electrical import electrical_points
from device_adapters.sunspec.models import layout
from sim_ieds.field.metering import Metering
from sim_ieds.field.sunspec_chain import PERCENT_EXPONENT, UINT16_MAX, WHOLE, Models, exponent_for
from sim_ieds.field.sunspec_hybrid import SunSpecBattery
from sim_ieds.field.unit import Nameplate, Unit

_CONTROLS = 704
_FUNCTIONS = {"WMaxLimPct": ("",), "WSet": ("", "Pct"), "VarSet": ("", "Pct")}
"""The timed functions of model 704, and the endings of their values' names."""
_INT16_MAX = 32767
_UNRATED_KW = 1e6
_CHOICES = {"WSetMod": (0, 1), "VarSetMod": (0, 4)}


def _model_ids(unit: Unit) -> tuple[int, ...]:
    if unit.nameplate.role is Role.METER:
        # No meter model has a breaker, so such a meter is a 701 and no more.
        return (1, 701) if "breaker_closed" in unit.measure() else (1, 203)
    return (1, 701, 702, 704, 713) if "soc" in unit.measure() else (1, 701, 702, 704)


class _Inverter:
    """A hybrid's PV and battery as the one unit that its AC side shows."""

    def __init__(self, sun: Unit, battery: Unit) -> None:
        self._sun, self._battery = sun, battery
        most_kw = sun.nameplate.max_kw + battery.nameplate.max_kw
        self.nameplate: Nameplate = replace(
            sun.nameplate, min_kw=battery.nameplate.min_kw, max_kw=most_kw
        )

    def measure(self) -> Mapping[str, float]:
        own = self._sun.measure()
        return {**own, "p_kw": own["p_kw"] + self._battery.measure()["p_kw"]}

    def command(self, setpoint: Setpoint | None) -> None:
        self._sun.command(setpoint)


class SunSpecDevice(Models):
    """The device's side of SunSpec. With a `battery`, it is a hybrid inverter."""

    def __init__(
        self, unit: Unit, config: SunSpecConfig, battery: SunSpecBattery | None = None
    ) -> None:
        super().__init__(
            _Inverter(unit, battery.unit) if battery else unit, config, _model_ids(unit)
        )
        self.battery = battery
        functions = [name for name in _FUNCTIONS if not (battery and name == "WSet")]
        self._timers = {name: self.countdown(partial(self._revert, name)) for name in functions}
        self._metering = Metering(self.unit, config.reading_sign)
        self._readings = 0
        self._rated_w = 0.0
        self._describe()
        if _CONTROLS in self._starts:
            self._rate()
            self._reset_controls()

    def settle(self, grid_kw: float) -> None:
        if self.battery:
            self._command()

    def forget(self) -> None:
        if _CONTROLS in self._starts:
            self._reset_controls()
            self._command()

    def _take_up(self, names: Collection[str]) -> None:
        for function, timer in self._timers.items():
            if any(name.startswith(function) for name in names):
                timer.start(self._get(f"{function}Ena") * self._get(f"{function}RvrtTms"))
        self._command()

    def _describe(self) -> None:
        plate = self.unit.nameplate
        texts = {"Mn": "dergate", "Md": f"emulated {plate.role}", "Vr": "1", "SN": plate.name}
        for name, text in texts.items():
            self._set_text(1, name, text)
        self._set(1, DA=self.config.unit_id)

    def _rate(self) -> None:
        plate = self.unit.nameplate
        most_kw = plate.max_kw and (self.config.rating_kw or plate.max_kw)
        charge_w, discharge_w = (
            min(abs(kw), _UNRATED_KW) * 1000 for kw in (min(plate.min_kw, 0), most_kw)
        )
        exponent = exponent_for(max(charge_w, discharge_w), UINT16_MAX)
        # Rounded up, so that a client's clamp leaves the whole range in reach.
        charge, discharge = (math.ceil(w / 10**exponent) for w in (charge_w, discharge_w))
        most = max(charge, discharge)
        self._rated_w = most * 10**exponent
        self._set(702, W_SF=exponent, WMaxRtg=most, WMax=most, CtrlModes=0b111)
        if charge:
            self._set(702, WChaRteMaxRtg=charge, WDisChaRteMaxRtg=discharge)
        if plate.rating_kva:
            exponent = exponent_for(plate.rating_kva * 1000, UINT16_MAX)
            self._set(
                702, VA_SF=exponent, VAMaxRtg=math.ceil(plate.rating_kva * 1000 / 10**exponent)
            )

    def _reset_controls(self) -> None:
        for point in layout(_CONTROLS).values():
            if point.name.startswith(tuple(self._timers)) and point.name != "VarSetPri":
                self._set(_CONTROLS, **{point.name: 0})
                if point.writable:
                    self._allow_writing(_CONTROLS, point.name)
        factors = dict.fromkeys(("WMaxLimPct_SF", "WSetPct_SF", "VarSetPct_SF"), PERCENT_EXPONENT)
        self._set(_CONTROLS, WMaxLimPct=WHOLE, WMaxLimPctRvrt=WHOLE, **factors)
        for timer in self._timers.values():
            timer.start(0)

    def _refresh(self, model_id: int) -> None:
        if model_id == _CONTROLS:
            left = {f"{name}RvrtRem": math.ceil(t.remaining_s) for name, t in self._timers.items()}
            self._set(_CONTROLS, **left)
        elif model_id == 713:
            self._show_charge()
        elif model_id in (203, 701):
            measured = self._metering.measure()
            self._show_power(model_id, measured)
            self._show_electrical(model_id, measured)

    def _show_power(self, model_id: int, measured: Mapping[str, float]) -> None:
        self._readings += 1
        coarser = self._readings % 2 if self.faults.rescale else 0
        for key, name in (("p_kw", "W"), ("q_kvar", "Var" if model_id == 701 else "VAR")):
            power = measured.get(key, math.nan) * 1000
            known = math.isfinite(power) and not self.faults.asleep
            exponent = (
                exponent_for(max(self._rated_w, abs(power) if known else 0), _INT16_MAX) + coarser
            )
            shown = power / 10**exponent if known else None
            self._set(model_id, **{name: shown, f"{name}_SF": exponent})
        if model_id == 701:
            state = "SLEEPING" if self.faults.asleep else "RUNNING"
            state = "FAULT" if measured.get("fault") else state
            limit_kw = self.setpoint.p_kw if self.setpoint else math.inf
            if state == "RUNNING" and limit_kw < measured.get("available_kw", -math.inf):
                state = "THROTTLED"
            connected = measured.get("breaker_closed", 1)
            code = layout(701)["InvSt"].symbols[state]
            self._set(701, ACType=2, St=1, InvSt=code, ConnSt=connected, Alrm=0)

    def _show_electrical(self, model_id: int, measured: Mapping[str, float]) -> None:
        centiamperes = (100 * measured[key] for key in CURRENTS if math.isfinite(measured[key]))
        a_exponent = exponent_for(max(centiamperes, default=0), _INT16_MAX) - 2
        exponents = {"V_SF": -1, "A_SF": a_exponent, "Hz_SF": -2, "TotWh_SF": 0}
        self._set(model_id, **exponents)
        for key, name in electrical_points(model_id).items():
            exponent = exponents[str(layout(model_id)[name].scale_factor)]
            raw = measured[key] * (1000 if key in COUNTERS else 1) / 10**exponent
            known = math.isfinite(raw) and not self.faults.asleep
            self._set(model_id, **{name: raw if known else None})

    def _is_valid(self, name: str) -> bool:
        point, raw = layout(_CONTROLS)[name], self._raw(_CONTROLS, name)
        if raw is None:
            return False
        if point.symbols:
            return raw in _CHOICES.get(name, (0, 1))
        is_percent = name.endswith(("Pct", "PctRvrt"))
        return not is_percent or abs(raw) <= WHOLE

    def _revert(self, function: str) -> None:
        for ending in (*_FUNCTIONS[function], "Ena"):
            name = function + ending
            self._set(_CONTROLS, **{name: self._get(f"{name}Rvrt")})
        self._command()

    def _command(self) -> None:
        plate = self.unit.nameplate
        p_kw, q_kvar = self._asked("WSet"), self._asked("VarSet")
        is_source = plate.role is Role.SOURCE
        if self._get("WMaxLimPctEna") and (is_source or p_kw is not None):
            p_kw = min(self._share_kw("WMaxLimPct"), plate.max_kw if p_kw is None else p_kw)
        if battery := self.battery:
            # The limit is on the AC output, and the battery has its part first.
            battery.keep_below(math.inf if p_kw is None else p_kw)
            if p_kw is not None:
                p_kw = max(p_kw - battery.unit.measure()["p_kw"], 0.0)
        if p_kw is None and q_kvar is not None:
            p_kw = plate.max_kw if is_source else 0.0
        self.follow(None if p_kw is None else Setpoint(p_kw, q_kvar))

    def _asked(self, function: str) -> float | None:
        if not self._get(f"{function}Ena"):
            return None
        in_percent = self._get(f"{function}Mod") == 0
        kw = self._share_kw(f"{function}Pct") if in_percent else self._get(function) / 1000
        return kw * self.config.setpoint_sign

    def _share_kw(self, name: str) -> float:
        return self._get(name) / WHOLE * self._rated_w / 1000

    def _get(self, name: str) -> float:
        return self._raw(_CONTROLS, name) or 0
