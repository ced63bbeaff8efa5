"""Which states are alarms and which are not, and the log of them."""

import re
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.balancing.settings import Balancing
from gateway.coordinator.limit_watch import RECLOSING_S, LimitWatch
from gateway.state import store_format
from gateway.state.alarm_log import AlarmLog
from gateway.state.alarms import Alarm, Cause, Health, as_message, from_message, gravest_first
from gateway.state.operator_settings import Profile
from gateway.state.store import Store
from tests.gateway.live import METER
from tests.gateway.tables import NOON, battery, device, farm, grid

MANUAL = Path(__file__).parents[3] / "docs/reference/alarms.md"
BASE = device("base", "load", False, demand_kw=12)
LIMIT = Alarm(Cause.IMPORT_LIMIT, "broken", "Grid")


def fails_health_check(site):
    return [alarm.cause for alarm in site.core.alarms(site.now) if alarm.fails_health_check]


def test_the_manual_has_one_row_for_each_cause_with_its_level():
    rows = re.findall(r"^\| `([a-z-]+)` \| (\w+)", MANUAL.read_text(), re.MULTILINE)
    assert sorted(rows) == sorted((cause.value, Alarm(cause, "").level) for cause in Cause)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.builds(Alarm, st.sampled_from(Cause), st.text(min_size=1))))
def test_alarms_survive_the_trip_through_one_line(alarms):
    assert list(from_message(as_message(alarms))) == gravest_first(alarms)


@pytest.mark.parametrize("message", ["too hot", "[unheard-of] too hot"])
def test_a_line_with_no_known_code_is_refused(message):
    with pytest.raises(ValueError, match="no known code"):
        from_message(message)


@pytest.mark.parametrize(
    ("load_kw", "sun_kw", "code"), [(70, 0, "import-limit"), (0, 40, "export-limit")]
)
def test_a_limit_that_stays_broken_is_an_alarm_until_it_is_held(live, load_kw, sun_kw, code):
    site = live(*farm(), device("sun", "pv", False, available_kw=1))
    site.load_kw = load_kw
    site.set_kw("sun", sun_kw)
    assert 14 <= site.seconds_until(lambda: ("Grid", code) in site.alarms, 60) <= 20
    text = site.alarms["Grid", code]
    site.load_kw += 1
    site.run(20)
    assert site.alarms["Grid", code] == text
    site.load_kw = 12
    site.set_kw("sun", 0)
    site.seconds_until(lambda: ("Grid", code) not in site.alarms, 35)


def test_an_operators_limit_counts_too(live):
    site = live(*farm(), load_kw=40)
    site.set_limits(import_limit_kw=Profile([NOON], [5]))
    site.seconds_until(lambda: "limit of 5 kW" in site.alarms.get(("Grid", "import-limit"), ""), 20)


def test_an_outage_is_an_alarm_and_an_ordered_island_is_none(live):
    site, outage = live(*farm()), ("Grid", "grid-outage")
    site.plant.ordered_island = lambda: site.core.settings.islanded
    for is_ordered in True, None:
        site.set_limits(islanded=is_ordered)
        site.run(5)
        assert site.plant.breaker_closed is not is_ordered
    assert outage not in site.seen
    site.plant.outage = True
    site.seconds_until(lambda: outage in site.alarms, 3)
    assert fails_health_check(site) == []
    site.plant.outage = False
    site.seconds_until(lambda: outage not in site.alarms, 3)


def test_an_island_that_does_not_rejoin_after_its_order_is_an_outage():
    watch, raised = LimitWatch(Balancing()), []
    for running_s, is_ordered in (0, True), (900, False), (900 + RECLOSING_S, False):
        watch.observe_breaker(running_s, True, is_ordered)
        raised.append(bool(watch.alarms))
    assert raised == [False, False, True]


def test_a_plans_warning_is_shown_once(live):
    site = live(grid(import_limit_kw=5), BASE, battery(kw=2), settle_s=0)
    site.run(30)
    texts = [alarm.text for alarm in site.core.alarms(site.now)]
    assert sum("cannot keep its limits" in text for text in texts) == 1


@pytest.mark.parametrize("had_plan", [True, False])
def test_a_controller_alone_on_its_fallback_raises_an_alarm_itself(live, had_plan):
    site = live(grid(length="30min"), BASE, battery(fallback_kw=2), settle_s=20 * had_plan)
    site.cut, controller = {"bess"}, site.loops["bess"].controller
    site.run(1)
    site.seconds_until(lambda: controller.status(site.now).alarms, 1800 if had_plan else 65)
    status = controller.status(site.now)
    assert (status.health, status.alarms[0].cause) == (Health.ALARM, Cause.FALLBACK)
    assert site.kw() == 2
    site.cut = set()
    site.seconds_until(lambda: not site.alarms, 5)


@pytest.mark.parametrize("ahead_s", [45, 900, 3000, -120, 1970 - NOON])
def test_a_controller_whose_clock_is_off_says_so_and_follows_no_schedule(live, ahead_s):
    site = live(grid(import_limit_kw=30), BASE, battery(soc_final=1, throughput_cost_per_kwh=0.5))
    site.clock_ahead_s["bess"] = ahead_s
    site.seconds_until(lambda: ("bess", "clock") in site.alarms, 6)
    assert ("ahead of" if ahead_s > 0 else "behind") in site.alarms["bess", "clock"]
    site.run(3)
    assert list(site.alarms) == [("bess", "clock")]
    assert site.plant.machines["bess"].setpoint is None
    site.load_kw = 40
    assert site.run(15)[-1] <= 30.6
    site.clock_ahead_s.clear()
    site.seconds_until(lambda: not site.alarms, 40)


def test_health_fails_when_no_device_can_be_reached_and_not_before(live):
    site = live(*farm(), battery("two"))
    site.ports["bess"].is_offline = True
    site.run(10)
    assert fails_health_check(site) == []
    site.cut = {"two"}
    site.run(1)
    assert fails_health_check(site) == [Cause.NO_DEVICE]


def test_the_first_seconds_are_a_start_and_no_alarm(live):
    site = live(*farm(), settle_s=0)
    site.cut = {"bess"}
    site.run(5)
    assert [alarm.level for alarm in site.core.alarms(site.now)] == ["notice"]
    site.run(6)
    assert site.alarms.keys() == {("bess", "out-of-reach"), (None, "no-device")}


@pytest.mark.parametrize(("jump_s", "text"), [(1800, "no new plan"), (-86400, "gone back")])
def test_a_plan_that_is_not_for_the_present_fails_the_health_check(live, jump_s, text):
    site = live(*farm())
    (alarm,) = site.core.alarms(site.now + jump_s)
    assert (alarm.fails_health_check, text in alarm.text) == (True, True)


@pytest.mark.parametrize(
    ("hours_ahead", "gap", "is_warning"),
    [(12, False, False), (11, False, False), (9, False, False), (3, False, True), (0, False, True),
     (-12, False, True), (12, True, True)],
)  # fmt: skip
def test_prices_that_end_with_the_markets_day_are_no_alarm(
    live, tmp_path, hours_ahead, gap, is_warning
):
    hours = [n for n in range(-40, hours_ahead) if not (gap and 2 <= n < 8)]
    rows = (f"{datetime.fromtimestamp(NOON + 3600 * n, UTC).isoformat()},0.3\n" for n in hours)
    (tmp_path / "prices.csv").write_text("time,price\n" + "".join(rows))
    tables = grid(length="24h").replace("= 0.3", '= { file = "prices.csv" }')
    site = live(tables, BASE, battery(), settle_s=0)
    site.run(2)
    assert list(site.alarms) == [(None, "old-prices")] * is_warning


def test_a_meter_that_is_gone_is_one_alarm(live):
    site = live(*farm())
    site.ports[METER].is_offline = True
    site.run(60)
    assert site.seen == {("Grid", "no-reading")}


def test_a_device_that_is_gone_is_not_said_to_refuse_setpoints(live):
    site = live(*farm())
    site.ports["bess"].is_offline = True

    def vary():
        site.load_kw += 0.5

    site.on_tick = vary
    site.run(30)
    site.ports["bess"].is_offline = False
    site.run(10)
    assert {cause for source, cause in site.seen if source == "bess"} == {"no-reading"}


def test_the_log_has_when_each_came_and_went_across_a_restart(tmp_path):
    with closing(Store(tmp_path / "s.sqlite")) as store:
        log = AlarmLog(store)
        for second in range(100):  # It chatters.
            log.update(second, [LIMIT] * (second % 10 < 5) + [Alarm(Cause.STARTING, "wait")])
    with closing(Store(tmp_path / "s.sqlite")) as store:
        log = AlarmLog(store)
        for second in range(200, 300):
            log.update(second, [LIMIT] * (second < 210))
    with closing(Store(tmp_path / "s.sqlite")) as store:
        expected = [(at, "Grid", "import-limit", at == 0, "broken") for at in (0, 210)]
        assert store.alarm_events() == list(log.events) == expected


def test_the_stored_log_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(store_format, "ALARM_ROWS", 10)
    with closing(Store(tmp_path / "s.sqlite")) as store:
        log = AlarmLog(store, is_quiet=True)
        for second in range(0, 6000, 20):
            log.update(second, [LIMIT] * (second % 100 == 0))
        store.flush()
        assert store.alarm_events() == list(log.events)[-10:]
