"""Each device's columns in the history: its power, charge and energy, and a generator's runs."""

import math
from typing import Any

from device_adapters import Role
from gateway.history.row import Row
from gateway.history.totals import Totals
from gateway.state.situation import Situation

_RUNNING_SHARE = 0.02
"""Of its size: above this a generator counts as running."""
_LEAST_STOP_S = 30.0
"""After a shorter dip in its power, a generator has not started anew."""
_AMOUNTS = ("delivered_kwh", "drawn_kwh", "running_s", "starts")


class DeviceColumns:
    """Adds each tick's devices to a row."""

    def __init__(self) -> None:
        self._stopped_s: dict[str, float] = {}
        """For how long each generator has been seen at rest. One not yet seen is absent."""

    def add(self, row: Row, tick: Situation, seconds: float) -> None:
        for name, status in tick.devices.items():
            p_kw, details = tick.p_kw.get(name), status.details if status else None
            if status is None or status.has_field or name in tick.site.unmetered:
                row.add_rate(("devices", name, "p_kw"), p_kw, seconds)
                for column, way in ("delivered_kwh", 1), ("drawn_kwh", -1):
                    per_s = None if p_kw is None else max(way * p_kw, 0.0) / 3600
                    row.add_rate(("devices", name, column), per_s, seconds)
            if status and "soc" in status.values:
                soc = status.values["soc"] if status.valid else None
                row.add_rate(("devices", name, "soc"), soc, seconds)
            if p_kw is None or details is None:
                continue
            if details.role is Role.SOURCE:
                row.sums["site", "curtailed_kwh"] += details.held_back_kw * seconds / 3600
            elif details.role is Role.GENERATOR and name in tick.site.devices:
                runs = p_kw > _RUNNING_SHARE * tick.site.devices[name].size_kw
                row.sums["devices", name, "running_s"] += seconds * runs
                row.sums["devices", name, "starts"] += self._starts(name, runs, seconds)

    def _starts(self, name: str, runs: bool, seconds: float) -> bool:
        """One that is running when it is first seen may have done so for long."""
        stopped_s = self._stopped_s.get(name, 0.0 if runs else _LEAST_STOP_S)
        self._stopped_s[name] = 0.0 if runs else stopped_s + seconds
        return runs and stopped_s >= _LEAST_STOP_S


def device_figures(parts: Totals) -> list[dict[str, Any]]:
    """Each device's amounts over all the parts, with None for one that was never recorded."""
    totals = parts.totals()
    names = (key[1] for key in totals if key[0] == "devices" and key[2] == "delivered_kwh")
    return [
        {
            "name": name,
            "measured_s": float(parts.known_s(("devices", name, "delivered_kwh")).sum()),
            **{one: _known(totals.get(("devices", name, one), math.nan)) for one in _AMOUNTS},
        }
        for name in names
    ]


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value
