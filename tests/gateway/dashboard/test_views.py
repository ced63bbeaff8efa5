"""Each view in Chromium, wide and narrow, with a generated year of history and with none."""

import csv
import re
from contextlib import closing
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from gateway.history.recorder import HistoryRecorder
from gateway.state.caps import Cap
from gateway.state.operator_settings import Profile, Settings
from gateway.state.store import AlarmEvent, Store
from tests.gateway.dashboard.pages import check_layout, rows, tab, visit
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


def shown_bill(page):
    _, paid, earned = rows(page, "bill")[-1]
    return float(paid or f"-{earned}")


def download_csv(page):
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV", exact=True).click()
    *steps, total = csv.DictReader(download.value.path().read_text().splitlines())
    return download.value.suggested_filename, steps, total


@WIDTHS
def test_each_view_with_a_year_of_history(page, serving, year, width):
    url, requests = serving.start(running_view(), history=year), []
    page.on("request", lambda request: requests.append(request.url))
    visit(page, url, width)
    expect(page.locator("#tiles .tile").first).to_contain_text("Earned today0.30EUR")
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
            expect(loss).to_have_text("Extra cost against the simple rule0.48EUREstimate")
            expect(page.locator("#account-notes")).to_contain_text("The day is not over")
        check_layout(page, f"year-{name}")
    expect(page.locator("#account-tiles .gain")).to_have_count(2)
    months = [float(cost.replace("earned ", "-")) for _, cost, *_ in rows(page, "parts")]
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
    *lines, _ = csv.DictReader(download.value.path().read_text().splitlines())
    paid = sum(float(v) for line in lines for k, v in line.items() if k.startswith("costs."))
    assert (len(lines), paid) == (25 * 4, pytest.approx(shown_bill(page), abs=0.006))

    press_on("Chart: Prices")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#history-panels")).to_contain_text(re.compile(r"00:15.*Buying0\.180"))
    page.go_back()
    expect(page.locator("#span-title")).to_have_text("Sat 30 Oct 2021")


def test_the_csv_is_of_what_was_typed_with_local_times_and_a_total(page, serving, year):
    page.goto(f"{serving.start(running_view(), history=year)}#day")
    expect(page.locator("#span-title")).to_have_text(TITLES["Day"])
    page.get_by_label("From").fill("2021-10-31")
    name, steps, total = download_csv(page)
    assert (name, len(steps), steps[0]["local_time"]) == (
        "2021-10-31.csv",
        100,
        "2021-10-31 00:00:00",
    )
    twice = [one["utc_offset_h"] for one in steps if one["local_time"].endswith(" 02:15:00")]
    assert twice == ["2", "1"]
    expect(page.locator("#span-title")).to_have_text("Sun 31 Oct 2021")

    def column(name):
        return [float(one[name]) for one in steps]

    for name in "seconds", "costs.purchases", "grid.sold_kwh", "devices.bess.drawn_kwh":
        assert float(total[name]) == pytest.approx(sum(column(name)), abs=1e-4)
    for name in "grid.p_kw", "grid.buy_price", "devices.bess.soc":
        assert float(total[name]) == pytest.approx(sum(column(name)) / 100, abs=1e-4)
    assert float(total["grid.peak_kw"]) == max(column("grid.peak_kw"))
    assert (total["local_time"], total["forecast.load_kw"]) == ("Total", "")

    tab(page, "Week")
    expect(page.locator("#span-title")).to_have_text("25 Oct 2021 to 31 Oct 2021")
    assert len(download_csv(page)[1]) == 7 * 96 + 4
    page.get_by_label("To", exact=True).fill("2021-10-26")
    name, steps, _ = download_csv(page)
    assert (name, len(steps)) == ("2021-10-25_2021-10-26.csv", 2 * 96)


def test_a_span_that_holds_today_leads_to_today(page, serving, year):
    page.goto(f"{serving.start(running_view(), history=year)}#month")
    for name, title in (
        ("Month", "Dec 2021"),
        ("Earlier period", "Nov 2021"),
        ("Later period", "Dec 2021"),
        ("Day", TITLES["Day"]),
        ("Year", "2021"),
        ("Dec 2021", "Dec 2021"),
        ("Week", TITLES["Week"]),
        ("Earlier period", "20 Dec 2021 to 26 Dec 2021"),
        ("Day", "Sun 26 Dec 2021"),
    ):
        page.get_by_role("link", name=name, exact=True).click()
        expect(page.locator("#span-title")).to_have_text(title)


def test_any_span_can_be_chosen_and_one_too_long_is_refused(page, serving, year, errors):
    page.goto(f"{serving.start(running_view(), history=year)}#day")
    expect(page.locator("#span-title")).to_have_text(TITLES["Day"])
    page.get_by_label("From").fill("2021-12-22")
    page.get_by_label("To", exact=True).fill("2021-12-31")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#span-title")).to_have_text("22 Dec 2021 to 31 Dec 2021")
    expect(page.locator("#parts tbody tr")).to_have_count(10)
    expect(page.locator("#account-notes")).to_contain_text("measured for 9.04 days of 9.75 days")
    page.get_by_label("From").fill("2001-01-01")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#span-message")).to_contain_text("at most 800 days")
    expect(page.locator("#account")).to_be_hidden()
    errors[:] = [error for error in errors if "400" not in error]
