"""The meter monitor, on tables of ticks. A 10 kW battery answers at once, under a 20 kW limit."""

import math
from collections import deque
from typing import NamedTuple

import pytest

from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.monitors.delay import Delay
from ems.balancing.monitors.gains import OrdinaryMoves, Sample
from ems.balancing.monitors.meter import MeterMonitor, Trust
from ems.balancing.offer import Offer
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Limits, Metered, Snapshot

TRUSTED, DOUBTED, CORNERED, CONTRADICTED, WRONG = Trust
FROZEN, SILENT = "frozen", "silent"


class Row(NamedTuple):
    """Some like ticks, and what must hold after them. A test takes the battery over."""

    seconds: int
    load_kw: float
    battery_kw: float
    gain: float | str
    trust: Trust
    tests: int
    """How many have begun so far."""


STORIES = {
    "is right": [(60, 10, 5, 1, TRUSTED, 0), (3000, 15, -2, 1, TRUSTED, 0)],
    "sees a load that rises with one move": [(60, 15, 5, 1, TRUSTED, 0)],
    "sees no move for ten minutes": [(550, 10, 0, 1, TRUSTED, 0), (60, 10, 0, 1, TRUSTED, 1)],
    "has left a battery flat out": [(590, 10, 10, 1, TRUSTED, 0), (3000, 10, 10, 1, TRUSTED, 1)],
    "is tested hourly under a limit": [(4000, 10, 0, 1, TRUSTED, 1), (400, 10, 0, 1, TRUSTED, 2)],
    "is due for a test while the limit is broken": [
        (900, 22, 0, 1, DOUBTED, 0),
        (60, 10, 0, 1, TRUSTED, 1),
    ],
    "is silent": [(4000, 10, 5, SILENT, TRUSTED, 0), (20, 10, 5, 1, TRUSTED, 1)],
    "is reversed, and then mended": [
        (5, 10, 0, -1, TRUSTED, 0),
        (30, 10, 4, -1, WRONG, 1),
        (30, 10, 0, 1, WRONG, 1),
        (30, 10, 0, 1, TRUSTED, 2),
    ],
    "shows three moves backwards": [
        (5, 10, 0, -1, TRUSTED, 0),
        (2, 10, 1, -1, TRUSTED, 0),
        (2, 10, 2, -1, TRUSTED, 0),
        (1, 10, 3, -1, CONTRADICTED, 1),
        (20, 10, 3, -1, WRONG, 1),
    ],
    "reads a third": [(5, 10, 0, 1 / 3, TRUSTED, 0), (650, 10, 0, 1 / 3, WRONG, 1)],
    "is reversed, and shows a limit broken": [
        (5, 30, 0, -1, TRUSTED, 0),
        (3, 30, 4, -1, CORNERED, 1),
        (20, 30, 4, -1, WRONG, 1),
    ],
    "has shown a move twice over, and then a breach that no order mends": [
        (20, 20, 0, 1, TRUSTED, 0),
        (30, 19.5, 0.5, 1, TRUSTED, 0),
        (30, 20.3, 0.5, 1, TRUSTED, 0),
        (1, 21.2, 0.5, 1, TRUSTED, 0),
        (1, 21.2, 0.5, 1, CORNERED, 1),
    ],
    "shows half of the battery's size backwards": [
        (5, 10, 0, -1, TRUSTED, 0),
        (3, 10, 6, -1, CONTRADICTED, 1),
    ],
    "freezes, and thaws": [
        (25, 10, 5, FROZEN, TRUSTED, 0),
        (10, 10, 5, FROZEN, WRONG, 0),
        (1, 10, 5, 1, TRUSTED, 0),
    ],
}


class Bench:
    """Gives the monitor its ticks, and keeps the true import during its tests."""

    def __init__(self, late_s=0):
        self.true_kw = deque(maxlen=late_s + 1)
        self.monitor = MeterMonitor(Balancing(), Delay(Balancing(), True, (0.0, 1.0)), 0.0)
        self.estimate, self.at, self.kw = ExchangeEstimate(Balancing()), 0, 0.0
        self.tests, self.tested_kw = [], []

    def tick(self, row, seconds=1):
        test, self.at = self.monitor.test, self.at + seconds
        p_kw = test.order_kw if test else row.battery_kw
        if test:
            self.tested_kw.append(row.load_kw - p_kw)
        self.true_kw.append(row.load_kw - p_kw)
        if row.gain not in (FROZEN, SILENT):
            self.kw = row.gain * self.true_kw[0] + 0.002 * math.sin(self.at)
        kw = None if row.gain == SILENT else self.kw
        offer = Offer(0, p_kw, (-10, 0, 0, 10, 10, 10), (0.0,) * 10, True, True, is_live=True)
        metered = Metered("field", kw, kw, was_lively=row.gain == FROZEN)
        limits = Limits(math.inf, 20.0, 5.0, False)
        tick = Snapshot(
            self.at, self.at, seconds, metered, {"b": offer}, {"b": 10.0}, limits, {"b"}
        )
        self.estimate.update(tick, {"b": p_kw}, self.monitor.delay)
        self.monitor.observe(tick, self.estimate)
        if self.monitor.test not in (None, *self.tests):
            self.tests.append(self.monitor.test)

    def play(self, rows):
        for row in map(Row._make, [(40, 10, 0, 1, TRUSTED, 0), *rows]):
            for _ in range(row.seconds):
                self.tick(row)
            assert (self.monitor.trust, len(self.tests)) == row[-2:], f"after {self.at} s"
        return self


@pytest.mark.parametrize("story", STORIES)
def test_a_meter_that(story):
    Bench().play(STORIES[story])


@pytest.mark.parametrize("load_kw", [-4.5, -2, 0, 10, 19, 20])
def test_a_routine_test_keeps_within_the_limits(load_kw):
    bench = Bench()
    bench.play([(1, load_kw, 0, 1, TRUSTED, 0), (900, load_kw, 0, 1, TRUSTED, 1)])
    assert -5 <= min(bench.tested_kw) < max(bench.tested_kw) <= 20


@pytest.mark.parametrize("moved_at", [590, 595, 597, 599])
def test_a_reversed_meter_that_is_one_move_late_does_not_pass_beside_a_battery_flat_out(moved_at):
    bench = Bench(late_s=6)
    while bench.at < 700:
        battery_kw = 9.1 if bench.at < moved_at else 10
        bench.tick(Row(1, 8, battery_kw, -1, TRUSTED, 0))
    assert bench.monitor.fault.gain == pytest.approx(-1, abs=0.1)


def test_one_long_tick_does_not_use_up_the_time_that_a_doubt_waits_for_room():
    bench, trusts = Bench().play([(5, 19.55, 0, 1, TRUSTED, 0)]), []
    for _ in range(3):  # The load has risen by twice the move, to just past the limit.
        bench.tick(Row(1, 20.95, 0.7, 1, TRUSTED, 0), seconds=60)
        trusts.append(bench.monitor.trust)
    assert trusts == [DOUBTED, DOUBTED, CORNERED]


def test_sun_that_returns_to_its_cap_between_two_readings_confirms_the_meter():
    moves = OrdinaryMoves()
    # The time, the reading, the PV, what its cap caused, and when the reading last changed.
    ticks = (0, 2.0, 2.0, 0.0, 0), (1, 2.0, 3.2, 0.0, 0), (2, 0.0, 4.0, 0.8, 2)
    shown = [moves.confirm(Sample(*one[:4]), 0.4, 0.5, one[4]) for one in ticks]
    assert (shown, moves.gains) == ([False, False, True], [])


def test_a_wrong_meter_leaves_the_delay_as_it_was():
    assert Bench().play(STORIES["is reversed, and then mended"][:2]).monitor.delay.seconds == 1


def test_a_finding_gives_the_gain():
    assert Bench().play(STORIES["reads a third"]).monitor.fault.gain == pytest.approx(1 / 3, 0.02)
