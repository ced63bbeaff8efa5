"""Voltages, currents, frequency and energy counters: from SunSpec, from maps, and emulated."""

import time
from types import SimpleNamespace

import pytest
from pymodbus.constants import ExcCodes

from device_adapters import Fieldbus, FieldError, Role, Setpoint, backoff
from gateway.bundled import MAPS
from sim_ieds.field import metering
from tests.device_adapters.plain_server import (
    common,
    inverter,
    model_words,
    raw_server,
    storage_124,
    strings_160,
)
from tests.device_adapters.rig import StiffUnit, table

AC = {
    "voltage_l1_v": 230,
    "voltage_l2_v": 231,
    "voltage_l3_v": 232,
    "voltage_l12_v": 400,
    "voltage_l23_v": 401,
    "voltage_l31_v": 402,
    "current_l1_a": 1,
    "current_l2_a": 2,
    "current_l3_a": 3,
    "frequency_hz": 50,
}
USUAL = "PhVphA PhVphB PhVphC PPVphAB PPVphBC PPVphCA AphA AphB AphC Hz"
OF_701 = "VL1 VL2 VL3 VL1L2 VL2L3 VL3L1 AL1 AL2 AL3 Hz"
COUNTING = {"W": 1500, "W_SF": 0, "TotWhImp": 5000, "TotWhExp": 3000, "TotWh_SF": 0}
IMPORTING = {"p_kw": 1.5, "delivered_kwh": 5, "consumed_kwh": 3}
TURNED = {"p_kw": -1.5, "delivered_kwh": 3, "consumed_kwh": 5}
MAP = """\
kind = "meter"
[read]
p_kw = { address = 0, scale = 0.001 }
delivered_kwh = { address = 1 }
consumed_kwh = { address = 2 }
current_l1_a = { address = 10, type = "int16" }
"""
CURRENT = {"current_l1_a": 2}


@pytest.fixture
def skip_ahead(monkeypatch, rig):
    """Moves the clock of the occasional requests and of the emulated counters."""
    ahead = []
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + sum(ahead))
    rig.bus = Fieldbus(clock=clock.monotonic)
    for module in (backoff, metering):
        monkeypatch.setattr(module, "time", clock)
    return ahead.append


@pytest.fixture
def mapped(rig, tmp_path):
    def open_device(url, role=Role.METER, text=MAP, **keys):
        (tmp_path / "map.toml").write_text(text)
        return rig.bus.open(table(url, "registers", map=tmp_path / "map.toml", **keys), role)

    return open_device


@pytest.fixture
async def server(plain):
    return await plain(raw_server({0: [1500, 5, 3], 10: 0xFFFE}))


async def read(rig, server, role=Role.SOURCE, **keys):
    return (await rig.bus.open(table(server.url, **keys), role).read()).values


def refusing(address):
    return lambda _, at, count, __: at <= address < at + count and ExcCodes.ILLEGAL_ADDRESS


@pytest.mark.parametrize(
    ("model_ids", "names", "counters"),
    [
        ((101, 102, 103, 111, 112, 113), USUAL, "WH"),
        ((701,), OF_701, "TotWhInj TotWhAbs"),
        ((201, 211, 212, 213, 214), USUAL, "TotWhImp TotWhExp"),
        ((202, 203, 204), USUAL.replace("PPV", "PhV"), "TotWhImp TotWhExp"),
    ],
)
async def test_every_model_gives_them_in_one_request(rig, plain, model_ids, names, counters):
    for model_id in model_ids:
        is_float = model_id % 100 > 10
        points = dict(zip(names.split(), AC.values(), strict=True))
        energies = dict(zip(counters.split(), (5000, 3000), strict=False))
        if not is_float:
            points = {name: 10 * value for name, value in points.items()}
            energies = {name: wh // 100 for name, wh in energies.items()}
            points |= {"V_SF": -1, "A_SF": -1, "Hz_SF": -1, "W_SF": 0, "WH_SF": 2, "TotWh_SF": 2}
        server = await plain(common(), model_words(model_id, W=1500, **points, **energies))
        role = Role.METER if "Imp" in counters else Role.SOURCE
        device = rig.bus.open(table(server.url), role)
        await device.read()
        server.requests.clear()
        expected = dict(list(IMPORTING.items())[: 1 + len(energies)])
        assert (await device.read()).values == pytest.approx(AC | expected)
        assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("maker", "role", "sign", "expected"),
    [
        ("Acme", Role.METER, -1, TURNED),
        ("Acme", Role.LOAD, 1, TURNED),
        ("Acme", Role.LOAD, -1, IMPORTING),
        ("SolarEdge", Role.METER, -1, IMPORTING | {"p_kw": -1.5}),  # its import is the import
    ],
)
async def test_a_meters_counters_follow_its_sign(rig, plain, maker, role, sign, expected):
    meter = model_words(203, AphA=-2, A_SF=0, **COUNTING)
    server = await plain(common(maker), inverter(), common("WattNode"), meter)
    values = await read(rig, server, role, reading_sign=sign, chain_position=2)
    assert values == expected | CURRENT


async def test_a_bad_factor_or_a_count_of_zero_is_no_reading(rig, plain):
    points = {"PhVphA": 230, "V_SF": 99, "AphA": 5, "WH": 0, "WH_SF": 0}
    assert await read(rig, await plain(common(), inverter(**points))) == {"p_kw": 4.0}


async def test_a_single_phase_is_the_total_and_has_no_neighbours(rig, plain):
    points = {"ACType": 0, "LNV": 230, "A": -2, "VL2": 0, "VL1L2": 0, "AL3": 0}
    server = await plain(common(), model_words(701, V_SF=0, A_SF=0, **points))
    assert await read(rig, server) == {"voltage_l1_v": 230} | CURRENT


@pytest.mark.parametrize("is_silent", [False, True])
async def test_a_meter_that_withholds_its_counters_gives_the_rest(
    rig, plain, skip_ahead, is_silent
):
    server = await plain(common(), model_words(203, AphA=2, A_SF=0, **COUNTING))
    server.interfere = refusing(server.address(203, "TotWhImp"))
    url = await rig.silent_on_refusal(server) if is_silent else server.url
    device = rig.bus.open(table(url, timeout=1.0), Role.METER)
    assert (await device.read()).values == {"p_kw": 1.5} | CURRENT
    server.requests.clear()
    assert (await device.read()).values == {"p_kw": 1.5} | CURRENT
    assert len(server.requests) == 1
    server.interfere = None
    skip_ahead(11)
    assert (await device.read()).values == IMPORTING | CURRENT


async def test_a_hybrids_sums_are_neither_its_suns_nor_its_batterys(rig, plain):
    whole = inverter(WH=9000, WH_SF=0, AphA=2, A_SF=0, Hz=50, Hz_SF=0)
    modules = [
        {"IDStr": "StCha", "DCW": 0, "DCWH": 3000},
        {"IDStr": "StDisCha", "DCW": 1500, "DCWH": 5000},
    ]
    strings = model_words(160, N=2, DCW_SF=0, DCWH_SF=0, module=modules)
    server = await plain(common(), whole, strings, storage_124())
    assert await read(rig, server) == {"p_kw": 2.5, "frequency_hz": 50}
    battery = await read(rig, server, Role.STORAGE)
    assert battery == pytest.approx(IMPORTING | {"frequency_hz": 50, "soc": 0.55})
    mixed = await plain(common(), whole, strings_160(("1", 0)), storage_124())
    for role in (Role.SOURCE, Role.STORAGE):
        assert "delivered_kwh" not in await read(rig, mixed, role)


@pytest.mark.parametrize(
    ("role", "sign", "expected"),
    [
        (Role.METER, 1, IMPORTING),
        (Role.METER, -1, TURNED),
        (Role.LOAD, 1, TURNED),
        (Role.SOURCE, -1, IMPORTING),
    ],
)
async def test_a_maps_counters_follow_its_sign(server, mapped, role, sign, expected):
    assert (await mapped(server.url, role, reading_sign=sign).read()).values == expected | CURRENT


async def test_a_map_asks_for_them_only_every_few_seconds(server, mapped, skip_ahead):
    device = mapped(server.url)
    await device.read()
    server.requests.clear()
    server.registers[1] = 6
    assert (await device.read()).values == IMPORTING | CURRENT
    assert server.requests == [(3, 0, 1)]
    skip_ahead(5)
    assert (await device.read()).values["delivered_kwh"] == 6


@pytest.mark.parametrize("is_silent", [False, True])
async def test_a_span_that_fails_loses_only_its_own_values(
    rig, server, mapped, skip_ahead, is_silent
):
    device = mapped(await rig.silent_on_refusal(server) if is_silent else server.url, timeout=1.0)
    await device.read()
    server.interfere = refusing(1)
    skip_ahead(5)
    assert (await device.read()).values.keys() <= {"p_kw", *CURRENT}
    skip_ahead(5)
    server.requests.clear()
    assert (await device.read()).values == {"p_kw": 1.5} | CURRENT
    assert (3, 1, 2) not in server.requests
    server.interfere = None
    skip_ahead(6)
    assert (await device.read()).values == IMPORTING | CURRENT


async def test_a_name_that_is_only_like_theirs_is_a_reading_as_any_other(server, mapped):
    text = MAP + "voltage_l1 = { address = 1 }\nfrequency = { address = 2 }\n"
    values = (await mapped(server.url, text=text).read()).values
    assert (values["voltage_l1"], values["frequency"]) == (5, 3)


async def test_a_map_with_nothing_else_still_fails_with_its_device(server, mapped):
    with pytest.raises(FieldError, match="frequency_hz"):
        await mapped(server.url, Role.LOAD, "read.frequency_hz = { address = 99 }").read()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", [None, "generic", "meter", "carlo-gavazzi-em340"])
async def test_an_emulated_meter_counts_its_power(rig, skip_ahead, name, sign):
    unit = StiffUnit(Role.METER, p_kw=-55.2, q_kvar=41.4)
    keys = {"protocol": "registers", "map": MAPS / f"{name}.toml"} if name else {}
    device = await rig.attach(unit, reading_sign=sign, **keys)
    first = (await device.read()).values
    nominal = {"voltage_l3_v": 230, "voltage_l12_v": 398.4, "current_l2_a": 100, "frequency_hz": 50}
    assert {key: first[key] for key in nominal} == pytest.approx(nominal, abs=0.05)
    skip_ahead(3600)
    later = (await device.read()).values
    assert later["consumed_kwh"] - first["consumed_kwh"] == pytest.approx(55.2, abs=0.2)
    assert later["delivered_kwh"] == first["delivered_kwh"]


@pytest.mark.parametrize("name", [None, "generator", "genset"])
async def test_an_emulated_generator_counts_what_it_delivers(rig, skip_ahead, name):
    keys = {"protocol": "registers", "map": MAPS / f"{name}.toml"} if name else {}
    device = await rig.attach(StiffUnit(Role.GENERATOR), **keys)
    await device.write(Setpoint(20.0), 0)
    first = (await device.read()).values["delivered_kwh"]
    skip_ahead(1800)
    assert (await device.read()).values["delivered_kwh"] == pytest.approx(first + 10, abs=0.1)


async def test_reading_them_does_not_measure_the_unit_again(rig, monkeypatch):
    unit, calls = StiffUnit(Role.METER), []
    device = await rig.attach(unit, "registers", map=MAPS / "generic.toml")
    monkeypatch.setattr(unit, "measure", lambda: calls.append(1) or unit.values)
    assert "frequency_hz" in (await device.read()).values
    assert len(calls) == 1
