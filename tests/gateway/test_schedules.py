"""Which FSCH schedule is active, the states that it goes through, and what is refused."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.errors import InputError
from gateway.site import load_site
from gateway.state.operator_settings import Settings
from gateway.state.schedules import Family, PowerSchedule, ScheduleState, active_kw, active_node

NODES = Family.LIMIT.nodes
SCHEDULES = st.builds(
    PowerSchedule,
    st.lists(st.integers(0, 99), min_size=1, max_size=5),
    st.integers(1, 4),
    st.integers(0, 2),
    st.lists(st.integers(0, 20), min_size=1, max_size=4),
    st.booleans(),
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.dictionaries(st.sampled_from(NODES), SCHEDULES, max_size=6))
def test_it_agrees_with_a_controller_that_counts_seconds(schedules):
    runs, last_kw = {}, math.nan
    changes = set(Settings(schedules=schedules).changes())
    for now in range(1, 45):
        for node, one in schedules.items():
            if now in one.starts:
                runs[node] = now, [kw for kw in one.values_kw for _ in range(one.interval_s)]
        ranked = sorted((-schedules[n].priority, -at, n) for n, (at, left) in runs.items() if left)
        values = {node: left.pop(0) for node, (_, left) in runs.items() if left}
        winner = ranked[0][2] if ranked else None
        assert active_node(schedules, Family.LIMIT, now + 0.5) == winner
        kw = active_kw(schedules, Family.LIMIT, now)
        assert kw == pytest.approx(values.get(winner, math.nan), nan_ok=True)
        assert now in changes or kw == pytest.approx(last_kw, nan_ok=True)
        assert active_node(schedules, Family.SETPOINT, now) is None
        last_kw = kw
    assert Settings.from_json(Settings(schedules=schedules).to_json()).schedules == schedules


@pytest.mark.parametrize(("reuse", "last"), [(False, 1), (True, 2)])
def test_it_is_ready_between_its_starts(reuse, last):
    schedule = PowerSchedule([1, 2], 5, 0, (30, 0, 10), reuse)
    states = [schedule.state(when) for when in (9.9, 10, 19.9, 20, 30, 40)]
    assert states == [ScheduleState(number) for number in (3, 4, 4, 3, 4, last)]


def test_a_run_goes_on_when_its_start_is_written_over():
    schedule = PowerSchedule([1, 2], 5, 0, (10,)).with_starts((50,), 12)
    assert [schedule.kw_at(when) for when in (12, 16, 50)] == [1, 2, 1]


@pytest.mark.parametrize(
    "text",
    [
        '{"cap": {"kw": -1}}',
        '{"cap": {"percent": 5}}',
        '{"cap": 5}',
        '{"schedules": {"MaxPow_FSCH01": {"values_kw": [1]}}}',
        '{"schedules": [1]}',
        '{"safe_after_s": "soon"}',
    ],
)
def test_damaged_settings_are_refused(text):
    with pytest.raises(ValueError):
        Settings.from_json(text)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("safe_cap_kw = 5", "needs both keys"),
        ('safe_after = "1min"', "needs both keys"),
        ('safe_cap_kw = -5\nsafe_after = "1min"', "safe_cap_kw"),
        ('safe_cap_kw = 5\nsafe_after = "500ms"', "whole seconds"),
    ],
)
def test_half_a_safe_mode_is_refused(write_site, keys, words):
    with pytest.raises(InputError, match=words):
        load_site(write_site(f'[operator]\n{keys}\n[devices.pv]\nkind = "pv"\navailable_kw = 5'))
