"""What a charge point's model assumes for all that the site file leaves out."""

import math
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from ems.balancing.fuses import signs
from ems.balancing.monitors.car import Car, Socket
from ems.devices import KINDS
from ems.devices.inputs import Outlook, Visit
from ems.forecast.visits import VisitPredictor
from ems.horizon import Horizon

ZONE = ZoneInfo("Europe/Berlin")
EVENING = datetime(2026, 3, 2, 18, tzinfo=ZONE).timestamp()
HORIZON = Horizon(EVENING, 3600.0, 24, ZONE)
SOCKET = Socket(11.04, 4.14, 1.035, limits_current=True)


def vehicle(**keys):
    return KINDS["ev"](kind="ev", max_charge_kw=10, **keys)


def stay(model, visit=None, **state):
    tariff = np.array([[0.0] * 24, [0.3] * 24])
    state = {"plugged_in": 1, "soc": model.soc_initial} | state
    outlook = Outlook(HORIZON, state, {}, visits=visit and [visit], is_loop=True, tariff=tariff)
    return model.present_stay(outlook)


def kwh_of(model, found):
    return (found.due_soc - found.soc) * model.capacity_kwh


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"arrival": "18:00"}, "needs a departure"),
        ({"soc_desired": 0.8}, "needs the car's capacity_kwh"),
        ({"capacity_kwh": 60, "energy_kwh": 20}, "remove one"),
        ({"sun_min_kw": 2}, 'mode = "sun"'),
        ({"mode": "sun", "sun_min_kw": 12}, "lower it"),
    ],
)
def test_keys_that_do_not_fit_together_get_the_cure(keys, cure):
    with pytest.raises(ValidationError, match=cure):
        vehicle(**keys)


def test_with_nothing_known_it_is_hasty_and_has_eight_hours():
    found = stay(model := vehicle())
    assert (found.is_hasty, found.steps.size, found.departure) == (True, 8, math.inf)
    assert kwh_of(model, found) == pytest.approx(30)
    assert model.nameplate.capacity_kwh is None


def test_a_guess_is_met_early_by_the_time_that_the_rest_would_take():
    assert stay(vehicle(departure="07:00", energy_kwh=30)).steps.size == 13
    guessed = stay(vehicle(departure="07:00"))
    assert (guessed.steps.size, guessed.is_hasty) == (8, False)
    assert stay(vehicle(departure="07:00"), rate_kw=3.7).is_hasty


@pytest.mark.parametrize(("arrival", "is_hasty"), [("17:30", False), ("12:00", True)])
def test_only_a_late_car_that_cannot_be_full_is_taken_to_stay_on(arrival, is_hasty):
    model = vehicle(arrival=arrival, departure="20:00", energy_kwh=50)
    found = stay(model, Visit(EVENING, EVENING + 7200, 0.0))
    assert found.is_hasty == is_hasty
    assert found.late_kwh == (pytest.approx(30) if is_hasty else None)


def test_a_car_that_is_full_by_the_count_is_planned_one_more_hour_at_a_price():
    model = vehicle(capacity_kwh=60, soc_desired=0.8, departure="07:00")
    found = stay(model, soc=1.0, is_counted=1)
    assert kwh_of(model, found) == pytest.approx(10)
    assert (found.cost_per_kwh, found.is_promised) == (pytest.approx(0.9), False)
    assert kwh_of(model, stay(model, soc=0.8, is_counted=0)) == 0


def test_usual_visits_are_learnt_from_five_and_not_from_fewer():
    predictor, day_s, current = VisitPredictor(ZONE), 86400, Visit(EVENING, EVENING, 0.0, kwh=0.0)
    for days, kwh in enumerate([10, 20, 30, 40, 50], 1):
        (found,) = predictor.predict(HORIZON, EVENING, [], current)
        assert (found.departure, found.kwh) == (math.inf, None)
        came = EVENING - days * day_s
        predictor.observe(Visit(came, came + 12 * 3600, 0.0, kwh))
    found = predictor.predict(HORIZON, EVENING, [], current)[0]
    assert (found.departure, found.kwh) == (EVENING + 12 * 3600, 40)
    assert found.most_kwh == pytest.approx(
        26.05 * math.exp(2.5 * math.hypot(0.568, 0.224)), rel=0.01
    )
    assert predictor.predict(HORIZON, EVENING, [], replace(current, kwh=45))[0].kwh == 50


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from([1, 2, 3]),
    st.floats(8, 32),
    st.floats(210, 250),
    st.integers(1, 30),
    st.lists(st.floats(0.45, 1), min_size=1, max_size=3),
)
def test_any_car_comes_to_take_what_is_asked_or_its_own_rate(phases, most_a, volts, every_s, asks):
    car, limit_kw, at, sample = Car(SOCKET), SOCKET.least_kw, 0, None
    kw_per_a = phases * volts / 1000
    for share in asks:
        wanted_kw = share * 16 * kw_per_a
        for _ in range(150):
            at, amps = at + 1, min(limit_kw / 0.69, most_a)
            if sample is None or at - sample[0] >= every_s:
                sample = at, amps
            read_a = [sample[1]] * phases + [0.0] * (3 - phases)
            car.observe(at, limit_kw, sample[1] * kw_per_a, at - sample[0], read_a)
            limit_kw = car.limit_kw(min(wanted_kw, car.rate_kw))
            assert limit_kw == 0 or 4.14 <= limit_kw <= 11.04
        assert amps * kw_per_a == pytest.approx(min(wanted_kw, most_a * kw_per_a), rel=0.01)
        assert car.kw == pytest.approx(amps * kw_per_a, rel=0.01)


def test_a_charger_that_tells_only_one_of_three_currents_gets_no_threefold_limit():
    car = Car(SOCKET)
    for at in range(20):
        car.observe(at, 4.14, 4.14, 0.0, [6.0, 0.0, 0.0])
    assert car.limit_kw(5.0) == pytest.approx(5.0)


def test_a_station_that_reports_no_power_is_taken_to_follow_its_limit():
    car = Car(SOCKET)
    for at in range(300):
        car.observe(at, 11.04, 0.0, age_s=3600)
    assert (car.kw, car.is_resting) == (11.04, False)


@pytest.mark.parametrize(
    ("sizes_kw", "import_kw", "expected"),
    [
        ([3, 3, 3], 9, [1, 1, 1]),
        ([3, 3, 0.3], 5, [1, 1, 1]),
        ([3, 3, 3], -9, [-1, -1, -1]),
        ([3, 3, 3], -3, [1, 1, 1]),
        ([8, 2, 2], 4, [1, -1, -1]),
    ],
)
def test_a_phase_exports_only_where_nothing_else_explains_the_power(sizes_kw, import_kw, expected):
    assert signs(sizes_kw, import_kw) == expected
