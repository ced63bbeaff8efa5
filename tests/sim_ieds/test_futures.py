"""Closed loop on days that differ from their forecasts, and single plans under tiers."""

import asyncio
import json
import math
from datetime import datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from gateway.coordinator.core import Coordinator
from gateway.coordinator.planner import Negotiation, TimeBudget
from gateway.iec61850.clients.link import MmsLink
from gateway.runtime.host import Host
from gateway.site import load_site
from gateway.site.specs import coordinator_spec
from gateway.state.store import Store
from gateway.studies.single_plan import on_loopback
from sim_ieds.study import simulate
from tests.gateway.tables import battery, device

EVENING = datetime.fromisoformat("2026-01-14T18:00+01:00")
START = EVENING.timestamp()
HOURLY = '[horizon]\nstep = "1h"\nlength = "12h"\n'
DEAR_TILL_NINE = (
    '[grid]\nsell_price = 0.03\ndemand_interval = "1h"\n'
    'buy_price = { periods = [{ value = 0.36, from = "17:00", to = "21:00" }, { value = 0.29 }] }\n'
)
TIERS = "tiers = [{ up_to_kw = 2, price = 10 }, { up_to_kw = 5, price = 11 }, { price = 50 }]"


def store(name="bess", kwh=4, **keys):
    return battery(name, kw=4, driven=False, capacity_kwh=kwh, **{"soc_initial": 1.0} | keys)


def home(folder, spikes=(0, 1, 3, 4, 6), later_kw=2.0):
    """It takes 2 kW, and 2 kW more from 21:00 to 22:00 on the days so many before tonight."""
    rows = ["time,kw"]
    for hour in range(-24 * 9, 36):
        kw = 2 + 2 * (hour % 24 == 3 and -(hour // 24) in spikes) if hour < 5 else later_kw
        rows.append(f"{(EVENING + timedelta(hours=hour)).isoformat()},{kw}")
    (folder / "home.csv").write_text("\n".join(rows))
    return '[devices.home]\nkind = "load"\ndemand_kw = { file = "home.csv", column = "kw" }\n'


def run(write_site, *tables, hours=5, method="admm"):
    return simulate(load_site(write_site("\n".join(tables))), START, hours * 3600, method)


def test_at_a_tie_a_battery_gives_only_what_the_dear_hours_can_spare(write_site):
    prices = '{ periods = [{ value = 0.45, from = "20:00", to = "22:00" }, { value = 0.30 }] }'
    shop = device("shop", "load", driven=False, demand_kw=3)
    bess = store(kwh=8, max_charge_kw=0.01, soc_final=0.0, discharge_efficiency=1.0)
    result = run(write_site, HOURLY, f"[grid]\nbuy_price = {prices}\nsell_price = 0.08", shop, bess)
    assert sum(result["grid"]["import_kw"][2:4]) < 0.05
    assert sum(result["devices"]["bess"]["p_kw"]) == approx(8, abs=0.2)


@pytest.mark.parametrize(
    ("terms", "stores", "method"),
    [
        ("import_limit_kw = 2.1", [store()], "admm"),
        ("demand_charges = [{ per_kw = 4.5, floor_kw = 2.1 }]", [store()], "central"),
        ("import_limit_kw = 2.1", [store("a", 1), store("b", 3, soc_initial=0.8)], "admm"),
    ],
)
def test_charge_is_kept_for_a_spike_of_some_evenings(write_site, tmp_path, terms, stores, method):
    tables = HOURLY, DEAR_TILL_NINE + terms, home(tmp_path), *stores
    import_kw = run(write_site, *tables, hours=4, method=method)["grid"]["import_kw"]
    assert max(import_kw) < 2.11


def test_with_no_such_evenings_the_charge_goes_to_the_dear_hours(write_site, tmp_path):
    tables = HOURLY, DEAR_TILL_NINE + "import_limit_kw = 2.1", home(tmp_path, spikes=()), store()
    assert sum(run(write_site, *tables)["grid"]["import_kw"][:3]) == approx(6 - 3.8, abs=0.1)


def test_a_vehicle_charges_early_where_the_connection_may_be_taken(write_site, tmp_path):
    keys = {"arrival": "17:00", "departure": "22:00", "soc_initial": 0.5, "soc_desired": 0.6}
    car = device("car", "ev", driven=False, capacity_kwh=20, max_charge_kw=4, **keys)
    tables = HOURLY, DEAR_TILL_NINE + "import_limit_kw = 4", home(tmp_path, (0, 2, 5)), car
    assert run(write_site, *tables)["metrics"]["ev_shortfall_kwh"] < 0.05


def test_a_peak_that_every_past_day_has_passed_is_not_defended(write_site, tmp_path):
    terms = DEAR_TILL_NINE + "demand_charges = [{ per_kw = 4.5 }]"
    tables = HOURLY, terms, home(tmp_path, spikes=range(1, 10), later_kw=0.0), store(kwh=1)
    levels = []
    simulate(
        load_site(write_site("\n".join(tables))), START, 3600,
        on_replan=lambda core, _: levels.append(core.in_force.outlook.demand.peaks[0].standing_kw),
    )  # fmt: skip
    assert levels[0] == approx(4 - 0.95, abs=0.01)


def test_what_comes_later_changes_nothing_before_it(write_site, tmp_path):
    terms = DEAR_TILL_NINE + f"demand_charges = [{{ {TIERS} }}]"
    one, other = (
        run(write_site, HOURLY, terms, home(tmp_path, later_kw=kw) + unmetered, store(), hours=4)
        for kw, unmetered in ((2.0, "metered = false"), (0.5, "metered = false"))
    )
    assert one["devices"]["bess"]["p_kw"] == other["devices"]["bess"]["p_kw"]


def test_prices_beyond_the_horizon_change_nothing(write_site, tmp_path):
    def power_kw(dear_from_hour):
        rows = [
            f"{(EVENING + timedelta(hours=hour)).isoformat()},"
            f"{0.9 if hour >= dear_from_hour else 0.29 if hour % 24 < 3 else 0.3}"
            for hour in range(-24 * 9, 72)
        ]
        (tmp_path / "prices.csv").write_text("\n".join(["time,price", *rows]))
        terms = '[grid]\nsell_price = 0.03\nbuy_price = { file = "prices.csv" }'
        empty = store(soc_initial=0.0, charge_efficiency=0.8)
        result = run(write_site, HOURLY, terms, home(tmp_path), empty, hours=3)
        return result["devices"]["bess"]["p_kw"]

    # The last of the three plans ends 14 hours after the start.
    usual_kw = power_kw(math.inf)
    assert power_kw(14) == usual_kw
    assert power_kw(13) != approx(usual_kw, abs=0.1)


@pytest.mark.parametrize(
    ("cheap", "peak_kw", "demand", "plans"), [(0.35, 1.9, 10, 1), (0.25, 2, 10, 3), (0.0, 5, 11, 4)]
)
def test_a_single_plan_takes_the_cheapest_tier(
    dergate, write_site, tmp_path, monkeypatch, cheap, peak_kw, demand, plans
):
    made, plan = [], Negotiation.plan
    monkeypatch.setattr(Negotiation, "plan", lambda *given: made.append(1) or plan(*given))
    prices = (
        f'{{ periods = [{{ value = {cheap}, from = "18:00", to = "20:00" }}, {{ value = 0.3 }}] }}'
    )
    terms = f'[grid]\nbuy_price = {prices}\nsell_price = 0\ndemand_interval = "1h"\n'
    terms += f"demand_charges = [{{ {TIERS}, highest_days = 3 }}]"
    tables = '[horizon]\nstep = "1h"\nlength = "6h"', terms, store(kwh=8, soc_initial=0.0)
    site = write_site("\n".join([*tables, device("shop", "load", driven=False, demand_kw=1.9)]))
    out = tmp_path / "plan.json"
    assert dergate("plan", site, "--start", EVENING.isoformat(), "--json", out).exit_code == 0
    result = json.loads(out.read_text())
    assert max(result["grid"]["p_kw"]) == approx(peak_kw, abs=0.01)
    assert (result["costs"]["demand"], len(made)) == (demand, plans)


async def test_batteries_with_private_files_keep_their_charge_over_mms(write_site, tmp_path):
    tables = [HOURLY, DEAR_TILL_NINE + "import_limit_kw = 2.1"]
    tables.append(home(tmp_path) + 'forecast = "history"')
    for name in "ab":
        (tmp_path / f"{name}.toml").write_text(store(name, 2).partition("\n")[2])
        tables.append(f'[devices.{name}]\nfile = "{name}.toml"\nsize_kw = 4')
    site = on_loopback(load_site(write_site("\n".join(tables))))
    async with Host(site, None, lambda: START) as host:
        link = MmsLink(site.access, 60)
        try:
            for spec in coordinator_spec(site).controllers:
                link.add(spec, host.controllers[spec.name].ied.address)
            await asyncio.to_thread(link.require_connected, 60)
            planner = Negotiation(site.public(), link, "admm", TimeBudget())
            core = Coordinator(site.public(), planner, Store(None), START)
            core.observe(START, {}, {}, {name: link.status(name) for name in site.devices})
            assert await asyncio.to_thread(core.replan, START), core.failure
        finally:
            link.close()
    # The forecast alone expects under 1.5 kW of the spike.
    given_kwh = np.sum([core.in_force.plan.p_kw[name][:3] for name in "ab"])
    assert 3.8 - given_kwh > 1.9
