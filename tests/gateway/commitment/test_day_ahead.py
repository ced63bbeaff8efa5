"""Where the commitment comes from, and when."""

import pytest

from gateway.state.operator_settings import Profile, Settings
from gateway.state.store import Store
from tests.gateway.commitment.rig import BATTERY, HOUSES, Rig, at

HOUR = 3600


def hours(first, count):
    return [at(first) + HOUR * number for number in range(count)]


def test_a_run_with_no_commitment_makes_one_at_once(committed):
    rig = Rig(committed(HOUSES), "2025-06-16T08:20")
    rig.replan()
    assert rig.committed == pytest.approx(
        dict.fromkeys(hours("2025-06-16T08:00", 16), 14), abs=0.01
    )


def test_tomorrow_is_committed_at_the_configured_hour_and_today_stands(committed):
    rig = Rig(committed(commit_hour=15))
    rig.replan()
    later = Rig(committed("", "devices.mill.demand_kw=30"))
    rig.controllers = later.controllers
    rig.replan("2025-06-16T14:45")
    assert max(rig.committed) == at("2025-06-16T23:00")
    rig.replan("2025-06-16T15:00")
    assert list(rig.committed) == hours("2025-06-16T08:00", 40)
    assert list(rig.committed.values()) == pytest.approx([10] * 16 + [30] * 24)


def test_the_commitment_uses_the_battery_to_follow_prices(committed):
    rig = Rig(committed(BATTERY))
    rig.coordinator.change(Settings(buy_price=Profile(hours("2025-06-16T19:00", 2), [2, 0.2])))
    rig.replan()
    assert rig.committed[at("2025-06-16T19:00")] == pytest.approx(2, abs=0.05)
    assert rig.committed[at("2025-06-16T18:00")] == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize(("eve", "day", "count"), [("03-29", "03-30", 23), ("10-25", "10-26", 25)])
def test_a_day_with_a_clock_change(committed, eve, day, count):
    rig = Rig(committed(HOUSES, commit_hour=0), f"2025-{eve}T00:00")
    rig.replan()
    assert list(rig.committed) == hours(f"2025-{eve}T00:00", 24 + count)
    rig.replan(f"2025-{day}T00:00")
    assert list(rig.committed) == hours(f"2025-{day}T00:00", count + 24)


def test_hours_are_those_of_a_zone_half_an_hour_off(committed):
    rig = Rig(committed("", 'timezone="Asia/Kolkata"'))
    rig.replan()
    assert {hour % HOUR for hour in rig.committed} == {1800}


def test_an_operator_goes_before_a_file_and_a_file_before_the_sites_own(committed, tmp_path):
    rows = "".join(f"2025-06-16T{hour:02}:00,{hour - 9}\n" for hour in range(8, 12))
    (tmp_path / "bid.csv").write_text(f"time,mw\n{rows}")
    rig = Rig(committed(committed_kw='{file="bid.csv", column="mw", unit="MW", scale=0.001}'))
    rig.replan()
    assert list(rig.committed.values())[:5] == pytest.approx([-1, 0, 1, 2, 10])
    rig.coordinator.change(Settings(committed_kw=Profile(hours("2025-06-16T09:00", 2), [7, 8])))
    assert rig.coordinator.is_outdated
    rig.replan()
    assert list(rig.committed.values())[:5] == pytest.approx([-1, 7, 8, 2, 10])
    rig.coordinator.change(Settings())
    rig.replan()
    assert list(rig.committed.values())[:5] == pytest.approx([-1, 0, 1, 2, 10])


def test_the_commitment_and_the_hour_so_far_survive_a_restart(committed, tmp_path):
    store = Store(tmp_path / "state.sqlite")
    rig = Rig(committed(), store=store)
    rig.replan()
    rig.meter(14, 30)
    store.close()
    store = Store(tmp_path / "state.sqlite")
    rig = Rig(committed("", "devices.mill.demand_kw=30"), "2025-06-16T08:30", store)
    rig.replan()
    store.close()
    assert set(rig.committed.values()) == {10}
    assert rig.coordinator.in_force.outlook.imbalance_charge.so_far_kwh == pytest.approx(2)


def test_damaged_stored_state_is_replaced(committed, tmp_path):
    store = Store(tmp_path / "state.sqlite")
    store.put("commitment", [["soon", None]])
    store.put("ledger", {"2025-06-16": {"fund": "?"}})
    rig = Rig(committed(), store=store)
    rig.replan()
    store.close()
    assert set(rig.committed.values()) == {10}


def test_it_waits_one_step_for_a_silent_controller(committed):
    rig = Rig(committed(HOUSES))

    def lose_keens_answers(name, question, answer):
        given = answer()
        return None if name == "keen" else given

    rig.tamper = lose_keens_answers
    rig.replan()
    assert rig.commitment.profile is None
    texts = [alarm.text for alarm in rig.coordinator.alarms(rig.now)]
    assert "no commitment was made: it waits one step for keen" in texts
    rig.replan("2025-06-16T08:15")
    assert rig.committed[at("2025-06-16T09:00")] == pytest.approx(12, abs=0.01)


def test_an_island_promises_nothing(committed):
    rig = Rig(committed('[devices.diesel]\nkind="generator"\nmax_kw=20', "grid.islanded=true"))
    assert rig.replan().p_kw["diesel"] == pytest.approx(10, abs=0.05)
    assert rig.commitment.profile is None


def test_the_trial_for_tomorrow_is_never_put_in_force(committed):
    rig, steps = Rig(committed(BATTERY + HOUSES)), set()

    def watch(name, question, answer):
        given = answer()
        steps.update(one.schedule.step_s for one in rig.controllers.values() if one.schedule)
        return given

    rig.tamper = watch
    rig.replan()
    rig.replan("2025-06-16T12:00")
    assert steps == {900}
