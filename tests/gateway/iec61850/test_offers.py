"""Offers and prices over MMS."""

from dataclasses import replace

import pytest

from ems.balancing.offer import Notice, Offer
from gateway.iec61850.ied import controller as controller_ied
from gateway.iec61850.model.data_sets import OFFER_BLOCK
from tests.gateway.iec61850.rig import START, Controller, question, status, until

OFFER = Offer(7, 2.5, (-8.0, 0.0, 2.5, 8.0), (-1e6, -1e5, 0.125, 0.25, 0.5, 0.5), True, True)
OFFER = replace(OFFER, notice=Notice.RUNS_OUT | Notice.STANDS_BY)


def test_an_offer_crosses_whole_and_can_be_withdrawn(controller, link_to):
    link = link_to(controller)
    controller.ied.publish(status(offer=OFFER, forecast_error=(0.5, 0.25)), START)
    assert link.await_offers(START)
    assert (link.status("bess").offer, link.status("bess").forecast_error) == (OFFER, (0.5, 0.25))
    assert not link.await_offers(START + 1, wait=False)
    controller.ied.publish(status(), START + 1)
    assert link.await_offers(START + 1)
    assert link.status("bess").offer is None


@pytest.mark.parametrize(
    "wrong", [{"edges_kw": (8.0, 0.0, 2.5, 8.0)}, {"p_kw": float("nan")}], ids=["falls", "nan"]
)
def test_an_offer_that_makes_no_sense_is_never_cleared(controller, link_to, wrong):
    link = link_to(controller)
    controller.ied.publish(status(offer=OFFER), START)
    until(lambda: link.status("bess").offer)
    controller.ied.publish(status(offer=replace(OFFER, number=8, **wrong)), START + 1)
    until(lambda: not ((now := link.status("bess")) and now.offer))


def test_a_controller_of_an_earlier_release_still_negotiates(keep, link_to, monkeypatch):
    def without_offers(spec, current=controller_ied.controller_model):
        model = current(spec)
        (device,) = model.devices
        blocks = tuple(block for block in device.blocks if block != OFFER_BLOCK)
        return replace(model, devices=(replace(device, blocks=blocks),))

    monkeypatch.setattr(controller_ied, "controller_model", without_offers)
    controller = keep(Controller())
    link = link_to(controller)
    assert link.ask({"bess": question(1, end_price=0.25)})
    assert controller.questions[0].end_price == 0  # It has no such node, so none is written.
    assert link.await_offers(START, wait=False)
