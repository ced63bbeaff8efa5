"""The history on disk, and the spans that it is asked for."""

import sqlite3
from contextlib import closing
from datetime import datetime

import pytest

from gateway.errors import InputError
from gateway.history.spans import Span
from gateway.state import steps
from gateway.state.steps import Step, keys_of, values_of
from gateway.state.store import Store
from tests.gateway.history.generated import at, site_with

NOW = at("2021-06-21T12:00")
HOSTILE = "'); DROP TABLE steps; --"


def step(day, name="pv"):
    return Step.of((day * 86400.0, 0, 900.0, 900.0), {("devices", name, "p_kw"): day})


def test_steps_come_back_whether_or_not_they_have_reached_the_disk(tmp_path):
    with closing(Store(tmp_path / "a.sqlite")) as store:
        store.put_step(step(1, HOSTILE))
        store.put_step(step(2)._replace(seconds=1.0))
    with closing(Store(tmp_path / "a.sqlite")) as store:
        store.put_step(step(2))
        first, second = store.steps(0, 1e6)
    assert keys_of(first.layout) == (("devices", HOSTILE, "p_kw"),)
    assert (values_of([first]).tolist(), second) == ([[1]], step(2))


def test_thirteen_months_are_kept_and_the_size_is_bounded(tmp_path):
    with closing(Store(tmp_path / "a.sqlite")) as store:
        store.put_step(step(0, "gone"))
        for day in range(1, 900):
            store.put_step(step(day))
        store.flush()
        store.put_step(step(20_000))  # A clock that jumps ahead costs one day.
        store.flush()
        days = [one.start / 86400 for one in store.steps(0, 1e10)]
    assert steps.KEPT_DAYS > 13 * 31
    assert days == [*range(901 - steps.KEPT_DAYS, 900), 20_000]
    with closing(sqlite3.connect(tmp_path / "a.sqlite")) as connection:
        assert connection.execute("SELECT count(*) FROM layouts").fetchone() == (1,)


def asked(*overrides, **query):
    site = site_with(*overrides)
    span = Span.asked(site, {key.rstrip("_"): text for key, text in query.items()}, NOW)
    return " ".join(f"{datetime.fromtimestamp(t, site.zone):%F %R}" for t in (span.start, span.end))


def test_periods_keep_to_the_sites_calendar():
    assert asked() == "2021-06-21 00:00 2021-06-22 00:00"
    assert asked(period="week", date="2021-03-28") == "2021-03-22 00:00 2021-03-29 00:00"
    assert asked(period="month", date="2024-02-29") == "2024-02-01 00:00 2024-03-01 00:00"
    assert asked(period="year") == "2021-01-01 00:00 2022-01-01 00:00"
    assert asked(from_="2021-06-01T10:00 00:00", to="2021-06-02") == (
        "2021-06-01 12:00 2021-06-02 00:00"
    )
    # This day begins at 01:00.
    assert asked('timezone="America/Santiago"', date="2021-09-05") == (
        "2021-09-05 01:00 2021-09-06 00:00"
    )


@pytest.mark.parametrize(
    ("day", "period", "date", "expected"),
    [
        (25, "month", "2021-06-21", "2021-05-25 00:00 2021-06-25 00:00"),
        (31, "month", "2021-02-10", "2021-01-31 00:00 2021-02-28 00:00"),
        (31, "month", "2021-03-10", "2021-02-28 00:00 2021-03-31 00:00"),
        (25, "year", "2021-01-10", "2020-01-25 00:00 2021-01-25 00:00"),
    ],
)
def test_a_month_is_the_bills(day, period, date, expected):
    assert asked(f"grid.billing_day={day}", period=period, date=date) == expected


@pytest.mark.parametrize(
    ("query", "cure"),
    [
        ({"period": "decade"}, "give one of day, week"),
        ({"date": "21.06.2021"}, "date: '21.06.2021' is not an ISO 8601 time"),
        ({"date": "9999-12-31"}, "outside the years"),
        ({"from_": "2021-06-01"}, "give both from and to"),
        ({"from_": "2021-06-02", "to": "2021-06-01"}, "must be after from"),
        ({"from_": "2001-01-01", "to": "2021-06-01"}, "at most 800 days"),
        ({"form": "2021-06-01"}, "'form' is unknown"),
    ],
)
def test_a_span_that_makes_no_sense_is_refused_with_the_cure(query, cure):
    with pytest.raises(InputError, match=cure):
        asked(**query)
