"""Where the limits on the grid exchange meet: the site file's, DSCH, caps and FSCH schedules.

The lowest limit wins, and a setpoint is clipped to the limits. Each tick asks `limits_at`, and each
plan `limited`. Both go by `_asked`.
"""

import math
from dataclasses import replace

import numpy as np

from ems.balancing.snapshot import Limits
from ems.grid.outlook import GridOutlook
from ems.grid.setpoint import ExchangeSetpoint
from ems.horizon import Array
from gateway.site import Site
from gateway.state.caps import is_limit
from gateway.state.operator_settings import Profile, Settings
from gateway.state.schedules import Family, active_kw


def limits_at(site: Site, settings: Settings, when: float, islanded: bool) -> Limits:
    import_kw, export_kw, setpoint_kw = _asked(site, settings, when)
    rated_in, rated_out = site.grid.limits_kw
    return Limits(
        site.step_start(when) + site.step_s,
        rated_in if math.isnan(import_kw) else import_kw,
        rated_out if math.isnan(export_kw) else export_kw,
        islanded,
        None if islanded or math.isnan(setpoint_kw) else setpoint_kw,
    )


def limited(outlook: GridOutlook, site: Site, settings: Settings, edges: Array) -> GridOutlook:
    """A step takes the mean over the part of it for which an operator asks for something."""
    now, end = float(edges[0]), float(edges[-1])
    times = [now, *sorted(when for when in set(settings.changes()) if now < when < end)]
    asked = np.array([_asked(site, settings, when) for when in times])
    if np.isnan(asked).all():
        return outlook
    import_kw, export_kw, setpoint_kw = (Profile(times, row, end).means(edges) for row in asked.T)
    import_kw = np.fmin(import_kw, outlook.import_limit_kw)
    export_kw = np.fmin(export_kw, outlook.export_limit_kw)
    if math.isnan(asked[0, -1]):
        setpoint_kw[0] = math.nan  # It must not begin early. Its start brings a new plan.
    setpoint = ExchangeSetpoint.of(setpoint_kw.clip(-export_kw, import_kw), outlook.buy_price)
    return replace(outlook, import_limit_kw=import_kw, export_limit_kw=export_kw, setpoint=setpoint)


def _asked(site: Site, settings: Settings, when: float) -> tuple[float, float, float]:
    """The import limit, the export limit and the import that operators ask for, or NaN."""
    grid = site.grid
    rated_in, rated_out = grid.limits_kw
    caps_kw = (cap.kw_under(grid.export_limit_kw) for cap in settings.caps(site.operator))
    import_kw = _lowest(_written(settings.import_limit_kw, when))
    export_kw = _lowest(
        _written(settings.export_limit_kw, when),
        active_kw(settings.schedules, Family.LIMIT, when),
        *(kw for kw in caps_kw if kw < rated_out),
    )
    wanted_kw = -active_kw(settings.schedules, Family.SETPOINT, when)
    # A NaN that comes first in `min` or `max` stays, and a later one is passed over.
    return (
        min(import_kw, rated_in),
        min(export_kw, rated_out),
        min(max(wanted_kw, -min(rated_out, export_kw)), min(rated_in, import_kw)),
    )


def _written(profile: Profile | None, when: float) -> float:
    return profile.at(when) if profile else math.nan


def _lowest(*limits_kw: float) -> float:
    """The lowest of an operator's limits in kW, or NaN if none of them is one."""
    return min(filter(is_limit, limits_kw), default=math.nan)
