from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.forecast import mean_of_past_days, replay
from ems.forecast import make_forecaster
from ems.horizon import Horizon
from ems.quantity import Quantity
from gateway.bundled import EXAMPLES
from gateway.series import SeriesSpec, open_series

ZONE = ZoneInfo("Europe/Madrid")
MONDAY = datetime(2025, 6, 2, tzinfo=ZONE).timestamp()
METHODS = ["history", "persistence"]
HOURS = (np.arange(96) + 0.5) / 4
CLEAR = 100 * np.maximum(np.sin((HOURS - 7) / 14 * np.pi), 0)
WORKDAY = np.where((HOURS > 8) & (HOURS < 18), 90.0, 30.0)
WEEKEND = np.full(96, 30.0)


def taught(quantity, days, method="history", start=MONDAY):
    forecaster = make_forecaster(method, quantity, 900, ZONE, 100.0)
    for step, value in enumerate(np.concatenate([[], *days])):
        forecaster.observe(start + 900 * step, value)
    return forecaster


def ahead(forecaster, step, steps=96, latest=None):
    return forecaster.predict(Horizon(MONDAY + 900 * step, 900, steps, ZONE), latest)


@pytest.mark.parametrize(("column", "quantity"), [("pv", "solar"), ("offices", "demand")])
def test_it_beats_same_as_yesterday_an_hour_and_a_day_ahead(column, quantity):
    spec = SeriesSpec(file="generated.csv", column=column)
    series = open_series(spec, Quantity(quantity), EXAMPLES, ZONE, "")
    truth = series.means(np.arange(series.span[0], series.span[1] + 1, 900))
    forecasts = replay(truth, Quantity(quantity), series.span[0], 900, ZONE).forecasts
    errors = np.abs([mean_of_past_days(truth, 96, 1), *forecasts] - truth)[:, 96:].mean(axis=1)
    assert errors[1] < errors[2] < errors[0]


@pytest.mark.parametrize("method", METHODS)
def test_the_first_minute_needs_no_history(method):
    load = ahead(taught(Quantity.DEMAND, [], method), 40, latest=42.0)
    assert load == pytest.approx(np.full(96, 42.0))
    sun = ahead(taught(Quantity.SOLAR, [], method), 0)
    assert sun[:16].max() == 0 < sun[52] <= 100


def test_one_dull_day_does_not_lower_the_clear_days_that_follow():
    days = [CLEAR, CLEAR, 0.2 * CLEAR, CLEAR, CLEAR]
    assert ahead(taught(Quantity.SOLAR, days), 5 * 96) == pytest.approx(CLEAR, abs=3)


def test_a_departure_carries_on_and_fades():
    forecaster = taught(Quantity.DEMAND, [WEEKEND] * 9 + [WEEKEND[:40], WEEKEND[:4] + 20])
    excess = ahead(forecaster, 9 * 96 + 44) - 30
    assert excess[0] > 12
    assert excess[0] > excess[8] > excess[48] > -1
    assert excess[48] < 4


def test_weekdays_are_told_from_weekends():
    week = [WORKDAY] * 5 + [WEEKEND] * 2
    for days, wanted in ((week + week[:5], WEEKEND), (week * 2, WORKDAY)):
        found = ahead(taught(Quantity.DEMAND, days), 96 * len(days))
        assert np.abs(found - wanted).mean() < 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("quantity", "day"), [("solar", CLEAR), ("demand", WORKDAY)])
def test_curtailing_and_shedding_teach_no_lower_value(method, quantity, day):
    forecaster = taught(Quantity(quantity), [day] * 7, method)
    for step, value in enumerate(np.tile(day, 10), 7 * 96):
        forecaster.observe(MONDAY + 900 * step, min(value, 40), at_least=value > 40)
    found = ahead(forecaster, 17 * 96)
    assert day.sum() * 0.98 < found.sum() < day.sum() * 1.15


def test_a_cap_set_from_a_low_forecast_does_not_confirm_itself():
    forecaster = taught(Quantity.SOLAR, [0.4 * CLEAR] * 2)
    for step, truth in enumerate(np.tile(CLEAR, 2), 2 * 96):
        cap = ahead(forecaster, step, 1)[0]
        forecaster.observe(MONDAY + 900 * step, min(cap, truth), at_least=cap < truth)
    assert ahead(forecaster, 4 * 96).sum() > 0.8 * CLEAR.sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("missing_days", [3, 40])
def test_a_gap_leaves_the_profile(method, missing_days):
    forecaster = taught(Quantity.SOLAR, [CLEAR] * 3, method)
    step = (3 + missing_days) * 96
    forecaster.observe(MONDAY + 900 * step, 0.0)
    assert ahead(forecaster, step + 1, 95) == pytest.approx(CLEAR[1:], abs=3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("quantity", "day", "shift"), [("solar", CLEAR, 0), ("demand", WORKDAY, 4)]
)
def test_people_follow_a_clock_change_and_the_sun_does_not(method, quantity, day, shift):
    start = datetime(2025, 3, 22, tzinfo=ZONE).timestamp()
    forecaster = taught(Quantity(quantity), [day] * 8, method, start)
    found = forecaster.predict(Horizon(start + 8 * 86400, 900, 96, ZONE))
    assert np.abs(found - np.roll(day, -shift)).mean() < 1


def test_a_clock_that_was_far_ahead_does_not_stop_the_learning():
    forecaster = taught(Quantity.DEMAND, [WEEKEND], start=MONDAY + 900 * 86400)
    for step in range(8):
        forecaster.observe(MONDAY + 900 * step, 70.0)
    assert ahead(forecaster, 8, 4) == pytest.approx([70] * 4)


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from(METHODS),
    st.sampled_from([Quantity.SOLAR, Quantity.WIND, Quantity.DEMAND]),
    st.sampled_from([60, 300, 900, 3600]),
    st.lists(
        st.tuples(
            st.integers(-3, 60),
            st.integers(-50, 1000).map(float) | st.sampled_from([np.nan, np.inf, 1e-9]),
            st.booleans(),
        ),
        max_size=40,
    ),
)
def test_a_power_forecast_is_always_finite_and_within_reason(method, quantity, step_s, readings):
    forecaster, now = make_forecaster(method, quantity, step_s, ZONE, 1000.0), MONDAY
    for steps_on, value, at_least in readings:
        now += steps_on * step_s
        forecaster.observe(now, value, at_least)
        found = forecaster.predict(Horizon(now + step_s, step_s, 48, ZONE), value)
        assert ((found >= 0) & (found < 3000)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_cap_on_the_first_day_is_not_taken_for_the_weather(method):
    forecaster = make_forecaster(method, Quantity.SOLAR, 900, ZONE, 100.0)
    for step, value in enumerate(CLEAR):
        forecaster.observe(MONDAY + 900 * step, min(value, 5), at_least=value > 5)
    assert ahead(forecaster, 96)[50] > 30
