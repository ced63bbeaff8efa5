"""The page of a real `dergate demo` in Chromium, as its owner and its grid operator use it."""

import re
import signal

import pytest
from playwright.sync_api import expect

from tests.gateway.dashboard.pages import card, tab
from tests.system.forks import run_forked
from tests.system.processes import Process

SITE = """
timezone = "Europe/Berlin"
[horizon]
length = "1h"
[grid]
buy_price = 0.3
sell_price = 0.1
demand_charges = [{ per_kw = 12, floor_kw = 40 }]
[devices.office]
kind = "load"
demand_kw = 2
[devices.battery]
kind = "battery"
capacity_kwh = 100
soc_initial = 0.5
max_charge_kw = 10
max_discharge_kw = 10
"""


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    (folder / "site.toml").write_text(SITE)
    pace = "--start", "2025-06-16T07:00", "--keep-running", "--speed", 600
    demo = Process(folder, ["demo", folder / "site.toml", *pace, "--fault=grid=outage@5min..15min"])
    try:
        yield demo.endpoints["coordinator"]
    finally:
        demo.end(signal.SIGKILL)


def test_an_outage_is_in_the_log_of_alarms(page, coordinator):
    page.goto(coordinator["http"])
    tab(page, "Alarms")
    outage = page.locator("#log-events li", has_text="grid-outage")
    expect(outage).to_contain_text(re.compile(r"Lasted 10 min.*07:05.*Grid: the grid is out"))


def test_the_peak_that_is_held_is_a_line_under_now(page, coordinator):
    page.goto(coordinator["http"])
    expect(card(page, "Grid exchange")).to_contain_text("Peak to hold40.0 kW")


def test_a_lifted_cap_is_no_cap(page, coordinator):
    operate = "operate", coordinator["mms"]
    page.goto(coordinator["http"])
    run_forked(*operate, "--cap-kw", "1.5").check_returncode()
    expect(page.locator("#in-force")).to_contain_text("Export capped at 1.5 kW")
    run_forked(*operate, "--lift-cap").check_returncode()
    expect(page.locator("#in-force")).to_contain_text("No cap, schedule or price is set")
