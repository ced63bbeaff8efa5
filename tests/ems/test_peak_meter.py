"""Demand peaks as they are measured, and what is left of an interval's allowance."""

from datetime import date, datetime

import pytest

from ems.grid.demand import DemandTerms, PeakKey
from ems.grid.peak_meter import PeakMeter
from tests.ems.sites import MIDNIGHT, ZONE

JUNE = PeakKey(date(2025, 6, 1), "always")


def meter(*charges, **terms):
    return PeakMeter(DemandTerms(demand_charges=[*charges], **terms), ZONE, {})


def feed(peaks, start, *spans):
    for seconds, kw in spans:
        start += seconds
        peaks.add(start, seconds, kw)
    return start


def test_a_peak_is_the_mean_import_over_an_interval_of_the_clock():
    peaks = meter({"per_kw": 10.0})
    feed(peaks, MIDNIGHT, (600, 0), (600, 90), (300, -500), (300, 30), (900, 10))
    assert peaks.peaks_kw == {JUNE: pytest.approx(40)}
    assert peaks.cost() == pytest.approx(400)


def test_a_window_and_a_floor():
    evening = {"per_kw": 2.0, "from": "01:00", "to": "02:00"}
    peaks = meter({"per_kw": 10.0, "floor_kw": 70.0}, evening)
    feed(peaks, MIDNIGHT, (3600, 50), (3600, 20), (3600, 60))
    assert peaks.cost() == pytest.approx(10 * 70 + 2 * 20)


@pytest.mark.parametrize(("day", "first"), [(18, "2025-06-18"), (31, "2025-06-30")])
def test_a_new_month_begins_on_the_billing_day(day, first):
    peaks = meter({"per_kw": 1.0}, billing_day=day)
    start = datetime.fromisoformat(first).replace(tzinfo=ZONE).timestamp()
    feed(peaks, start - 900, (900, 50), (900, 20))
    assert list(peaks.peaks_kw.values()) == pytest.approx([50, 20])
    assert peaks.prices(start + 900, {}, 10)[0].kw == pytest.approx(20, rel=2e-3)


def test_what_was_taken_above_the_peak_is_made_up_within_the_interval():
    peaks = meter({"per_kw": 10.0, "floor_kw": 30.0})
    now = feed(peaks, MIDNIGHT, (300, 50))
    assert peaks.prices(now, {}, 10) == [pytest.approx((20, 40), rel=3e-3)]
    assert peaks.prices(now, {JUNE: 50}, 10)[0].kw == pytest.approx(50, rel=2e-3)


def test_time_with_no_reading_raises_no_peak_and_leaves_nothing_to_spend():
    peaks = meter({"per_kw": 10.0, "floor_kw": 30.0})
    now = feed(peaks, MIDNIGHT, (600, None))
    assert peaks.interval_kwh(now) is None
    assert peaks.prices(now, {}, 10)[0].kw == pytest.approx(30, rel=2e-3)
    feed(peaks, now, (300, 90))
    assert peaks.peaks_kw == {JUNE: pytest.approx(30)}


def test_a_peak_from_a_meter_that_proves_wrong_is_taken_back():
    peaks = meter({"per_kw": 10.0})
    now = feed(peaks, MIDNIGHT, (900, 20), (1000, 200))
    peaks.forget_latest()
    feed(peaks, now, (800, None))
    assert peaks.peaks_kw == {JUNE: pytest.approx(20)}


TIERS = [{"up_to_kw": 5, "price": 147}, {"up_to_kw": 10, "price": 252}, {"price": 371}]


def days_with(peaks, *days_kw):
    return feed(peaks, MIDNIGHT, *(span for kw in days_kw for span in [(900, kw), (85500, 0)]))


@pytest.mark.parametrize(
    ("terms", "days_kw", "cost"),
    [
        ({"per_kw": 10.0, "highest_days": 3}, [9, 1, 3, 6], 60),
        ({"per_kw": 10.0, "highest_days": 3}, [9, 1], 50),
        ({"tiers": TIERS, "highest_days": 3}, [9, 1, 3, 3], 147),
        ({"tiers": TIERS, "highest_days": 3}, [9, 1, 3, 3.1], 252),
        ({"tiers": TIERS}, [11], 371),
        ({"tiers": TIERS, "floor_kw": 6.0}, [1], 252),
    ],
)
def test_the_mean_of_the_highest_days_is_billed_by_the_kw_or_by_tier(terms, days_kw, cost):
    days_with(peaks := meter(terms), *days_kw)
    assert peaks.cost() == pytest.approx(cost)


@pytest.mark.parametrize(("billing_day", "new_year"), [(1, "2026-01-01"), (15, "2026-01-15")])
def test_a_yearly_peak_outlasts_the_months_and_ends_with_the_year(billing_day, new_year):
    peaks = meter({"per_kw": 100.0, "period": "year"}, {"per_kw": 1.0}, billing_day=billing_day)
    start = datetime.fromisoformat(new_year).replace(tzinfo=ZONE).timestamp()
    for at, kw in (MIDNIGHT, 50), (start - 900, 30), (start, 20):
        feed(peaks, at, (900, kw))
    assert peaks.cost() == pytest.approx(100 * (50 + 20) + 50 + 30 + 20)


@pytest.mark.parametrize(
    ("terms", "days_kw", "kw"),
    [
        ({"tiers": TIERS}, [], 5),
        ({"tiers": TIERS}, [6], 10),
        ({"tiers": TIERS, "highest_days": 3}, [7, 2], 4),
        ({"tiers": TIERS, "highest_days": 3}, [7, 5, 5], 10),
        ({"per_kw": 10.0, "highest_days": 3}, [7, 2, 5, 6], 5),
    ],
)
def test_a_day_may_take_what_leaves_the_bill_as_it_is(terms, days_kw, kw):
    now = days_with(peaks := meter(terms), *days_kw)
    (price,) = peaks.prices(feed(peaks, now, (900, 0)), {}, 10)
    assert price.kw == pytest.approx(kw, rel=2e-3)
    assert price.per_kwh > 10


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ({}, "give per_kw, or else tiers"),
        ({"per_kw": 1.0, "tiers": TIERS}, "give per_kw, or else tiers"),
        ({"tiers": TIERS[::-1]}, "by rising up_to_kw"),
        ({"tiers": TIERS[:2]}, "remove its up_to_kw"),
    ],
)
def test_a_charge_that_cannot_be_billed_is_refused_with_the_cure(terms, cure):
    with pytest.raises(ValueError, match=cure):
        meter(terms)
