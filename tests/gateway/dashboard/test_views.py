"""Each view in Chromium, wide and narrow, with a generated year of history and with none.

With DERGATE_SCREENSHOTS set to a folder, it leaves a picture of each there.
"""

import csv
import os
import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect

from gateway.history.recorder import HistoryRecorder
from gateway.state.caps import Cap
from gateway.state.operator_settings import Profile, Settings
from gateway.state.store import AlarmEvent, Store
from tests.gateway.dashboard.sample import new_view, result
from tests.gateway.history.generated import (
    TIME_OF_USE,
    at,
    device,
    site_with,
    situation,
    write_history,
)

NOW = at("2021-12-31T18:00")
HOSTILE = "<img src=x onerror=alert(1)>"
WIDTHS = pytest.mark.parametrize("width", [1280, 360], ids=["desktop", "phone"])
TITLES = {
    "Day": "Fri 31 Dec 2021",
    "Week": "27 Dec 2021 to 2 Jan 2022",
    "Month": "Dec 2021",
    "Year": "2021",
}


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    site = site_with(TIME_OF_USE)
    with closing(Store(tmp_path_factory.mktemp("year") / "coordinator.sqlite")) as store:
        write_history(store, site, "2021-01-01", 364)
        history = HistoryRecorder(site, store, NOW)
        # Today the battery sells what it holds, and the rule would have kept it for the house.
        for minute in range(-60, 1):
            now, soc = NOW + 60 * minute, 0.4 - minute / 120
            devices = {"bess": device("bess", now, 5.0, soc), "office": device("office", now, -2.0)}
            history.record(situation(now, -3.0, devices, site))
        yield history


def running_view():
    view, bess = new_view(), device("bess", NOW, 5.0, 0.4)
    planned = Profile([NOW + 900 * step for step in (1, 2, 3)], [0.3, 0.2, 0.9])
    bess = replace(bess, is_only_read=True, details=replace(bess.details, planned_soc=planned))
    view.record_plan(result(NOW), 0.5, NOW)
    view.record_tick(
        situation(NOW, -3.0, {"bess": bess}, settings=Settings(cap=Cap(4, who=HOSTILE)))
    )
    events = [
        AlarmEvent(NOW - 7200, "Grid", "no-reading", True, "grid meter: it does not answer"),
        AlarmEvent(NOW - 6600, "Grid", "no-reading", False, "grid meter: it does not answer"),
        AlarmEvent(NOW - 60, HOSTILE, "frozen", True, HOSTILE),
    ]
    view.set_alarms([], events)
    return view


def visit(page, url, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(url)


def tab(page, name):
    page.get_by_label("Views").get_by_role("link", name=name).click()


def check_layout(page, name):
    width = page.viewport_size["width"]
    if folder := os.environ.get("DERGATE_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name.lower()}-{width}.png"), full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not re.search(r"NaN|undefined|null|Infinity|\[object", page.inner_text("body"))


def shown_bill(page):
    text = page.locator("#bill td").last.inner_text()
    return float(text.replace(",", "").replace("−", "-"))


@WIDTHS
def test_each_view_with_a_year_of_history(page, serving, year, width):
    url, requests = serving.start(running_view(), history=year), []
    page.on("request", lambda request: requests.append(request.url))
    visit(page, url, width)
    expect(page.locator("#tiles .tile").first).to_contain_text("Bill today−0.30EUR")
    expect(page.locator("#tiles .gain")).to_contain_text(re.compile(r"Saved this month.*Estimate"))
    expect(page.locator("#read-only")).to_contain_text("drives no device")
    expect(page.locator("#reasons")).to_contain_text("bess Discharging by its own control")
    expect(page.locator("#in-force")).to_contain_text(f"Export capped at 4 kW. Set by {HOSTILE}.")
    expect(page.locator("#panels")).to_contain_text("bess, planned")
    expect(page.locator(".panel h3").last).to_have_text("Last negotiation")
    check_layout(page, "year-now")

    for (name, title), parts in zip(TITLES.items(), (0, 5, 31, 12), strict=True):
        tab(page, name)
        expect(page.locator("#span-title")).to_have_text(title)
        expect(page.locator("#comparison")).to_contain_text("Simple rule, estimate")
        expect(page.locator("#history-panels canvas").first).to_be_visible()
        expect(page.locator("#parts tbody tr:visible")).to_have_count(parts)
        expect(page.locator("#tiles")).to_be_hidden()
        if name == "Day":
            loss = page.locator("#account-tiles .loss").first
            expect(loss).to_have_text("Loss against the simple rule−0.48EUREstimate")
            expect(page.locator("#account-notes")).to_contain_text("The day is not over")
        check_layout(page, f"year-{name}")
    expect(page.locator("#account-tiles .gain")).to_have_count(2)
    months = [
        float(c.replace("−", "-")) for c in page.locator("#parts td:nth-child(2)").all_inner_texts()
    ]
    assert sum(months) == pytest.approx(shown_bill(page), abs=0.06)

    tab(page, "Alarms")
    expect(page.locator("#log-events li")).to_have_text(
        [re.compile(f"^Still on.*17:59:00.*{re.escape(HOSTILE)}$"), re.compile("^Lasted 10 min")]
    )
    check_layout(page, "year-alarms")
    assert all(one.startswith((url, "data:")) for one in requests)


@WIDTHS
def test_each_view_with_no_history(page, serving, width):
    view, history = new_view(), HistoryRecorder(site_with(), Store(None), NOW)
    visit(page, serving.start(view, history=history), width)
    expect(page.locator("#verdict")).to_have_text("Starting")
    expect(page.locator("#tiles")).not_to_contain_text("Bill")
    check_layout(page, "none-now")
    for name, title in TITLES.items():
        tab(page, name)
        expect(page.locator("#span-title")).to_have_text(title)
        expect(page.locator("#span-message")).to_have_text("Nothing was recorded in this time.")
        expect(page.locator("#account")).to_be_hidden()
        check_layout(page, f"none-{name}")
    tab(page, "Alarms")
    expect(page.locator("#log-empty")).to_be_visible()
    check_layout(page, "none-alarms")


def test_the_keyboard_alone_leads_from_the_year_to_a_day_and_its_csv(page, serving, year):
    def press_on(name):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.evaluate("(e = document.activeElement).ariaLabel ?? e.textContent") == name:
                return page.keyboard.press("Enter")
        raise AssertionError(f"Tab never reaches {name}")

    page.goto(serving.start(running_view(), history=year))
    expect(page.locator("#verdict")).to_have_text("Running")
    for name, title in (
        ("Year", "2021"),
        ("Oct 2021", "Oct 2021"),
        ("Sat 30 Oct", "Sat 30 Oct 2021"),
    ):
        press_on(name)
        expect(page.locator("#span-title")).to_have_text(title)
    press_on("Later period")
    expect(page.locator("#span-title")).to_have_text("Sun 31 Oct 2021")
    with page.expect_download() as download:
        press_on("CSV")
    lines = list(csv.DictReader(download.value.path().read_text().splitlines()))
    paid = sum(float(v) for line in lines for k, v in line.items() if k.startswith("costs."))
    assert (len(lines), paid) == (25 * 4, pytest.approx(shown_bill(page), abs=0.006))

    press_on("Chart: Prices")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#history-panels")).to_contain_text(re.compile(r"00:15.*Buying0\.180"))
    page.go_back()
    expect(page.locator("#span-title")).to_have_text("Sat 30 Oct 2021")


def test_any_span_can_be_chosen_and_one_too_long_is_refused(page, serving, year, errors):
    page.goto(f"{serving.start(running_view(), history=year)}#day")
    expect(page.locator("#span-title")).to_have_text(TITLES["Day"])
    page.get_by_label("From").fill("2021-12-22")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#span-title")).to_have_text("22 Dec 2021 to 31 Dec 2021")
    expect(page.locator("#parts tbody tr")).to_have_count(10)
    expect(page.locator("#account-notes")).to_contain_text("measured for 9.04 days of 9.75 days")
    page.get_by_label("From").fill("2001-01-01")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#span-message")).to_contain_text("at most 800 days")
    expect(page.locator("#account")).to_be_hidden()
    errors[:] = [error for error in errors if "400" not in error]
