"""Made-up ticks, and a generated year of history that is recorded from them."""

import math
import tempfile
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np

from device_adapters import Role
from gateway.coordinator.grid_limits import limits_at
from gateway.history.account import account
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span
from gateway.site import load_site
from gateway.site.site import PublicDevice
from gateway.state.details import BatteryRatings, Details
from gateway.state.operator_settings import Settings
from gateway.state.situation import Situation
from gateway.state.status import Status
from gateway.state.store import Store

SITE_FILE = """
name = "Harbour"
timezone = "Europe/Berlin"
currency = "EUR"
[coordinator]
state_dir = "state"
[grid]
buy_price = 0.3
sell_price = 0.1
field = { protocol = "sunspec", url = "tcp://127.0.0.1:1" }
[devices.pv]
kind = "pv"
available_kw = 10
forecast = "series"
"""
BATTERY = BatteryRatings(10.0, 5.0, 5.0, 0.0, 1.0, 1.0, 1.0)
DETAILS = {
    "pv": Details(Role.SOURCE),
    "bess": Details(Role.STORAGE, battery=BATTERY),
    "car": Details(Role.STORAGE, can_shift=True),
    "pump": Details(Role.LOAD, can_shift=True),
    "diesel": Details(Role.GENERATOR),
}
TIME_OF_USE = """grid.buy_price={periods=[{value=0.18, from="00:00", to="06:00"},
    {value=0.42, from="17:00", to="21:00"}, {value=0.3}]}""".replace("\n", "")


@cache
def site_with(*overrides):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "site.toml").write_text(SITE_FILE)
        site = load_site(Path(folder, "site.toml"), overrides=overrides).public()
    sizes = {name: PublicDevice(None, site.ied, 10.0) for name in (*DETAILS, "office")}
    return replace(site, devices=sizes)


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=site_with().zone).timestamp()


def device(name, now, p_kw, soc=None, held_back_kw=0.0):
    values = {"p_kw": p_kw} | ({} if soc is None else {"soc": soc})
    details = replace(DETAILS.get(name, Details(Role.LOAD)), held_back_kw=held_back_kw)
    return Status(values, now, True, details=details)


def situation(now, grid, devices, site=None, settings=Settings(), islanded=False, **more):  # noqa: B008
    """`grid` is a status, or the import."""
    site = site or site_with()
    if not isinstance(grid, Status):
        grid = Status() if grid is None else Status({"p_kw": grid}, now, True)
    p_kw = {n: one.values["p_kw"] for n, one in devices.items() if one and one.valid}
    limits = limits_at(site, settings, now, islanded)
    import_kw = grid.values["p_kw"] if grid.valid else None
    return Situation(now, site, settings, limits, grid, devices, import_kw, p_kw, **more)


NOON = at("2021-06-21T12:00")


class Run:
    """A recorder that gets a tick each minute."""

    def __init__(self, *overrides, store=None, now=NOON):
        self.site, self.now = site_with(*overrides), now
        self.history = HistoryRecorder(self.site, store or Store(None), now)
        self.history.record(situation(now, None, {}, self.site))

    def hold(self, minutes, import_kw, devices=None, tick_s=60, **more):
        """A device is its status, or the arguments of `device`."""
        for _ in range(minutes):
            self.now += tick_s
            statuses = {
                name: device(name, self.now, *one) if isinstance(one, tuple) else one
                for name, one in (devices or {}).items()
            }
            self.history.record(situation(self.now, import_kw, statuses, self.site, **more))
        return self

    def figures(self, start=NOON, end=None):
        return account(self.history, Span(self.site, start, end or NOON + 86400)).figures

    def column(self, *key):
        return account(self.history, Span(self.site, NOON, NOON + 86400)).parts.columns()[key]

    def costs(self):
        compared = self.figures()["comparison"]
        return [compared[name]["cost"] for name in ("dergate", "self_consumption", "uncontrolled")]


def _one_day(site, month, loads):
    """The battery fills at night in winter, and follows the meter otherwise."""
    start, sun_kw = at(f"2021-{month:02}-10"), 4.5 - 3.5 * math.cos((month - 0.5) / 6 * math.pi)
    history, soc = HistoryRecorder(site, Store(None), start), 0.0
    for now in np.arange(start, start + 86401, 112.5).tolist():
        hour = (now - start) / 3600
        powers = {"pv": max(sun_kw * math.sin((hour - 6) / 13 * math.pi), 0.0)}
        powers["office"] = -0.6 - 1.4 * (17 < hour < 22) - 0.2 * math.sin(hour)
        powers |= {f"house {n}": -0.03 - 0.02 * math.sin(hour + n) for n in range(loads)}
        wanted_kw = -2.0 * (sun_kw < 4) if hour < 5 else -sum(powers.values())
        p_kw = float(np.clip(wanted_kw, max(-5, (soc - 1) * 320), min(5, soc * 320)))
        soc -= p_kw / 320
        devices = {name: device(name, now, kw) for name, kw in powers.items()}
        devices["bess"] = device("bess", now, p_kw, soc)
        history.record(situation(now, -sum(powers.values()) - p_kw, devices, site))
    return history.steps(start, start + 86400)


def write_history(store, site, first_day, days, loads=0):
    """Each month repeats one generated day, with 3 devices and `loads` more."""
    by_month = cache(lambda month: _one_day(site, month, loads))
    for number in range(days):
        day = datetime.fromisoformat(first_day) + timedelta(days=number)
        start, end = (at(f"{one:%F}") for one in (day, day + timedelta(days=1)))
        steps = by_month(day.month)
        for place, when in enumerate(np.arange(start, end, steps[0].length_s).tolist()):
            store.put_step(steps[place % len(steps)]._replace(start=when))
        if number % 16 == 0:
            store.flush()
    store.flush()
