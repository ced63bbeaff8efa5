"""The pages in headless Chromium, whose own time zone is not the site's."""

import re
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from ems.balancing.offer import Offer
from gateway.dashboard import render_report
from gateway.state.alarms import Alarm, Cause
from gateway.state.status import Status
from tests.gateway.dashboard.pages import card
from tests.gateway.dashboard.sample import START, STEP_S, new_view, reading, result, tick
from tests.gateway.history.generated import situation

HOSTILE = '</script><img src=x onerror="alert(1)">$site'
# Counts the pixels of a chart that have the colour of the first device.
FIRST_DEVICE_PIXELS = """(canvas) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return new Uint32Array(data.buffer).filter((pixel) => pixel === 0xff2aa5ed).length;
}"""


@pytest.fixture
def open_report(page, tmp_path):
    def open_report(document):
        path = tmp_path / "report.html"
        path.write_text(render_report(document), encoding="utf-8")
        page.goto(path.as_uri())

    return open_report


def fits_a_phone(page):
    page.set_viewport_size({"width": 320, "height": 640})
    return page.evaluate("document.documentElement.scrollWidth") <= 320


def test_charts_update_and_a_device_goes_offline(page, serving):
    view = new_view("<script>")
    page.goto(serving.start(view))
    expect(page.locator("h1")).to_have_text("<script>")
    expect(page).to_have_title("<script> · dergate")
    expect(page.locator("#verdict")).to_have_text("Starting")

    view.record_plan(result(), 0.5, START)
    tick(view, START + 1, pv=reading(START + 1, 11.0))
    power = card(page, "Power by device")
    expect(page.locator("#verdict")).to_have_text("Running")
    expect(page.locator("#clock")).to_have_text("Mon 21 Jun 2021, 06:00:01")
    expect(power).to_contain_text("pv11.0 kW")
    before = power.locator("canvas").evaluate(FIRST_DEVICE_PIXELS)

    now = START + 16 * STEP_S
    for time in range(int(START) + 300, int(now) + 1, 300):
        tick(view, time, pv=reading(time, 88.0))
    view.record_plan(result(now), 0.5, now + 187)
    expect(page.locator("#tiles")).to_contain_text("Last plan10:03:07")
    expect(power).to_contain_text("pv88.0 kW")
    assert power.locator("canvas").evaluate(FIRST_DEVICE_PIXELS) > before + 2000
    expect(card(page, "pv").locator(".pill")).to_have_text("OK")

    stale = Status({"p_kw": -7.0}, now, valid=False, alarms=(Alarm(Cause.GLITCHES, HOSTILE),))
    tick(view, now + 600, pv=None, office=stale)
    expect(card(page, "pv").locator(".pill")).to_have_text("Offline")
    expect(card(page, "pv")).to_contain_text("Age10 min")
    expect(card(page, "office")).to_contain_text("Last power−7.0 kW")
    expect(power).to_contain_text(re.compile("pv–.*office–.*Reading missing"))
    expect(page.locator("#alarms")).to_contain_text("pv: its controller is out of reach")
    expect(page.locator("#alarms")).to_contain_text(HOSTILE)
    assert fits_a_phone(page)


def test_a_battery_with_no_timer_is_marked(page, serving):
    view, offer = new_view(planning=False), replace(Offer.fixed(1, 0.0), is_battery=True)
    timed = replace(reading(START, 0.0), offer=offer)
    view.record_tick(
        situation(START, Status(), {"old": replace(timed, lacks_timer=True), "new": timed})
    )
    page.goto(serving.start(view))
    expect(card(page, "old")).to_contain_text("It has no timer")
    expect(card(page, "new")).not_to_contain_text("It has no timer")


def test_the_page_says_when_it_has_lost_its_server_and_recovers(page, serving, errors):
    view = new_view(planning=False)
    tick(view, START)
    url = serving.start(view)
    page.goto(url)
    expect(page.locator("#verdict")).to_have_text("Running")
    serving.stop()
    expect(page.locator("#lost")).to_contain_text("the site as it was at 06:00:00")
    expect(page.locator("#verdict")).to_have_text("Disconnected")

    restarted = new_view(planning=False)
    restarted.record_tick(
        situation(START + 60, Status(), {"new": reading(START, 1.0)}, islanded=True)
    )
    serving.start(restarted, urlsplit(url).port)
    expect(page.locator("#lost")).to_be_hidden()
    expect(page.locator("#devices h3")).to_have_text(["new"])
    expect(card(page, "Power by device").locator("li")).to_have_text(["new1.0 kW"])
    errors[:] = [error for error in errors if "net::ERR_" not in error]


def test_a_large_site_shows_its_troubled_devices_first(page, serving):
    view = new_view()
    view.record_plan(result(steps=8, extra=997), 0.5, START)
    tick(view, START + 1, extra=997, **{"house 900": None})
    page.goto(serving.start(view))
    expect(page.locator("#devices h3").first).to_have_text("house 900")
    expect(page.locator("#page-range")).to_have_text("1–12 of 1,000")
    page.get_by_label("Next devices").click()
    expect(page.locator("#page-range")).to_have_text("13–24 of 1,000")
    page.get_by_label("Find a device").fill("BES")
    expect(page.locator("#devices h3")).to_have_text(["bess"])


def test_a_report_is_one_file_with_every_chart_and_names_as_text(page, open_report):
    document = result(site=HOSTILE, cost=12.5, warnings=[HOSTILE], metrics={"unserved_kwh": 2.5})
    document["devices"]["bess"] |= {"soc": [0.5] * 96, "temperature_c": [21.0] * 96}
    document["devices"] |= {
        name: {"p_kw": [2.0, float("nan")] * 48} for name in (HOSTILE, "__proto__", "x" * 200)
    }
    document["grid"]["p_kw"] = [10.0] * 48 + [-5.0] * 48
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    open_report(document)
    expect(page.locator("h1")).to_have_text(HOSTILE)
    expect(page.locator("#devices h3")).to_have_text(list(document["devices"]))
    expect(page.locator(".panel canvas")).to_have_count(8)
    expect(page.locator(".tile .value")).to_contain_text(["12.50EUR", "120kWh", "60.0kWh"])
    expect(card(page, HOSTILE)).to_contain_text("Delivered24.0 kWh")
    expect(page.locator("#figures")).to_contain_text("Unserved2.5 kWh")
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    expect(page.locator(".panel h3").last).to_have_text("Last negotiation")
    assert fits_a_phone(page)


def test_an_island_without_buses_shows_its_own_price_and_no_grid(page, open_report):
    document = result(buses=0, price=[0.3] * 96)
    document["grid"] |= {"islanded": True, "p_kw": [-0.04] * 96}
    open_report(document)
    expect(page.locator("#tiles")).to_contain_text("Islanded")
    expect(card(page, "Prices").locator("li")).to_have_text(["On site"])
    expect(card(page, "Grid exchange")).to_have_count(0)


def test_pointing_reads_values_and_dragging_zooms(page, open_report):
    document = result()
    document["devices"]["pv"]["p_kw"] = [1.0] * 48 + [2.0] * 48
    open_report(document)
    power = card(page, "Power by device")
    box = power.locator(".u-over").bounding_box()

    def point_at(fraction):
        page.mouse.move(box["x"] + fraction * box["width"], box["y"] + 50, steps=3)

    point_at(0.9)
    expect(power).to_contain_text(re.compile(r"Tue 22 Jun 2021, 03:\d\d.*pv2.0\skW"))
    point_at(0.1)
    page.mouse.down()
    point_at(0.3)
    page.mouse.up()
    point_at(0.9)
    expect(power).to_contain_text(re.compile(r"Mon 21 Jun 2021, 12:\d\d.*pv1.0\skW"))
    page.get_by_role("button", name="All").click()
    point_at(0.9)
    expect(power).to_contain_text("Tue 22 Jun 2021")


@pytest.mark.parametrize("steps", [0, 1])
def test_the_least_of_results_is_drawn(page, open_report, steps):
    document = result(steps=steps, buses=0, rounds=0, residuals=None, voltage_limits_pu=None)
    open_report(document)
    expect(page.locator("#panels canvas")).to_have_count(3 * steps)
    expect(page.locator("#verdict")).to_have_text("Plan")


def test_time_axes_follow_the_sites_clock_changes(page, open_report):
    open_report(result(steps=1))
    labels = """([zone, from, hours, count]) => {
      const [clock, start] = [new SiteClock(zone), Date.parse(from) / 1000];
      return clock.labels(clock.ticks(start, start + 3600 * hours, count)).join(" ");
    }"""
    for arguments, expected in [
        (["Europe/Berlin", "2021-03-27T23:00Z", 3, 3], "28 Mar 01:00 03:00 04:00"),
        (["Europe/Berlin", "2021-10-30T23:00Z", 3, 3], "01:00 02:00 02:00 03:00"),
        (["Europe/Berlin", "2021-10-29T12:00Z", 72, 3], "30 Oct 31 Oct 1 Nov"),
        (["Asia/Kathmandu", "2021-06-21T00:00Z", 12, 2], "06:00 12:00"),
    ]:
        assert page.evaluate(labels, arguments) == expected
