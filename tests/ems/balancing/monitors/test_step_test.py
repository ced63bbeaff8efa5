"""The step test and the gains of ordinary moves, on tables of ticks."""

import pytest

from ems.balancing.monitors.gains import OrdinaryMoves, Sample
from ems.balancing.monitors.step_test import StepTest, first_that_fits
from ems.balancing.offer import Offer

# Seconds, the device's and the meter's readings in kW; then the order after the last tick.
TESTS = {
    "a right meter": ([(2, 1, 9, 0), (2, 0, 10, 4)], 1),
    "a slow meter": ([(8, 1, 10, 1), (2, 1, 9, 0), (8, 0, 9, 0), (2, 0, 10, 4)], 1),
    "a slow device": ([(20, 0, 10, 1), (2, 1, 9, 0), (2, 0, 10, 4)], 1),
    "a reversed meter": ([(2, 1, 11, 0), (2, 0, 10, 4), (2, 4, 14, 0)], -1),
    "a meter that reads threefold": (
        [(2, 1, 7, 0), (2, 0, 10, 4), (2, 4, -2, 0), (2, 0, 10, 1)],
        3,
    ),
    "a blind meter": ([(11, 1, 10, 0), (11, 0, 10, 4), (11, 4, 10, 0)], 0),
    "a load that mimics one move": ([(2, 1, 11, 0), (2, 0, 12, 4), (2, 4, 8, 0)], 1),
    "a device that does not move": ([(31, 0, 10, 1)], None),
}
# The same; then whether a move has shown rightly in them, and the wrong gains so far.
MOVES = {
    "a right meter": [(1, 5, 5, True, [])],
    "a slow meter": [(4, 5, 10, False, []), (1, 5, 5, True, [])],
    "a meter that is ahead": [(2, 0, 5, False, []), (1, 5, 5, True, [])],
    "a move that is too small": [(60, 0.5, 10.5, False, [])],
    "a blind meter": [(6, 5, 10, False, [0])],
    "a reversed meter, and a right move": [
        (1, 2, 12, False, [-1]),
        (5, 3, 13, False, [-1]),
        (1, 5, 15, False, [-1, -1]),
        (1, 0, 20, True, []),
    ],
}


@pytest.mark.parametrize("story", TESTS)
def test_a_step_test_of(story):
    (rows, gain), test, at = TESTS[story], StepTest("b", 0.0, 1.0, 4.0), 0
    for seconds, p_kw, metered_kw, order_kw in [(1, 0, 10, 1), *rows]:
        for _ in range(seconds):
            assert not test.is_over
            test.observe(Sample(at := at + 1, metered_kw, p_kw, p_kw), 30, 0, 10)
        assert test.is_over or test.order_kw == order_kw, f"after {at} s"
    assert test.is_over
    assert (test.finding and test.finding.gain) == gain


@pytest.mark.parametrize("story", MOVES)
def test_ordinary_moves_at(story):
    moves, at = OrdinaryMoves(), 0
    for seconds, p_kw, metered_kw, *expected in [(10, 0, 10, False, []), *MOVES[story]]:
        samples = [Sample(at := at + 1, metered_kw, p_kw, p_kw) for _ in range(seconds)]
        shown = [moves.confirm(one, 1.0, grace_s=5, changed_at=one.at) for one in samples]
        assert [any(shown), moves.gains] == expected, f"after {at} s"


@pytest.mark.parametrize(
    ("p_kw", "rooms_kw", "must_fit", "largest_kw"),
    [
        (0, {1: 9, -1: 5}, True, 4),
        (0, {1: 1, -1: 3}, True, -3),
        (9, {1: 9, -1: 5}, True, -4),
        (0, {1: 1, -1: 1}, True, None),
        (0, {1: 1, -1: 0}, False, 2),
    ],
)
def test_a_test_goes_where_there_is_room(p_kw, rooms_kw, must_fit, largest_kw):
    offer = Offer(0, p_kw, (-10, 0, 0, 10, 10, 10), (0.0,) * 10)
    test = first_that_fits([("b", offer, 10.0)], rooms_kw, 0.0, must_fit)
    moves_kw = []
    while test and not test.is_over:
        moves_kw.append(kw := test.order_kw - p_kw)
        test.observe(Sample(len(moves_kw), kw, kw, kw), 30, 0, 10)
    assert max(moves_kw, key=abs, default=None) == largest_kw


@pytest.mark.parametrize(("most_kw", "is_made"), [(1, True), (0.3, False)])
def test_a_battery_with_a_narrow_offer_makes_a_smaller_test_unless_it_would_be_tiny(
    most_kw, is_made
):
    offer = Offer(0, 0, (-most_kw, 0, 0, most_kw), (0.0,) * 6, is_battery=True)
    test = first_that_fits([("b", offer, 10.0)], {1: 9, -1: 5}, 0.0, must_fit=True)
    assert (test and test.largest_move_kw) == (pytest.approx(0.45) if is_made else None)
