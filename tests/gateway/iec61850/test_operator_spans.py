"""An operator's write replaces only the time that it covers."""

import math
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.iec61850.ied.operator_writes import AWAIT_TIMES_S
from gateway.state.operator_settings import Profile, Settings
from tests.gateway.iec61850.rig import START, status, until
from tests.gateway.iec61850.test_operator import LIMIT, Bench, write_whole

HOUR = 3600
TODAY = Profile([START - HOUR, START, START + HOUR], [10, 11, 12])
TOMORROW = Profile([START + 24 * HOUR, START + 25 * HOUR], [25, 26])
PARTS = {"val": TOMORROW.values, "time": TOMORROW.times, "numPts": 2}
PROFILES = st.lists(st.integers(0, 30), min_size=1, max_size=6, unique=True).flatmap(
    lambda times: st.lists(st.integers(0, 3), min_size=len(times), max_size=len(times)).map(
        lambda values: Profile(sorted(times), values)
    )
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(PROFILES, min_size=1, max_size=5))
def test_at_each_time_the_last_write_that_covers_it_holds_and_is_stored(writes):
    merged = None
    for profile in writes:
        merged = profile.over(merged)
    for when in np.arange(-1, 70, 0.5):
        covering = [one.at(when) for one in writes if not math.isnan(one.at(when))]
        np.testing.assert_equal(merged.at(when), covering[-1] if covering else math.nan)
        np.testing.assert_equal(merged.means([when, when + 0.5])[0], merged.at(when))
    stored = Settings(buy_price=merged)
    assert Settings.from_json(stored.to_json()) == stored


@pytest.mark.parametrize("pause_s", [0.01, 1, 60])
@pytest.mark.parametrize("order", list(permutations(PARTS)))
def test_tomorrow_leaves_today_in_any_order_and_at_any_pace(order, pause_s):
    bench = Bench(TODAY)
    for attribute in order:
        bench.write(attribute, PARTS[attribute], pause=pause_s)
    (merged,) = bench.changes
    assert [merged.at(START + hours * HOUR) for hours in (0, 1, 24, 25)] == [11, 12, 25, 26]
    assert np.isnan([merged.at(START + 2 * HOUR), merged.at(START + 26 * HOUR)]).all()


@pytest.mark.parametrize("order", list(permutations(PARTS)))
def test_a_schedule_that_has_ended_is_refused(order):
    bench = Bench(TODAY)
    bench.site_time = TOMORROW.end
    with pytest.raises(ValueError, match="ended at"):
        for attribute in order:
            bench.write(attribute, PARTS[attribute], pause=1)
    bench.wait(60)
    assert bench.changes == []


@pytest.mark.parametrize("times_come_after_s", [None, 1, 2 * AWAIT_TIMES_S])
def test_new_prices_take_the_plans_times_only_if_no_others_come(times_come_after_s):
    bench = Bench(None)
    writes = bench.operator_writes
    writes.planned_price = TODAY
    writes.write("ann", "SITE/DSCH3.SchdAbsTm.val", None, np.pad(TOMORROW.values, (0, 4)))
    writes.write("ann", "SITE/DSCH3.SchdAbsTm.numPts", None, 2)
    bench.wait(times_come_after_s or AWAIT_TIMES_S)
    if times_come_after_s:
        assert (bench.in_force.settings.buy_price is None) == (times_come_after_s < AWAIT_TIMES_S)
        writes.write("ann", "SITE/DSCH3.SchdAbsTm.time", None, np.pad(TOMORROW.times, (0, 4)))
    times = TOMORROW.times if times_come_after_s else TODAY.times[:2]
    assert bench.in_force.settings.buy_price == Profile(times, TOMORROW.values)


def test_what_is_long_past_is_dropped_and_the_rest_is_bounded():
    bench = Bench(Profile(START + np.arange(4999), np.ones(4999)))
    bench.write("val", TOMORROW.values)
    with pytest.raises(ValueError, match="5000 entries"):
        bench.write("time", TOMORROW.times)
    bench.site_time = START + 25.9 * HOUR
    bench.write("time", TOMORROW.times, pause=1)
    assert bench.changes == [TOMORROW]


def test_a_client_reads_gaps_as_nan_and_a_long_setting_from_the_present(coordinator, operator):
    coordinator.ied.publish(status(), START)
    for day in range(2):
        times = START + 24 * HOUR * day + 900 * np.arange(90)
        write_whole(operator, LIMIT, Profile(times, [10 + day] * 90))
    count, values, times = operator.read(LIMIT)
    assert (count, times[0], values[89], values[91]) == (96, START, 10, 11)
    assert math.isnan(values[90])
    coordinator.now = START + 23 * HOUR
    coordinator.ied.publish(status(), coordinator.now)
    until(lambda: operator.read(LIMIT)[1][-90:] == [11] * 90)
    assert operator.read("ImpDSCH1$ST$SchdSt$stVal") == 0
    operator.write(f"{LIMIT}$numPts", 0)
    assert coordinator.changes[-1] == Settings()
