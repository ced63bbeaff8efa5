"""The loop settles, and then stays still, whatever the devices, the meter and the link do."""

from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from device_adapters import Reading
from ems.balancing.aimd.signals import Signal
from gateway.controller.core import Controller
from gateway.state.operator_settings import Profile, Settings
from gateway.state.store import Store
from tests.gateway.tables import NOON, battery, device, grid

SPARE = battery("spare", throughput_cost_per_kwh=0.03)
CONFIRMING_S = 1
"""The gate holds back a large step until the next reading bears it out."""
WORN = battery(throughput_cost_per_kwh=0.5)


def changes(site, name, seconds):
    return (np.abs(np.diff([one.p_kw for one in site.setpoints[name][-seconds:]])) > 1e-3).sum()


@pytest.mark.parametrize("late_s", [0, 3, 6])
@pytest.mark.parametrize(
    ("meter_late_s", "status_late_s"), [(0, 0), (1, 0), (4, 0), (0, 1), (0, 3)]
)
def test_no_delay_makes_it_overshoot(field, late_s, meter_late_s, status_late_s):
    site = field(grid(), battery(), load_kw=3, start=False)
    site.wire(
        "bess",
        *[f"late:{late_s}"] * bool(late_s),
        *[f"stale:{status_late_s}"] * bool(status_late_s),
    )
    site.wire("grid", *[f"stale:{meter_late_s}"] * bool(meter_late_s))
    site.started().run(20)
    for site.load_kw, way in (20, 1), (-10, -1), (3, 1):
        error_kw = way * site.run(30)
        assert error_kw.min() > -0.05
        assert error_kw[late_s + meter_late_s + bool(meter_late_s) + CONFIRMING_S :].max() < 0.05


@pytest.mark.parametrize("kw_per_s", [0.2, 1, 5])
def test_a_device_that_ramps_is_left_to_get_there(field, kw_per_s):
    site = field(grid(), battery(), SPARE, load_kw=2)
    site.wire("bess", f"ramp:{kw_per_s / 25}")
    site.load_kw = 20
    import_kw = site.run(120)
    assert import_kw.min() > -0.05
    assert import_kw[round(18 / kw_per_s) + CONFIRMING_S :].max() < 0.05
    assert len({round(kw, 3) for kw in site.ports["bess"].setpoints[CONFIRMING_S - 119 :]}) == 1


def test_a_late_inverter_that_tells_no_available_power_is_not_released_by_mistake(field):
    site = field(
        grid(export_limit_kw=0), device("pv", "pv", available_kw=60), load_kw=10, start=False
    )
    machine = site.plant.machines["pv"]
    machine.measure = lambda: {"p_kw": machine.p_kw}
    site.wire("pv", "late:3")
    site.started().run(900 - 10)
    site.run(30, plan=True)
    for site.load_kw in 20, 30:
        import_kw = site.run(20)
        assert import_kw.min() > -0.1
        assert import_kw[-1] == approx(0, abs=0.1)
    site.load_kw = 100
    assert site.run(50)[-1] == approx(40, abs=0.1)
    assert site.setpoints["pv"][-1].p_kw > 60


@pytest.mark.parametrize("noise_kw", [0.02, 0.5])
def test_a_noisy_meter_makes_no_chatter_and_hides_no_step(field, noise_kw):
    site = field(grid(), battery(), SPARE, load_kw=10)
    site.wire("grid", f"noise:{noise_kw / 75}")
    site.run(60)
    assert np.abs(site.run(300)).mean() < noise_kw
    assert changes(site, "bess", 300) <= 30
    assert changes(site, "spare", 300) == 0
    site.load_kw = 20
    assert np.abs(site.run(10)).max() < 4 * noise_kw


def test_a_drift_is_followed_within_five_ticks(field):
    site = field(grid(), battery(), load_kw=2)
    for site.load_kw in 12, 2:  # These show how quick the meter is.
        site.run(10)
    import_kw = []
    for site.load_kw in np.linspace(2, 20, 120):
        import_kw.append(site.run(1)[0])
    # A load that keeps rising looks like a blind meter, and so brings one brief trial move.
    beyond = [kw for kw in import_kw if not -0.01 < kw < 5 * 18 / 119]
    assert len(beyond) <= 12
    assert max(map(abs, beyond)) < 2.5 + 10 * 18 / 119


@pytest.mark.parametrize(
    "response",
    [
        lambda kw: 0.93 * kw,
        lambda kw: kw + 1,
        lambda kw: min(kw, 8),
        lambda kw: min(kw, 18),
        lambda kw: 0,
    ],
    ids=["weak", "offset", "derated", "slightly derated", "stuck"],
)
def test_what_a_device_does_not_deliver_is_made_up(field, response):
    site = field(grid(), battery(), SPARE, load_kw=2)
    site.ports["bess"].response, site.load_kw = response, 20
    assert np.abs(site.run(90)[30:]).max() < 0.3
    site.load_kw = 5
    assert np.abs(site.run(90)[30:]).max() < 0.3


def test_a_derated_device_is_used_again_when_it_recovers(field):
    site = field(grid(), battery(), SPARE, load_kw=2)
    site.ports["bess"].response, site.load_kw = lambda kw: min(kw, 8), 20
    site.run(30)
    site.ports["bess"].response = float
    site.run(10)
    assert site.kw("bess", "spare") == approx([20, 0], abs=0.1)


def test_a_battery_that_fills_hands_an_island_over_without_a_jolt(field):
    pv, dump = device("pv", "pv", available_kw=20), device("dump", "dump_load", max_kw=30)
    site = field(grid(islanded=True), battery(capacity_kwh=2, soc_initial=0.7), pv, dump)
    site.wire("dump", "late:1")
    assert np.abs(site.run(300)).max() < 2.1
    assert site.plant.machines["bess"].state["soc"] > 0.99


@pytest.mark.parametrize("sign", [1, -1])
def test_energy_that_went_over_a_limit_is_made_up_within_the_step(field, sign):
    site = field(grid(import_limit_kw=10, export_limit_kw=10), WORN, load_kw=10 * sign)
    site.wire("bess", "late:5")
    site.load_kw = 30 * sign
    import_kw = sign * site.run(890)
    assert import_kw.max() == approx(30)
    assert import_kw.mean() == approx(10, abs=0.03)


@pytest.mark.parametrize(
    ("limits", "load_kw", "import_kw"),
    [
        ({}, 20, 20),
        ({"import_limit_kw": 10}, 20, 10),
        ({"import_limit_kw": 10}, -20, -20),
        ({"export_limit_kw": 10}, -20, -10),
        ({"export_limit_kw": 10}, 20, 20),
        ({"import_limit_kw": 500}, 40, 30),
    ],
)
def test_the_tighter_of_the_operators_limit_and_the_rating_holds(field, limits, load_kw, import_kw):
    site = field(grid(import_limit_kw=30), WORN)
    site.core.change(Settings(**{key: Profile([NOON], [kw]) for key, kw in limits.items()}))
    site.load_kw = load_kw
    assert site.run(2)[-1] == approx(import_kw, abs=0.1)


def test_a_limit_is_held_before_there_is_any_plan(field):
    site = field(grid(import_limit_kw=30), battery(), load_kw=20, start=False)
    site.run(3)
    assert site.setpoints["bess"] == [None] * 3
    site.load_kw = 45
    assert site.run(20)[1:] == approx([30] * 19, abs=0.1)
    site.load_kw = 20
    site.run(2)
    assert site.setpoints["bess"][-1] is None


def test_a_new_plan_makes_no_bump(field):
    site = field(grid(islanded=True), battery(), SPARE, load_kw=5)
    site.load_kw = 30
    site.run(10)
    assert np.abs(site.run(10, plan=True)).max() < 0.05


@pytest.mark.parametrize("trouble", ["unreachable", "hung"])
def test_the_others_take_over_from_a_controller_that_drops_out(field, trouble):
    site = field(grid(), battery(), SPARE, load_kw=2)
    controller, site.load_kw = site.controllers["bess"], 20
    site.run(5)
    if trouble == "hung":
        last = controller.status(site.now)
        controller.status = lambda now: last
    (site.deaf if trouble == "hung" else site.cut).add("bess")
    import_kw = site.run(60)
    assert np.count_nonzero(np.abs(import_kw) > 0.05) == 1 + CONFIRMING_S
    assert site.kw("bess") == approx(controller.schedule.p_kw[0])
    site.deaf = site.cut = set()
    vars(controller).pop("status", None)
    assert np.abs(site.run(10)).max() < 0.05


def test_without_a_meter_the_correction_is_held_and_then_given_up(field):
    site = field('[balancing]\nfallback_after = "20s"', grid(import_limit_kw=30), WORN, load_kw=12)
    site.load_kw = 50
    site.run(10)
    site.ports["grid"].is_offline = True
    assert site.run(19) == approx([30] * 19, abs=0.1)
    assert site.run(3)[-1] == approx(50, abs=0.01)
    site.ports["grid"].is_offline = False
    assert site.run(2)[-1] == approx(30, abs=0.2)


def test_a_read_only_controller_offers_nothing(field):
    site = field(grid(), battery(), SPARE, load_kw=2)
    site.controllers["bess"].is_read_only, site.load_kw = True, 20
    assert site.run(8)[-1] == approx(0, abs=0.05)


def test_an_island_with_no_meter_balances_while_its_inverter_sleeps(field):
    tables = device("diesel", "generator", max_kw=200), device("village", "load", demand_kw=50)
    site = field(
        "[grid]\nislanded = true", *tables, device("pv", "pv", available_kw=0), start=False
    )
    pv, observe = site.controllers["pv"], site.controllers["pv"].observe
    pv.observe = lambda now, *_: observe(now, Reading(asleep=True))
    site.ports["grid"].is_offline = True
    site.started().set_kw("village", 90)
    site.run(3)
    assert site.kw("diesel") == approx(90, abs=0.1)


def test_a_one_bit_signal_still_moves_a_device_off_its_plan(field):
    site = field(grid(), WORN)
    controller, site.deaf = site.controllers["bess"], {"bess"}
    for signal in [Signal.RAISE] * 7 + [Signal.HOLD] * 10:
        controller.hear(signal, site.now)
        site.run(1)
    assert site.kw("bess") > 5


def test_a_resumed_schedule_waits_for_a_price_but_not_for_ever(field, tmp_path):
    site = field(grid(), battery())
    owned, now = site.site.owned["bess"], site.now
    with closing(Store(tmp_path / "bess.sqlite")) as store:
        first = Controller(site.site, owned, store, now)
        assert first.is_waiting
        first.put_in_force(site.controllers["bess"].schedule, now)
        resumed = Controller(site.site, owned, store, now)
    for second, is_waiting in (4, True), (5, False):
        first.observe(now + second, None)
        assert first.is_waiting is is_waiting
    assert resumed.is_waiting
    resumed.hear(Signal.REST, now + 1)
    assert not resumed.is_waiting


def test_missed_readings_disturb_nothing(field):
    site = field(grid(), battery(), battery("other", 10), load_kw=20)

    def import_kw(seconds):
        for second in range(seconds):
            site.ports["bess"].is_unread = bool(second % 3)
            yield site.run(1)[0]

    assert list(import_kw(21)) == approx([0] * 21, abs=0.1)
    site.load_kw = 28
    assert list(import_kw(21))[6:] == approx([0] * 15, abs=0.1)
