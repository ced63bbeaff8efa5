"""A closed loop on one lossless bus: a balancer, its followers and the devices' own models."""

import math
import random
from collections import deque
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ems.balancing.aimd.balancer import Balancer
from ems.balancing.aimd.follower import Follower
from ems.balancing.settings import Balancing
from ems.devices import KINDS
from ems.devices.inputs import Moment

ZONE = ZoneInfo("UTC")
NOON = datetime(2025, 6, 17, 12, tzinfo=ZONE).timestamp()


class Unit:
    """A device. `kw` is its series, if it has one, and `base` its schedule."""

    def __init__(self, kind, kw=0.0, base=None, **keys):
        self.device = KINDS[kind](kind=kind, **keys)
        self.keys = list(self.device.series_keys(kind))
        self.size = max(map(abs, self.device.rated_range_kw(dict.fromkeys(self.keys, kw))))
        self.kw, self.base, self.p = kw, base, 0.0
        self.online = self.hears = True
        self.state = self.device.initial_state()

    def moment(self, now, seconds):
        return Moment(now, seconds, ZONE, dict.fromkeys(self.keys, self.kw))


def battery(kw=100.0, base=0.0, soc=0.5, **keys):
    limits = {"max_charge_kw": kw, "max_discharge_kw": kw, "capacity_kwh": 50 * kw}
    return Unit("battery", base=base, soc_initial=soc, **limits | keys)


class Loop:
    """`delay` is in ticks, `lag_s` is the devices' time constant and `noise_kw` the meter's."""

    def __init__(self, units, *, delay=0, lag_s=0.0, noise_kw=0.0, **settings):
        self.units, self.settings = units, Balancing(**settings)
        self.lag_s, self.noise_kw = lag_s, noise_kw
        self.balancer = Balancer(self.settings, sum(unit.size for unit in units))
        for unit in units:
            self.restart(unit)
        self.now, self.random = NOON, random.Random(0)
        self.meter_works = True
        self.exchange, self.signals = None, []
        self.in_transit = deque([None] * delay)

    def restart(self, unit):
        unit.follower = Follower(unit.device, unit.size, self.settings)

    def tick(self, seconds=None):
        seconds = seconds or self.settings.tick
        reading = None
        if self.meter_works and self.exchange is not None:
            reading = self.exchange + self.random.gauss(0, self.noise_kw)
        self.signals.append(self.balancer.update(seconds, reading))
        self.in_transit.append(self.signals[-1])
        signal = self.in_transit.popleft()
        kept = math.exp(-seconds / self.lag_s) if self.lag_s else 0.0
        for unit in self.units:
            if signal is not None and unit.hears:
                unit.follower.hear(signal, self.now)
            if not unit.online:
                unit.p, unit.state = 0.0, {**unit.state, "p_kw": 0.0}
                continue
            moment = unit.moment(self.now, seconds)
            low, high = unit.device.power_range(unit.state, moment)
            power = unit.follower.power(unit.base, unit.state, moment)
            assert low <= power <= high
            unit.p = min(max(power + kept * (unit.p - power), low), high)
            # As in a controller, a ramp counts from the last setpoint.
            unit.state = {**unit.device.advance(unit.state, unit.p, moment), "p_kw": power}
        self.exchange = -sum(unit.p for unit in self.units)
        self.now += seconds
        return self.exchange

    def run(self, ticks):
        return np.array([self.tick() for _ in range(ticks)])
