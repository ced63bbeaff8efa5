"""Cars that are not what the site file says, in closed loop."""

from datetime import datetime

import pytest

from gateway.site import load_site
from sim_ieds.study import simulate

SITE = """
[horizon]
step = "1h"
[grid]
buy_price = { periods = [{ value = 0.1, from = "01:00", to = "05:00" }, { value = 0.3 }] }
[devices.car]
kind = "ev"
capacity_kwh = 50
max_charge_kw = 10
soc_initial = 0.3
soc_desired = 0.9
arrival = "19:00"
departure = "07:00"
"""


@pytest.fixture
def study(write_site):
    def run(start, hours, *sets, **truth):
        path, real = write_site(SITE), [f"devices.car.{k}={v}" for k, v in truth.items()]
        site = load_site(path, overrides=sets)
        began = datetime.fromisoformat(f"2026-02-10T{start}").replace(tzinfo=site.zone).timestamp()
        return simulate(site, began, 3600 * hours, truth=load_site(path, overrides=[*sets, *real]))

    return run


def test_a_visit_like_no_other_is_served_at_once(study):
    result = study("09:00", 5, arrival="10:00", departure="13:30")
    assert result["metrics"]["ev_shortfall_kwh"] < 0.1


def test_but_not_by_raising_a_peak_that_it_can_do_without(study):
    charge = "grid.demand_charges=[{per_kw=10,floor_kw=6}]"
    result = study("09:00", 7, charge, arrival="10:00", departure="15:30")
    assert max(result["grid"]["import_kw"]) == pytest.approx(6, abs=0.1)
    assert result["metrics"]["ev_shortfall_kwh"] < 0.1


def test_a_car_that_leaves_early_has_used_the_start_of_the_cheap_hours(study):
    result = study("23:00", 6, departure="04:10")
    assert result["metrics"]["ev_shortfall_kwh"] < 0.1
    assert result["costs"]["energy"] == pytest.approx(3, abs=0.02)


def test_a_slow_car_is_short_only_once_and_raises_only_that_alarm(study):
    result = study("23:00", 33, max_charge_kw=4)
    assert result["metrics"]["ev_shortfall_kwh"] == pytest.approx(30 - 6 * 4, abs=0.2)
    assert {alarm["code"] for alarm in result["alarms"]} == {"car-short"}
