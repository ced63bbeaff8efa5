"""The learning of a delay, on tables of ticks and on seeded moves. The device has 10 kW."""

import random

import pytest

from ems.balancing.monitors.delay import Delay
from ems.balancing.settings import Balancing

# Seconds, the cause and the effect in kW; then the delay after the last tick.
METER = {
    "sees no move": [(600, 0, 0, None)],
    "sees only the load": [(60, 0, 5, None), (60, 0, -2, None)],
    "shows a move at once": [(40, 5, 5, 1)],
    "is six seconds behind": [(6, 5, 0, None), (40, 5, 5, 7)],
    "is ahead of the device": [(2, 0, 5, None), (40, 5, 5, 1)],
    "gives no reading": [(100, 5, None, None)],
}
DEVICE = {
    "follows at once": [(5, 5, 5, 1)],
    "is four seconds late": [(4, 5, 0, None), (5, 5, 5, 5)],
    "goes the wrong way": [(18, 4, -4, None), (60, 0, 0, None)],
    "does tenfold": [(18, 1, 10, None), (60, 0, 0, None)],
    "never follows": [(100, 5, 0, None), (100, -5, 0, None)],
}


def play(delay, rows):
    at = 0
    for seconds, cause_kw, effect_kw, expected_s in [(40, 0, 0, delay.seconds), *rows]:
        for _ in range(seconds):
            delay.observe(at := at + 1, cause_kw, effect_kw, 10.0)
        if expected_s or (seconds > 6):
            assert delay.seconds == expected_s, f"after {at} s"


@pytest.mark.parametrize("story", METER)
def test_a_meter_that(story):
    play(Delay(Balancing(), True), METER[story])


@pytest.mark.parametrize("story", DEVICE)
def test_a_device_that(story):
    play(Delay(Balancing(), False), DEVICE[story])


def test_a_stored_delay_holds_until_a_move_says_otherwise():
    play(Delay(Balancing(), True, known=(6.0, 1.0)), [(600, 0, 0, 7), (40, 5, 5, 1)])


def test_until_it_is_learnt_the_window_covers_the_longest_delay():
    assert Delay(Balancing(), True).window_s > Balancing().longest_delay_s


@pytest.mark.parametrize("seed", range(20))
def test_any_delay_is_found_under_a_load_that_steps_too(seed):
    dice, delay = random.Random(seed), Delay(Balancing(), True)
    dead_s, mean_s, causes_kw, load_kw = dice.randint(0, 8), dice.randint(1, 12), [0.0] * 30, 0.0
    for at in range(400):
        causes_kw.append(dice.uniform(-10, 10) if at % 25 == 20 else causes_kw[-1])
        load_kw = dice.uniform(0, 10) if dice.random() < 0.02 else load_kw
        shown_kw = sum(causes_kw[::-1][dead_s : dead_s + mean_s]) / mean_s
        delay.observe(at, causes_kw[-1], shown_kw + load_kw + dice.gauss(0, 0.01), 10.0)
    assert delay.seconds == pytest.approx(dead_s + (mean_s + 1) / 2, abs=0.5)
    assert dead_s + mean_s - 1 <= delay.window_s <= 1.5 * (dead_s + mean_s) + 2
