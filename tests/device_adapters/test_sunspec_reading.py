"""The SunSpec adapter reading a plain pymodbus server."""

import pytest
from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusUdpServer

from device_adapters import FieldError, Reading, Role
from device_adapters.sunspec import chain
from tests.device_adapters.plain_server import (
    common,
    inverter,
    meter,
    model_words,
    ratings,
    storage_124,
    strings_160,
)
from tests.device_adapters.rig import table


async def read(rig, server, role=Role.SOURCE, **keys):
    return await rig.bus.open(table(server.url, **keys), role).read()


@pytest.mark.parametrize("base", [40000, 0, 50000, 4096])
@pytest.mark.parametrize("common_length", [65, 66])
async def test_a_device_is_found_at_each_base_with_the_lengths_it_reports(
    rig, plain, base, common_length
):
    unknown = model_words(11)[0], [64999, 3, 1, 2, 3]
    server = await plain(common(length=common_length), unknown, inverter(), base=base)
    assert await read(rig, server) == Reading({"p_kw": 4.0})


@pytest.mark.parametrize("end", [(0xFFFF, 0), (0xFFFF,), (0,), (0, 0), (), (0xFFFF, 0xFFFF)])
async def test_a_chain_may_end_in_any_way(rig, plain, end):
    assert await read(rig, await plain(common(), inverter(), end=end)) == Reading({"p_kw": 4.0})


@pytest.mark.parametrize(
    ("role", "model_ids", "points"),
    [
        (Role.SOURCE, (101, 102, 103), {"W": 1234, "W_SF": 1, "VAr": -500, "VAr_SF": -1}),
        (Role.SOURCE, (111, 112, 113), {"W": 12340.0, "VAr": -50.0}),
        (Role.SOURCE, (701,), {"W": 1234, "W_SF": 1, "Var": -5, "Var_SF": 1}),
        (Role.METER, (201, 202, 203, 204), {"W": 12340, "W_SF": 0, "VAR": -50, "VAR_SF": 0}),
        (Role.METER, (211, 212, 213, 214), {"W": 12340.0, "VAR": -50.0}),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
async def test_every_power_model_is_scaled_and_signed(rig, plain, role, model_ids, points, sign):
    for model_id in model_ids:
        server = await plain(common(), model_words(model_id, **points))
        reading = await read(rig, server, role, reading_sign=sign)
        assert reading.values == pytest.approx({"p_kw": 12.34 * sign, "q_kvar": -0.05 * sign})


@pytest.mark.parametrize(
    ("model_id", "points"),
    [(103, {"W_SF": 0}), (103, {"W": 5}), (103, {"W": 5, "W_SF": 99}), (113, {}), (701, {})],
)
async def test_a_sentinel_in_a_value_or_its_factor_is_no_reading(rig, plain, model_id, points):
    server = await plain(common(), model_words(model_id, **points))
    assert await read(rig, server) == Reading(asleep=True)


async def test_a_blank_model_gives_way_to_its_filled_twin(rig, plain):
    server = await plain(common(), model_words(103), model_words(113, W=750.0))
    assert (await read(rig, server)).values == {"p_kw": 0.75}


async def test_a_short_model_is_not_read_into_the_next(rig, plain):
    short = model_words(204, length=22, W=900, W_SF=0)
    server = await plain(common(), short, model_words(11, Spd=0, CfgSt=0, St=0, MAC=None))
    assert (await read(rig, server, Role.METER)).values == {"p_kw": 0.9}


async def test_each_device_of_a_chain_can_be_chosen(rig, plain):
    server = await plain(common(), inverter(), common(), meter(1500), common(), meter(-200))
    assert (await read(rig, server)).values == {"p_kw": 4.0}
    assert (await read(rig, server, Role.METER)).values == {"p_kw": 1.5}
    assert (await read(rig, server, Role.METER, chain_position=3)).values == {"p_kw": -0.2}
    assert (await read(rig, server, Role.LOAD, chain_position=2)).values == {"p_kw": -1.5}
    with pytest.raises(FieldError, match="chain ends at 3"):
        await read(rig, server, chain_position=4)
    with pytest.raises(FieldError, match="is not a source: its SunSpec models are 1, 203"):
        await read(rig, server, chain_position=2)


async def test_an_inverter_is_not_taken_for_the_grid_meter(rig, plain):
    server = await plain(common(), model_words(701, W=5, W_SF=0), model_words(702))
    with pytest.raises(FieldError, match="is not a meter"):
        await read(rig, server, Role.METER)


@pytest.mark.parametrize(
    ("role", "state", "asleep", "fault"),
    [
        (Role.SOURCE, 2, True, False),
        (Role.SOURCE, 8, True, False),
        (Role.SOURCE, 5, False, False),
        (Role.SOURCE, 7, False, True),
        (Role.STORAGE, 8, False, False),
    ],
)
async def test_the_operating_state(rig, plain, role, state, asleep, fault):
    reading = await read(rig, await plain(common(), inverter(0, St=state, Hz=5000)), role)
    assert (reading.asleep, reading.fault is not None) == (asleep, fault)


async def test_a_frame_of_zeros_is_not_a_reading_of_zero(rig, plain):
    server = await plain(common("Fronius"), inverter(0, St=7, Hz=0, WH=0))
    assert (await read(rig, server)).values == {}


@pytest.mark.parametrize(
    ("battery", "battery_kw"),
    [
        ((strings_160(("1", 0), ("StCha 3", 1500), ("StDisCha 4", 0)), storage_124()), -1.5),
        ((strings_160(("1", 0), ("ST CHA", None), ("ST DISCHA", 800)), storage_124()), 0.8),
        ((strings_160(("1", 0)), model_words(802, W=-150, W_SF=1, SoC=55, SoC_SF=0)), -1.5),
    ],
)
async def test_a_hybrid_inverter_is_split_into_sun_and_battery(rig, plain, battery, battery_kw):
    server = await plain(common(), inverter(4000), *battery)
    storage = await read(rig, server, Role.STORAGE)
    assert storage.values == pytest.approx({"p_kw": battery_kw, "soc": 0.55})
    assert (await read(rig, server)).values == pytest.approx({"p_kw": 4.0 - battery_kw})


async def test_a_hybrid_inverter_that_cannot_be_split_is_warned_of(rig, plain):
    server = await plain(common(), inverter(), strings_160(("1", 0)), storage_124())
    assert "as one power" in await rig.bus.check(table(server.url), Role.STORAGE)


@pytest.mark.parametrize(
    "refuses",
    [lambda at, count: count > 8, lambda at, count: at <= 40075 < at + count],
    ids=["long reads", "a hole"],
)
async def test_a_device_that_refuses_some_reads_is_read_in_parts(rig, plain, refuses):
    server = await plain(common(), inverter(VAr=30, VAr_SF=1), ratings())
    server.interfere = lambda _, at, count, __: refuses(at, count) and ExcCodes.ILLEGAL_ADDRESS
    assert (await read(rig, server)).values == {"p_kw": 4.0, "q_kvar": 0.3}


async def test_a_factor_that_changes_between_parts_voids_the_value(rig, plain):
    server = await plain(common(), model_words(701, W=4000, W_SF=0, InvSt=3))
    factor = server.address(701, "W_SF")

    def rescale(_, at, count, __):
        if count > 40:
            return ExcCodes.ILLEGAL_VALUE
        if at <= factor < at + count:
            server[701, "W_SF"] = 1 - server[701, "W_SF"]
            server[701, "W"] = 4000 // 10 ** server[701, "W_SF"]
        return None

    server.interfere = rescale
    assert (await read(rig, server)).values == {}


async def test_a_point_refused_at_start_is_asked_for_again(rig, plain, monkeypatch):
    monkeypatch.setattr(chain, "_ASK_AGAIN_S", 0.0)
    server = await plain(common(), inverter())
    power = server.address(103, "W")
    server.interfere = lambda _, at, count, __: at <= power < at + count and ExcCodes.DEVICE_FAILURE
    device = rig.bus.open(table(server.url), Role.SOURCE)
    assert (await device.read()).values == {}
    server.interfere = None
    assert (await device.read()).values == {"p_kw": 4.0}


async def test_models_that_move_are_found_again(rig, plain):
    server = await plain(common(), model_words(113, W=1000.0), ratings())
    device = rig.bus.open(table(server.url), Role.SOURCE)
    assert (await device.read()).values == {"p_kw": 1.0}
    server.lay_out(common(), inverter(2000), ratings())
    assert (await device.read()).values == {"p_kw": 2.0}


@pytest.mark.parametrize(
    ("scheme", "transport"),
    [("udp", {"server_type": ModbusUdpServer}), ("rtu+tcp", {"framer": FramerType.RTU})],
)
async def test_the_other_framings_of_pymodbus(rig, plain, scheme, transport):
    server = await plain(common(), inverter(), transport=transport)
    server.url = f"{scheme}://127.0.0.1:{server.port}"
    assert await read(rig, server) == Reading({"p_kw": 4.0})
