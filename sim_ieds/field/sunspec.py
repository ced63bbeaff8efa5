"""An emulated SunSpec inverter, battery or meter."""

import math
from collections.abc import Mapping
from functools import partial

from pymodbus.constants import ExcCodes

from device_adapters.config import FieldConfig
from device_adapters.electrical import COUNTERS, CURRENTS
from device_adapters.interface import Role, Setpoint
from device_adapters.modbus.codec import Table, Words
from device_adapters.sunspec.electrical import electrical_points
from device_adapters.sunspec.models import COMMON, END, MARKER, Point, layout
from sim_ieds.field.device import ModbusDevice
from sim_ieds.field.metering import Metering
from sim_ieds.field.unit import Unit

_BASE_ADDRESS = 40000
_COMMON_LENGTH = 66
_CONTROLS = 704
_FUNCTIONS = {"WMaxLimPct": ("",), "WSet": ("", "Pct"), "VarSet": ("", "Pct")}
"""The timed functions of model 704, and the endings of their values' names."""
_PERCENT_EXPONENT = -2
_INT16_MAX = 32767
_UINT16_MAX = 65534
_UNRATED_KW = 1e6
_CHOICES = {"WSetMod": (0, 1), "VarSetMod": (0, 4)}


def _exponent(magnitude: float, largest: int) -> int:
    """The finest scale factor, in whole units or coarser, at which the magnitude fits."""
    return max(math.ceil(math.log10(max(magnitude, 1) / largest)), 0)


def _model_ids(unit: Unit) -> tuple[int, ...]:
    if unit.nameplate.role is Role.METER:
        # No meter model has a breaker, so such a meter is a 701 and no more.
        return (1, 701) if "breaker_closed" in unit.measure() else (1, 203)
    return (1, 701, 702, 704, 713) if "soc" in unit.measure() else (1, 701, 702, 704)


class SunSpecDevice(ModbusDevice):
    """The device's side of SunSpec."""

    def __init__(self, unit: Unit, config: FieldConfig) -> None:
        super().__init__(unit)
        self._config = config
        self._base = _BASE_ADDRESS if config.base_address is None else config.base_address
        self._image = list(MARKER)
        for _ in range(1, config.chain_position or 1):
            self._image += COMMON, _COMMON_LENGTH, *[0] * _COMMON_LENGTH  # a blank device
        self._starts: dict[int, int] = {}
        for model_id in _model_ids(unit):
            start = self._starts[model_id] = len(self._image)
            for point in layout(model_id).values():
                self._image += point.not_implemented
            self._image[start : start + 2] = model_id, len(self._image) - start - 2
        self._image += END, 0
        self._timers = {name: self.countdown(partial(self._revert, name)) for name in _FUNCTIONS}
        self._writable: dict[int, Point] = {}
        self._metering = Metering(unit, config.reading_sign)
        self._readings = 0
        self._rated_w = 0.0
        self._describe()
        if _CONTROLS in self._starts:
            self._rate()
            self._reset_controls()

    def read(self, unit_id: int, table: Table, address: int, count: int) -> Words | ExcCodes:
        start = address - self._base
        if table != "holding" or start < 0 or start + count > len(self._image):
            return ExcCodes.ILLEGAL_ADDRESS
        for model_id, first in self._starts.items():
            if start < first + 2 + self._image[first + 1] and start + count > first + 2:
                self._refresh(model_id)
        return tuple(self._image[start : start + count])

    def write(self, unit_id: int, table: Table, address: int, words: Words) -> ExcCodes | None:
        start = address - self._base
        places = range(start, start + len(words))
        if table != "holding" or any(place not in self._writable for place in places):
            return ExcCodes.ILLEGAL_ADDRESS
        before = self._image[start : places.stop]
        self._image[start : places.stop] = words
        names = {self._writable[place].name for place in places}
        if not all(map(self._is_valid, names)):
            self._image[start : places.stop] = before
            return ExcCodes.ILLEGAL_VALUE
        for function, timer in self._timers.items():
            if any(name.startswith(function) for name in names):
                timer.start(self._get(f"{function}Ena") * self._get(f"{function}RvrtTms"))
        self._command()
        return None

    def forget(self) -> None:
        if _CONTROLS in self._starts:
            self._reset_controls()
            self._command()

    def _describe(self) -> None:
        plate = self.unit.nameplate
        texts = {"Mn": "dergate", "Md": f"emulated {plate.role}", "Vr": "1", "SN": plate.name}
        for name, text in texts.items():
            point = layout(1)[name]
            fitting = text.encode()[: 2 * point.size].decode(errors="ignore")
            data = fitting.encode().ljust(2 * point.size, b"\0")
            words = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
            self._image[self._place(1, point)] = words
        self._set(1, DA=self._config.unit_id)

    def _rate(self) -> None:
        plate = self.unit.nameplate
        charge_w, discharge_w = (
            min(abs(kw), _UNRATED_KW) * 1000 for kw in (min(plate.min_kw, 0), plate.max_kw)
        )
        exponent = _exponent(max(charge_w, discharge_w), _UINT16_MAX)
        # Rounded up, so that a client's clamp leaves the whole range in reach.
        charge, discharge = (math.ceil(w / 10**exponent) for w in (charge_w, discharge_w))
        most = max(charge, discharge)
        self._rated_w = most * 10**exponent
        self._set(702, W_SF=exponent, WMaxRtg=most, WMax=most, CtrlModes=0b111)
        if charge:
            self._set(702, WChaRteMaxRtg=charge, WDisChaRteMaxRtg=discharge)
        if plate.rating_kva:
            exponent = _exponent(plate.rating_kva * 1000, _UINT16_MAX)
            self._set(
                702, VA_SF=exponent, VAMaxRtg=math.ceil(plate.rating_kva * 1000 / 10**exponent)
            )

    def _reset_controls(self) -> None:
        for point in layout(_CONTROLS).values():
            if point.name.startswith(tuple(_FUNCTIONS)) and point.name != "VarSetPri":
                self._set(_CONTROLS, **{point.name: 0})
                place = self._place(_CONTROLS, point)
                if point.writable:
                    self._writable |= dict.fromkeys(range(place.start, place.stop), point)
        factors = dict.fromkeys(("WMaxLimPct_SF", "WSetPct_SF", "VarSetPct_SF"), _PERCENT_EXPONENT)
        whole = 10 ** (2 - _PERCENT_EXPONENT)
        self._set(_CONTROLS, WMaxLimPct=whole, WMaxLimPctRvrt=whole, **factors)
        for timer in self._timers.values():
            timer.start(0)

    def _refresh(self, model_id: int) -> None:
        if model_id == _CONTROLS:
            left = {f"{name}RvrtRem": math.ceil(t.remaining_s) for name, t in self._timers.items()}
            self._set(_CONTROLS, **left)
        elif model_id == 713:
            self._show_charge(self.unit.measure()["soc"])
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
                _exponent(max(self._rated_w, abs(power) if known else 0), _INT16_MAX) + coarser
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
        a_exponent = _exponent(max(centiamperes, default=0), _INT16_MAX) - 2
        exponents = {"V_SF": -1, "A_SF": a_exponent, "Hz_SF": -2, "TotWh_SF": 0}
        self._set(model_id, **exponents)
        for key, name in electrical_points(model_id).items():
            exponent = exponents[str(layout(model_id)[name].scale_factor)]
            raw = measured[key] * (1000 if key in COUNTERS else 1) / 10**exponent
            known = math.isfinite(raw) and not self.faults.asleep
            self._set(model_id, **{name: raw if known else None})

    def _show_charge(self, soc: float) -> None:
        known = math.isfinite(soc) and not self.faults.asleep
        percent = soc * 10 ** (2 - _PERCENT_EXPONENT) if known else None
        self._set(713, SoC=percent, Pct_SF=_PERCENT_EXPONENT, Sta=0)
        if capacity_kwh := self.unit.nameplate.capacity_kwh:
            exponent = _exponent(capacity_kwh * 1000, _UINT16_MAX)
            full = capacity_kwh * 1000 / 10**exponent
            self._set(713, WH_SF=exponent, WHRtg=full, WHAvail=full * soc if known else None)

    def _is_valid(self, name: str) -> bool:
        point = layout(_CONTROLS)[name]
        raw = point.decode(tuple(self._image[self._place(_CONTROLS, point)]))
        if raw is None:
            return False
        if point.symbols:
            return raw in _CHOICES.get(name, (0, 1))
        is_percent = name.endswith(("Pct", "PctRvrt"))
        return not is_percent or abs(raw) <= 10 ** (2 - _PERCENT_EXPONENT)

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
        if p_kw is None and q_kvar is not None:
            p_kw = plate.max_kw if is_source else 0.0
        self.follow(None if p_kw is None else Setpoint(p_kw, q_kvar))

    def _asked(self, function: str) -> float | None:
        if not self._get(f"{function}Ena"):
            return None
        in_percent = self._get(f"{function}Mod") == 0
        kw = self._share_kw(f"{function}Pct") if in_percent else self._get(function) / 1000
        return kw * self._config.setpoint_sign

    def _share_kw(self, name: str) -> float:
        return self._get(name) * 10.0 ** (_PERCENT_EXPONENT - 2) * self._rated_w / 1000

    def _place(self, model_id: int, point: Point) -> slice:
        return slice(self._starts[model_id] + point.offset, self._starts[model_id] + point.end)

    def _get(self, name: str) -> float:
        point = layout(_CONTROLS)[name]
        return point.decode(tuple(self._image[self._place(_CONTROLS, point)])) or 0

    def _set(self, model_id: int, /, **raws: float | None) -> None:
        for name, raw in raws.items():
            point = layout(model_id)[name]
            words = point.not_implemented if raw is None else point.encode(raw)
            self._image[self._place(model_id, point)] = words
