"""A study's devices tell and do what their `field` allows, as those of a demo do."""

import json

import pytest
from pytest import approx

from device_adapters import Setpoint
from gateway.site import load_site
from sim_ieds.field import Emulators
from sim_ieds.in_memory import open_emulated
from sim_ieds.plant import Plant

SUNNY = """
[horizon]
length = "2h"
[grid]
buy_price = 0.3
sell_price = 0.08
export_limit_kw = 3
[devices.home]
kind = "load"
demand_kw = 1
[devices.roof]
kind = "pv"
available_kw = 9
forecast = "series"
{field}
"""
CAR = """
[horizon]
length = "4h"
[grid]
buy_price = 0.3
[devices.car]
kind = "ev"
capacity_kwh = 20
max_charge_kw = 11
soc_initial = 0.5
soc_desired = 0.8
arrival = "12:00"
departure = "14:00"
field = { protocol = "registers", url = "tcp://127.0.0.1:1", map = "wallbox.toml" }
"""
WALLBOX = """
[read]
p_kw = { address = 0, type = "int32", scale = 0.001 }
%s
[write]
p_kw = { address = 10, type = "int32", scale = 0.001 }
enable = { address = 12 }
"""
BATTERY = """
[devices.bess]
kind = "battery"
capacity_kwh = 10
max_charge_kw = 5
max_discharge_kw = 5
soc_initial = 0.5
"""


def mapped(name):
    return f'field = {{ protocol = "registers", url = "tcp://127.0.0.1:1", map = "{name}" }}'


@pytest.fixture
def result_of(write_site, dergate, tmp_path):
    def run(command, text, *options, duration="30min"):
        out, span = tmp_path / "out.json", ("--start", "2026-06-01T12:00", "--duration", duration)
        outcome = dergate(command, write_site(text), *span, "--json", out, *options)
        assert outcome.exit_code == 0, outcome.stderr
        return json.loads(out.read_text())

    return run


@pytest.mark.parametrize(
    ("field", "export_kw"),
    [
        (mapped("eastron-sdm630"), 8),
        (mapped("goodwe-et"), 3),
        (mapped("sma-inverter")[:-1] + ", rating_kw = 15 }", 3),
        ('field = { protocol = "sunspec", url = "tcp://127.0.0.1:1", rating_kw = 15 }', 3),
    ],
    ids=["only read", "feed-in limit", "map", "sunspec"],
)
def test_a_study_and_a_demo_curtail_only_what_can_be(result_of, field, export_kw):
    for command in "simulate", "demo":
        result = result_of(command, SUNNY.format(field=field))
        assert result["grid"]["export_kw"][-1] == approx(export_kw, abs=0.1)
        assert result["devices"]["roof"]["planned_kw"] == approx([export_kw + 1] * 2, abs=0.1)
        rule = result["comparison"]["self_consumption"]
        assert rule["limit_excess_kw"] == approx(export_kw - 3, abs=0.01)


@pytest.mark.parametrize(("tells", "soc"), [("", 1), ("soc = { address = 2, scale = 0.001 }", 0.8)])
def test_a_cars_charge_is_known_only_where_the_wallbox_tells_it(result_of, tmp_path, tells, soc):
    (tmp_path / "wallbox.toml").write_text(WALLBOX % tells)
    result = result_of("simulate", CAR, "--truth=devices.car.soc_initial=0.2", duration="135min")
    # It stops as the register reads its goal, which is up to half a count early.
    assert result["metrics"]["ev_shortfall_kwh"] <= 0.0005 * 20 * bool(tells)
    assert result["devices"]["car"]["soc"][-1] == approx(soc, abs=0.01)


@pytest.mark.parametrize("name", ["goodwe-et", "huawei-luna2000"])
def test_no_device_passes_the_rating_of_its_inverter(result_of, name):
    site = SUNNY.format(field=mapped(name)) + BATTERY + mapped(name)
    ratings = "--set=devices.roof.field.rating_kw=5", "--set=devices.bess.field.rating_kw=0.5"
    result = result_of("simulate", site, *ratings, "--set=grid.export_limit_kw=4")
    assert result["devices"]["roof"]["planned_kw"] == approx([5, 5], abs=0.01)
    assert result["devices"]["roof"]["p_kw"] == approx([5, 5], abs=0.05)
    assert min(result["devices"]["bess"]["planned_kw"]) >= -0.501
    assert result["comparison"]["uncontrolled"]["limit_excess_kw"] == approx(0)
    assert result["alarms"] == []


def test_a_battery_that_can_only_be_read_saves_nothing_in_any_run(result_of):
    runs = result_of("simulate", SUNNY.format(field="") + BATTERY + mapped("deye-lv"))["comparison"]
    assert [runs[name]["stored_gain_kwh"] for name in ("self_consumption", "dergate")] == [0, 0]


@pytest.mark.parametrize(
    ("name", "field", "told"),
    [
        ("roof", 'field = { protocol = "sunspec", url = "tcp://127.0.0.1:1" }', set()),
        ("roof", mapped("generic"), {"available_kw"}),
        ("home", 'field = { protocol = "datagram", url = "udp://127.0.0.1:1" }', set()),
    ],
)
async def test_what_is_available_is_told_only_by_a_map_that_has_it(write_site, name, field, told):
    text = SUNNY.format(field="").replace(f"[devices.{name}]", f"[devices.{name}]\n{field}")
    site = load_site(write_site(text))
    unit, device = Plant(site, 0.0).wiring[name], site.owned[name]
    opened = open_emulated(Emulators(), unit, device.field, device.limits, lambda: 0.0)
    values = (await opened.read()).values
    assert values.keys() & {"p_kw", "available_kw", "demand_kw"} == {"p_kw", *told}


async def test_a_watchdog_runs_on_the_sites_clock(write_site):
    site, now = load_site(write_site(BATTERY + mapped("kostal-plenticore"))), [0.0]
    plant, emulators, bess = Plant(site, 0.0), Emulators(lambda: now[0]), site.owned["bess"]
    device = open_emulated(emulators, plant.wiring["bess"], bess.field, bess.limits, lambda: now[0])

    def held_kw():
        emulators.poll_timers()
        return (setpoint := plant.machines["bess"].setpoint) and setpoint.p_kw

    for now[0] in range(0, 300, 60):  # Each tick is longer than the watchdog's 30 s.
        await device.write(Setpoint(2.0), now[0])
        assert held_kw() == approx(2)
    now[0] += 29
    assert held_kw() == approx(2)
    now[0] += 1
    assert held_kw() is None
