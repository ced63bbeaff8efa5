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
