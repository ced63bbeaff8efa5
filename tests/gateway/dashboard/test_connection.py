"""The live page in Chromium, while its coordinator is gone, hangs or fails to answer."""

import pytest
from playwright.sync_api import expect

from tests.gateway.dashboard.pages import tab
from tests.gateway.dashboard.sample import START, new_view, tick
from tests.gateway.history.generated import Run

# Each is one turn of the page's loop, so no timer and no answer can come in between.
ABSENCES = {
    "hidden": """
      Object.defineProperty(document, "hidden", { value: true, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
      delete document.hidden;
      document.dispatchEvent(new Event("visibilitychange"));""",
    "asleep": """
      const now = Date.now;
      Date.now = () => now() + 3600e3;
      dispatchEvent(new Event("focus"));""",
    "left and gone back to": """
      for (const type of ["pagehide", "pageshow"])
        dispatchEvent(new PageTransitionEvent(type, { persisted: true }));""",
}
LOOK = """return [
  document.getElementById("verdict").textContent,
  document.getElementById("lost").textContent,
  getComputedStyle(document.querySelector("main")).filter,
];"""


@pytest.fixture
def running(page, serving, errors):
    view = new_view(planning=False)
    tick(view, START)
    page.goto(serving.start(view, history=Run().hold(30, 2.0).history))
    expect(page.locator("#tiles")).to_contain_text("Importing")
    yield
    errors[:] = [error for error in errors if "Failed to load resource" not in error]


def test_a_view_that_cannot_be_loaded_says_so_and_shows_nothing_old(page, serving, running):
    tab(page, "Day")
    expect(page.locator("#account")).to_be_visible()
    serving.stop()
    for name, subject in ("Alarms", "log of alarms"), ("Week", "history"), ("Now", "present"):
        tab(page, name)
        expect(page.locator(".card:visible")).to_have_text([f"The {subject} could not be loaded."])
        expect(page.locator("#span-title")).to_be_empty()


def test_one_answer_that_fails_is_not_taken_for_an_empty_one(page, running):
    for path in "**/alarms.json", "**/history.json*":
        page.route(path, lambda route: route.fulfill(status=500))
    for name in "Alarms", "Month":
        tab(page, name)
        expect(page.locator(".card:visible")).to_contain_text(["could not be loaded"])
        expect(page.locator("#verdict")).to_have_text("Running")
    tab(page, "Now")
    expect(page.locator("#now-message")).to_contain_text("The history could not be loaded")
    expect(page.locator("#tiles")).to_contain_text("Importing")
    page.unroute_all()
    expect(page.locator("#tiles")).to_contain_text("Cost today0.30")
    expect(page.locator("#now-message")).to_be_hidden()
    tab(page, "Alarms")
    expect(page.locator("#log-empty")).to_be_visible()


@pytest.mark.parametrize("absence", ABSENCES)
def test_old_values_are_marked_at_once(page, running, absence):
    expect(page.locator("#verdict")).to_have_text("Running")
    verdict, banner, colours = page.evaluate(f"() => {{ {ABSENCES[absence]} {LOOK} }}")
    assert (verdict, colours) == ("Out of date", "grayscale(1)")
    assert "as it was at 06:00:00 on 21 Jun" in banner
    expect(page.locator("#verdict")).to_have_text("Running")
    expect(page.locator("main")).to_have_css("filter", "none")
