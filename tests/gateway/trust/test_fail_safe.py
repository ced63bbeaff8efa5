"""The site's limits with a meter that is lost or slow, with no coordinator, and after a stop."""

import asyncio
import os
import random
from dataclasses import replace

import pytest
from pytest import approx

from gateway.state.caps import Cap
from gateway.state.operator_settings import Profile
from tests.gateway.live import METER
from tests.gateway.tables import FIELD, NOON, battery, device, grid

BASE = device("base", "load", driven=False, demand_kw=12)
ROOF = device("roof", "pv", available_kw=40)
CHP = device("chp", "generator", max_kw=30, cost_per_kwh=0.1)
GENSET = device("chp", "generator", max_kw=30, min_kw=10, cost_per_kwh=0.1, can_stop=True)


def polled(table, seconds):
    return table.replace(FIELD, FIELD.replace(" }", f', poll_interval = "{seconds}s" }}'))


def stop(site):
    for loop in site.loops.values():
        if loop._field:
            asyncio.run(loop._field.close())
    site.plant.advance(site.now, 1)


def crash(site):
    """The plant's devices have no timer, so their last setpoints stand."""
    site.plant.advance(site.now, 1)


def fails_health_check(site):
    return any(alarm.fails_health_check for alarm in site.core.alarms(site.now))


def make_cheap(site):
    site.set_limits(buy_price=Profile([NOON, NOON + 1800], [0.05, 0.4], NOON + 86400))


@pytest.mark.parametrize("source", [ROOF, CHP, GENSET], ids=["pv", "generator", "genset"])
def test_a_zero_export_site_that_loses_its_meter_exports_nothing_and_recovers(live, source):
    site = live(grid(export_limit_kw=0), BASE, source, load_kw=25)
    assert site.run(90)[-1] == approx(0, abs=0.5)
    site.ports[METER].is_offline = True
    site.run(2)
    site.load_kw = 0
    assert min(site.run(120)[6:]) >= 0
    assert fails_health_check(site)
    assert site.alarms.keys() == {("Grid", "no-reading")}
    site.ports[METER].is_offline = False
    # A genset starts by its plan, and is stopped again as after any loss of load.
    assert min(site.run(30)[15 * (source is GENSET) :]) > -0.5
    site.load_kw = 25
    site.seconds_until(lambda: abs(site.import_kw) < 0.5, 900 if source is GENSET else 15)
    assert not fails_health_check(site)


@pytest.mark.parametrize("fault", ["frozen", "reversed", "scaled:0.33"])
def test_a_meter_in_doubt_limits_the_sources_as_a_silent_one_does(live, fault):
    site = live(grid(export_limit_kw=5), BASE, ROOF, load_kw=25)
    site.run(60)
    site.wire(METER, fault)
    site.load_kw = 5
    site.seconds_until(lambda: fails_health_check(site), 4000)
    site.load_kw = 0
    assert site.run(30)[3:] == approx([-5] * 27, abs=0.01)


def test_with_the_meter_lost_a_battery_keeps_to_what_the_sun_leaves_of_the_limit(live):
    roof = device("roof", "pv", available_kw=4)
    site = live(grid(export_limit_kw=10), BASE, roof, battery(capacity_kwh=4000), load_kw=25)
    site.run(30)
    assert site.kw() > 15
    site.ports[METER].is_offline = True
    site.run(8)
    assert (site.kw("roof"), site.kw()) == approx((4, 6))


@pytest.mark.parametrize("lost", ["meter", "coordinator"])
@pytest.mark.parametrize(("limits", "kw"), [({"import_limit_kw": 40}, 0), ({}, -25)])
def test_unwatched_charging_stops_where_there_is_an_import_limit(live, lost, limits, kw):
    site = live(grid(**limits), BASE, battery(soc_final=0.6))
    make_cheap(site)
    site.seconds_until(lambda: site.kw() < -24, 30)
    site.ports[METER].is_offline = lost == "meter"
    site.cut = {"bess"} if lost == "coordinator" else set()
    site.run(12)
    assert site.kw() == approx(kw, abs=1)
    site.ports[METER].is_offline, site.cut = False, set()
    site.seconds_until(lambda: site.kw() < -24, 30)


def test_a_controller_that_is_cut_off_keeps_its_share_of_a_cap_even_through_a_restart(live):
    site = live(grid(), BASE, ROOF, load_kw=20)
    site.set_limits(cap=Cap(12))
    assert site.run(20)[-1] == approx(-12, abs=0.2)
    site.cut = {"roof"}
    site.run(12)
    assert site.kw("roof") == approx(12)
    site.restart("roof")
    site.run(60)
    assert site.kw("roof") == approx(12)


@pytest.mark.parametrize("end", [stop, crash])
@pytest.mark.parametrize("sun_kw", [0, 5, 11.5, 40])
def test_a_cap_outlives_the_gateway_whatever_the_sun_was(live, end, sun_kw):
    site = live(grid(export_limit_kw=50), BASE, ROOF, load_kw=0)
    site.set_kw("roof", sun_kw)
    site.run(10)
    site.set_limits(cap=Cap(12))
    site.run(20)
    site.set_kw("roof", 40)
    end(site)
    assert site.import_kw == approx(-12, abs=0.24)


def test_a_stop_shares_a_limit_by_size_as_if_there_were_no_load(live):
    small, fixed = device("shed", "pv", available_kw=10), device("barn", "pv", available_kw=5)
    fixed = fixed.replace("field =", "curtailable = false\nfield =")
    site = live(grid(export_limit_kw=15), BASE, ROOF, small, fixed, load_kw=30)
    site.run(20)
    stop(site)
    assert [site.kw(name) for name in ("roof", "shed", "barn")] == approx([8, 2, 5])


@pytest.mark.parametrize("lifted", [False, True])
def test_a_site_that_cannot_break_its_limit_is_handed_back_whole(live, lifted):
    site = live(grid(export_limit_kw=50), BASE, ROOF, load_kw=0)
    if lifted:
        site.set_limits(cap=Cap(12))
        site.run(20)
        site.set_limits(cap=None)
    site.run(20)
    stop(site)
    assert site.plant.machines["roof"].setpoint is None


def test_a_roof_that_passes_its_typed_peak_gets_a_share(live):
    site = live(grid(export_limit_kw=50), BASE, ROOF, load_kw=20)
    site.set_kw("roof", 60)
    site.run(20)
    assert site.kw("roof") == approx(60)
    stop(site)
    assert site.kw("roof") == approx(50)


def test_an_island_keeps_its_generator_through_a_restart_with_no_coordinator(live):
    site = live(grid(export_limit_kw=0), BASE, CHP, load_kw=12)
    site.set_limits(islanded=True)
    site.run(20)
    site.cut = {"chp"}
    site.restart("chp")
    site.run(60)
    stop(site)
    assert site.plant.machines["chp"].setpoint is None
    assert min(site.ports["chp"].setpoints[-60:]) > 11


def test_a_stop_is_the_loss_of_the_operator_too(live):
    site = live(grid(), '[operator]\nsafe_cap_kw = 3\nsafe_after = "60s"', BASE, ROOF, load_kw=0)
    assert site.run(20)[-1] == approx(-40)
    stop(site)
    assert site.kw("roof") == approx(3)


def test_a_genset_at_rest_is_handed_back_and_a_running_one_is_stopped(live):
    for cost, left in (0.9, None), (0.1, (0, False)):
        genset = GENSET.replace("cost_per_kwh = 0.1", f"cost_per_kwh = {cost}")
        site = live(grid(export_limit_kw=5), BASE, genset, load_kw=20)
        site.run(90)
        stop(site)
        setpoint = site.plant.machines["chp"].setpoint
        assert (setpoint and (setpoint.p_kw, setpoint.run)) == left


def test_the_standing_limit_costs_a_rising_sun_nothing_and_is_seldom_written(live):
    site = live(grid(export_limit_kw=0), BASE, ROOF, load_kw=100)
    site.set_kw("roof", 0)
    site.run(10)
    before = len(set(site.ports["roof"].setpoints))
    for tenths in range(400):
        site.set_kw("roof", tenths / 10)
        site.run(1)
        assert site.kw("roof") == approx(tenths / 10)
    assert len(set(site.ports["roof"].setpoints)) - before <= 22


@pytest.mark.parametrize("seed", range(8))
def test_an_error_at_a_slowly_polled_meter_is_corrected_once(live, seed):
    dice = random.Random(seed)
    meter_s, battery_s = dice.choice([3, 6, 10, 20, 30]), dice.choice([0, 0, 2, 10])
    bess = polled(battery(capacity_kwh=4000), battery_s)
    site = live(polled(grid(length="24h"), meter_s), BASE, bess, load_kw=12)
    site.run(3 * meter_s + 20)
    for _ in range(4):
        before_kw, site.load_kw = site.load_kw, dice.uniform(-20, 20)
        step_kw, settled_s = site.load_kw - before_kw, 2 * meter_s + battery_s + 5
        imports = site.run(settled_s + 30)
        assert max(map(abs, imports[settled_s:])) < 0.5
        assert all(-0.5 < kw * step_kw / abs(step_kw) < abs(step_kw) + 0.5 for kw in imports)
    assert not site.seen - {(None, "starting")}


def test_one_bit_balancing_does_not_swing_on_a_slowly_polled_meter(live):
    site = live(polled(grid(), 10), BASE, battery(capacity_kwh=4000), load_kw=8, method="aimd")
    imports = site.run(900)
    assert min(imports) > -8
    assert max(map(abs, imports[-120:])) < 1


def test_a_repeated_spike_does_not_confirm_itself(live):
    site = live(polled(grid(length="24h"), 10), BASE, battery(capacity_kwh=4000), load_kw=8)
    site.run(60)
    site.ports[METER].glitches = [{"p_kw": 150}]
    assert max(map(abs, site.run(40))) < 0.5
    assert not site.alarms


def test_settings_that_cannot_be_read_are_named_as_lost(live):
    site = live(grid(), BASE, ROOF)
    site.core.change(replace(site.core.settings, cap=Cap(12)))
    site.stores[METER].put("settings", '{"cap": {"kw": "twelve"}}')
    site.restart(METER)
    assert "export cap" in site.alarms[None, "storage"]


@pytest.mark.parametrize("harm", ["empty", "noise", "gone"])
@pytest.mark.parametrize("has_spare", [True, False])
def test_a_lost_store_gives_the_cap_back_or_says_that_it_is_lost(live, tmp_path, harm, has_spare):
    site = live(grid(), BASE, ROOF, load_kw=0, state_dir=tmp_path)
    site.set_limits(cap=Cap(12), islanded=False)
    for store in site.stores.values():
        store.close()
    path = tmp_path / f"{METER}.sqlite"
    path.unlink() if harm == "gone" else path.write_bytes(b"noise" * 999 * (harm == "noise"))
    if not has_spare:
        path.with_suffix(".spare.json").write_bytes(b"")
    site = live(grid(), BASE, ROOF, load_kw=0, state_dir=tmp_path, settle_s=0)
    import_kw, said = site.run(20)[-1], [alarm.text for alarm in site.core.alarms(site.now)]
    for store in site.stores.values():
        store.close()
    assert any("history, peaks and forecasts start afresh" in text for text in said)
    if has_spare:
        assert import_kw == approx(-12, abs=0.2)
        assert any(text.endswith("spare copy: the export cap, the island mode") for text in said)
    else:
        assert any("settings are lost: any export cap" in text for text in said)


@pytest.mark.parametrize("seed", range(int(os.environ.get("DERGATE_TEST_SITES", "6"))))
def test_a_random_site_exports_within_its_limit_once_nobody_watches(live, seed):
    dice = random.Random(seed)
    suns = {f"pv{n}": dice.uniform(3, 60) for n in range(dice.randint(1, 3))}
    tables = [device(name, "pv", available_kw=kw) for name, kw in suns.items()]
    tables += [battery(kw=dice.uniform(3, 30))] * dice.randint(0, 1)
    tables += dice.choice([[], [], [CHP], [GENSET]])
    limit_kw, is_cap = dice.choice([0, dice.uniform(0, 80)]), dice.random() < 0.5
    limits = {} if is_cap else {"export_limit_kw": limit_kw}
    site = live(grid(**limits), BASE, *tables, settle_s=0, seed=seed)
    site.set_limits(cap=Cap(limit_kw) if is_cap else None)
    for _ in range(3):
        site.load_kw = dice.uniform(0, 60)
        for name, kw in suns.items():
            site.set_kw(name, kw * dice.random())
        site.run(dice.uniform(5, 40))
    end = dice.choice(["stop", "meter", "coordinator"])
    site.ports[METER].is_offline = end == "meter"
    site.cut = set(site.loops) if end == "coordinator" else set()
    stop(site) if end == "stop" else site.run(12)
    site.load_kw = 0
    for name, kw in suns.items():
        site.set_kw(name, kw)
    site.plant.advance(site.now, 1)
    assert min([site.import_kw] if end == "stop" else site.run(60)) >= -limit_kw - 1e-6
