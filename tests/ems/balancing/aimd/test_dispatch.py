"""With no plan: fleets against exact central dispatch, and plug and play."""

import numpy as np
import pytest

from tests.ems.balancing.aimd.fleets import (
    drive,
    hourly_cost,
    least_cost,
    limits,
    random_fleet,
    six_plants,
)
from tests.ems.balancing.aimd.loop import Loop, Unit, battery


def dispatching(plants, demand_kw, **options):
    load = Unit("load", sum(plant.size for plant in plants))
    loop = Loop([*plants, load], tick="5s", **options)
    load.kw = demand_kw
    return loop, load


def ticks_to_recover(loop, load):
    """After which the imbalance stays within 2% of the demand."""
    outside = np.flatnonzero(np.abs(loop.run(130)) > 0.02 * load.kw)
    return outside[-1] + 1 if outside.size else 0


@pytest.mark.parametrize("delay", [0, 1])
def test_six_plants_cost_what_central_dispatch_does(delay):
    plants = six_plants()
    loop, load = dispatching(plants, 2000, delay=delay)
    excess, imbalance = drive(loop, plants, load, np.random.default_rng(0), rows=30)
    assert abs(excess) < 0.01
    assert imbalance < 0.01


@pytest.mark.parametrize("seed", range(20))
def test_any_fleet_is_dispatched_at_least_cost_and_survives_its_largest_unit(seed):
    rng = np.random.default_rng(seed)
    plants = random_fleet(rng)
    loop, load = dispatching(plants, limits(plants).sum(axis=1).mean())
    excess, imbalance = drive(loop, plants, load, rng, rows=5, ticks_a_row=120)
    assert abs(excess) < 0.01
    assert imbalance < 0.01

    largest = max(plants, key=lambda plant: plant.size)
    low, high = limits(plants)
    spare = high.sum() - high[plants.index(largest)] - low.sum()
    load.kw = low.sum() + 0.8 * max(spare, 0)
    loop.run(100)
    largest.online = False
    assert ticks_to_recover(loop, load) <= 60 or spare < 0
    largest.online = True
    assert ticks_to_recover(loop, load) <= 60


def test_equal_sharing_gives_each_the_same_power_within_its_limits():
    plants = six_plants()
    loop, _ = dispatching(plants, 2000, variant="equal")
    loop.run(100)
    assert [p.p for p in plants] == pytest.approx([400, 400, 400, 200, 200, 400], abs=2)


def test_marginal_costs_meet():
    plants = [
        Unit("generator", max_kw=500, cost_per_kwh=0.1, cost_per_kw2h=1e-4),
        Unit("generator", max_kw=500, cost_per_kwh=0.12, cost_per_kw2h=2e-4),
    ]
    dispatching(plants, 400)[0].run(100)
    assert [p.p for p in plants] == pytest.approx([300, 100], abs=1)


def test_a_cheap_generator_goes_before_dear_sun_and_free_wind_before_both():
    plants = [
        Unit("wind", 100),
        Unit("generator", max_kw=100, cost_per_kwh=0.01),
        Unit("pv", 100, cost_per_kwh=0.03),
    ]
    dispatching(plants, 220)[0].run(100)
    assert [p.p for p in plants] == pytest.approx([100, 100, 20], abs=0.5)


def test_storage_takes_free_surplus_and_gives_before_fuel():
    units = [Unit("pv", 200), battery(base=None), Unit("generator", max_kw=200, cost_per_kwh=0.2)]
    loop, load = dispatching(units, 150)
    for demand, expected in (150, [200, -50, 0]), (20, [120, -100, 0]), (350, [200, 100, 50]):
        load.kw = demand
        loop.run(120)
        assert [unit.p for unit in units] == pytest.approx(expected, abs=0.5)


def test_a_ramping_plant_returns_after_a_deficit_that_nothing_could_meet():
    plants = six_plants()
    plants[5] = chp = Unit("generator", max_kw=1000, cost_per_kwh=0.076, ramp_kw_per_h=12000)
    loop, load = dispatching(plants, 2950)
    loop.run(150)
    chp.online = False
    assert loop.run(100)[-1] == pytest.approx(300)
    chp.online = True
    assert ticks_to_recover(loop, load) <= 60


@pytest.mark.parametrize("mishap", ["restarts", "is cut off", "misses one signal"])
def test_a_controller_out_of_step_finds_its_place_in_the_merit_order_again(mishap):
    plants = six_plants()
    loop, load = dispatching(plants, 1200)
    loop.run(100)
    cheapest, load.kw = plants[2], 2000
    loop.run(6)
    if mishap == "restarts":
        loop.restart(cheapest)
    else:
        cheapest.hears = False
        loop.run(40 if mishap == "is cut off" else 1)
        cheapest.hears = True
    assert np.abs(loop.run(150)[-30:]).max() < 0.005 * load.kw
    assert hourly_cost(plants, [p.p for p in plants]) < 1.005 * least_cost(plants, load.kw)


def test_a_new_plant_joins_and_displaces_a_dearer_one():
    plants = six_plants()
    loop, _ = dispatching(plants, 3000)
    loop.run(100)
    hydro = Unit("generator", max_kw=300, cost_per_kwh=0.005)
    loop.restart(hydro)
    loop.units.append(hydro)
    assert abs(loop.run(100)[-1]) < 5
    assert [hydro.p, plants[5].p] == pytest.approx([300, 50], abs=5)


def test_the_hardware_sees_no_sawtooth():
    plants = six_plants()
    loop, _ = dispatching(plants, 3000)
    powers = np.array([[loop.tick(), *(p.p / p.size for p in plants)] for _ in range(200)])[:, 1:]
    assert np.abs(np.diff(powers, axis=0)).max() <= 0.15 + 1e-9
    assert np.ptp(powers[100:], axis=0).max() < 0.005
