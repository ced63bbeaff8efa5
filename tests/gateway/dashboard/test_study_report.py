"""A study's report in a browser, against what the same run prints and writes as JSON."""

import json
import re
import subprocess

import pytest
from playwright.sync_api import expect

from tests.gateway.dashboard.pages import check_layout, rows, visit
from tests.system.processes import DERGATE

# The truck cannot get its charge through this connection.
DEPOT = """
name = "depot"
timezone = "UTC"
currency = "EUR"
horizon = { step = "1h", length = "6h" }

[grid]
buy_price = { periods = [{ value = 0.1, from = "18:00", to = "19:00" }, { value = 0.3 }] }
sell_price = 0.05
import_limit_kw = 20
demand_charges = [{ per_kw = 10 }]

[devices.shed]
kind = "load"
demand_kw = 10

[devices.bess]
kind = "battery"
capacity_kwh = 10
max_charge_kw = 5
max_discharge_kw = 5
soc_initial = 0.5

[devices.truck]
kind = "ev"
capacity_kwh = 200
max_charge_kw = 50
soc_initial = 0.2
soc_desired = 0.8
arrival = "17:00"
departure = "19:00"
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "site.toml").write_text(DEPOT)
    span = "--start", "2025-06-16T17:00", "--duration", "3h"
    outputs = "--html", "study.html", "--json", "study.json"
    # In a process of its own, as Playwright has this one's loop.
    printed = subprocess.check_output(
        [DERGATE, "simulate", "site.toml", *span, *outputs], text=True, cwd=folder
    )
    return (
        (folder / "study.html").as_uri(),
        printed,
        json.loads((folder / "study.json").read_text()),
    )


def tile(page, label):
    return page.locator(".tile", has=page.locator(".label", has_text=re.compile(label)))


def test_a_bill_is_one_figure_in_the_terminal_and_the_report(page, study):
    url, printed, result = study
    visit(page, url, 320)
    bills = {
        re.search(rf"^{name} .*", printed, re.MULTILINE)[0].split()[-2]
        for name in ("no control", "self-consumption rule", "peak-shaving rule", "dergate")
    }
    heads = page.locator("#comparison thead th").all_text_contents()
    assert {row[heads.index("bill")] for row in rows(page, "comparison")} == bills
    assert f"{result['comparison']['dergate']['bill']:,.2f}" in bills
    assert rows(page, "bill")[-1][:2] == ["In all", f"{result['cost']:,.2f}"]
    expect(page.get_by_text(re.compile("^bill$", re.IGNORECASE))).to_have_count(1)
    expect(page.locator("#energy")).to_contain_text(re.compile(r"Generated\d.*Self-consumed\d"))
    expect(page.locator("#views")).to_be_hidden()
    check_layout(page, "study")


def test_a_saving_has_its_time_and_shortfall_and_the_month_stands_apart(page, study):
    url, _, result = study
    visit(page, url, 1200)
    ours, rule = (result["comparison"][run] for run in ("dergate", "peak_shaving"))
    saving = tile(page, "against the peak-shaving rule")
    expect(saving.locator(".value")).to_have_text(f"{abs(rule['bill'] - ours['bill']):.2f}EUR")
    expect(saving).to_contain_text(re.compile(r"In 3 h\. It leaves .*vehicles [\d.]+ kWh short"))
    monthly = tile(page, "on demand charges")
    expect(monthly).to_contain_text(f"{abs(rule['demand'] - ours['demand']):.2f}EUR")
    expect(monthly).to_contain_text("For a whole month")
    check_layout(page, "study")


def test_the_worth_of_stored_energy_is_a_price(page, study):
    url, _, result = study
    visit(page, url, 1200)
    worth = result["metrics"]["stored_worth_per_kwh"]
    expect(page.locator("#figures")).to_contain_text(f"Stored worth{worth:.3f} EUR/kWh")
