"""Charge points with lifelike cars under the real tick. They tell their power only now and then."""

import random

from device_adapters.charging import SAMPLE_AGE
from device_adapters.electrical import CURRENTS
from sim_ieds.charging.car import CarVisit
from tests.gateway.live import LiveSite
from tests.gateway.tables import device, grid

_ASKED_AFTER_S = 3, 6, 10
"""When a station is asked for a sample, after a change of its limit."""


def point(name, kw=11.04, phases=(1, 2, 3), **keys):
    field = f'protocol = "ocpp", url = "ws://127.0.0.1:1/{name}", phases = {[*phases]}'
    return device(name, "ev", driven=False, max_charge_kw=kw, **keys) + f"field = {{ {field} }}\n"


def connection(load_kw=6, **keys):
    return grid(**keys) + device("base", "load", driven=False, demand_kw=load_kw)


class _Station:
    """Stands between a charge point's physics and its port. Limits apply a second late."""

    def __init__(self, site, wiring, every_s, answers, offset_s):
        self._site, self._wiring, self._every_s, self._answers = site, wiring, every_s, answers
        self._sample, self._sampled_at = {}, site.now - offset_s
        self._setpoint, self._changed_at = None, site.now - 60

    def command(self, setpoint):
        if setpoint != self._setpoint:
            self._setpoint, self._changed_at = setpoint, self._site.now
        self._wiring.command(setpoint)

    def measure(self):
        values, now = self._wiring.measure(), self._site.now
        is_asked = self._answers and round(now - self._changed_at) in _ASKED_AFTER_S
        if is_asked or not values["p_kw"] or not self._sample or now >= self._due_at:
            self._sample, self._sampled_at = {k: values[k] for k in ("p_kw", *CURRENTS)}, now
        return {**values, **self._sample, SAMPLE_AGE: now - self._sampled_at}

    @property
    def _due_at(self):
        return self._sampled_at + self._every_s


class Yard(LiveSite):
    """`every_s` is the time between a station's samples, and `answers` whether it can be asked."""

    def __init__(self, site, load_kw=6.0, every_s=10, answers=True, seed=0, **options):
        names = [name for name, one in site.owned.items() if one.limits_current]
        lags = {name: ["late:1"] for name in names} | options.pop("lags", {})
        super().__init__(site, load_kw, seed=seed, lags=lags, **options)
        dice = random.Random(seed)
        for name in names:
            self.plant.machines[name].take_over(None)
            port = self.ports[name]
            port._wiring = _Station(self, port._wiring, every_s, answers, dice.uniform(0, every_s))
        self.names = names

    def plug_in(self, name, kwh=60.0, hours=12.0, **car):
        self.plant.machines[name].take_over(CarVisit(self.now, self.now + 3600 * hours, kwh, **car))
        return self.plant.machines[name].car

    def unplug(self, name):
        self.plant.machines[name].take_over(None)

    def taken(self, *names):
        return [-self.plant.machines[name].p_kw for name in names or self.names]

    def load_one_phase(self, phase):
        self.plant.machines["base"].phases = (phase,)

    @property
    def currents_a(self):
        return list(self.plant.currents_a)
