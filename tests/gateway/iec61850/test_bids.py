"""Bids and patterns over MMS."""

from dataclasses import replace

import numpy as np
import pytest
from open61850.mms import DataAccessError

from ems.negotiation.messages import Answer, Ask
from ems.planning.bid import Bid, Store, Switch, terms
from gateway.iec61850.clients.link import MmsLink
from gateway.iec61850.model.spec import MAX_STEPS
from tests.gateway.iec61850.rig import (
    OPEN,
    PATIENCE_S,
    READ_ONLY,
    Controller,
    Peer,
    battery,
    floats,
    question,
)


def random_bid(seed, steps):
    """With another number for every term, and with or without each of its parts."""
    rng = np.random.default_rng(seed)
    store = Store(*rng.normal(size=(10, steps)), *rng.uniform(size=3))
    store.floor_kwh[0], store.ceiling_kwh[-1] = -np.inf, np.inf
    bid = Bid(*rng.normal(size=(3, steps)), *rng.uniform(size=7))
    bid = bid._replace(store=store if seed & 1 else None)
    bid = bid._replace(switch=Switch(*rng.uniform(size=11)) if seed & 2 else None)
    return bid._replace(ramp_kw=np.inf) if seed & 4 else bid


def bidding(keep, steps=8, access=OPEN):
    controller = keep(Controller(battery(steps=steps), access))
    nothing = np.zeros(steps)
    controller.reply = lambda asked: Answer(
        asked.round,
        nothing,
        nothing,
        bid=random_bid(asked.round, steps) if asked.round < 9 else None,
    )
    return controller


def linked(keep, controller):
    link = keep(MmsLink(OPEN, PATIENCE_S))
    link.add(controller.spec, controller.address)
    link.require_connected(PATIENCE_S)
    return link


@pytest.mark.parametrize("steps", [1, 8, MAX_STEPS])
def test_every_term_of_a_bid_crosses_and_none_outlasts_it(keep, steps):
    link = linked(keep, bidding(keep, steps))
    for number in range(1, 9):
        got = terms(link.ask({"bess": question(number, steps, Ask.BID)})["bess"].bid)
        sent = terms(random_bid(number, steps))
        assert got.keys() == sent.keys()
        for name, value in sent.items():
            np.testing.assert_allclose(got[name], value, rtol=1e-7, err_msg=name, strict=True)
    assert link.ask({"bess": question(9, steps, Ask.BID)})["bess"].bid is None


def test_another_client_with_the_coordinators_role_reads_the_bid(keep):
    controller = bidding(keep)
    linked(keep, controller).ask({"bess": question(3, ask=Ask.BID)})
    peer, bid = keep(Peer(controller)), random_bid(3, 8)
    assert peer.read("BidGGIO1$SP$Parts$setVal") == 7
    assert peer.read("BidGGIO1$SP$LoW$val")[:8] == pytest.approx(bid.low_kw)
    assert peer.read("BidGGIO1$SP$StrPrc$setMag$f") == pytest.approx(bid.switch.start_price)


def test_a_viewer_can_read_no_part_of_a_bid(keep):
    viewer = keep(Peer(bidding(keep, access=READ_ONLY)))
    for item in "", "$SP", "$SP$Prc", "$SP$Prc$val", "$SP$StrPrc$setMag$f":
        with pytest.raises(DataAccessError, match="denied"):
            viewer.read(f"BidGGIO1{item}")
    for item, part in ("$SP$Prc$val", 0), ("$SP$Prc$val", (0, 4)), ("$SP", "Prc"), ("", "SP"):
        with pytest.raises(DataAccessError):
            viewer.read_part(f"BidGGIO1{item}", part)
    assert viewer.read("BidGGIO1$DC$StrPrc$d") == "Price of a start"


def test_a_pattern_crosses_in_negdsch6_and_only_with_its_question(keep):
    controller = keep(Controller())
    link, before = linked(keep, controller), question(1)
    fix = question(2, ask=Ask.FIX, pattern=np.arange(8) % 3 == 0)
    asked = [before, fix, replace(before, round=3)]
    for one in asked:
        assert link.ask({"bess": one})["bess"].round == one.round
    np.testing.assert_equal([*map(vars, controller.questions)], [*map(vars, asked)])
    peer = keep(Peer(controller))
    assert peer.read("NegDSCH6$SP$SchdAbsTm$val")[:4] == [100, 0, 0, 100]
    with pytest.raises(DataAccessError):
        peer.write("NegDSCH6$SP$SchdAbsTm$val", floats([50], 50))
