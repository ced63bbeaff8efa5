"""A release puts back what was found, also in a process that starts after a crash."""

import asyncio
from contextlib import closing

import pytest
from pymodbus.constants import ExcCodes

from device_adapters import Fieldbus, FieldError, Limits, Role, Setpoint
from gateway.bundled import MAPS
from gateway.controller.stored_originals import StoredOriginals
from gateway.state.store import Store
from tests.device_adapters.plain_server import (
    common,
    inverter,
    limit_123,
    ratings,
    raw_server,
    storage_124,
)
from tests.device_adapters.rig import StiffUnit, table, until
from tests.device_adapters.test_makers_maps import DRIVES, F_5000, swapped

SOLAREDGE, HUAWEI = (next(c for c in DRIVES if word in c.name) for word in ("solaredge", "huawei"))


@pytest.fixture
def run(tmp_path):
    """Drives a device as one process does. A crash neither releases it nor flushes the store."""

    async def run(config, role, *powers_kw, crash=False, stored=True, read_only=False):
        bus, path = Fieldbus(read_only), tmp_path / "device.sqlite"
        with closing(Store(path if stored else None)) as store:
            device = bus.open(config, role, Limits(-5, 10), originals=StoredOriginals(store))
            for kw in powers_kw:
                await (device.release() if kw is None else device.write(Setpoint(kw), 0))
            if crash:
                device._driver.disconnect()
                store._path = None
            else:
                await bus.close()

    return run


async def mapped(plain, case):
    server = await plain(raw_server(case.found, case.unit_id))
    keys = {"map": MAPS / f"{case.name}.toml", "connect_delay": 0.0, "request_gap": 0.0}
    return server, table(server.url, "registers", **keys)


@pytest.mark.parametrize("afterwards", [(), (None,), (-1.0,)], ids=["stop", "release", "drive"])
async def test_settings_come_back_after_a_crash(plain, run, afterwards):
    server, config = await mapped(plain, SOLAREDGE)
    found = dict(server.registers)
    await run(config, Role.STORAGE, -3.0, 2.0, crash=True)
    assert server.registers != found
    await run(config, Role.STORAGE, *afterwards)
    assert server.registers == found
    server.writes.clear()
    await run(config, Role.STORAGE)
    assert server.writes == []


@pytest.mark.parametrize("name", ["goodwe-et", "sungrow-sh", "sma-storage"])
async def test_a_battery_with_no_timer_is_released_by_the_next_run_however_short(plain, run, name):
    case = next(case for case in DRIVES if case.name == name)
    server, config = await mapped(plain, case)
    await run(config, Role.STORAGE, -3.0, crash=True)
    await run(config, Role.STORAGE)
    address, *words = case.release[-1]
    assert server.writes[-1] in ((address, words), (47512, [0]))
    assert [server.registers[address + n] for n in range(len(words))] == words


async def test_with_nothing_stored_a_crashed_runs_values_are_not_taken_for_the_owners(plain, run):
    server, config = await mapped(plain, SOLAREDGE)
    await run(config, Role.STORAGE, -0.1, 0.1, crash=True, stored=False)
    await run(config, Role.STORAGE, 1.0, stored=False)
    assert [server.registers[at] for at in range(0xE00D, 0xE012)] == [7, *swapped(F_5000) * 2]
    assert server.registers[0xE004] == 1


async def test_what_the_owner_sets_after_a_crash_is_what_comes_back(plain, run):
    server, config = await mapped(plain, SOLAREDGE)
    await run(config, Role.STORAGE, -3.0, crash=True)
    server.registers[0xE004] = 3
    await run(config, Role.STORAGE, -3.0)
    assert server.registers[0xE004] == 3


async def test_a_read_only_run_writes_nothing_and_forgets_nothing(plain, run):
    server, config = await mapped(plain, HUAWEI)
    await run(config, Role.STORAGE, -3.0, crash=True)
    await run(config, Role.STORAGE, None, read_only=True)
    assert server.registers[47087] == 1
    await run(config, Role.STORAGE)
    assert (server.registers[47087], server.registers[47100]) == (0, 0)


async def test_one_refused_write_stops_no_other_and_is_tried_again(rig, plain):
    server, config = await mapped(plain, HUAWEI)
    device = rig.bus.open(config, Role.STORAGE)
    await device.write(Setpoint(-3.0), 0)
    server.interfere = lambda _, at, __, values: values and at == 47083 and ExcCodes.ILLEGAL_VALUE
    with pytest.raises(FieldError, match="47083"):
        await device.release()
    assert [server.registers[at] for at in (47100, 47087, 47083)] == [0, 0, 1]
    server.interfere = None
    await device.release()
    assert server.registers[47083] == 30


@pytest.mark.parametrize(("percent", "enabled"), [(700, 1), (1000, 0)])
@pytest.mark.parametrize("crash", [False, True])
async def test_an_inverter_with_no_timer_gets_back_its_own_limit_or_none(
    plain, run, percent, enabled, crash
):
    limit = limit_123(WMaxLimPct=percent, WMaxLim_Ena=enabled, WMaxLimPct_RvrtTms=None)
    server = await plain(common(), inverter(), ratings(), limit)
    await run(table(server.url), Role.SOURCE, 3.0, crash=crash)
    await run(table(server.url), Role.SOURCE, 5.0, crash=True)
    assert server[123, "WMaxLimPct"] == 500
    await run(table(server.url), Role.SOURCE)
    assert (server[123, "WMaxLimPct"], server[123, "WMaxLim_Ena"]) == (percent, enabled)


async def test_a_sunspec_batterys_ban_on_grid_charging_outlives_a_crash(plain, run):
    server = await plain(common(), inverter(), storage_124())
    await run(table(server.url), Role.STORAGE, -1.0, crash=True)
    await run(table(server.url), Role.STORAGE, -1.0)
    assert server[124, "ChaGriSet"] == 0


async def test_a_device_that_is_released_by_silence_lets_go_when_its_watchdog_ends(rig, tmp_path):
    text = (MAPS / "kostal-plenticore.toml").read_text()
    (tmp_path / "map.toml").write_text(
        text.replace("_s = 30", "_s = 1").replace("refresh_s = 4", "")
    )
    unit = StiffUnit(Role.STORAGE)
    device = await rig.attach(unit, "registers", map=tmp_path / "map.toml")
    await device.write(Setpoint(2.0), 0)
    await asyncio.gather(device.release(), until(lambda: unit.setpoint is None))
    assert unit.commands == [Setpoint(2.0), None]
