"""The page's sentences: why each device does what it does, and what is in force."""

from dataclasses import replace

import numpy as np
import pytest

from ems.balancing.command import Command, Reason
from ems.balancing.offer import Offer
from ems.balancing.safe_range import SafeRange
from ems.plan import Plan
from gateway.coordinator.site_alarms import safe_mode_alarms
from gateway.dashboard.in_force import operator_settings
from gateway.dashboard.reasons import reasons
from gateway.state.alarms import Alarm, Cause
from gateway.state.caps import LARGEST_KW, Cap
from gateway.state.operator_settings import Profile, Settings
from gateway.state.schedules import PowerSchedule
from gateway.state.status import Schedule, Status
from tests.gateway.history.generated import at, device, site_with, situation

NOW = at("2021-06-21T17:10")
RISING, FALLING = (0.04, 0.1, 0.28, 0.2), (0.28, 0.2, 0.04, 0.1)


def why(name, planned_kw, import_kw, prices=RISING, site=(), *, p_kw=None, soc=None, **more):
    """Steps are hours from 17:00. Energy sells for half its price. The site goes as planned."""
    held, status_changes = more.pop("held", name != "pv"), more.pop("status", {})
    agreed, planning = np.array(more.pop("agreed", prices)), more.pop("planning", True)
    commands = {name: Command(0, more.pop("reason", Reason.PRICE), limit=more.pop("limit", ""))}
    site = site_with(f"grid.buy_price={prices[0]}", f"grid.sell_price={prices[0] / 2}", *site)
    horizon = replace(site.horizon(NOW - 600, 4), step_s=3600)
    powers, grid_kw, none = np.array(planned_kw, float), np.resize(import_kw, 4), np.zeros(4)
    plan = Plan(
        horizon, {name: powers}, {}, {name: agreed}, {}, grid_kw, none, none, {}, agreed, {}
    )
    status = device(name, NOW, planned_kw[0] if p_kw is None else p_kw, soc)
    offer = replace(Offer.fixed(1, status.values["p_kw"]), is_held=held)
    schedule = Schedule(horizon.start, 3600, powers, none, agreed, none)
    status = replace(status, **{"offer": offer, "schedule": schedule} | status_changes)
    outlook = site.grid.outlook(horizon, np.array(prices), np.array(prices) / 2)
    tick = situation(
        NOW, grid_kw[0], {name: status}, site, plan=plan, outlook=outlook, commands=commands, **more
    )
    return reasons(tick, planning)[name]


def test_a_device_in_its_safe_range_says_that_the_meter_is_lost():
    ranges = {"bess": SafeRange(2.0, may_charge=False, is_blind=True)}
    assert why("bess", [2, 0, 0, 0], 6, soc=0.5, safe_ranges=ranges) == (
        "Discharging: while the grid's meter is lost, it delivers at most 2 kW and does not charge."
    )


def test_a_battery_names_the_price_now_and_the_one_it_trades_against():
    def bess(planned_kw, import_kw, prices=RISING, soc=0.5, **more):
        return why("bess", planned_kw, import_kw, prices, soc=soc, **more)

    assert bess([-5, 0, 4, 1], 6) == "Charging: power costs 0.04 now and is worth 0.28 at 19:00."
    assert bess([-5, 0, 5, 0], [0, 0, -3, 0]) == (
        "Charging: the surplus would sell for 0.02 now and is worth 0.14 at 19:00."
    )
    assert bess([4, 0, -5, -5], 2, FALLING) == (
        "Discharging: power costs 0.28 now, and it refills from 19:00, for 0.04."
    )
    assert bess([0, 0, 4, 0], 2) == (
        "Holding its charge: power costs 0.04 now and is worth 0.28 at 19:00."
    )
    assert bess([0, 0, 4, 0], 2, soc=1).startswith("Full: ")
    assert (
        bess([0, 0, -5, 0], 2, FALLING, soc=0)
        == "At its least charge: it refills from 19:00, for 0.04."
    )
    assert bess([0, 0, 0, 0], 0, p_kw=3, reason=Reason.SELF_SUPPLY) == (
        "Discharging: power would cost 0.04 now, and it keeps the exchange at zero."
    )
    assert bess([0, 0, 0, 0], -2, p_kw=3) == "Discharging: power sells for 0.02 now."
    # A later price that is lower is no reason to charge, and is not given as one.
    assert bess([-5, 0, 5, 0], 6, FALLING) == "Charging: power costs 0.28 now."


def test_a_limit_that_binds_comes_before_any_price():
    limited = {"site": ["grid.import_limit_kw=30"], "soc": 0.5}
    assert (
        why("bess", [4, 0, 0, 0], 30, reason=Reason.IMPORT_LIMIT, **limited)
        == "Discharging to keep the import within 30 kW."
    )
    assert why("bess", [4, 0, 0, 0], 20, **limited) == "Discharging: power costs 0.04 now."
    assert why("bess", [-2, 0, 4, 0], [30, 9, 9, 9], reason=Reason.IMPORT_LIMIT, **limited) == (
        "Charging: power costs 0.04 now and is worth 0.28 at 19:00; "
        "it goes no further, to keep the import within 30 kW."
    )
    assert why("bess", [-2, 0, 4, 0], [9, 9, 30, 9], agreed=[0.04, 0.1, 0.9, 0.2], **limited) == (
        "Charging: power costs 0.04 now, and the energy is needed at 19:00 "
        "to keep the import within 30 kW."
    )
    assert (
        why("diesel", [8] * 4, 12, reason=Reason.PEAK) == "Running to hold down the month's peak."
    )
    assert (
        why("diesel", [8] * 4, 0, islanded=True, reason=Reason.ISLAND)
        == "Running to balance the island."
    )
    asked = Settings(schedules={"ActPow_FSCH01": PowerSchedule((7,), 3600, 1, (NOW,))})
    assert why("bess", [5] * 4, -7, soc=0.5, settings=asked, reason=Reason.SETPOINT) == (
        "Discharging to meet the operator's export of 7 kW."
    )


def test_sun_says_what_holds_it_back():
    def curtailed(import_kw, prices=RISING, **more):
        return why("pv", [6] * 4, import_kw, prices, held=True, **more)

    assert why("pv", [6] * 4, -4) == "Producing all it can: power sells for 0.02 now."
    assert why("pv", [0] * 4, 1).startswith("Not producing")
    assert curtailed(-4, settings=Settings(cap=Cap(4)), reason=Reason.EXPORT_LIMIT) == (
        "Curtailed to keep the export within the operator's 4 kW."
    )
    assert curtailed(0, site=["grid.export_limit_kw=0"], reason=Reason.EXPORT_LIMIT) == (
        "Curtailed to keep the export within 0 kW."
    )
    assert curtailed(0, (-0.1, 0, 0, 0)) == "Curtailed: the surplus would sell for −0.05 now."
    assert curtailed(-4, reason=Reason.SHARED_LIMIT, limit="the group hybrid") == (
        "Curtailed to keep the group hybrid within its limit."
    )


def test_loads_and_sets_say_what_they_wait_for():
    assert why("pump", [0, 0, -3, 0], 2, FALLING) == (
        "Waiting: power costs 0.28 now, and 0.04 at 19:00."
    )
    assert why("car", [-7, 0, 0, 0], 9, soc=0.3) == (
        "Charging: power costs 0.04 now, against 0.28 at 19:00."
    )
    assert why("pump", [0] * 4, 2) == "Off: the plan has nothing more for it to take."
    assert why("diesel", [0, 0, 8, 0], 2) == (
        "Off: power costs 0.04 now, and it is due to run at 19:00."
    )
    assert why("office", [-2] * 4, 2, held=False) == "Taking what it needs: power costs 0.04 now."
    shed = replace(Offer.fixed(1, -2.0), edges_kw=(-3.5, -2, 0, 0), is_held=True)
    assert why("office", [-2] * 4, 2, FALLING, status={"offer": shed}) == (
        "Cut back by 1.5 kW: power costs 0.28 now."
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"status": {"is_only_read": True}}, "Charging by its own control: dergate only reads it"),
        ({"status": {"alarms": (Alarm(Cause.WRONG_WAY, ""),)}}, "does not do as it is told"),
        ({"status": {"schedule": None}}, "Charging: it has no plan in force"),
        ({"status": {"valid": False}}, "Unknown: it has no current reading"),
        ({"status": {"has_field": False}}, "Only planned"),
        ({"reason": Reason.METER_TEST}, "to check the grid's meter"),
        ({"reason": Reason.HELD_FOR_TEST}, "while another device tests"),
        ({"reason": Reason.NO_METER}, "there is no meter"),
        ({"reason": Reason.METER_WRONG}, "the grid's meter cannot be trusted"),
        ({"planning": False}, "it follows the signal"),
    ],
)
def test_no_price_is_given_as_the_reason_when_the_plan_does_not_decide(changes, expected):
    text = why("bess", [-5, 0, 5, 0], 6, soc=0.5, **changes)
    assert expected in text and "0.04" not in text


def test_a_device_that_shares_nothing_or_is_gone_still_has_a_sentence():
    assert why("office", [-2] * 4, 2, status={"details": None}) == (
        "Taking power: power costs 0.04 now."
    )
    tick = situation(NOW, Status(), {"pv": None})
    assert reasons(tick, True) == {"pv": "Unknown: its controller is out of reach."}


def test_the_number_that_stands_for_no_limit_limits_nothing_and_is_never_shown():
    # As the last release stored a lifted cap.
    stored = Settings.from_json('{"cap": {"kw": 10000000.0, "percent": null, "who": "dso"}}')
    assert (operator_settings(situation(NOW, 0.0, {}, settings=stored)), stored.names()) == ([], [])
    none = Profile([NOW - 60], [LARGEST_KW])
    settings = replace(
        stored,
        safe_cap=stored.cap,
        safe_after_s=60,
        safe_since=NOW,
        import_limit_kw=none,
        export_limit_kw=none,
        schedules={"MaxPow_FSCH01": PowerSchedule((LARGEST_KW,), 600, 1, (NOW,))},
    )
    tick = situation(NOW, 0.0, {}, settings=settings)
    assert (tick.limits.import_kw, tick.limits.export_kw) == (np.inf, np.inf)
    assert [one["text"] for one in operator_settings(tick)] == [
        "Safe mode since 17:10: no cap",
        "Export not limited now; MaxPow_FSCH01 runs until 17:20",
        "No import limit now",
        "No export limit now",
    ]
    assert "safe mode has no cap" in safe_mode_alarms(tick.site, settings)[0].text


def test_what_operators_have_set_is_listed_with_who_set_it():
    settings = Settings(
        cap=Cap(0, 60, "dso"),
        safe_cap=Cap(1, who="dso"),
        safe_after_s=60,
        islanded=False,
        buy_price=Profile([NOW - 600, NOW + 3000], [0.5, 0.6]),
        import_limit_kw=Profile([NOW + 86400], [12]),
        sell_price=Profile([NOW - 900, NOW - 600], [1, 1]),
        written_by={"buy_price": "trader"},
        schedules={
            "MaxPow_FSCH01": PowerSchedule((9, 8), 600, 1, (NOW - 600,), who="a"),
            "MaxPow_FSCH02": PowerSchedule((3,), 3600, 2, (NOW,), who="b"),
            "ActPow_FSCH01": PowerSchedule((-5,), 600, 1, (NOW + 3000,), who="c"),
            "ActPow_FSCH02": PowerSchedule((5,), 600, 1, (NOW - 3000,), who="ended"),
        },
    )
    settings = Settings.from_json(settings.to_json())
    tick = situation(NOW, 0.0, {}, site_with("grid.export_limit_kw=10"), settings)
    assert [tuple(one.values()) for one in operator_settings(tick)] == [
        ("Export capped at 6 kW (60 % of the limit)", "dso", True),
        ("Export limited to 3 kW now; MaxPow_FSCH02 runs until 18:10", "b", True),
        ("Ordered to run on the grid", None, True),
        ("Buying price of 0.50 now; its schedule ends at 19:00", "trader", True),
        ("Safe mode after 60 s without an operator: export capped at 1 kW", "dso", False),
        ("Import set to 5 kW when ActPow_FSCH01 starts at 18:00", "c", False),
        (
            "Export limited to 8 kW now; MaxPow_FSCH01 runs until 17:20, "
            "and MaxPow_FSCH02 overrides it",
            "a",
            False,
        ),
        ("Import limit of 12 kW from 17:10 tomorrow", None, False),
    ]
