"""Offers and prices over MMS."""

from dataclasses import replace

import pytest

from ems.balancing.offer import Notice, Offer, Price
from ems.balancing.safe_range import Rank, SafeRange, Supply
from tests.gateway.iec61850.rig import START, Controller, status, until

PRICES = -1e6, -1e5, 0.125, 0.25, 0.5, 0.5, 0.75, 1.0, 2.0, 48.0
OFFER = Offer(7, 2.5, (-8.0, -1.0, 0.0, 2.5, 4.0, 8.0), PRICES, True, True)
OFFER = replace(OFFER, notice=Notice.RUNS_OUT | Notice.LIMITED, is_live=True, delay_s=4.5)


def test_an_offer_crosses_whole_and_can_be_withdrawn(controller, link_to):
    link = link_to(controller)
    controller.ied.publish(status(offer=OFFER), START)
    assert link.await_offers(START)
    assert link.status("bess").offer == OFFER
    assert not link.await_offers(START + 1, wait=False)
    controller.ied.publish(status(), START + 1)
    assert link.await_offers(START + 1)
    assert link.status("bess").offer is None


@pytest.mark.parametrize(
    "wrong",
    [{"edges_kw": (8.0, -1.0, 0.0, 2.5, 4.0, 8.0)}, {"p_kw": float("nan")}, {"delay_s": -1.0}],
    ids=str,
)
def test_an_offer_that_makes_no_sense_is_never_cleared(controller, link_to, wrong):
    link = link_to(controller)
    controller.ied.publish(status(offer=OFFER), START)
    until(lambda: link.status("bess").offer)
    controller.ied.publish(status(offer=replace(OFFER, number=8, **wrong)), START + 1)
    until(lambda: not ((now := link.status("bess")) and now.offer))


def test_a_supply_and_its_flags_cross_with_no_offer(controller, link_to):
    link = link_to(controller)
    assert link.status("bess").supply is None
    told = {"supply": Supply(Rank.STORE, 0.5, 8.0), "is_counted": True, "lacks_timer": True}
    controller.ied.publish(status(**told), START)
    assert link.await_offers(START)
    assert {key: getattr(link.status("bess"), key) for key in told} == told


def test_a_safe_range_comes_once_before_the_price_and_again_after_a_restart(keep, link_to):
    link = link_to(controller := keep(Controller()))
    ranges = [SafeRange(12.5, False, True, 20.0), SafeRange(0.0), SafeRange()]
    for tick, one in enumerate([*ranges, SafeRange()]):
        link.share({"bess": one})
        link.signal(tick, {"bess": Price(0.25, 7, room_kw=1.5)}, wait=True)
        assert controller.ranges == ranges[: tick + 1]
    assert controller.signals[-1] == (3, Price(0.25, 7, room_kw=1.5))
    controller.close()
    restarted = keep(Controller(address=controller.address))
    assert until(lambda: restarted.ranges) == [SafeRange()]
