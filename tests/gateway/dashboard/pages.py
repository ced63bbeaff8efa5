"""What a person does on the live page, and checks that hold for every view."""

import os
import re
from pathlib import Path

# The text of each cell that leaves its card or the screen, or whose number is broken or clipped.
_CUT_CELLS = """() => [...document.querySelectorAll("td")].filter((cell) => {
  const range = document.createRange();
  range.selectNodeContents(cell);
  const lines = [...range.getClientRects()];
  const frames = [cell, cell.closest(".card"), document.body].map((e) => e.getBoundingClientRect());
  const isOut = lines.some((line) => frames.some((frame) => line.right > frame.right + 1));
  return isOut || (lines.length > 1 && !cell.textContent.includes(" "));
}).map((cell) => cell.textContent)"""
_TWO_FRAMES = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def visit(page, url, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(url)


def tab(page, name):
    page.get_by_label("Views").get_by_role("link", name=name).click()


def card(page, title):
    return page.locator("article", has=page.get_by_role("heading", name=title, exact=True))


def rows(page, table):
    """The text of each cell of a table's body, once that is in sight."""
    lines = page.locator(f"#{table} tbody tr")
    lines.first.wait_for()
    return lines.evaluate_all("(all) => all.map((tr) => [...tr.cells].map((c) => c.textContent))")


def check_layout(page, name):
    """With DERGATE_SCREENSHOTS set to a folder, it leaves a picture there."""
    page.evaluate(_TWO_FRAMES)  # A table is fitted in the frame after the one that shows it.
    width = page.viewport_size["width"]
    if folder := os.environ.get("DERGATE_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name.lower()}-{width}.png"), full_page=True)
    assert page.evaluate(_CUT_CELLS) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not re.search(r"NaN|undefined|null|Infinity|\[object", page.inner_text("body"))
