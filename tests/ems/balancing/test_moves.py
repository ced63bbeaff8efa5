"""The range that the orders on their way may have reached."""

import math

import pytest

from ems.balancing.moves import Moves
from ems.balancing.offer import Notice, Offer
from ems.balancing.snapshot import Limits, Metered, Snapshot


@pytest.mark.parametrize(("is_removed", "reach_kw"), [(False, (0, 8)), (True, (0, 0))])
def test_an_order_outlasts_a_missed_offer_and_not_its_devices_removal(is_removed, reach_kw):
    moves, limits = Moves(30.0), Limits(math.inf, math.inf, math.inf, False)
    offers = {"b": Offer(0, 0.0, (-10, 0, 0, 10, 10, 10), (0.0,) * 10, is_held=True, delay_s=5.0)}
    for at, order_kw in enumerate([0.0, 8.0, None, 0.0]):
        is_away = order_kw is None
        sizes_kw = {} if is_away and is_removed else {"b": 10.0}
        tick = Snapshot(
            at, at, 1.0, Metered(None, None), {} if is_away else offers, sizes_kw, limits
        )
        moves.add(tick, {} if is_away else {"b": order_kw})
    assert moves.reach_kw == reach_kw


@pytest.mark.parametrize(
    ("notice", "reach_kw"), [(Notice.NONE, (-3.7, -3.6)), (Notice.FORESEEN, (-3.6, 0.1))]
)
def test_an_order_for_three_phases_is_not_on_its_way_to_a_car_that_uses_one(notice, reach_kw):
    moves, limits = Moves(30.0), Limits(math.inf, math.inf, math.inf, False)
    for at, (kw, most_kw, order_kw) in enumerate([(0, 11, 0), (3.6, 3.7, 11)]):
        edges = (-most_kw,) * 5 + (0,)
        offer = Offer(0, -kw, edges, (0.0,) * 10, is_held=True, is_car=True, notice=notice)
        tick = Snapshot(at, at, 1.0, Metered(None, None), {"car": offer}, {"car": 11.0}, limits)
        moves.add(tick, {"car": -order_kw})
    assert moves.reach_kw == pytest.approx(reach_kw)
