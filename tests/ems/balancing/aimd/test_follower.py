"""A follower's power stays within its device's range, whatever it hears."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.balancing.aimd.follower import Follower
from ems.balancing.aimd.signals import Signal
from ems.balancing.settings import Balancing
from ems.devices import KINDS
from ems.devices.inputs import Moment
from tests.ems.balancing.aimd.loop import NOON, ZONE, Loop, Unit, battery
from tests.ems.sites import Site, random_device


def test_a_generator_keeps_to_its_ramp_under_a_large_correction():
    diesel = Unit("generator", base=10.0, max_kw=100, ramp_kw_per_h=1800)
    loop = Loop([diesel, Unit("load", kw=90.0)])
    diesel.state, p_kw = {"p_kw": 10.0}, []
    for _ in range(100):
        loop.tick()
        p_kw.append(diesel.p)
    assert np.diff(p_kw).max() == pytest.approx(0.5)
    assert p_kw[-1] > 50


def test_a_battery_that_reads_empty_stops_at_once():
    store = battery(soc_min=0.2)
    loop = Loop([store, Unit("load", kw=60.0)])
    loop.run(90)
    assert store.p == pytest.approx(60, abs=1)
    store.state = {**store.state, "soc": 0.2}
    loop.tick()
    assert store.p == 0


def test_a_correction_counts_from_what_the_device_can_do_and_not_from_a_plan_beyond_it():
    def p_kw_planned_at(base_kw):
        diesel = KINDS["generator"](kind="generator", max_kw=100)
        follower, p_kw = Follower(diesel, 100.0, Balancing()), []
        for second, signal in enumerate([Signal.REST, *[Signal.LOWER] * 6]):
            follower.hear(signal, NOON + second)
            p_kw.append(follower.power(base_kw, {}, Moment(NOON + second, 1.0, ZONE, {})))
        return p_kw

    assert p_kw_planned_at(300.0) == p_kw_planned_at(100.0)
    assert p_kw_planned_at(100.0)[-1] < 99


@pytest.mark.parametrize("kind", KINDS)
@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 2**32))
def test_no_signal_plan_or_reading_takes_it_out_of_range(kind, seed):
    rng = np.random.default_rng(seed)
    site = Site({"it": random_device(rng, kind, 10.0, 24)})
    device, _, size_kw = site.placed["it"]
    follower, state = Follower(device, size_kw, Balancing()), dict(device.initial_state())
    signals = [Signal.REST, *np.repeat(rng.choice([Signal.RAISE, Signal.LOWER], 4), 20)]
    for second, signal in enumerate(signals):
        if second % 15 == 0:
            series = {key: rng.choice(means) for key, means in site.outlook("it").series.items()}
            state |= {"soc": rng.choice([0.0, 0.5, 1.0])} if "soc" in state else {}
            planned_kw = rng.uniform(-size_kw, size_kw)
        moment = Moment(NOON + second, 1.0, ZONE, series)
        follower.hear(signal, moment.start)
        low, high = device.power_range(state, moment)
        p_kw = follower.power(planned_kw, state, moment)
        assert low <= p_kw <= high
        state = dict(device.advance(state, p_kw, moment))
