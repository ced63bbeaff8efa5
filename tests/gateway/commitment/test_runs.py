"""Whole runs: in memory, and over MMS, Modbus and UDP."""

import csv
import json
import signal
from urllib.request import urlopen

import numpy as np
import pytest

from gateway.site import load_site
from sim_ieds.script import Fault
from sim_ieds.study import simulate
from tests.gateway.commitment.rig import BATTERY, HOUSES, MILL, TERMS, at
from tests.system.peers import operator
from tests.system.processes import Process, until


def hourly(values):
    return np.reshape(values, (-1, 4)).mean(axis=1)


@pytest.fixture
def run(dergate, tmp_path):
    def run(*arguments):
        done = dergate(*arguments, "--json", tmp_path / "result.json")
        assert done.exit_code == 0, done.output
        return json.loads((tmp_path / "result.json").read_text())

    return run


def test_negotiation_cuts_the_imbalance_within_the_request_and_the_bands(run, write_site, tmp_path):
    """After days at 10 kW, the mill takes more for three hours, and then less."""
    surprise_kw = {(16, 9): 1, (16, 10): 2, (16, 11): 1, (16, 13): -1}
    rows = "".join(
        f"2025-06-{day}T{hour:02}:00,{10 + surprise_kw.get((day, hour), 0)}\n"
        for day in range(12, 17)
        for hour in range(24)
    )
    (tmp_path / "mill.csv").write_text(f"time,kw\n{rows}")
    mill = MILL.replace("demand_kw = 10", 'demand_kw = { file = "mill.csv" }')
    path = write_site(mill + HOUSES + TERMS)
    study = "simulate", path, "--start", "2025-06-16T08:00", "--duration", "6h"
    fixed = run(*study, "--set", "commitment.negotiate=false")
    flexible = run(*study, "--settlement", tmp_path / "accounts.csv")
    assert flexible["metrics"]["imbalance_kwh"] < 0.7 * fixed["metrics"]["imbalance_kwh"]
    assert flexible["grid"]["committed_kw"] == fixed["grid"]["committed_kw"]
    houses = {n: d.model for n, d in load_site(path).owned.items() if n != "mill"}
    for name, model in houses.items():
        assert fixed["devices"][name]["temperature_c"] == pytest.approx(
            [model.setpoint_c] * 24, abs=0.05
        )
        assert flexible["devices"][name]["temperature_c"] == pytest.approx(
            [model.setpoint_c] * 24, abs=1.001
        )
    grid = flexible["grid"]
    changed = np.abs([flexible["devices"][name]["change_kw"] for name in houses]).sum(axis=0)
    assert (changed <= np.abs(grid["request_kw"]) + 1e-6).all()
    assert min(grid["request_kw"]) < -0.5 and max(grid["request_kw"]) > 0.5
    missed_kwh = np.abs(hourly(grid["p_kw"]) - hourly(grid["committed_kw"])).sum()
    assert flexible["costs"]["imbalance"] == pytest.approx(0.5 * missed_kwh)
    assert flexible["cost"] == pytest.approx(sum(flexible["costs"].values()))
    with (tmp_path / "accounts.csv").open(newline="") as file:
        net_costs = {row["name"]: float(row["net_cost"]) for row in csv.DictReader(file)}
    assert list(net_costs) == [*houses, ""]
    paid = flexible["costs"]["energy"] + flexible["costs"]["imbalance"]
    assert sum(net_costs.values()) == pytest.approx(paid, abs=1e-4)


def test_the_coordinators_ledger_agree_with_the_plants(committed):
    exact_meter = "grid.field="  # A SunSpec meter rounds to whole watts.
    site = committed(HOUSES, "horizon.step=30min", exact_meter, committed_kw=12)
    start = at("2025-06-16T22:00")
    days = {}

    def read_ledger(coordinator, _):
        days.update(coordinator.commitment.accounts.settlements())

    simulate(site, start, 9000, on_replan=read_ledger)
    own, true = days["2025-06-16"], simulate(site, start, 7200)["settlement"]
    assert own["site"] == pytest.approx(true["site"], abs=1e-5)
    assert own["buildings"]["keen"] == pytest.approx(true["buildings"]["keen"], abs=1e-5)
    assert own["buildings"]["keen"]["incentive"] > 0.05


def test_the_central_method_comes_to_the_same(committed):
    site, start = committed(HOUSES, committed_kw=13), at("2025-06-16T08:00")
    negotiated, central = (simulate(site, start, 3600, method) for method in ("admm", "central"))
    for name in ("keen", "fussy"):
        assert negotiated["devices"][name]["p_kw"] == pytest.approx(
            central["devices"][name]["p_kw"], abs=0.01
        )
    assert central["devices"]["keen"]["change_kw"][0] > 0.5


def test_the_hour_that_comes_twice_is_settled_twice(committed):
    site = committed("", "horizon.step=1h", committed_kw=9)
    result = simulate(site, at("2025-10-26T00:00"), 4 * 3600)
    assert result["grid"]["committed_kw"] == [9] * 4
    assert result["metrics"]["imbalance_kwh"] == pytest.approx(4)


def test_no_exchange_is_owed_during_an_outage(committed):
    site = committed(BATTERY, "devices.mill.demand_kw=5", committed_kw=5)
    outage = Fault("grid", "outage", 900, 1800)
    result = simulate(site, at("2025-06-16T08:00"), 3600, faults=[outage])
    assert result["grid"]["committed_kw"] == [5, None, 5, 5]
    assert result["metrics"]["imbalance_kwh"] == pytest.approx(0, abs=0.1)


def test_the_laboratory_negotiates_over_mms_and_plays_its_houses_on_the_dump_load(run):
    commitment = "--set", "commitment.committed_kw=1", "--set", "horizon.length=3h"
    span = "laboratory", "--start", "2025-06-16T02:30", "--duration", "30min", *commitment
    played, studied = run("demo", *span, "--speed", "3000"), run("simulate", *span)
    houses = [f"house{number}" for number in range(1, 5)]
    for name in houses:
        assert played["devices"][name]["change_kw"] == pytest.approx(
            studied["devices"][name]["change_kw"], abs=0.1
        )
    assert max(played["devices"]["house1"]["change_kw"]) > 0.5
    total_kw = np.sum([played["devices"][name]["p_kw"] for name in houses], axis=0)
    dump_kw = np.array(played["laboratory"]["p_kw"])
    assert dump_kw == pytest.approx(total_kw, abs=0.12)
    others_kw = np.add(played["devices"]["pv"]["p_kw"], played["devices"]["battery"]["p_kw"])
    assert played["grid"]["p_kw"] == pytest.approx(-dump_kw - others_kw, abs=1e-5)


def test_an_operator_reads_and_replaces_the_commitment(simulated_site, write_site):
    path = write_site(MILL + HOUSES + TERMS)
    running = simulated_site(path, ["balancing.tick=200ms", "devices.mill.forecast=series"])
    ends = running.endpoints["coordinator"]

    def charted():
        with urlopen(f"{ends['http']}/charts.json", timeout=30) as page:
            return json.load(page)["committed"]["grid"]["committed_kw"]

    with operator(ends) as site:
        until(lambda: site.schedule("DayDSCH1")[-1:] == pytest.approx([14], abs=0.05))
        until(lambda: charted()[-1:] == pytest.approx([14], abs=0.05))
        site.write_schedule("CmtDSCH1", {at("2025-01-01T00:00"): 13.75})
        until(lambda: set(site.schedule("DayDSCH1")) == {13.75})
        until(lambda: charted()[-1] == 13.75)
        until(lambda: site.schedule()[4] == pytest.approx(13.75, abs=0.05))


def test_a_running_site_writes_each_days_settlement(write_site, tmp_path):
    path = write_site(f'{MILL}{HOUSES}{TERMS}[coordinator]\nstate_dir = "state"\ndeadline = "60s"')
    changes = "grid.field=", "horizon.step=2s", "horizon.length=20s", "commitment.negotiate=false"
    running = Process(tmp_path, ["run", path, *(f"--set={change}" for change in changes)])
    try:
        days = until(lambda: sorted(tmp_path.glob("state/settlement/*.csv")), running.tail)
    finally:
        running.end(signal.SIGTERM)
    with days[0].open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["keen", "fussy", ""]
    assert float(rows[0]["energy_kwh"]) > 0
