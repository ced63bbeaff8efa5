"""The money and energy that the live page shows in Chromium, for histories made by hand."""

import re
import shutil
from contextlib import closing
from pathlib import Path

from playwright.sync_api import expect

from gateway.history.recorder import HistoryRecorder
from gateway.site import load_site
from gateway.state.store import Store
from tests.gateway.dashboard.pages import card, check_layout, rows, tab, visit
from tests.gateway.dashboard.sample import new_view, result
from tests.gateway.history.generated import NOON, Run, at, situation

TWO_CHARGES = """grid.demand_charges=[{per_kw=12, floor_kw=100},
    {per_kw=4.125, from="17:00", to="21:00", days="mon-fri"}]""".replace("\n", "")


def show(page, serving, run, address, width=360):
    view = new_view()
    view.record_plan(result(run.now, 4), 0.5, run.now)
    view.record_tick(run.history.last)
    visit(page, f"{serving.start(view, history=run.history)}#{address}", width)


def test_each_demand_charge_has_its_peak_rate_and_sum_and_is_no_days_saving(page, serving):
    # The rule's battery is empty after the first hour, and this one is kept for the peak.
    run = Run(TWO_CHARGES, now=at("2021-06-21T15:45")).hold(60, 150.0, {"bess": (0.0, 0.125)})
    run.hold(15, 200.0, {"bess": (5.0, 0.0)}).hold(15, 80.0, {"bess": (0.0, 0.0)})
    show(page, serving, run, "month")
    assert rows(page, "demand") == [
        ["Any time", "200.00", "100", "12.00", "2,400.00"],
        ["17:00–21:00 Mon–Fri", "80.00", "", "4.1250", "330.00"],
        ["In all", "", "", "", "2,730.00"],
    ]
    check_layout(page, "charges-month")
    tab(page, "Day")
    expect(page.locator("#span-title")).to_have_text("Mon 21 Jun 2021")
    tiles = page.locator("#account-tiles")
    expect(tiles).to_contain_text("Saved against the simple rule0.00EUREstimate, without demand")
    expect(tiles).to_contain_text("Saved on the month's demand charges60.00EUR")
    check_layout(page, "charges-day")


def test_an_island_shows_each_devices_energy_and_runs_and_no_grid(page, serving):
    run = Run()
    for diesel_kw, sun_kw in (0, 6.0), (8.0, 0), (0, 6.0), (8.0, 0), (8.0, 0):
        devices = {"pv": (sun_kw,), "diesel": (diesel_kw,), "bess": (6 - sun_kw - diesel_kw, 0.5)}
        run.hold(30, 0.0, devices | {"office": (-6.0,)}, islanded=True)
    show(page, serving, run, "now")
    expect(page.locator("#tiles")).to_contain_text("Islanded")
    for name in "Day", "Week", "Year":
        tab(page, name)
        expect(page.locator("[aria-current]")).to_have_text(name)
        expect(page.locator("#account-tiles .tile:visible")).to_have_text(
            ["Used on site15.0kWh", "Sun and wind6.0kWh", "Generators12.0kWh"]
        )
        assert rows(page, "device-energies") == [
            ["pv", "6.0", "0", "", ""],
            ["diesel", "12.0", "0", "1.5", "2"],
            ["bess", "0", "3.0", "", ""],
            ["office", "0", "15.0", "", ""],
        ]
        assert not re.search(r"0\.00|EUR|Bought|Sold|Grid", page.inner_text("main"))
        check_layout(page, f"island-{name}")


def test_money_is_earned_or_paid_in_words_and_no_tile_has_a_sign(page, serving):
    # The battery sells for 0.10 what is worth 0.20 in it.
    run = Run().hold(1, 0.0, {"bess": (0.0, 0.5)}).hold(60, -4.1, {"bess": (4.1, 0.09)})
    show(page, serving, run, "now")
    tiles = page.locator("#tiles")
    expect(tiles).to_contain_text("Earned today0.41EURExtra cost this month0.41EUR")
    expect(tiles).to_contain_text(re.compile(r"Exporting4\.1kWPlanned (im|ex)port \d"))
    assert "−" not in tiles.inner_text()
    tab(page, "Week")
    assert rows(page, "bill") == [
        ["Energy bought", "0.00", ""],
        ["Energy sold", "", "0.41"],
        ["In all", "", "0.41"],
    ]
    assert rows(page, "parts")[0][:4] == ["Mon 21 Jun", "earned 0.41", *["extra cost 0.41"] * 2]
    assert "−" not in page.inner_text("#account-tiles")


def test_energy_that_was_put_off_stands_beside_the_saving(page, serving):
    show(page, serving, Run().hold(60, 1.0, {"car": (0.0, 0.3, -7.0)}), "day")
    expect(page.locator("#account-tiles")).to_contain_text("Saved against no control0.00")
    expect(page.locator("#comparison-note")).to_contain_text("Loads put off 7.0 kWh")
    assert rows(page, "comparison")[0] == ["With dergate", "0.30", "2.10", "2.40"]


def test_no_table_cuts_a_number_on_a_phone(page, serving):
    run = Run(TWO_CHARGES, now=NOON + 4 * 3600)
    devices = {"diesel": (12_345.0,), "car": (0.0, 0.3, -7e4), "a_long_name_" * 6: (-99_000.0,)}
    run.hold(90, 87_654.0, devices | {"bess": (0.0, 0.5)}).hold(30, -76_543.0, {"pv": (9e4,)})
    show(page, serving, run, "now")
    for name in "Day", "Week", "Month", "Year":
        tab(page, name)
        expect(page.locator("[aria-current]")).to_have_text(name)
        expect(page.locator("#history-panels canvas").first).to_be_visible()
        check_layout(page, f"large-{name}")
    expect(page.locator("#parts td").first).to_have_text(re.compile(r"^1,4\d\d,\d{3}$"))


def test_an_earlier_releases_history_shows_without_what_it_lacks(page, serving, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "compatibility/format_2", tmp_path / "2")
    with closing(Store(folder / "coordinator.sqlite")) as store:
        site = load_site(folder / "site.toml").public()
        history = HistoryRecorder(site, store, at("2025-06-17T18:00"))
        visit(page, f"{serving.start(new_view(), history=history)}#day", 1280)
        expect(page.locator("#account-tiles .label")).to_have_text(
            ["Cost", "The month's peak import"]
        )
        expect(page.locator("#account-notes")).to_contain_text("an earlier release")
        expect(card(page, "Cost so far").locator("li")).to_have_text(["With dergate"])
        expect(page.locator("#energy")).to_contain_text("Sun and wind11.0 kWh")
        for lacking in "#devices-card", "#demand-card", "#yardsticks":
            expect(page.locator(lacking)).to_be_hidden()
        check_layout(page, "earlier-day")
        tab(page, "Month")
        saved = page.locator("#account-tiles .gain").first
        expect(saved).to_contain_text(re.compile(r"simple rule\d.*with demand charges"))
        assert rows(page, "parts")[0][3:5] == ["–", "–"]
        check_layout(page, "earlier-month")
        for now in at("2025-07-01"), at("2025-07-01T00:01"):
            history.record(situation(now, 6.0, {}, site))
        tab(page, "Year")
        expect(page.locator("#span-title")).to_have_text("2025")
        assert [(row[0], row[-1]) for row in rows(page, "demand")] == [
            ("Jun 2025: Not itemised", "0.51"),
            ("Jul 2025: Any time", "0.00"),
            ("In all", "0.51"),
        ]
        page.goto("about:blank")
        serving.stop()
