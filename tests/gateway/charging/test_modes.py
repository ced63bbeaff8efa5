"""Sessions, and the modes now, cheapest and sun."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from gateway.state.alarms import Cause
from gateway.state.operator_settings import Profile
from tests.gateway.charging.yard import connection, point
from tests.gateway.tables import NOON, battery, device

ROOF = device("roof", "pv", available_kw=12, forecast="persistence", curtailable=False)
READY = {"energy_kwh": 10, "departure": "16:00"}


def dear_until_two(site):
    prices = Profile([NOON, NOON + 7200], [0.4, 0.1], NOON + 86400)
    site.core.change(replace(site.core.settings, buy_price=prices))
    site.run(2)
    return site


@pytest.mark.parametrize(
    ("keys", "kw"),
    [({}, 10.9), (READY, 0), (READY | {"mode": "now"}, 10.9), ({"departure": "14:30"}, 10.9)],
    ids=["nothing known", "cheapest", "now", "a guess with little time"],
)
def test_a_car_is_planned_as_it_plugs_in(yard, keys, kw):
    site = dear_until_two(yard(connection(length="6h"), point("bay", **keys)))
    site.plug_in("bay")
    site.run(12)
    assert site.taken() == approx([kw], abs=0.1)


def test_at_one_price_it_charges_early_and_stops_at_the_energy_asked_for(yard):
    site = yard(connection(length="6h"), point("bay", energy_kwh=0.2, departure="16:00"))
    car = site.plug_in("bay")
    site.run(120)
    assert car.visit.kwh - car.left_kwh == approx(0.2, abs=0.06)
    assert site.taken() == [0]


def test_a_car_that_is_full_only_by_the_count_is_not_stopped(yard):
    keys = {"capacity_kwh": 1, "soc_initial": 0.8, "soc_desired": 0.9, "departure": "14:00"}
    site = yard(connection(), point("bay", **keys))
    car = site.plug_in("bay", kwh=3)
    site.run(100)
    site.run(20, plan=True)
    assert car.visit.kwh - car.left_kwh > 0.25
    assert site.taken()[0] > 4
    assert not site.alarms


def test_a_car_that_will_be_short_is_an_alarm_with_the_kwh_at_its_real_rate(yard):
    site = yard(connection(length="6h"), point("bay", energy_kwh=30, departure="16:00"))
    site.plug_in("bay", phases=1)
    site.run(20)
    assert not site.alarms
    site.run(2, plan=True)
    assert "15 kWh short at 16:00" in site.alarms["bay", Cause.CAR_SHORT]
    site.unplug("bay")
    site.run(2)
    assert not site.alarms


def test_a_car_pays_no_more_than_its_shortfall_costs_when_the_sun_fades(yard):
    keys = {"energy_kwh": 60, "departure": "13:00", "shortfall_cost_per_kwh": 0.15}
    site = yard(connection(1), ROOF, point("bay", **keys), load_kw=1)
    site.plug_in("bay")
    site.run(15)
    site.set_kw("roof", 7)
    assert site.run(10)[-1] == approx(0, abs=0.3)


@pytest.mark.parametrize("sell_price", [0.08, 0.3])
def test_a_car_on_sun_follows_it_and_rides_through_a_cloud(yard, sell_price):
    site = yard(connection(1, sell_price=sell_price), ROOF, point("bay", mode="sun"), load_kw=1)
    site.plug_in("bay")
    for sun_kw in 8, 11, 6:
        site.set_kw("roof", sun_kw)
        assert site.run(15)[-1] == approx(0, abs=0.3)
    site.set_kw("roof", 2)
    site.run(170)
    assert site.taken() == approx([4.0], abs=0.1)
    site.run(20)
    assert site.taken() == [0]
    for sun_kw in 9, 2, 9, 2:
        site.set_kw("roof", sun_kw)
        assert max(site.run(25)[1:]) < 0
    site.set_kw("roof", 9)
    assert 60 <= site.seconds_until(lambda: site.taken()[0] > 4, 90) <= 70


def test_a_car_on_sun_takes_its_minimum_from_the_grid_and_nothing_from_a_battery(yard):
    tables = point("floor", mode="sun", sun_min_kw=5), point("pure", mode="sun")
    site = yard(connection(1, sell_price=0.3), ROOF, *tables, battery(soc_final=0.1), load_kw=1)
    site.set_kw("roof", 0)
    site.plug_in("floor")
    site.plug_in("pure")
    site.run(200)
    assert site.kw("bess") > 5
    assert site.taken() == approx([4.9, 0], abs=0.1)


def test_a_car_on_sun_takes_what_would_be_curtailed(yard):
    roof = device("roof", "pv", available_kw=9)
    site = yard(connection(1, export_limit_kw=0), roof, point("bay", mode="sun"), load_kw=1)
    site.run(10)
    site.plug_in("bay")
    site.run(150)
    assert site.taken()[0] == approx(8, abs=0.6)


@pytest.mark.parametrize(("from_battery", "battery_kw"), [(True, 13.9), (False, 3)])
def test_the_house_battery_can_be_kept_out_of_the_car(yard, from_battery, battery_kw):
    bay = point("bay", mode="now", energy_kwh=10, from_battery=from_battery)
    site = yard(connection(3), battery(soc_initial=0.9, soc_final=0.7), bay, load_kw=3)
    site.plug_in("bay")
    site.run(25)
    assert site.taken() == approx([10.9], abs=0.1)
    assert site.kw("bess") == approx(battery_kw, abs=0.3)


def test_a_charger_that_ignores_its_limit_is_an_alarm_and_the_others_make_up_for_it(yard):
    site = yard(connection(import_limit_kw=22), point("deaf"), point("bay"))
    site.ports["deaf"].response = lambda kw: -11.04
    site.plug_in("deaf")
    site.plug_in("bay")
    assert np.max(site.run(90)[-20:]) < 22.3
    assert ("deaf", Cause.NOT_FOLLOWING) in site.alarms
