"""Offers and their clearing, for any kind of device and any demand."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ems.balancing.bidder import Bidder
from ems.balancing.clearing import Market
from ems.balancing.monitors.delay import Delay
from ems.balancing.monitors.device import DeviceMonitor
from ems.balancing.offer import BLOCKS, Offer, Price
from ems.balancing.offer_curve import Terms
from ems.balancing.settings import Balancing
from ems.devices import KINDS
from ems.devices.inputs import Moment
from tests.ems.sites import MIDNIGHT, ZONE, Site, random_device

SEEDS = st.integers(0, 2**32)


def bidder_of(device, size_kw):
    settings = Balancing()
    return Bidder(
        device, DeviceMonitor(settings, Delay(settings, False), size_kw, 0, False, False), settings
    )


def random_offer(rng):
    edges, prices = np.sort(rng.uniform(-20, 20, 6)), np.sort(rng.uniform(-1, 1, 10))
    return Offer(1, 0.0, tuple(edges), tuple(prices))


@settings(derandomize=True, deadline=None, max_examples=100)
@given(SEEDS, st.floats(0, 1))
def test_any_power_on_offer_has_a_price(seed, share):
    offer = random_offer(np.random.default_rng(seed))
    kw = np.interp(share, [0, 1], offer.edges_kw[::BLOCKS])
    assert offer.kw_at(offer.price_for(kw)) == approx(kw, abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(SEEDS, st.floats(-80, 80))
def test_the_price_meets_the_demand_as_nearly_as_the_offers_can(seed, needed_kw):
    rng = np.random.default_rng(seed)
    offers, markups = [random_offer(rng) for _ in range(3)], rng.uniform(-0.1, 0.1, 3)
    price, kw, unmet_kw = Market(offers, [(0.0, 0.0)], needed_kw).clear(markups, discharging=True)
    least, most = np.sum([offer.edges_kw[::BLOCKS] for offer in offers], axis=0)
    assert kw.sum() == approx(np.clip(needed_kw, least, most), abs=1e-6)
    assert kw.sum() + unmet_kw == approx(needed_kw, abs=1e-6)
    answers = [offer.kw_at(price + markup) for offer, markup in zip(offers, markups, strict=True)]
    assert kw == approx(answers, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@settings(derandomize=True, deadline=None, max_examples=15)
@given(SEEDS)
def test_an_offer_rises_through_the_plan_and_no_price_leaves_the_range(kind, seed):
    rng = np.random.default_rng(seed)
    site = Site({"it": random_device(rng, kind, 10.0, 24)})
    device, _, size_kw = site.placed["it"]
    series = {key: rng.choice(means) for key, means in site.outlook("it").series.items()}
    state, moment = dict(device.initial_state()), Moment(MIDNIGHT + 43200, 1.0, ZONE, series)
    state |= {"soc": rng.choice([0.0, 0.5, 1.0])} if "soc" in state else {}
    terms = Terms(rng.uniform(-0.1, 0.5), 0.004, tuple(np.sort(rng.uniform(0, 0.5, 2))))
    bidder, planned_kw = bidder_of(device, size_kw), rng.uniform(-size_kw, size_kw)
    offer = bidder.offer(terms, planned_kw, 0.0, True, state, moment)
    low, high = device.power_range(state, moment)
    assert all(a <= b for values in (offer.edges_kw, offer.prices) for a, b in pairwise(values))
    assert offer.kw_at(terms.price) == approx(np.clip(planned_kw, low, high))
    for price in -1e30, *rng.uniform(-1, 1, 5), 1e30:
        bidder.hear(Price(price, offer.number), 0)
        assert low <= bidder.order(0, 1)[0] <= high


@pytest.mark.parametrize("price", [Price(0.3, 99), Price(np.nan, 1)], ids=["unknown", "no number"])
def test_a_price_that_answers_no_offer_is_ignored(price):
    device = KINDS["generator"](kind="generator", max_kw=10)
    bidder = bidder_of(device, 10)
    bidder.offer(Terms(0.1), 5, 5, True, {}, Moment(0, 1, ZONE, {}))
    bidder.hear(price, 0)
    assert bidder.order(0, 1) is None
