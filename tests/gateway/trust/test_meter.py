"""A wrong meter is found and stops steering. A right one is never accused, however it looks."""

import math

import pytest

from tests.gateway.live import METER
from tests.gateway.tables import battery, device, farm, grid

REVERSED, SCALE, FROZEN = (("Grid", code) for code in ("meter-reversed", "meter-scale", "frozen"))


@pytest.fixture
def early_trial(monkeypatch):
    """The hourly trial comes after ten minutes, for tests of what happens during it."""
    monkeypatch.setattr("ems.balancing.monitors.routine._HOUR_S", 600.0)


@pytest.fixture
def holding(live):
    """The battery gives 6 kW to hold the limit of 30."""

    def build(*more, **options):
        site = live(*farm(wear=0.5), *more, **options)
        site.load_kw = 36
        assert site.run(15)[-1] == pytest.approx(30, abs=0.6)
        return site

    return build


@pytest.mark.parametrize(
    "glitches",
    [[65_535], [-65_535], [math.nan], [0], [55], [200], [200] * 3, [-150, 300], [1e6] * 4],
    ids=str,
)
def test_a_spike_moves_nothing_and_is_not_learnt(holding, glitches):
    site = holding()
    site.ports[METER].glitches = [{"p_kw": kw} for kw in glitches]
    assert site.run(60) == pytest.approx([30] * 60, abs=0.5)
    _, area, seconds = site.core._grid_meter.means.so_far
    assert 12 < area / seconds < 30
    assert not site.seen


@pytest.mark.parametrize("load_kw", [35, 50, 54, -25])
@pytest.mark.parametrize("tick", ["200ms", "1s", "2s"])
def test_a_real_step_is_corrected_within_five_seconds(live, load_kw, tick):
    site = live(
        *farm(wear=0.5), device("sun", "pv", False, available_kw=0), f'[balancing]\ntick = "{tick}"'
    )
    site.load_kw = max(load_kw, 0)
    site.set_kw("sun", max(-load_kw, 0))
    site.run(4)
    assert all(-5.2 <= kw <= 30.6 for kw in site.run(30))


def test_a_step_beyond_the_whole_site_is_believed_within_five_seconds(live):
    site = live(*farm(wear=0.5))
    site.load_kw = 120
    assert site.seconds_until(lambda: site.kw() == 25, 60) <= 5


@pytest.mark.parametrize("held_s", [3, 4, 8])
def test_a_meter_that_is_reversed_just_after_a_load_step_is_named_in_50_s(live, held_s):
    site = live(*farm(wear=0.5))
    site.run(5)
    site.load_kw = 36
    site.run(held_s)
    site.load_kw = 12
    site.wire(METER, "reversed")
    site.seconds_until(lambda: REVERSED in site.alarms, 50)


@pytest.mark.parametrize("load_kw", [12, 36])
@pytest.mark.parametrize(
    ("fault", "alarm", "cure"),
    [
        ("reversed", REVERSED, "reading_sign"),
        ("scaled:1000", ("Grid", "bad-reading"), "scale"),
        ("scaled:4", SCALE, "CT ratio"),
        ("scaled:10", SCALE, "CT ratio"),
    ],
)
def test_a_wrong_meter_is_named_and_clears_once_mended(holding, fault, alarm, cure, load_kw):
    site = holding()
    site.load_kw = load_kw
    site.wire(METER, fault)
    site.seconds_until(lambda: alarm in site.alarms, 55 if fault == "reversed" else 90)
    assert cure in site.alarms[alarm]
    if fault != "scaled:1000":
        site.run(2)
        assert site.run(45) == pytest.approx([load_kw] * 45)
        site.run(600)
        assert alarm in site.alarms
    site.wire(METER)
    site.load_kw = 36
    site.seconds_until(lambda: not site.alarms, 1000)
    assert site.run(30)[-1] <= 30.6


@pytest.mark.parametrize(("stuck_kw", "load_kw"), [(33, 12), (29, 45), (0, 45), (-9, 20)])
def test_a_frozen_meter_is_found_on_either_side_of_the_limit(holding, stuck_kw, load_kw):
    site = holding()
    site.ports[METER].overrides, site.load_kw = {"p_kw": stuck_kw}, load_kw
    site.seconds_until(lambda: FROZEN in site.alarms, 55)
    site.run(2)
    assert site.kw() == pytest.approx(0, abs=1e-6)
    site.ports[METER].overrides = {}
    site.seconds_until(lambda: FROZEN not in site.alarms, 5)


@pytest.mark.parametrize("fault", ["reversed", "scaled:0.33", "scaled:0.001"])
def test_a_meter_that_was_always_wrong_is_found_though_nothing_needs_to_move(live, fault):
    site = live(*farm(wear=0.5, export_limit_kw=100), settle_s=0)
    site.wire(METER, fault)
    site.seconds_until(
        lambda: {REVERSED, SCALE} & site.alarms.keys(), 60 if fault == "reversed" else 700
    )


def test_a_reversed_meter_is_found_under_one_bit_balancing(live):
    site = live(*farm(), method="aimd", settle_s=60)
    site.wire(METER, "reversed")
    site.load_kw = 15
    site.seconds_until(lambda: REVERSED in site.alarms, 120)
    site.run(2)
    assert site.kw() == pytest.approx(0, abs=1e-6)


def test_one_bit_balancing_goes_on_where_it_was_after_a_trial(live):
    plants = (device(name, "generator", max_kw=20, cost_per_kw2h=0.01) for name in "ab")
    site = live(grid(), device("base", "load", False, demand_kw=12), *plants, method="aimd")
    site.run(200)
    site._wiring[METER].set_faults([])  # So still that it is in doubt.
    trials = site.trials
    assert max(map(abs, site.run(120))) < 2.5
    assert site.trials == trials + 1


def test_a_reversed_meter_is_found_with_only_sun_to_curtail(live):
    tables = grid(export_limit_kw=0), device("base", "load", False, demand_kw=4)
    site = live(*tables, device("pv", "pv", available_kw=10), load_kw=4)
    site.wire(METER, "reversed")
    site.load_kw = 6
    site.seconds_until(lambda: REVERSED in site.alarms, 90)


def test_nothing_that_a_wrong_meter_said_in_this_step_stays_in_the_plan(holding):
    site = holding()
    site.ports[METER].overrides, site.load_kw = {"p_kw": 45}, 12
    site.seconds_until(lambda: FROZEN in site.alarms, 55)
    site.run(2)
    assert site.core.in_force.outlook.unmetered_kw == pytest.approx(12)


@pytest.mark.parametrize("wear", [0, 0.5])
@pytest.mark.parametrize("look", ["coarse:1", "coarse:5", "coarse:0.001", "noise:0.01"])
def test_a_constant_coarse_or_noisy_meter_is_no_alarm(live, look, wear):
    site = live(*farm(wear))
    site._wiring[METER].set_faults([look])
    for load_kw in (12, 13, 36, 36.4, 20, 3):
        site.load_kw = load_kw
        site.run(320)  # A reading counts as frozen after 300 s.
    assert not site.seen


def test_a_load_that_keeps_rising_is_no_blind_meter(live):
    site = live(*farm(), load_kw=0)

    def ramp():
        site.load_kw = 24 * abs((site.now / 100) % 2 - 1)

    site.on_tick = ramp
    site.run(1200)
    assert not site.seen
    assert site.trials


@pytest.mark.usefixtures("early_trial")
def test_a_trial_keeps_the_limits_and_gives_way_to_a_real_step(holding):
    site = holding()
    assert max(site.run(4000, until=lambda: site.trials)) <= 30.6
    assert site.trials == 1
    site.load_kw = 50
    site.run(3)
    assert max(site.run(3)) <= 33  # The trial's own move is still in doubt.
    assert max(site.run(120)) <= 30.6
    assert not site.seen


def test_a_first_plan_that_comes_during_a_trial_moves_no_device(live):
    """The second battery was left to itself, and the last price is far above its new offer."""
    site = live(*farm(export_limit_kw=1), battery("second"), load_kw=3, settle_s=0)
    site.replans = False
    site.run(700, until=lambda: site.trials)
    assert site.trials == 1
    site.replans = True
    assert min(site.run(60)) >= -1.3
    assert not site.alarms


@pytest.mark.usefixtures("early_trial")
def test_a_trial_gives_way_to_sun_that_breaks_the_export_limit(live):
    site = live(*farm(wear=0.5), device("pv", "pv", available_kw=40), settle_s=0)
    site.set_kw("pv", 10)
    site.run(4000, until=lambda: site.trials)
    assert site.trials == 1
    site.set_kw("pv", 40)
    site.run(3)
    assert min(site.run(3)) >= -8  # The trial's own move is still in doubt.


def test_a_small_battery_beside_a_restless_load_is_no_alarm(live):
    tables = grid(), device("base", "load", False, demand_kw=2), battery(kw=3, capacity_kwh=900)
    site = live(*tables, load_kw=2)

    def switch():
        if site.dice.random() < 0.3:
            site.load_kw = site.dice.choice([0.2, 0.5, 1.2, 2.2, 2.5, 4.4, 7.5])

    site.on_tick = switch
    site.run(3000)
    assert not site.seen
