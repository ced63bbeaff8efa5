"""Scenarios from a forecast's own past errors."""

import numpy as np
import pytest
from pytest import approx

from ems.forecast import make_forecaster
from ems.forecast.past_days import SCENARIOS, past_horizon
from ems.forecast.weather import WeatherForecaster
from ems.horizon import Horizon
from ems.quantity import Quantity
from tests.ems.sites import MIDNIGHT, ZONE

SUN = np.sin((np.arange(24) - 6) * np.pi / 14).clip(0) * (np.arange(24) < 20)


def fed(forecaster, days, step_s=3600, steps=24):
    """The forecast after these days, and its errors."""
    values = np.ravel(days)
    for step, value in enumerate(values):
        forecaster.observe(MIDNIGHT + step_s * step, value)
    horizon = Horizon(MIDNIGHT + step_s * values.size, step_s, steps, ZONE)
    forecast = forecaster.predict(horizon)
    return forecast, forecaster.errors(horizon, forecast)


def load(method="history", step_s=3600):
    return make_forecaster(method, Quantity.DEMAND, step_s, ZONE, 10)


@pytest.mark.parametrize("method", ["history", "persistence"])
@pytest.mark.parametrize("days", [0, 1, 5, 40])
def test_days_that_are_all_alike_give_no_errors(method, days):
    errors = fed(load(method), np.full((days, 24), 3.0))[1]
    assert errors == approx(np.zeros((SCENARIOS, 24)), abs=1e-3)


@pytest.mark.parametrize("step_s", [300, 900, 3600])
def test_a_spike_keeps_its_hour_and_its_day(step_s):
    days = np.ones((25, 24))
    days[-3, 21] += 4
    parts = 3600 // step_s
    errors = fed(load(step_s=step_s), days.repeat(parts, axis=1), step_s, 24 * parts)[1]
    assert np.unravel_index(errors.argmax(), errors.shape)[0] == 2
    assert errors[2].argmax() // parts == 21
    assert errors.max() == approx(4, abs=0.2)


def test_a_few_days_fill_every_scenario_in_both_directions():
    errors = fed(load("persistence"), [[1] * 24, [3] * 24, [4] * 24])[1]
    assert sorted({*errors[:, 12].round(3)}) == [-2, -1, 1, 2]


def test_a_horizon_of_several_days_draws_only_on_days_that_are_over():
    rng = np.random.default_rng(1)
    errors = fed(load(), rng.uniform(1, 3, (30, 24)), steps=72)[1]
    assert (np.abs(errors).reshape(SCENARIOS, 3, 24).mean(axis=2) > 0.2).all()


def test_a_service_that_foresees_the_weather_narrows_the_scenarios():
    days = np.random.default_rng(2).uniform(1, 10, (26, 1)) * SUN

    def service(edges):
        return days.ravel()[((edges[:-1] - MIDNIGHT) // 3600).astype(int)]

    alone = fed(make_forecaster("history", Quantity.SOLAR, 3600, ZONE, 10), days[:-1])[1]
    served = fed(WeatherForecaster(service, 3600, ZONE, 10), days[:-1])[1]
    assert alone.sum(axis=1).std() > 15
    assert served.sum(axis=1).std() < 1


def test_the_past_is_recalled_with_gaps_where_nothing_was_measured():
    fed(forecaster := load(), [np.arange(24.0)] * 2)
    values = forecaster.past.values(past_horizon(Horizon(MIDNIGHT + 2 * 86400, 900, 4, ZONE)))
    assert np.isnan(values[:-192]).all()
    assert values[-96:] == approx(np.arange(24).repeat(4))
