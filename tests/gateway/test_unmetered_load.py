"""What only the grid's meter sees is measured, forecast and stored like any other load."""

from contextlib import closing

import pytest
from pytest import approx

from gateway.site import load_site
from sim_ieds.testing import SimulatedSite
from tests.gateway.live import ExactSite
from tests.gateway.tables import NOON, battery, device, grid

TYPED = device("shop", "load", driven=False, demand_kw=20)
WORN = battery(throughput_cost_per_kwh=0.5)


@pytest.fixture
def site_of(write_site):
    return lambda *tables: load_site(write_site("\n".join(tables)))


def planned_import_kw(field):
    return field.core.in_force.plan.grid_p_kw


@pytest.mark.parametrize("load_kw", [35, -12])
def test_a_site_needs_no_load_entry(site_of, load_kw):
    field = ExactSite(site_of(grid(sell_price=0.3), WORN), load_kw).started()
    assert planned_import_kw(field) == approx([load_kw] * 8, abs=0.1)


def test_a_typed_load_gives_way_to_the_meter_and_is_not_counted_twice(site_of):
    field = ExactSite(site_of(grid(), TYPED, WORN), load_kw=30).started()
    assert field.import_kw == approx(50, abs=0.05)
    assert planned_import_kw(field) == approx([50] * 8, abs=0.1)


def test_a_typed_load_stands_until_the_meter_answers(site_of):
    field = ExactSite(site_of(grid(), TYPED, WORN), load_kw=30)
    field.ports["grid"].is_offline = True
    assert planned_import_kw(field.started()) == approx([20] * 8, abs=0.1)


def test_the_first_plan_charges_no_battery_into_a_peak(site_of):
    hungry = battery(soc_initial=0.2, soc_final=0.4)
    field = ExactSite(site_of(grid(import_limit_kw=30), TYPED, hungry), load_kw=20)
    assert field.run(10, plan=True).max() < 30.1
    assert field.controllers["bess"].schedule.p_kw[0] > 9


def test_a_device_that_is_out_of_sight_is_not_learnt_as_load(site_of):
    sun = device("pv", "pv", available_kw=30, forecast="series")
    field = ExactSite(site_of(grid(sell_price=0.3), sun, WORN), load_kw=10).started()
    field.cut.add("pv")
    field.run(20)
    field.run(1, plan=True)
    assert field.core.in_force.outlook.unmetered_kw == approx([-10] * 8, abs=0.1)


def test_the_last_reading_of_a_device_that_stops_answering_teaches_nothing(site_of):
    sun = device("pv", "pv", available_kw=30)
    field = ExactSite(site_of(grid(sell_price=0.3), sun, WORN), load_kw=10).started()
    field.ports["pv"].is_unread = True
    field.set_kw("pv", 0)
    field.run(8)
    field.ports["pv"].is_unread = False
    field.run(1, plan=True)
    assert field.core.in_force.outlook.unmetered_kw[0] == approx(-10, abs=0.1)


def test_a_device_that_is_back_after_long_is_not_learnt_from_while_it_settles(site_of):
    sun = device("pv", "pv", available_kw=5)
    field = ExactSite(site_of(grid(sell_price=0.3), sun, WORN), load_kw=10)
    field.run(1, plan=True)
    field.ports["pv"].is_unread = True
    field.run(8)
    field.wire("grid", "stale:3")
    field.set_kw("pv", 0)
    field.ports["pv"].is_unread = False
    field.run(3)
    field.run(1, plan=True)
    assert field.core.in_force.outlook.unmetered_kw[0] == approx(-10, abs=0.1)


def test_a_plan_is_not_misled_by_a_meter_that_shows_a_move_late(site_of):
    sun = device("pv", "pv", available_kw=30)
    field = ExactSite(site_of(grid(sell_price=0.3), sun, WORN), load_kw=10).started()
    field.wire("grid", "stale:2")
    field.set_kw("pv", 0)
    field.run(2)
    field.run(1, plan=True)
    assert field.core.in_force.outlook.unmetered_kw[0] == approx(-10, abs=0.1)


def test_it_is_known_after_a_restart_before_the_meter_answers(site_of, tmp_path):
    site = site_of(grid(sell_price=0.3), WORN)
    with closing(ExactSite(site, 35, state_dir=tmp_path)) as field:
        field.started().run(900)
    with closing(ExactSite(site, 35, state_dir=tmp_path, now=NOON + 960)) as field:
        assert [one.value for one in field.stores["grid"].history("unmetered_kw")] == approx([35])
        field.ports["grid"].is_offline = True
        assert planned_import_kw(field.started())[0] == approx(35, abs=0.1)


def test_a_measured_load_may_pass_its_typed_peak(site_of):
    mill = device("mill", "load", demand_kw=20, min_fraction=0.5, shed_cost_per_kw2h=1)
    field = ExactSite(site_of(grid(import_limit_kw=45), mill))
    field.set_kw("mill", 50)
    field.run(4)
    field.started()
    assert field.controllers["mill"].schedule.p_kw[0] == approx(-45, abs=0.1)
    assert field.kw("mill") == approx(-45, abs=0.1)


def test_check_says_which_loads_are_learnt(write_site, dergate):
    assert "learnt" in dergate("check", write_site(f"{grid()}\n{TYPED}")).stdout
    assert "learnt" not in dergate("check", write_site(TYPED)).stdout


def test_a_battery_cannot_go_without_a_meter(write_site, dergate):
    outcome = dergate("check", write_site(f"{battery()}metered = false"))
    assert outcome.exit_code == 2
    assert "devices.bess.metered: only a load, pv or wind" in outcome.stderr


def test_a_device_that_studies_do_not_meter_is_still_driven_in_the_field(write_site, site_of):
    tables = grid(), device("roof", "pv", available_kw=20) + "metered = false"
    assert site_of(*tables).owned["roof"].field
    with SimulatedSite(write_site("\n".join(tables)), gateway=False) as demo:
        assert not demo.endpoints.get("roof", {}).get("field")
