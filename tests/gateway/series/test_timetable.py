"""Prices typed as a bill prints them, and `offset`."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.clock_window import ClockWindow
from gateway.errors import InputError
from gateway.site import load_site

BILL = """{ unit = "ct/kWh", offset = 0.05, periods = [
    { value = 20 },
    { value = 40, from = "16:30", to = "21:00", days = "mon-fri", months = "nov-feb" },
    { value = 10, from = "22:00", to = "02:20" },
] }"""


@pytest.fixture
def price(write_site):
    def load(text):
        device = '[devices.home]\nkind = "load"\ndemand_kw = 1'
        return load_site(write_site(f"[grid]\nbuy_price = {text}\n{device}")).prices["buy_price"]

    return load


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ("2025-01-06T16:29+01:00", 0.25),
        ("2025-01-06T16:30+01:00", 0.45),
        ("2025-01-06T21:00+01:00", 0.25),
        ("2025-01-05T17:00+01:00", 0.25),  # A Sunday.
        ("2025-06-02T17:00+02:00", 0.25),
        ("2025-06-02T00:10+02:00", 0.15),
        ("2025-10-26T02:30+02:00", 0.25),
        ("2025-10-26T02:10+01:00", 0.15),  # The clock has gone back.
    ],
)
def test_the_first_period_that_matches_wins_by_the_local_clock(price, when, expected):
    assert price(BILL).at(at(when)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("zone", "window", "opens", "closes"),
    [
        ("Etc/GMT-1", 'from = "22:00", to = "06:00"', "06-10T23:00+02:00", "06-11T07:00+02:00"),
        ("Etc/GMT-1", 'from = "22:00", to = "06:00"', "01-10T22:00+01:00", "01-11T06:00+01:00"),
        ("UTC", 'days = "weekend"', "06-14T02:00+02:00", "06-16T02:00+02:00"),
        ("Asia/Kathmandu", 'months = "jul"', "06-30T20:15+02:00", "07-31T20:15+02:00"),
    ],
)
def test_times_days_and_months_follow_the_timetables_own_clock(price, zone, window, opens, closes):
    periods = f"[{{ value = 1, {window} }}, {{ value = 2 }}]"
    series = price(f'{{ timezone = "{zone}", periods = {periods} }}')
    start, end = at(f"2025-{opens}"), at(f"2025-{closes}")
    assert series.means(np.array([start - 60, start, end, end + 60])) == pytest.approx([2, 1, 2])
    assert (series.at(start - 1), series.at(start)) == (2, 1)
    assert zone in series.description


def test_a_step_across_a_change_of_price_has_the_mean(price):
    edges = at("2025-01-06T15:00+01:00") + 3600 * np.arange(4)
    assert price(BILL).means(edges) == pytest.approx([0.25, 0.35, 0.45])


def test_an_offset_is_added_to_a_file_after_its_unit_and_scale(price, tmp_path):
    rows = [f"2025-01-06T{hour:02}:00+01:00,{100 + hour}" for hour in range(24)]
    (tmp_path / "spot.csv").write_text("\n".join(["time,price", *rows, ""]))
    series = price('{ file = "spot.csv", unit = "EUR/MWh", scale = 1.2, offset = 0.15 }')
    edges = at("2025-01-06T10:00+01:00") + np.array([0, 3600])
    values = series.at(edges[0]), series.means(edges)[0], series.means_extended(edges + 86400)[0][0]
    assert values == pytest.approx([0.11 * 1.2 + 0.15] * 3)
    assert series.peak == pytest.approx(0.123 * 1.2 + 0.15)


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ('[{ value = 1, from = "06:00", to = "22:00" }]', "no period covers 00:00 on a Monday"),
        ("[{ value = 1 }, { value = 2 }]", "period 2 .* never applies"),
        ('[{ value = 1, days = "mon-sun" }, { value = 2, days = "sat" }]', "period 2 .* move it"),
        ('[{ value = 1, from = "06:00" }]', "give both from and to"),
        ('[{ value = 1, days = "mondays" }]', "'mondays' is not understood"),
        ('[{ value = 1, form = "06:00" }]', "did you mean 'from'"),
        ('[{ value = 1 }], unit = "kW"', "'kW' is no unit for it"),
        ('[{ value = 1 }], timezone = "GMT+1h"', 'timezone.*not a time zone.*"UTC"'),
        ('[{ value = 1 }], file = "a.csv"', "both file and periods"),
    ],
)
def test_a_wrong_timetable_is_refused_with_its_place_and_cure(price, periods, message):
    with pytest.raises(InputError, match=rf"site.toml.*3.*buy_price.*{message}"):
        price(f"{{ periods = {periods} }}")


@settings(derandomize=True, max_examples=200)
@given(st.text("monfriday-,1237 ", max_size=12) | st.lists(st.integers(-1, 9), max_size=3))
def test_any_days_are_refused_or_are_days_of_the_week(days):
    try:
        window = ClockWindow(days=days)
    except ValueError:
        return
    assert window.days
    assert window.days <= set(range(1, 8))
