import json

import numpy as np
import pytest

DAY = "2025-06-10"
SITE = """
[horizon]
step = "1h"
length = "6h"
[grid]
import_limit_kw = 60
buy_price = { file = "series.csv", column = "price" }
sell_price = 0
[devices.load]
kind = "load"
demand_kw = { file = "series.csv", column = "load" }
min_fraction = 0.5
shed_cost_per_kw2h = 0.05
[devices.bess]
kind = "battery"
capacity_kwh = 400
max_charge_kw = 50
max_discharge_kw = 50
soc_initial = 0.5
charge_efficiency = 0.9
[devices.car]
kind = "ev"
arrival = "00:20"
departure = "05:10"
capacity_kwh = 40
max_charge_kw = 7
soc_initial = 0.3
soc_desired = 0.8
shortfall_cost_per_kwh = 5
"""


@pytest.fixture
def study(write_site, dergate, tmp_path):
    """Ten days of steady demand, which on the tenth rises without warning at 03:00."""

    def run(*options, surprise_kw=95):
        rows = [
            f"2025-06-{day:02}T{hour:02}:00+02:00,{0.1 + 0.02 * (hour % 3)},"
            f"{surprise_kw if day == 10 and hour >= 3 else 100 if day == 11 else 40}\n"
            for day in range(1, 12)
            for hour in range(24)
        ]
        (tmp_path / "series.csv").write_text("time,price,load\n" + "".join(rows))
        out = tmp_path / "result.json"
        arguments = "--start", DAY, "--duration", "6h", "--json", out, "--set", "balancing.tick=10s"
        outcome = dergate("simulate", write_site(SITE), *arguments, *options)
        assert outcome.exit_code == 0, outcome.stderr
        return json.loads(out.read_text())

    return run


def test_the_result_is_what_really_happened(study):
    result = study()
    power = {name: np.array(entry["p_kw"]) for name, entry in result["devices"].items()}
    grid_kw = np.array(result["grid"]["p_kw"])
    assert grid_kw == pytest.approx(-sum(power.values()), abs=1e-5)
    shed_kw = np.array([40, 40, 40, 95, 95, 95]) + power["load"]
    bought = grid_kw.clip(min=0) @ [0.1, 0.12, 0.14, 0.1, 0.12, 0.14]
    assert result["cost"] == pytest.approx(bought + 0.05 * shed_kw @ shed_kw, abs=0.05)
    assert result["metrics"]["stored_at_end_kwh"] == 400 * result["devices"]["bess"]["soc"][-1]
    assert result["times"][0] == "2025-06-09T22:00:00+00:00"


def test_the_limit_holds_against_a_surprise_and_the_car_is_charged(study):
    result = study()
    assert result["metrics"]["next_step_error_kw"] > 5
    assert max(result["grid"]["p_kw"]) <= 60 * 1.01
    assert result["metrics"]["ev_shortfall_kwh"] < 0.05


@pytest.mark.parametrize("method", ["admm", "central"])
def test_a_car_that_cannot_be_charged_in_time_is_warned_of_once(study, method):
    result = study("--set", "devices.car.max_charge_kw=2", "--method", method, surprise_kw=40)
    assert [warning.count("car leaves at 05:10") for warning in result["warnings"]] == [1]
    assert result["metrics"]["ev_shortfall_kwh"] == pytest.approx(20 - (4 + 50 / 60) * 2, abs=0.1)


def test_the_controllers_do_not_see_the_future(study):
    calm, surprised = study(surprise_kw=40), study()
    assert (
        calm["devices"]["bess"]["planned_kw"][:4] == surprised["devices"]["bess"]["planned_kw"][:4]
    )
    foreseen = study("--forecast", "perfect")
    assert foreseen["metrics"]["forecast_error_kw"] == 0
    assert foreseen["devices"]["bess"]["soc"][2] > surprised["devices"]["bess"]["soc"][2] + 0.02


def test_admm_does_as_well_as_the_central_solve(study):
    admm, central = (study("--forecast", "perfect", "--method", m) for m in ("admm", "central"))
    assert admm["cost"] == pytest.approx(central["cost"], rel=0.005)


def test_left_alone_the_site_breaks_its_limit(study):
    result = study("--method", "none")
    assert result["metrics"]["limit_excess_kw"] > 34
    assert not any(result["devices"]["bess"]["p_kw"])


def test_the_plant_may_differ_from_the_model(study):
    result = study("--truth", "devices.bess.max_discharge_kw=10")
    bess = result["devices"]["bess"]
    assert max(bess["planned_kw"]) > 11 > max(bess["p_kw"])


def test_a_tripped_unit_is_planned_around(study):
    result = study("--fault", "bess=trip@3h..5h", "--forecast", "perfect")
    assert result["devices"]["bess"]["p_kw"][3:5] == [0, 0]
    assert result["devices"]["bess"]["planned_kw"][4] == 0
    assert result["grid"]["p_kw"][4] <= 60 * 1.01


def test_an_outage_is_ridden_through(study):
    may_empty = "--set", "devices.bess.soc_final=0", "--set", "devices.bess.soc_initial=0.9"
    result = study("--fault", "grid=outage@1h..2h", *may_empty, surprise_kw=40)
    assert abs(result["grid"]["p_kw"][1]) < 1
    assert result["devices"]["bess"]["p_kw"][1] > 39


def test_a_day_of_25_hours(dergate, write_site, tmp_path):
    site = write_site(
        '[horizon]\nstep = "1h"\n[grid]\nbuy_price = 0.1\n[devices.pump]\n'
        'kind = "deferrable_load"\nmax_kw = 2\nstart = "00:00"\ndeadline = "04:00"\n'
        "min_kwh = 10\nmax_kwh = 10"
    )
    out = tmp_path / "result.json"
    dergate("simulate", site, "--start", "2025-10-26", "--duration", "25h", "--json", out)
    p_kw = json.loads(out.read_text())["devices"]["pump"]["p_kw"]
    assert p_kw == pytest.approx([-2] * 5 + [0] * 20, abs=0.01)


def test_a_study_switches_a_load_between_its_levels_as_the_guard_does(
    dergate, write_site, tmp_path
):
    site = write_site(
        '[grid]\nbuy_price = 0.1\n[devices.pv]\nkind = "pv"\navailable_kw = 4\n'
        '[devices.pump]\nkind = "deferrable_load"\nmax_kw = 4\nstart = "00:00"\n'
        'deadline = "01:00"\nmin_kwh = 4\nmax_kwh = 4\n'
        'field = { protocol = "datagram", url = "udp://127.0.0.1:1", levels_kw = [0, 3] }'
    )
    out = tmp_path / "result.json"
    dergate("simulate", site, "--start", DAY, "--duration", "30min", "--json", out)
    pump = json.loads(out.read_text())["devices"]["pump"]
    assert pump["planned_kw"] == pytest.approx([-4, -4], abs=0.01)
    assert pump["p_kw"] == pytest.approx([-3, -3])


def test_each_local_day_pays_for_its_own_range(write_site, dergate, tmp_path):
    demand = '{ periods = [{ value = 30, from = "23:00", to = "01:00" }, { value = 10 }] }'
    site = write_site(
        f'[grid]\nrange_cost_per_kw = 2\n[devices.load]\nkind = "load"\ndemand_kw = {demand}'
    )
    out, span = tmp_path / "result.json", ("--start", f"{DAY}T22:00", "--duration", "4h")
    outcome = dergate("simulate", site, *span, "--method", "none", "--json", out)
    assert outcome.exit_code == 0, outcome.stderr
    assert json.loads(out.read_text())["costs"]["smoothing"] == pytest.approx(2 * (20 + 20))


@pytest.mark.parametrize("command", ["plan", "simulate", "demo"])
def test_a_missing_chart_library_is_reported_before_the_site_is_even_read(
    command, dergate, tmp_path, monkeypatch
):
    monkeypatch.setattr("gateway.dashboard.page._STATIC", tmp_path)
    outcome = dergate(command, tmp_path / "absent.toml", "--html", tmp_path / "page.html")
    assert outcome.exit_code
    assert "lacks the chart library" in " ".join(outcome.stderr.split())
