"""Each maker's map against raw registers on a plain pymodbus server.

The words are worked out from the makers' register lists, and none by our own encoder.
"""

from typing import NamedTuple

import pytest

from device_adapters import FieldError, Limits, Role, Setpoint
from device_adapters.registers.loader import load_map
from gateway.bundled import MAPS
from tests.device_adapters.plain_server import raw_server
from tests.device_adapters.rig import table

HOLDING, INPUT = 3, 4
BATTERY, PV, GRID = Role.STORAGE, Role.SOURCE, Role.METER
CHARGING = {"p_kw": -3.0, "soc": 0.47}
EXPORTING = {"p_kw": -1.5}
MINUS_3000, MINUS_1500 = 0xF448, 0xFA24
# Floats, high word first.
F_3000, F_2400, F_5000, F_47 = [0x453B, 0x8000], [0x4516, 0], [0x459C, 0x4000], [0x423C, 0]
F_MINUS_3000, F_MINUS_1500, F_500 = [0xC53B, 0x8000], [0xC4BB, 0x8000], [0x43FA, 0]
SUNGROW_GRID = {13009: [1500, 0], 13022: 470, 5016: [4500, 0]}
SHINING, DARK = {"p_kw": 4.5}, {"p_kw": 0.0}
ONES, SMA_NONE = [0xFFFF, 0xFFFF], [0x8000, 0]


def swapped(words):
    return words[::-1]


class Read(NamedTuple):
    name: str
    unit_id: int
    function: int
    words: dict
    readings: dict


READS = [
    Read("huawei-luna2000", 1, HOLDING,
         {37765: [0, 3000], 37760: 470, 37113: [0, 1500], 32064: [0, 4500]},
         {BATTERY: CHARGING, GRID: EXPORTING, PV: SHINING}),
    Read("huawei-sun2000", 1, HOLDING, {32080: [0, 4500], 37113: [0, 1500], 37758: [0, 0]},
         {PV: SHINING, GRID: EXPORTING}),
    Read("huawei-luna2000", 1, HOLDING,
         {37765: [0x7FFF, 0xFFFF], 37760: 0xFFFF, 37113: [0x7FFF, 0xFFFF]},
         {BATTERY: {}, GRID: {}}),
    Read("goodwe-et", 247, HOLDING,
         {35182: [0xFFFF, MINUS_3000], 37007: 47, 36025: [0, 1500],
          35105: [0, 2000], 35109: [0, 2500], 35113: [0xFFFF, 0xFFFF], 35117: [1, 0]},
         {BATTERY: CHARGING, GRID: EXPORTING, PV: {"p_kw": 70.036}}),
    Read("goodwe-et", 247, HOLDING,
         {35182: [0xFFFF, 0xFC18], 35264: [0xFFFF, 0xF830], 37007: 44, 39005: 50},
         {BATTERY: CHARGING}),
    Read("goodwe-et", 247, HOLDING, {35182: [0xFFFF, MINUS_3000], 35264: ONES, 37007: 47, 39005: 0},
         {BATTERY: CHARGING}),
    Read("victron-ess", 100, HOLDING, {842: [5500, 47], 850: 2500}, {BATTERY: CHARGING}),
    Read("victron-ess", 100, HOLDING, {842: [3000, 47], 820: [1000, MINUS_3000, 500]},
         {BATTERY: CHARGING, GRID: EXPORTING}),
    Read("solaredge-storage", 1, HOLDING, {0xE174: swapped(F_3000), 0xE184: swapped(F_47)},
         {BATTERY: CHARGING}),
    Read("solaredge-storage", 1, HOLDING, {0xE174: [0xFFFF, 0xFF7F], 0xE184: [0xFFFF, 0x7F7F]},
         {BATTERY: {}}),
    Read("solaredge-storage", 1, HOLDING, {40100: [15000, 0xFFFF], 0xE174: swapped(F_3000)},
         {PV: SHINING}),
    Read("solaredge-storage", 1, HOLDING, {40100: [300, 1], 0xE174: swapped(F_MINUS_3000)},
         {PV: DARK}),
    Read("solaredge-storage", 1, HOLDING, {40100: [4500, 0], 0xE174: [0xFFFF, 0xFF7F]},
         {PV: SHINING}),
    Read("solaredge-storage", 1, HOLDING, {40100: [4500, 0x8000], 0xE174: [0, 0]}, {PV: {}}),
    Read("solaredge-inverter", 1, HOLDING, {40083: [450, 1], 0xE184: [0xFFFF, 0xFF7F]},
         {PV: SHINING}),
    Read("sungrow-sg", 1, INPUT, {5030: [4500, 0]}, {PV: SHINING}),
    Read("sungrow-sh", 1, INPUT, {5213: [MINUS_3000, 0xFFFF]} | SUNGROW_GRID,
         {BATTERY: CHARGING, GRID: EXPORTING, PV: SHINING}),
    Read("sungrow-sh-older", 1, INPUT, {13020: [80, 3000], 13000: 0b011} | SUNGROW_GRID,
         {BATTERY: CHARGING, GRID: EXPORTING, PV: SHINING}),
    Read("sungrow-sh-older", 1, INPUT, {13020: [80, 3000, 470], 13000: 0b101},
         {BATTERY: CHARGING | {"p_kw": 3.0}}),
    Read("sungrow-sh-older", 1, INPUT, {13020: [80, MINUS_3000, 470], 13000: 0b010},
         {BATTERY: CHARGING}),
    Read("sungrow-sh-older", 1, INPUT, {13020: [80, MINUS_3000, 470], 13000: 0},
         {BATTERY: CHARGING}),
    Read("sungrow-sh-older", 1, INPUT, {13020: [0xFFB0, 3000, 470], 13000: 0},
         {BATTERY: CHARGING}),
    Read("sma-storage", 3, HOLDING,
         {31393: [0, 3000], 31395: [0, 0], 30845: [0, 47], 30865: [0, 0], 30867: [0, 1500]},
         {BATTERY: CHARGING, GRID: EXPORTING}),
    Read("sma-storage", 3, HOLDING,
         {31393: [0xFFFF] * 2, 31395: [0, 0], 30845: [0xFFFF] * 2, 30865: [0x8000, 0, 0, 0]},
         {BATTERY: {"p_kw": 0.0, "soc": 0.0}, GRID: {}}),
    Read("sma-storage", 3, HOLDING,
         {31393: [0, 3000, *ONES], 30845: [0, 47], 30773: [0, 2000], 30961: [0, 2500]},
         {BATTERY: CHARGING, PV: SHINING}),
    Read("sma-storage", 3, HOLDING,
         {31393: ONES + ONES, 30845: ONES, 30773: SMA_NONE, 30961: SMA_NONE},
         {BATTERY: {"p_kw": 0.0, "soc": 0.0}, PV: DARK}),
    Read("sma-inverter", 3, HOLDING, {30775: [0, 4500], 30845: ONES}, {PV: SHINING}),
    Read("sma-inverter", 3, HOLDING, {30775: SMA_NONE}, {PV: DARK}),
    Read("kostal-plenticore", 71, HOLDING, {582: MINUS_3000, 514: 47, 252: swapped(F_MINUS_1500)},
         {BATTERY: CHARGING, GRID: EXPORTING}),
    Read("deye-lv", 1, HOLDING, {590: MINUS_3000, 588: 47, 625: MINUS_1500},
         {BATTERY: CHARGING, GRID: EXPORTING}),
    Read("deye-hv", 1, HOLDING, {590: 0xFED4, 588: 47, 625: MINUS_1500},
         {BATTERY: CHARGING, GRID: EXPORTING}),
    Read("deye-hv", 1, HOLDING, {588: [44, 50, 0xFF9C], 595: 0xFF38}, {BATTERY: CHARGING}),
    Read("eastron-sdm630", 1, INPUT, {52: F_MINUS_1500, 60: F_500},
         {GRID: EXPORTING | {"q_kvar": 0.5}}),
    Read("carlo-gavazzi-em340", 1, INPUT, {40: [0xC568, 0xFFFF], 44: [5000, 0], 4355: 1},
         {GRID: EXPORTING | {"q_kvar": 0.5}}),
    Read("carlo-gavazzi-em340", 1, INPUT, {40: [0xFFFF, 0x7FFF], 44: [0xFFFF, 0x7FFF]}, {GRID: {}}),
    Read("janitza-umg96", 1, HOLDING, {19026: F_MINUS_1500, 19042: F_500},
         {GRID: EXPORTING | {"q_kvar": 0.5}}),
    Read("schneider-iem3000", 1, HOLDING, {3059: [0xBFC0, 0], 3067: [0x3F00, 0]},
         {GRID: EXPORTING | {"q_kvar": 0.5}}),
]  # fmt: skip

# Each quantity differs from the rest, so that no two addresses can be mixed up.
VOLTS = {"voltage_l1_v": 230, "voltage_l2_v": 231, "voltage_l3_v": 232}
LINE_VOLTS = {"voltage_l12_v": 400, "voltage_l23_v": 401, "voltage_l31_v": 402}
AMPERES = {"current_l1_a": 1, "current_l2_a": 2, "current_l3_a": 3}
ENERGY = {"delivered_kwh": 5, "consumed_kwh": 3}
METERED = VOLTS | LINE_VOLTS | AMPERES | ENERGY | {"frequency_hz": 50}
F_VOLTS = [0x4366, 0, 0x4367, 0, 0x4368, 0]
F_LINE_VOLTS = [0x43C8, 0, 0x43C8, 0x8000, 0x43C9, 0]
F_AMPERES, F_50 = [0x3F80, 0, 0x4000, 0, 0x4040, 0], [0x4248, 0]
DEYE = {516: [30, 0, 50, 0], 522: [50, 0, 30, 0], 598: [2300, 2310, 2320], 613: [100, 200, 0xFED4]}
DEYE_READINGS = {BATTERY: ENERGY, GRID: VOLTS | AMPERES | ENERGY}
ELECTRICAL = {
    "eastron-sdm630": (
        {0: F_VOLTS + F_AMPERES, 70: [*F_50, 0x40A0, 0, 0x4040, 0], 200: F_LINE_VOLTS},
        {GRID: METERED}),
    "carlo-gavazzi-em340": (
        {0: [2300, 0, 2310, 0, 2320, 0, 4000, 0, 4010, 0, 4020, 0],
         12: [1000, 0, 2000, 0, MINUS_3000, 0xFFFF], 51: [500, 50, 0], 78: [30, 0]},
        {GRID: METERED}),
    "janitza-umg96": (
        {19000: F_VOLTS + F_LINE_VOLTS + F_AMPERES, 19050: F_50, 19068: F_5000, 19076: F_3000},
        {GRID: METERED}),
    "schneider-iem3000": (
        {2999: F_AMPERES, 3019: F_LINE_VOLTS, 3027: F_VOLTS, 3109: F_50,
         3203: [0, 0, 0, 5000, 0, 0, 0, 3000]},
        {GRID: METERED}),
    "huawei-luna2000": (
        {37780: [0, 300, 0, 500], 37101: [0, 2300, 0, 2310, 0, 2320],
         37107: [0, 100, 0, 200, 0xFFFF, 0xFED4], 37118: [5000, 0xFFFF, 0xFED4, 0, 500],
         37126: [0, 4000, 0, 4010, 0, 4020], 32108: [0, 700]},
        {BATTERY: ENERGY, GRID: METERED, PV: {"delivered_kwh": 7}}),
    "goodwe-et": (
        {35191: [0, 70], 35206: [0, 30], 35209: [0, 50], 36014: [5000, *F_3000, *F_5000],
         36052: [2300, 2310, 2320, 10, 20, 30]},
        {BATTERY: ENERGY, PV: {"delivered_kwh": 7},
         GRID: VOLTS | AMPERES | ENERGY | {"frequency_hz": 50}}),
    "deye-lv": (DEYE, DEYE_READINGS),
    "deye-hv": (DEYE, {BATTERY: {}, GRID: VOLTS | AMPERES}),
    "huawei-sun2000": ({32106: [0, 700]}, {PV: {"delivered_kwh": 7}}),
    "sma-inverter": ({30529: [0, 7000]}, {PV: {"delivered_kwh": 7}}),
    "solaredge-inverter": ({40093: [0, 700, 1]}, {PV: {"delivered_kwh": 7}}),
    "sungrow-sg": ({5003: [7, 0]}, {PV: {"delivered_kwh": 7}}),
    "sungrow-sh": ({13002: [70, 0]}, {PV: {"delivered_kwh": 7}}),
}  # fmt: skip


class Drive(NamedTuple):
    """The writes, in order, for 3 kW in, 2.4 kW out, nothing, and the release."""

    name: str
    unit_id: int
    lone_function: int | None
    found: dict
    charge: list
    discharge: list
    idle: list
    release: list


SUNGROW = (
    1, 6, {13049: [0, 0xCC, 0]},
    [(13049, 2), (13050, 0xAA), (13051, 3000)],
    [(13051, 0), (13050, 0xBB), (13051, 2400)],
    [(13051, 0), (13050, 0xCC)],
    [(13049, 0)],
)  # fmt: skip
DRIVES = [
    Drive("huawei-luna2000", 1, 6, {47083: 30, 47087: 0, 47100: 0, 47246: [1, 0, 0, 0, 0]},
          [(47087, 1), (47246, 0), (47083, 1), (47247, 0, 3000), (47100, 1)],
          [(47249, 0, 2400), (47100, 2)],
          [(47249, 0, 0), (47100, 2)],
          [(47100, 0), (47083, 30), (47246, 1), (47087, 0)]),
    Drive("goodwe-et", 247, 16, {47511: [1, 0]},
          [(47511, 11), (47512, 3000)],
          [(47512, 0), (47511, 12), (47512, 2400)],
          [(47512, 0), (47511, 8)],
          [(47511, 1)]),
    Drive("solaredge-storage", 1, 16,
          {0xE004: [2, 0], 0xE00A: [1, 3600, 0, 7, *swapped(F_5000), *swapped(F_3000)]},
          [(0xE004, 4), (0xE00A, 7), (0xE005, 1), (0xE00B, 60, 0), (0xE00E, *swapped(F_3000)),
           (0xE00D, 3)],
          [(0xE010, *swapped(F_2400)), (0xE00D, 4)],
          [(0xE00D, 0)],
          [(0xE00D, 7), (0xE010, *swapped(F_3000)), (0xE00E, *swapped(F_5000)), (0xE00B, 3600, 0),
           (0xE005, 0), (0xE00A, 1), (0xE004, 2)]),
    Drive("sungrow-sh", *SUNGROW),
    Drive("sungrow-sh-older", *SUNGROW),
    Drive("sma-storage", 3, None, {40149: [0, 0, 0, 803]},
          [(40151, 0, 802), (40149, 0xFFFF, MINUS_3000)],
          [(40149, 0, 2400)],
          [(40149, 0, 0)],
          [(40149, 0, 0), (40151, 0, 803)]),
    Drive("kostal-plenticore", 71, None, {1034: [0, 0]},
          [(1034, *swapped(F_MINUS_3000))], [(1034, *swapped(F_2400))], [(1034, 0, 0)], []),
]  # fmt: skip


def open_by_map(rig, server, name, role=BATTERY, originals=None, **keys):
    """The unit id is left to the map. A PV's size is the peak of its series, and so no rating."""
    waits = ("connect_delay", "request_gap", "poll_interval", "min_write_interval")
    keys |= {"map": MAPS / f"{name}.toml", **dict.fromkeys(waits, 0.0)}
    limits = Limits(0, 8, peak_is_typed=True) if role is PV else Limits(-5, 5)
    return rig.bus.open(table(server.url, "registers", **keys), role, limits, originals=originals)


def taken(server):
    writes, server.writes = [(address, *words) for address, words in server.writes], []
    return writes


def test_no_makers_map_is_left_out():
    maps = {path.stem: load_map(path) for path in MAPS.glob("*.toml")}
    maps = {name: one for name, one in maps.items() if one.kind != "ev"}
    uses = {(name, role) for name, one in maps.items() if one.kind for role in one.roles}
    assert uses == {(case.name, role) for case in READS for role in case.readings}
    driven = {name for name, one in maps.items() if one.kind == "battery" and one.write}
    assert driven == {case.name for case in DRIVES} | {"victron-ess"}


@pytest.mark.parametrize("case", READS, ids=lambda case: case.name)
async def test_its_registers_are_read(rig, plain, case):
    server = await plain(raw_server(case.words, case.unit_id))
    for role, expected in case.readings.items():
        reading = await open_by_map(rig, server, case.name, role).read()
        assert reading.values == pytest.approx(expected)
    assert {function for function, _, _ in server.requests} == {case.function}


@pytest.mark.parametrize("name", ELECTRICAL)
async def test_its_voltages_currents_and_counters_are_read(rig, plain, name):
    case, (words, readings) = next(one for one in READS if one.name == name), ELECTRICAL[name]
    server = await plain(raw_server(case.words | words, case.unit_id))
    for role, expected in readings.items():
        reading = await open_by_map(rig, server, name, role).read()
        assert reading.values == pytest.approx(case.readings[role] | expected)


@pytest.mark.parametrize("case", DRIVES, ids=lambda case: case.name)
async def test_it_is_charged_discharged_idled_and_left_as_it_was_found(rig, plain, case):
    server = await plain(raw_server(case.found, case.unit_id))
    device = open_by_map(rig, server, case.name)
    for kw, writes in ((-3.0, case.charge), (2.4, case.discharge), (0.0, case.idle)):
        for second in range(3):
            await device.write(Setpoint(kw), second)
        assert taken(server) == writes
    await device.release()
    assert taken(server) == case.release
    lone = {function for function, _, count in server.requests if function > 4 and count == 1}
    assert lone == {case.lone_function} - {None}


async def test_a_huawei_is_held_to_the_ratings_that_it_reports(rig, plain):
    server = await plain(raw_server(DRIVES[0].found | {37046: [0, 2500, 0, 2000]}))
    device = open_by_map(rig, server, "huawei-luna2000")
    for kw in (-5.0, 5.0):
        await device.write(Setpoint(kw), 0)
    assert [server.registers[address] for address in (47248, 47250)] == [2500, 2000]


async def test_a_huawei_tells_its_capacity(rig, plain):
    server = await plain(raw_server({37758: [0, 15000]}))
    assert (await open_by_map(rig, server, "huawei-luna2000").ratings()).capacity_kwh == 15


@pytest.mark.parametrize("hides_by", ["refusal", "all ones"])
async def test_a_huawei_in_standby_is_woken_and_gets_grid_charging_switched_off(
    rig, plain, hides_by
):
    hidden = {47083: 0xFFFF, 47087: 0xFFFF, 47100: 0xFFFF, 47246: [0xFFFF] * 5}
    server = await plain(raw_server(hidden if hides_by == "all ones" else DRIVES[0].found))
    if hides_by == "refusal":
        server.interfere = lambda function, *_: function == 3 and not server.writes and 2
    device = open_by_map(rig, server, "huawei-luna2000")
    for second in range(3):
        await device.write(Setpoint(-3.0), second)
    assert taken(server) == DRIVES[0].charge
    server.interfere = None
    await device.release()
    assert taken(server) == [(47100, 0), (47087, 0)]


async def test_a_huawei_whose_owner_allows_grid_charging_keeps_that(rig, plain):
    server = await plain(raw_server(DRIVES[0].found | {47087: 1}))
    device = open_by_map(rig, server, "huawei-luna2000")
    await device.write(Setpoint(-3.0), 0)
    await device.release()
    assert server.registers[47087] == 1


async def test_an_em340_in_mode_a_is_refused_on_the_grid_until_it_is_set_right(rig, plain):
    server = await plain(raw_server({40: [30000, 0], 44: [0, 0], 4355: 0}))
    meter = open_by_map(rig, server, "carlo-gavazzi-em340", GRID)
    for _ in range(2):
        with pytest.raises(FieldError, match=r"reads export as import; set mode B"):
            await meter.read()
    on_a_load = open_by_map(rig, server, "carlo-gavazzi-em340", Role.LOAD)
    assert (await on_a_load.read()).values["p_kw"] == -3
    server.registers[4355] = 1
    assert (await meter.read()).values["p_kw"] == 3


@pytest.mark.parametrize(
    ("name", "unit_id", "words", "cure"),
    [
        ("huawei-sun2000", 1, {32080: [0, 0], 37758: [0, 10000]}, "huawei-luna2000"),
        ("solaredge-inverter", 1, {40083: [0, 0], 0xE184: swapped(F_47)}, "solaredge-storage"),
        ("sma-inverter", 3, {30775: [0, 0], 30845: [0, 47]}, "sma-storage"),
    ],
)
async def test_a_hybrid_is_refused_the_map_of_a_plain_inverter(
    rig, plain, name, unit_id, words, cure
):
    server = await plain(raw_server(words, unit_id))
    with pytest.raises(FieldError, match=f'has a battery.*map = "{cure}"'):
        await open_by_map(rig, server, name, PV).read()


async def test_a_second_battery_that_has_answered_is_never_silently_left_out(rig, plain):
    server = await plain(raw_server({588: [44, 50, 100], 595: 200}))
    device = open_by_map(rig, server, "deye-hv")
    assert (await device.read()).values["p_kw"] == 3
    server.interfere = lambda function, address, *_: address == 595 and 4
    with pytest.raises(FieldError, match="address 595"):
        await device.read()
