"""Forecasts and prospects over MMS."""

import numpy as np
import pytest
from open61850.mms import DataAccessError

from ems.forecast.past_days import PAST_DAYS, SCENARIOS
from ems.foresight.messages import LATER_PRICES, PRICE_BANDS, Forecast, Prospects, Ratings
from ems.negotiation.messages import Answer, Ask, Remark
from gateway.iec61850.model.spec import MAX_STEPS
from tests.gateway.iec61850.rig import READ_ONLY, Controller, Peer, battery, question

STEPS = [(1, 1), (96, 1), (100, 2), (MAX_STEPS, 7)]
"""Each with the steps that share a column."""


def rows(rng, count, steps, stride):
    return rng.normal(size=(count, steps // stride)).repeat(stride, axis=1)


def assert_same(got, sent):
    for one, other in zip(got, sent, strict=True):
        np.testing.assert_allclose(np.array(one, float), np.array(other, float), rtol=1e-6)


@pytest.mark.parametrize(("steps", "stride"), STEPS)
def test_a_forecast_crosses_whole_and_none_outlasts_it(keep, link_to, steps, stride):
    rng, nothing = np.random.default_rng(steps), np.zeros(steps)
    link = link_to(controller := keep(Controller(battery(steps=steps))))
    past = np.where(rng.random((1, PAST_DAYS * 96)) < 0.1, np.nan, 2.5)
    for ask, rows_kw, ratings in (
        (Ask.FORESEE, rows(rng, SCENARIOS, steps, stride), Ratings(9.5, 5.0, 4.0, 0.9)),
        (Ask.RECALL, past, None),
    ):
        sent = Forecast(*rows(rng, 2, steps, stride), 0.1, 0.2, rows_kw, ratings)
        answer = Answer(ask, nothing, nothing, Remark.FORESEES, forecast=sent)
        controller.reply = lambda _, answer=answer: answer
        assert_same(link.ask({"bess": question(ask, steps, ask)})["bess"].forecast, sent)
    controller.reply = lambda asked: Answer(asked.round, nothing, nothing)
    assert link.ask({"bess": question(1, steps, Ask.FORESEE)})["bess"].forecast is None


@pytest.mark.parametrize(("steps", "stride"), STEPS)
def test_the_largest_prospects_cross_whole_and_then_smaller_ones(keep, link_to, steps, stride):
    rng = np.random.default_rng(steps)
    link = link_to(controller := keep(Controller(battery(steps=steps))))
    for bands, scenarios in (PRICE_BANDS, SCENARIOS + 1), (3, SCENARIOS):
        need, (balance,), errors = (rows(rng, n, steps, stride) for n in (bands, 1, scenarios))
        sent = Prospects(rng.random(bands + 1), need, balance, errors, rng.random(LATER_PRICES))
        assert link.ask({"bess": question(bands, steps, Ask.VALUE, prospects=sent)})
        assert_same(controller.questions[-1].prospects, sent)


@pytest.mark.parametrize("item", ["FcGGIO1$SP$Rows$val", "FcGGIO1$SP", "PrsGGIO1$SP$ErrW$val"])
def test_no_other_role_reads_them(keep, item):
    with pytest.raises(DataAccessError):
        keep(Peer(keep(Controller(access=READ_ONLY)))).read(item)
