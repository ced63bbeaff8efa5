"""Which device answers a surprise, and how far: all of it follows from prices."""

import numpy as np
import pytest
from pytest import approx

from gateway.state.operator_settings import Profile, Settings
from tests.gateway.tables import NOON, battery, device, grid

PV = device("pv", "pv", available_kw=60, forecast="series")
DUMP = device("dump", "dump_load", max_kw=20)
FOLLOWING = "[balancing]\nfollow_plan = true"


def vehicle(name, departure, cost=5):
    keys = {"capacity_kwh": 100, "max_charge_kw": 20, "soc_initial": 0.5, "soc_desired": 0.9}
    keys |= {"arrival": "08:00", "departure": departure, "shortfall_cost_per_kwh": cost}
    return device(name, "ev", **keys)


def prices(site, *values):
    """One for each quarter hour, and the last holds on."""
    times = [NOON + 900 * step for step in range(len(values))]
    site.core.change(Settings(buy_price=Profile(times, list(values))))
    return site.started()


@pytest.mark.parametrize("efficiency", [0.9, 1.0])
@pytest.mark.parametrize("planned_for_kw", [-15, 0, 12, 40])
def test_on_flat_prices_the_battery_keeps_the_meter_at_zero(field, planned_for_kw, efficiency):
    bess = battery(charge_efficiency=efficiency, discharge_efficiency=efficiency)
    site = field(grid(length="24h"), bess, load_kw=planned_for_kw)
    for site.load_kw, import_kw in (3, 0), (15, 0), (-10, 0), (35, 10), (-30, -5):
        site.run(3)  # A step beyond the whole site waits for later readings.
        assert site.run(8) == approx([import_kw] * 8, abs=0.02)


def test_a_battery_whose_wear_outweighs_the_price_moves_for_the_limit_alone(field):
    site = field(grid(import_limit_kw=30), battery(throughput_cost_per_kwh=0.5), load_kw=12)
    for site.load_kw, bess_kw in (25, 0), (50, 20), (-10, 0):
        site.run(8)
        assert site.kw("bess") == approx(bess_kw, abs=0.1)


def test_energy_is_kept_for_dear_hours_and_bought_only_as_planned(field):
    site = field(grid(), battery(soc_initial=0.3, soc_final=0), load_kw=20, start=False)
    prices(site, 0.1, 0.1, *[0.5] * 7)
    planned_kw = site.controllers["bess"].schedule.p_kw[0]
    assert -24 < planned_kw < -1
    for site.load_kw in 20, 40, 2:
        site.run(8)
        assert site.kw("bess") == approx(planned_kw, abs=0.01)


def test_with_one_price_for_both_ways_every_device_keeps_to_its_plan(field):
    diesel = device("diesel", "generator", max_kw=100, cost_per_kwh=0.1, cost_per_kw2h=0.002)
    site = field(grid(sell_price=0.3), battery(), diesel, PV, load_kw=30)
    planned_kw = [site.controllers[name].schedule.p_kw[0] for name in ("bess", "diesel")]
    for site.load_kw in 200, 0:
        site.run(8)
        assert site.kw("bess", "diesel") == approx(planned_kw, abs=1e-6)
    assert site.setpoints["pv"][-1] is None


@pytest.mark.parametrize("bound", [{"export_limit_kw": 0}, {"islanded": True}])
def test_surplus_goes_to_storage_then_the_dump_load_then_curtailment_and_back(field, bound):
    site = field(grid(**bound), battery(), DUMP, PV, load_kw=60)
    stages = [(75, [-15, 0, 75]), (95, [-25, -10, 95]), (130, [-25, -20, 105])]
    for sun_kw, expected in [*stages, *stages[1::-1], (50, [10, 0, 50])]:
        site.set_kw("pv", sun_kw)
        site.run(3)
        assert site.kw("bess", "dump", "pv") == approx(expected, abs=0.5)
        site.run(10)


def test_sun_that_the_plan_gives_up_is_stored_while_there_is_room(field):
    site = field(grid(export_limit_kw=0, sell_price=0, length="24h"), battery(), PV, load_kw=10)
    assert site.controllers["bess"].schedule.p_kw[0] > -20
    assert site.kw("bess", "pv") == approx([-25, 35], abs=0.2)


def test_sun_is_curtailed_while_selling_it_costs_money(field):
    site = field(grid(sell_price=-0.1), PV, load_kw=10)
    site.load_kw = 25
    assert site.run(3)[-1] == approx(0, abs=0.05)


def test_a_limit_takes_what_can_wait_then_sheds_and_spares_an_urgent_vehicle(field):
    load = device("mill", "load", demand_kw=100, min_fraction=0.8, shed_cost_per_kw2h=0.5)
    tables = vehicle("patient", "17:00"), vehicle("urgent", "14:00", cost=0), load
    site = field(grid(import_limit_kw=200, length="6h"), *tables, start=False)
    prices(site, *[0.1] * 8, *[0.2] * 20)
    stages = [
        (0, [-20, -20, -100]),
        (70, [-10, -20, -100]),
        (90, [0, -20, -90]),
        (115, [0, -5, -80]),
    ]
    for site.load_kw, expected in [*stages, *stages[2::-1]]:
        site.run(8)
        assert site.kw("patient", "urgent", "mill") == approx(expected, abs=0.5)


@pytest.mark.parametrize("kind", ["ev", "deferrable_load"])
def test_a_load_that_waits_for_cheap_power_takes_a_surplus_at_once(field, kind):
    pumping = {"max_kw": 20, "start": "08:00", "deadline": "17:00", "min_kwh": 40, "max_kwh": 40}
    table = vehicle("it", "17:00") if kind == "ev" else device("it", kind, **pumping)
    site = prices(field(grid(length="6h"), table, load_kw=5, start=False), 0.4, *[0.2] * 30)
    assert site.kw("it") == approx(0, abs=0.05)
    site.load_kw = -12
    assert site.run(2)[-1] == approx(0, abs=0.05)


def test_a_building_gives_way_before_a_load_that_is_dear_to_shed(field):
    heating = {"max_kw": 40, "gain_c_per_kw": 0.5, "time_constant": "10h", "setpoint_c": 20}
    house = device("house", "building", ambient_c=10, comfort_cost_per_c2h=500, **heating)
    mill = device("mill", "load", demand_kw=100, min_fraction=0, shed_cost_per_kw2h=0.5)
    site = field(grid(import_limit_kw=130), house, mill)
    house_kw, mill_kw = site.kw("house", "mill")
    site.load_kw = 20
    assert site.run(8)[-1] == approx(130, abs=0.1)
    assert site.kw("house", "mill") == approx([house_kw + 10, mill_kw], abs=1.5)


@pytest.mark.parametrize(("variant", "shares"), [("cost", [60, 0]), ("equal", [30, 30])])
def test_follow_plan_shares_a_forecast_error_out(field, variant, shares):
    sets = [device(f"g{n}", "generator", max_kw=100, cost_per_kwh=0.3 + n / 10) for n in (1, 2)]
    site = field(f'{FOLLOWING}\nvariant = "{variant}"', grid(), *sets, load_kw=40)
    site.load_kw = 100
    site.run(2)
    assert site.kw("g1", "g2") == approx(shares, abs=0.1)


def test_only_a_limit_curtails_on_a_site_that_follows_its_plan(field):
    site = field(FOLLOWING, grid(export_limit_kw=60, sell_price=0.3), battery(), PV, load_kw=50)
    planned_kw = site.import_kw
    room_kw = 25 + site.kw("bess")
    for sun_kw, import_kw in (70, planned_kw), (70 + room_kw, planned_kw - 10), (200, -60):
        site.set_kw("pv", sun_kw)
        assert site.run(3)[-1] == approx(import_kw, abs=0.5)
        site.run(8)


def test_a_generator_keeps_its_ramp_while_the_battery_bridges_the_gap(field):
    diesel = device("diesel", "generator", max_kw=100, ramp_kw_per_h=1800, cost_per_kwh=0.2)
    site = field(grid(islanded=True), diesel, battery(throughput_cost_per_kwh=0.5), load_kw=0)
    site.load_kw = 20
    assert np.abs(site.run(60)).max() < 0.05
    assert np.diff([one.p_kw for one in site.setpoints["diesel"]]).max() == approx(0.5, abs=0.01)
    assert site.kw("diesel", "bess") == approx([20, 0], abs=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_no_battery_charges_another(field, seed):
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c"]
    fleet = [
        battery(
            name,
            float(rng.uniform(5, 30)),
            soc_initial=float(rng.uniform(0.1, 0.9)),
            charge_efficiency=float(rng.choice([0.8, 0.95, 1])),
            throughput_cost_per_kwh=float(rng.choice([0, 0.01])),
            **({"soc_final": float(rng.uniform(0, 1))} if rng.random() < 0.6 else {}),
        )
        for name in names
    ]
    site = field(grid(import_limit_kw=45), *fleet, load_kw=rng.uniform(-10, 30))
    for site.load_kw in rng.uniform(-40, 55, 10):
        site.run(1)  # A large step waits for a second reading.
        seen = []
        for _ in range(8):
            assert site.run(1)[0] < 45.1
            seen.append(site.kw(*names))
            assert min(max(seen[-1]), -min(seen[-1])) < 0.1
        assert np.ptp(seen[1:], axis=0).max() < 0.1


def test_a_move_keeps_the_voltage_at_the_end_of_a_long_line(field):
    line = '{ from = "gate", to = "barn", r_ohm = 0.5, x_ohm = 0.05 }'
    network = f"[network]\nnominal_kv = 0.4\nlines = [{line}]"
    far, near = (
        battery("far", 40, bus="barn"),
        battery("near", bus="gate", throughput_cost_per_kwh=0.03),
    )
    site = field(grid(bus="gate"), network, far, near)
    for site.load_kw, volts in (35, 1.05), (-35, 0.95):
        assert site.run(12)[-1] == approx(0, abs=0.3)
        assert site.plant.flow.voltage_pu["barn"] == approx(volts, abs=1e-3)
