"""`DWMX1`: an operator's cap on the export, and the safe mode for when the operator is gone."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from device_adapters.mms import ber
from gateway.iec61850.ied.settings_in_force import SettingsInForce
from gateway.iec61850.mapping.status import States
from gateway.iec61850.model.control_nodes import CAP_NODE
from gateway.iec61850.model.logical_nodes import SITE
from gateway.state.caps import LARGEST_KW, LONGEST_SAFE_AFTER_S, Cap, OperatorTerms, is_limit

_NODE = f"{SITE}/{CAP_NODE}"
_OBJECTS = ("WMaxSpt", "WMaxSptPct", "SptReas", "WMaxSet", "WMaxSetPct", "WMaxFto")
_LARGEST_REASON = 9999


class CapControls:
    """The handler of `DWMX1`. Its methods raise ValueError, with the reason, to refuse."""

    references = tuple(f"{_NODE}.{name}" for name in _OBJECTS)

    def __init__(
        self, in_force: SettingsInForce, terms: OperatorTerms, has_operator: Callable[[], bool]
    ) -> None:
        self.export_limit_kw: float | None = None
        """The site file's, which is 100 %."""
        self._in_force, self._terms, self._has_operator = in_force, terms, has_operator
        self._operator_at = time.monotonic()
        self._states = States()
        self._shown: object = None

    def control(self, who: str, reference: str, value: Any, is_test: bool) -> Callable[[], None]:
        """Check a control, and give what carries it out."""
        if reference.endswith("SptReas"):
            if not 0 <= value <= _LARGEST_REASON:
                raise ValueError(f"a reason is from 0 to {_LARGEST_REASON}")
            return partial(self._note_reason, who, reference, value)
        cap = self._cap(who, reference, value)
        detail = f"a cap of {cap.kw:g} kW"
        if not is_limit(cap.kw):
            detail = "no cap"
        elif self.export_limit_kw is not None and cap.kw >= self.export_limit_kw:
            detail += f", which the site's limit of {self.export_limit_kw:g} kW leaves idle"
        return partial(self._change, who, reference, detail, cap=cap, safe_since=None)

    @staticmethod
    def in_words(reference: str, value: Any) -> str:
        """A control's value, as the audit trail gives it."""
        is_lifted = reference.endswith("WMaxSpt") and not is_limit(1000 * value)
        return "no cap" if is_lifted else f"{value:g}"

    def write(self, who: str, reference: str, _: int | None, value: Any) -> None:
        if "WMaxFto" not in reference:
            cap = self._cap(who, reference, value)
            detail = f"a safe-mode cap of {cap.kw:g} kW" if is_limit(cap.kw) else "no safe-mode cap"
            self._change(who, reference, detail, safe_cap=cap)
        elif not 0 <= value <= LONGEST_SAFE_AFTER_S:
            raise ValueError(f"it is from 0, for no safe mode, to {LONGEST_SAFE_AFTER_S} s")
        elif value:
            self._change(who, reference, f"safe mode after {value} s", safe_after_s=value)
        else:
            self._change(who, reference, "no safe mode", safe_after_s=0, safe_since=None)

    def tick(self) -> float | None:
        """Enter safe mode if it is due. It counts on the clock that cannot jump."""
        settings, now = self._in_force.settings, time.monotonic()
        after_s = settings.safe_mode(self._terms)[1]
        if self._has_operator():
            self._operator_at = now
        elif after_s and settings.safe_since is None and now - self._operator_at >= after_s:
            detail = f"safe mode, after {after_s} s with no operator"
            self._change("dergate", f"{_NODE}.SafeMod", detail, safe_since=self._in_force.clock())
        self._show()
        return None

    def _cap(self, who: str, reference: str, value: float) -> Cap:
        value = ber.shortest(value)
        if "Pct" not in reference:
            return Cap(ber.shortest(1000 * value), None, who)
        if self.export_limit_kw is None:
            raise ValueError("a percentage needs export_limit_kw in the site file; use MW")
        return Cap(value * self.export_limit_kw / 100, value, who)

    def _note_reason(self, who: str, reference: str, reason: int) -> None:
        self._in_force.change(who, reference, f"reason {reason}")
        now = self._in_force.clock()
        self._in_force.show(self._states.change(reference, ber.integer(reason), now))

    def _change(self, who: str, reference: str, detail: str, **changes: Any) -> None:
        self._in_force.change(who, reference, detail, **changes)
        self._show()

    def _show(self) -> None:
        settings, limit_kw = self._in_force.settings, self.export_limit_kw
        if self._shown == (settings, limit_kw):
            return
        self._shown, now = (settings, limit_kw), self._in_force.clock()

        def both(cap: Cap | None) -> tuple[float, float]:
            """In MW and in percent. A lifted cap reads back as it was sent."""
            kw = min(cap.kw_under(limit_kw), LARGEST_KW) if cap else math.nan
            return kw / 1000, min(100 * kw / limit_kw, 100) if limit_kw else math.nan

        safe_cap, after_s = settings.safe_mode(self._terms)
        is_safe = settings.safe_cap_in_force(self._terms) is not None
        values = self._states.change(f"{_NODE}.SafeMod", ber.boolean(is_safe), now)
        values[f"{_NODE}.WMaxFto.setVal"] = ber.integer(after_s)
        for unit, capped, safe in zip(("", "Pct"), both(settings.cap), both(safe_cap), strict=True):
            values |= self._states.analogue(f"{_NODE}.WMaxSpt{unit}", capped, now, "mxVal.f")
            values[f"{_NODE}.WMaxSet{unit}.setMag.f"] = ber.real(0 if math.isnan(safe) else safe)
        self._in_force.show(values)
