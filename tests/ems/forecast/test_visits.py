import math
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.devices.inputs import Visit
from ems.forecast import VisitPredictor
from ems.horizon import Horizon

ZONE = ZoneInfo("America/Los_Angeles")
MONDAY = datetime(2019, 3, 4, tzinfo=ZONE)  # The clocks go forward on day 6.


def at(day, hour):
    return (MONDAY + timedelta(days=day, hours=hour)).timestamp()


def stay(day, arrival=8.1, departure=17.2, soc=0.5):
    return Visit(at(day, arrival), at(day, departure), soc)


def usual_stays(now, horizon, hours=(8.1, 17.2)):
    stays = (stay(day, *hours) for day in range(-1, 40))
    return [v for v in stays if v.departure > now and v.arrival < horizon.end]


def predict(predictor, now, current=None, hours=(8.1, 17.2)):
    horizon = Horizon(now - now % 900, 900, 96, ZONE)
    return predictor.predict(horizon, now, usual_stays(now, horizon, hours), current)


def taught(visits):
    predictor = VisitPredictor(ZONE)
    for visit in visits:
        predictor.observe(visit)
    return predictor


@pytest.mark.parametrize("hours", [(8.1, 17.2), (18.5, 31.0), (3.9, 13.2), (6.0, 29.0)])
@pytest.mark.parametrize("noticed_after", [0, 300])
def test_a_punctual_vehicle_is_predicted_exactly_through_a_clock_change(hours, noticed_after):
    predictor, stays = VisitPredictor(ZONE), [stay(day, *hours) for day in range(-1, 12)]
    for now in range(int(at(0, 0)), int(at(10, 0)), 2700):
        current = None
        for v in stays:
            seen = Visit(v.arrival + noticed_after, v.departure + noticed_after, v.soc)
            if v.departure <= now:
                predictor.observe(seen)
            elif v.arrival <= now:
                current = Visit(v.arrival, now, v.soc)
        wanted = usual_stays(now, Horizon(now, 900, 96, ZONE), hours)
        assert predict(predictor, now, current, hours) == wanted


def test_a_vehicle_that_is_not_plugged_in_has_no_stay_under_way():
    assert predict(VisitPredictor(ZONE), at(0, 10)) == [stay(1)]


def test_habits_outweigh_the_site_file():
    predictor = taught(stay(day, 10, 15, 0.3) for day in range(3))
    assert predict(predictor, at(3, 0)) == [stay(3, 10, 15, 0.3)]
    assert predict(predictor, at(3, 9))[0] == stay(3, 10, 15, 0.3)


def test_a_vehicle_that_has_left_is_not_expected_again_that_day():
    predictor = taught([*(stay(day, 10, 15) for day in range(3)), stay(3, 7, 9)])
    assert all(v.arrival > at(4, 0) for v in predict(predictor, at(3, 9.5)))


def test_a_commuter_is_not_expected_at_the_weekend():
    predictor = taught(stay(day) for day in range(12) if day % 7 < 5)
    assert predict(predictor, at(12, 0)) == []
    assert predict(predictor, at(14, 0)) == [stay(14)]


def test_the_departure_is_an_early_one_of_those_still_possible():
    predictor = taught(stay(day, 8.1, hour) for day, hour in enumerate([13, 13, 13, 16, 16, 16]))
    current = Visit(at(7, 8.1), 0, 0.42)
    assert predict(predictor, at(7, 9), current)[0] == stay(7, 8.1, 13, 0.42)
    assert predict(predictor, at(7, 14), current)[0].departure == at(7, 16)


def test_a_driver_who_stays_for_a_set_time_is_learnt():
    predictor = taught(stay(day, hour, hour + 9.1) for day, hour in enumerate([6, 7, 9, 10]))
    found = predict(predictor, at(4, 11), Visit(at(4, 11), 0, 0.5))[0]
    assert found.departure == pytest.approx(at(4, 20.1))


def test_a_vehicle_that_has_overstayed_has_no_known_departure():
    found = predict(VisitPredictor(ZONE), at(0, 19.1), Visit(at(0, 8), 0, 0.5))
    assert [v.departure for v in found] == [math.inf, stay(1).departure]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(st.tuples(st.floats(0, 60), st.floats(0, 40)), max_size=12),
    st.floats(0, 50),
    st.none() | st.floats(0, 50),
)
def test_stays_are_in_order_and_never_in_the_past(history, wait, plugged_for):
    predictor, now = VisitPredictor(ZONE), at(0, 0)
    for away, stayed in history[:8]:
        predictor.observe(Visit(now + away * 3600, now := now + (away + stayed) * 3600, 0.4))
    now += wait * 3600
    current = None if plugged_for is None else Visit(now, now := now + plugged_for * 3600, 0.2)
    found = predict(predictor, now, current)
    assert all(v.departure > max(now, v.arrival) for v in found)
    assert sum(v.arrival <= now for v in found) == (current is not None)
    assert all(a.departure <= b.arrival or a.departure == math.inf for a, b in pairwise(found))
