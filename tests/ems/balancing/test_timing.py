"""The tick's clock, timers and traces."""

import random

import numpy as np
import pytest

from ems.balancing.timing import Backoff, RunningClock, Timer, Trace


def test_a_jump_of_the_clock_either_way_is_one_tick():
    clock, seen = RunningClock(1000.0, 1.0, 30.0), []
    for now in 1002, 5000, 5001, 200, 200, 203:
        clock.advance(now)
        seen.append(clock.at)
    assert seen == [2, 4, 5, 6, 6, 9]


@pytest.mark.parametrize(("options", "reached"), [({}, "...!..."), ({"leak": 0.5}, "...!.!!")])
def test_a_timer_starts_again_or_leaks(options, reached):
    timer = Timer(3.0, **options)
    assert "".join(".!"[timer.count(one == "x", 1.0)] for one in ".xxx.xx") == reached


def test_a_wait_doubles_up_to_its_longest():
    wait = Backoff(30, 100)
    assert [wait.next_s() for _ in range(4)] == [30, 60, 100, 100]
    wait.reset()
    assert wait.next_s() == 30


@pytest.mark.parametrize("seed", range(10))
def test_a_trace_agrees_with_a_plain_list(seed):
    dice, trace, values = random.Random(seed), Trace(20.0), []
    for at in range(100):
        values.append(dice.uniform(-5, 5) if at == 0 or dice.random() < 0.3 else values[-1])
        trace.add(at, values[-1])
        if at >= 20:
            far, near = sorted(dice.sample(range(20), 2), reverse=True)
            mean = pytest.approx(np.mean(values[at + 1 - far : at + 1 - near]))
            assert trace.mean(at - far, at - near) == mean
            assert trace.means(np.array([at - far]), np.array([at - near]))[0] == mean
            assert trace.hull(far) == (min(values[-far:]), max(values[-far:]))
