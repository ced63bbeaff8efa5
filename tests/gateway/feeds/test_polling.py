"""When a service is asked, and what outlives a restart."""

import json
import os
from functools import partial

import pytest

from gateway.dashboard.in_force import feed_ages
from gateway.series.feeds.pool import FeedPool
from tests.gateway.feeds import services
from tests.gateway.feeds.rig import NOW, Followed
from tests.gateway.feeds.services import TOKEN, per_mwh, unix

MIDNIGHT = unix("2026-03-28T23:00")


def down(asked):
    return 503, "<html>Service Unavailable</html>"


def test_tomorrow_is_the_mean_of_a_week_until_it_is_published(service, tmp_path):
    def by_day(at):
        return 100 + (at - MIDNIGHT) // 86400 + (at - MIDNIGHT) % 86400 // 3600 * 10

    service.answer = partial(services.energy_charts, until=MIDNIGHT, price=by_day)
    followed = Followed(service, "energy-charts", tmp_path).run_for(2.9 * 3600, 60)
    assert len(service.asked) == 3 and followed.trouble is None
    assert followed.hours(3, MIDNIGHT + 9 * 3600) == pytest.approx([0.1960, 0.206, 0.216], abs=6e-4)
    assert "later ones are an estimate" in followed.series.notes_between(NOW, NOW + 86400)[0]
    followed.run_for(3600, 60)
    assert len(service.asked) >= 7 and followed.trouble is None
    service.answer = services.energy_charts
    followed.run_for(720, 60)
    assert followed.series.at(MIDNIGHT) == pytest.approx(per_mwh(MIDNIGHT) / 1000)


def test_a_failing_service_is_asked_ever_less_often_and_then_recovers(service, tmp_path):
    service.answer = down
    followed = Followed(service, "entsoe", tmp_path, offset=0.2).run_for(30, 1)
    assert len(service.asked) == 2
    assert "Plans assume 0.3 EUR per kWh" in followed.trouble
    followed.run_for(3 * 3600)
    assert len(service.asked) < 18
    service.answer = services.entsoe
    assert followed.run_for(1400).trouble is None


def test_an_answer_with_nothing_for_the_present_is_soon_followed_up(service, tmp_path):
    service.answer = lambda asked: {"data": []}
    followed = Followed(service, "awattar", tmp_path).run_for(5)
    service.answer = services.awattar
    assert followed.trouble and followed.run_for(15).trouble is None


def test_a_feeds_past_has_nothing_of_its_future(service, tmp_path):
    service.answer = partial(services.energy_charts, price=lambda at: 100 if at < NOW else 900)
    series = Followed(service, "energy-charts", tmp_path).fetch().series
    assert (series.known_at(NOW).at(NOW + 60), series.at(NOW + 60)) == pytest.approx((0.1, 0.9))


def test_a_restart_plans_on_what_was_kept_and_warns(service, tmp_path):
    before = Followed(service, "entsoe", tmp_path).fetch().hours()
    service.answer = down
    restarted = Followed(service, "entsoe", tmp_path, NOW + 5, scale=2.0)
    assert restarted.trouble is None
    assert restarted.run_for(5).hours() == [2 * price for price in before]
    assert "503" in restarted.trouble
    (feed,) = feed_ages({"grid.buy_price": restarted.series}, NOW + 60)
    assert 55 <= feed["age_s"] <= 60 and feed["until"] > NOW and "503" in feed["failure"]
    assert Followed(service, "entsoe", tmp_path, area="FR").hours() == [pytest.approx(0.1)] * 24


@pytest.mark.parametrize("answer", [None, down])
@pytest.mark.parametrize(
    ("name", "calls", "seconds"),
    [
        ("solcast", 10, 86400),
        ("forecast-solar", 12, 3600),
        ("energy-charts", 2, 60),
        ("awattar", 100, 86400),
    ],
)
def test_no_run_of_restarts_passes_a_quota(service, tmp_path, name, calls, seconds, answer):
    service.answer = answer
    for start in range(120):
        Followed(service, name, tmp_path, NOW + start * seconds / 120).run_for(1, 1)
    assert 1 <= len(service.asked) <= calls


def test_two_roofs_share_one_quota_and_spread_it_over_the_day(service, tmp_path):
    roofs = [Followed(service, "solcast", tmp_path, site=site) for site in ("ab12-e", "ab12-w")]
    FeedPool(tmp_path).follow([roof.series for roof in roofs])
    for roof in roofs:
        roof.run_for(86400, 60)
    assert sorted(asked.path[20] for asked in service.asked) == [*"eeeewwww"]


def test_insisting_stops_at_the_quota_too(service, tmp_path):
    for _ in range(12):
        followed = Followed(service, "solcast", tmp_path).fetch()
    assert len(service.asked) == 10 and followed.trouble is None


@pytest.mark.parametrize(
    ("name", "reply", "seconds"),
    [
        ("awattar", (429, "", {"Retry-After": "5000"}), 5000),
        ("awattar", (503, "", {"Retry-After": "Sat, 28 Mar 2026 11:00:00 GMT"}), 7200),
        ("awattar", (429, "", {"Retry-After": "9" * 50}), 86400),
        ("entsoe", (429, ""), 600),
        ("solcast", (429, {"response_status": {"error_code": "TooManyRequests"}}), 15 * 3600),
        (
            "forecast-solar",
            (429, {"message": {"ratelimit": {"retry-at": "2026-03-28T10:00:00Z"}}}),
            3600,
        ),
    ],
)
def test_a_service_is_left_alone_as_long_as_it_asks(service, tmp_path, name, reply, seconds):
    service.answer = lambda asked: reply
    Followed(service, name, tmp_path).fetch()
    restarted = Followed(service, name, tmp_path).run_for(seconds - 20, 20)
    assert len(service.asked) == 1 and restarted.trouble
    restarted.run_for(40, 20)
    assert len(service.asked) == 2


def test_a_page_that_must_wait_is_fetched_later(service, tmp_path):
    def one_a_minute(asked):
        too_soon = len(service.asked) == 2
        return (429, "", {"Retry-After": "60"}) if too_soon else services.energi_data_service(asked)

    service.answer = one_a_minute
    followed = Followed(service, "energi-data-service", tmp_path).run_for(90)
    assert [asked.query.get("offset") for asked in service.asked] == [None, "500", "500"]
    assert followed.trouble is None


def test_a_call_that_reaches_nobody_spends_no_quota(service, tmp_path):
    service.close()
    followed = Followed(service, "solcast", tmp_path).run_for(600)
    assert "connection refused" in followed.trouble
    (calls,) = tmp_path.glob("feeds/*-calls-*")
    assert json.loads(calls.read_text())["times"] == []


def test_a_clock_that_goes_back_does_not_end_the_polling(service, tmp_path):
    followed = Followed(service, "energy-charts", tmp_path, NOW + 400 * 86400).fetch().fetch()
    followed.now = NOW
    assert followed.run_for(70).trouble is None
    assert followed.series.at(NOW) == pytest.approx(per_mwh(NOW) / 1000)


def test_what_is_kept_stays_bounded(service, tmp_path):
    followed = Followed(service, "awattar", tmp_path)
    for _ in range(40):
        followed.fetch().now += 2 * 86400
    assert len(Followed(service, "awattar", tmp_path).feed.curve.values) <= 31 * 24


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2}', '{"edges": [2, 1], "values": [1]}'])
def test_a_damaged_file_counts_as_none(service, tmp_path, text):
    before = Followed(service, "awattar", tmp_path).fetch().hours()
    for path in tmp_path.glob("feeds/*"):
        path.write_text(text)
    assert Followed(service, "awattar", tmp_path).run_for(5).hours() == before


def test_a_folder_that_cannot_be_written_stops_neither_feed_nor_quota(service, tmp_path):
    (tmp_path / "feeds").write_text("")
    followed = Followed(service, "energy-charts", tmp_path).fetch().fetch().fetch()
    assert followed.trouble is None and len(service.asked) == 2


def test_root_leaves_no_file_in_the_services_folder(service, tmp_path, monkeypatch):
    (folder := tmp_path / "state").mkdir()
    if os.geteuid() == 0:
        os.chown(folder, 12345, 12345)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert Followed(service, "awattar", folder).fetch().trouble is None
    assert not [*folder.iterdir()]


def test_a_token_file_is_read_at_each_call(service, tmp_path):
    followed = Followed(service, "entsoe", tmp_path, token_env=None, token_file="token")
    assert "token_file names cannot be read" in followed.fetch().trouble
    (tmp_path / "token").write_text(f"TOKEN = {TOKEN}\n")
    assert "only the token" in followed.fetch().trouble
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    assert followed.fetch().trouble is None
