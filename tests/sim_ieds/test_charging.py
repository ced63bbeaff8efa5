"""Lifelike cars in the plant, the phases' currents, and what a study makes of them."""

import asyncio
from datetime import datetime
from itertools import islice, pairwise

import pytest
from pytest import approx

from device_adapters import FieldError, Setpoint
from device_adapters.charging import kw_of
from device_adapters.electrical import CURRENTS
from gateway.site import load_site
from sim_ieds.charging.car import CarVisit
from sim_ieds.charging.sharing import share_equally
from sim_ieds.charging.visits import draw_visits
from sim_ieds.field import Emulators, Faults
from sim_ieds.in_memory import open_emulated
from sim_ieds.plant import Plant
from sim_ieds.study import add_comparison, simulate, uncontrolled

START = datetime.fromisoformat("2025-06-10T12:00+02:00").timestamp()
HOUR = 3600
SITE = """
horizon = { step = "1h", length = "4h" }
grid = { buy_price = 0.2, import_limit_kw = 20, fuse_a = 32 }
[devices.house]
kind = "load"
demand_kw = 2.07
[devices.bay]
count = 3
rotate_phases = true
kind = "ev"
max_charge_kw = 22.08
field = { protocol = "ocpp", url = "ws://127.0.0.1:8887/bay{n}" }
"""
NOBODY = {"bay1": [], "bay2": [], "bay3": []}


@pytest.fixture
def site_with(write_site):
    return lambda *overrides: load_site(write_site(SITE), overrides=overrides)


def car(kwh=50.0, phases=3, most_a=32.0, comes_s=-1.0, goes_s=4 * HOUR):
    return [CarVisit(START + comes_s, START + goes_s, kwh, phases, most_a)]


def offer(plant, name, amps):
    plant.machines[name].command(Setpoint(-kw_of(amps, 3)))


def amps_of(plant, name):
    return [plant.machines[name].measure()[key] for key in CURRENTS]


def test_a_car_wakes_ramps_and_rests_a_little_under_its_offer(site_with):
    plant, seen = Plant(site_with(), START, NOBODY | {"bay1": car()}), []
    offer(plant, "bay1", 10)
    for second in range(8):
        assert not plant.is_steady(START + second, 60) or seen[-1] == approx(9.8)
        plant.advance(START + second, 1)
        seen.append(amps_of(plant, "bay1")[0])
    assert seen == approx([0, 0, 0, 3, 6, 9, 9.8, 9.8], abs=0.01)
    assert plant.is_steady(START + 8, 60)
    offer(plant, "bay1", 5.9)
    plant.advance(START + 8, 60)
    assert plant.machines["bay1"].p_kw == 0


def test_a_car_tapers_and_stops_with_exactly_what_it_wanted(site_with):
    plant, kw = Plant(site_with(), START, NOBODY | {"bay1": car(5, most_a=16)}), []
    offer(plant, "bay1", 32)
    for minute in range(60):
        plant.advance(START + 60 * minute, 60)
        kw.append(-plant.machines["bay1"].p_kw)
    assert kw[0] == approx(11.04) and kw[-1] == 0 and approx(0.3 * 11.04) in kw
    assert sum(kw) / 60 == approx(5) == plant.machines["bay1"].measure()["session_kwh"]


def test_a_one_phase_car_loads_the_phase_of_its_first_terminal(site_with):
    plant = Plant(site_with(), START, NOBODY | {"bay2": car(phases=1)})
    offer(plant, "bay2", 20)
    plant.advance(START, 60)
    assert amps_of(plant, "bay2") == approx([19.8, 0, 0])
    assert [plant.meters["field"].measure()[key] for key in CURRENTS] == approx([3, 22.8, 3])
    assert plant.flow.grid_p_kw == approx(2.07 + 19.8 * 0.23)


def test_the_site_files_own_car_follows_amps_too(site_with):
    keys = 'arrival="11:00"', 'departure="18:00"', "capacity_kwh=60", "soc_initial=0.2"
    plant = Plant(site_with(*(f"devices.bay.{key}" for key in keys)), START)
    offer(plant, "bay1", 10.07)
    offer(plant, "bay2", 5)
    plant.advance(START, HOUR)
    assert [amps_of(plant, name)[2] for name in NOBODY] == approx([10, 0, 6])
    assert plant.machines["bay1"].state["soc"] == approx(0.2 + 6.9 / 60)


@pytest.mark.parametrize("keys", [(), ('devices.bay.departure="07:00"',)])
def test_drawn_visits_are_seeded_in_order_and_can_be_served(site_with, keys):
    site = site_with(*keys)

    def drawn(name, start=START):
        return list(islice(draw_visits(site.owned[name], site.zone, start), 200))

    visits = drawn("bay1")
    assert visits == drawn("bay1") != drawn("bay2")
    assert visits[20:30] == drawn("bay1", visits[19].departure)[:10]
    assert all(first.departure <= second.arrival for first, second in pairwise(visits))
    for one in visits:
        assert 0 < one.kwh < kw_of(one.most_a, one.phases) * (one.departure - one.arrival) / HOUR
    hours = [datetime.fromtimestamp(one.departure, site.zone).hour for one in visits]
    assert 160 < hours.count(7) < 195 if keys else {one.phases for one in visits} == {1, 3}


def test_a_visit_to_what_is_no_charge_point_is_refused(site_with):
    with pytest.raises(ValueError, match='kind "ev"'):
        Plant(site_with(), START, {"house": car()})


def test_a_limit_in_memory_ends_with_its_car_and_with_its_time(site_with):
    site, now = site_with(), [START]
    visits = car(goes_s=60) + car(comes_s=60)
    plant, emulators = Plant(site, START, {"bay1": visits}), Emulators(lambda: now[0])
    bay = site.owned["bay1"]
    device = open_emulated(emulators, plant.wiring["bay1"], bay.field, bay.limits, lambda: now[0])

    async def after(seconds, amps=None):
        if amps:
            await device.write(Setpoint(-kw_of(amps, 3)), now[0])
        emulators.poll_timers()
        plant.advance(now[0], seconds)
        emulators.settle(0.0)
        now[0] += seconds
        values = (await device.read()).values
        assert "soc" not in values
        return values["session"], round(values["current_l1_a"], 1)

    async def scenario():
        assert [await after(45), await after(15, 16)] == [(1, 5.8), (2, 15.8)]
        assert [await after(15), await after(60, 16)] == [(2, 5.8), (2, 15.8)]
        assert await after(15) == (2, 5.8)
        emulators.set_faults("bay1", Faults(offline=True))
        with pytest.raises(FieldError, match="not connected"):
            await after(1)

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("limit_kw", "third", "expected_a"),
    [
        (20, car(0), [13, 13, 0]),
        (20, car(most_a=6), [10, 10, 6]),
        (99, car(phases=1), [9.6, 9.6, 9.6]),
        (11, car(), [6.4, 6.4, 0]),
    ],
)
def test_equal_sharing_fills_the_limits_and_passes_on(site_with, limit_kw, third, expected_a):
    site = site_with(f"grid.import_limit_kw={limit_kw}")
    plant = Plant(site, START, {"bay1": car(), "bay2": car(), "bay3": third})
    share_equally(site.grid, plant, START, 60)
    plant.advance(START, 60)
    assert [amps_of(plant, name)[0] for name in NOBODY] == approx(expected_a, abs=0.11)
    assert plant.flow.grid_p_kw <= limit_kw and max(plant.currents_a) <= 32


def test_a_study_counts_what_cars_lacked_and_shows_no_charge(site_with):
    site = site_with("devices.bay.field.fallback_a=0", "balancing.tick=60s")
    visits = NOBODY | {"bay1": car(30, 1, 16, 600, 600 + HOUR), "bay2": car(25, comes_s=1800)}
    free = uncontrolled(site, START, 3 * HOUR, visits=visits)
    assert free["metrics"]["ev_shortfall_kwh"] == approx(30 - 3.68)
    assert free["metrics"]["most_phase_a"] == approx(3 + 16 + 31.8)
    result = simulate(site, START, 3 * HOUR, visits=visits)
    add_comparison(result, site, START, [], visits)
    first, second = (result["devices"][name] for name in ("bay1", "bay2"))
    assert "soc" not in first
    assert result["metrics"]["ev_shortfall_kwh"] == approx(30 + sum(first["p_kw"]))
    assert second["owed_kwh"] == approx(25 + sum(second["p_kw"]), abs=1e-5)
    assert second["owed_kwh"] < 20
    assert result["comparison"]["peak_shaving"]["limit_excess_kw"] == 0
