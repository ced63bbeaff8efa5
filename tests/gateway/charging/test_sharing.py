"""Cars under the import limit and the fuses, with readings that come only now and then."""

import random

import numpy as np
import pytest
from pytest import approx

from gateway.state.alarms import Cause
from tests.gateway.charging.yard import connection, point
from tests.gateway.tables import battery

ROTATIONS = (1, 2, 3), (2, 3, 1), (3, 1, 2)


def bays(count=3, **keys):
    return [point(f"bay{n}", phases=ROTATIONS[n % 3], **keys) for n in range(count)]


def offered_a(site, name):
    return np.array([-one.p_kw / 0.69 for one in site.setpoints[name] if one])


@pytest.mark.parametrize("options", [{}, {"every_s": 30, "answers": False}], ids=["asked", "rare"])
def test_three_cars_share_a_limit_and_pause_at_once_for_it(yard, options):
    site = yard(connection(import_limit_kw=30), *bays(), **options)
    for name in site.names:
        site.plug_in(name)
    assert max(site.run(15)) < 30.3
    assert site.taken() == approx([8, 8, 8], abs=0.3)
    for site.load_kw, charging in (15, 3), (24, 1):
        imports = site.run(20)
        assert 29 < min(imports[3:]) <= max(imports[3:]) < 30.5
        assert sum(kw > 0 for kw in site.taken()) == charging
    for name in site.names:
        amps = offered_a(site, name)
        assert np.all((amps == 0) | (amps > 5.999))
    assert not site.trials


def test_a_paused_car_starts_again_after_a_minute_of_room(yard):
    site = yard(connection(import_limit_kw=17), point("bay"))
    site.plug_in("bay")
    site.run(15)
    site.load_kw = 15
    site.run(10)
    assert site.taken() == [0]
    site.load_kw = 6
    assert 60 <= site.seconds_until(lambda: site.taken()[0] > 4, 90) <= 75


def test_what_one_car_leaves_goes_to_the_other_and_comes_back(yard):
    site = yard(connection(10, import_limit_kw=30), *bays(2, kw=22.08), load_kw=10)
    small = site.plug_in("bay0", phases=1, most_a=10)
    site.plug_in("bay1", most_a=32)
    site.run(30)
    assert site.taken("bay0")[0] > 1.3
    assert 29 < site.import_kw < 30.3
    small.left_kwh = 0
    site.run(20)
    assert site.taken() == approx([0, 20], abs=0.7)
    assert offered_a(site, "bay0")[-1] == approx(6)
    small.left_kwh = 20
    assert max(site.run(25)[15:]) < 30.3
    assert site.taken("bay0")[0] > 1.3


def test_the_car_with_less_time_to_spare_gets_the_room(yard):
    soon, late = ({"energy_kwh": 20, "departure": at} for at in ("15:00", "22:00"))
    tables = point("soon", **soon), point("late", **late)
    site = yard(connection(import_limit_kw=17, length="12h"), *tables)
    site.plug_in("soon")
    site.plug_in("late")
    site.run(20)
    assert site.taken() == approx([11, 0], abs=0.3)


@pytest.mark.parametrize("wired", ROTATIONS)
def test_a_one_phase_car_keeps_to_the_fuse_of_its_own_phase(yard, wired):
    site = yard(connection(3.22, fuse_a=25), point("bay", kw=22.08, phases=wired), load_kw=3.22)
    site.load_one_phase(1)
    site.plug_in("bay", phases=1, most_a=32)
    site.run(40)
    is_shared = wired[0] == 1
    assert site.currents_a[wired[0] - 1] == approx(24.8, abs=0.3)
    assert site.taken() == approx([0.23 * (10.8 if is_shared else 24.8)], abs=0.1)
    site.load_kw = 22 * 0.23
    site.run(12)
    assert max(site.currents_a) < 25.1
    assert (site.taken() == [0]) == is_shared


def test_a_phase_that_exports_leaves_more_room_and_not_less(yard):
    site = yard(connection(fuse_a=25), point("bay"))
    site.plant.machines["base"].power = lambda moment: 14.5  # 21 A on each phase
    site.run(5)
    site.plug_in("bay")
    site.run(30)
    assert site.taken() == approx([10.9], abs=0.1)


def test_a_battery_is_held_to_the_fuse_too(yard):
    site = yard(connection(4, fuse_a=25, buy_price=-0.1), battery(soc_initial=0.1), load_kw=4)
    site.load_one_phase(2)
    site.run(20)
    assert site.currents_a[1] == approx(25, abs=0.4)


def test_a_fuse_that_no_device_can_relieve_is_an_alarm(yard):
    site = yard(connection(7, fuse_a=25), point("bay"), load_kw=7)
    site.load_one_phase(3)
    site.run(30)
    assert "the fuse on L3" in site.alarms[None, Cause.SHARED_LIMIT]


def random_yard_overloads_s(yard, seed):
    """For each of some random changes: for how many seconds it leaves a limit broken."""
    dice = random.Random(seed)
    count, fuse_a = dice.randint(2, 6), dice.choice([25, 35, 50])
    limit_kw = dice.uniform(0.6, 1) * 0.69 * fuse_a
    tables = connection(2, import_limit_kw=limit_kw, fuse_a=fuse_a), *bays(count, kw=22.08)
    site = yard(*tables, load_kw=2, every_s=dice.choice([5, 10]), seed=seed)
    site.load_one_phase(dice.randint(1, 3))
    site.on_tick = lambda: over.append(
        site.import_kw > 1.02 * limit_kw or max(site.currents_a) > 1.02 * fuse_a
    )
    found = []
    for _ in range(8):
        name, over = dice.choice(site.names), []
        if dice.random() < 0.35:
            site.load_kw = dice.uniform(0, 0.2 * fuse_a)
        elif site.plant.machines[name].car and dice.random() < 0.5:
            site.unplug(name)
        else:
            site.plug_in(name, phases=dice.choice([1, 3]), most_a=dice.choice([10, 16, 32]))
        site.run(30)
        found.append(sum(over))
    return found


@pytest.mark.parametrize("seed", range(3))
def test_no_random_change_breaks_a_limit_for_long(yard, seed):
    assert max(random_yard_overloads_s(yard, seed)) <= 12


def test_a_one_phase_car_starts_where_three_phases_would_not_fit(yard):
    site = yard(connection(import_limit_kw=9), point("bay"))
    site.plug_in("bay", phases=1)
    site.run(90)
    assert site.taken() == approx([3], abs=0.15)


def test_a_slow_cars_rate_is_planned_for_at_its_next_visit_even_after_a_restart(yard):
    site = yard(connection(length="6h"), point("bay", energy_kwh=30, departure="16:00"))
    site.plug_in("bay", most_a=10)
    site.run(30)
    site.unplug("bay")
    site.run(2)
    site.restart("bay")
    site.run(2)
    site.plug_in("bay", most_a=10)
    site.run(3)
    assert "2 kWh short at 16:00, and can take 6.9 kW" in site.alarms["bay", Cause.CAR_SHORT]


@pytest.mark.parametrize("gap_s", [0, 2])
@pytest.mark.parametrize("first", [0, 1])
def test_cars_that_will_both_be_short_share_whichever_came_first(yard, first, gap_s):
    keys = {"kw": 22.08, "min_charge_kw": 4.14, "shortfall_cost_per_kwh": 1, "energy_kwh": 70}
    tables = bays(2, arrival="11:00", departure="12:45", **keys)
    site = yard(connection(10, import_limit_kw=30, length="1h"), *tables, load_kw=10)
    cars = {"phases": 1, "most_a": 10}, {"most_a": 32}
    for n in first, 1 - first:
        site.plug_in(f"bay{n}", **cars[n])
        site.run(gap_s)
    site.run(35)
    assert site.taken() == approx([2, 17.7], abs=0.5)


def test_a_reversed_meter_is_found_with_only_cars_to_move(yard):
    site = yard(connection(import_limit_kw=30), *bays(), lags={"grid": ["reversed"]})
    for name in site.names:
        site.plug_in(name)
    site.seconds_until(lambda: ("Grid", Cause.METER_REVERSED) in site.alarms, 150)
    assert site.run(10)[-1] == approx(6, abs=0.1)
