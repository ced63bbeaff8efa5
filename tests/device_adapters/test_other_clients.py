"""The emulators, as pysunspec2 and mbpoll (libmodbus) see and drive them."""

import asyncio
import re
from contextlib import asynccontextmanager

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from device_adapters import Role, Setpoint
from gateway.bundled import MAPS
from tests.device_adapters.rig import TCP, StiffUnit, until


@asynccontextmanager
async def scanned(config):
    client = SunSpecModbusClientDeviceTCP(
        config.unit_id, ipaddr="127.0.0.1", ipport=config.address.port, timeout=20
    )
    await asyncio.to_thread(client.scan)
    yield client
    client.close()


async def write(model, **points):
    for name, value in points.items():
        model.points[name].cvalue = value
        await asyncio.to_thread(model.points[name].write)


async def mbpoll(config, options, *values):
    address = config.address
    if config.url.startswith("serial"):
        link = f"-m rtu -b {address.baud} -P none {address.path}"
    else:
        link = f"-p {address.port} {address.host}"
    arguments = [*f"-0 -1 -B -o 10 {options} {link} --".split(), *map(str, values)]
    process = await asyncio.create_subprocess_exec(
        "mbpoll", *arguments, stdout=asyncio.subprocess.PIPE
    )
    output = (await process.communicate())[0].decode()
    assert process.returncode == 0, output
    return [float(number) for number in re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE)]


async def test_pysunspec2_finds_our_setpoint_in_a_battery(rig):
    unit = StiffUnit(Role.STORAGE, "bess", soc=0.46)
    config = await rig.serve(unit)
    await rig.open(unit, config).write(Setpoint(-12.5, 3.0), 0)
    async with scanned(config) as client:
        assert [model.model_id for model in client.model_list] == [1, 701, 702, 704, 713]
        assert not any(model.error_info for model in client.model_list)
        common, power, capacity, controls, storage = client.model_list
        assert (common.Mn.value, common.SN.value) == ("dergate", "bess")
        assert (power.W.cvalue, power.Var.cvalue) == (-12500, 3000)
        assert (capacity.WChaRteMaxRtg.cvalue, capacity.WMaxRtg.cvalue) == (40000, 50000)
        assert (controls.WSet.cvalue, controls.WSetEna.value) == (-12500, 1)
        assert 0 < controls.WSetRvrtRem.value <= controls.WSetRvrtTms.value == 60
        assert (storage.SoC.cvalue, storage.WHRtg.cvalue) == (46, 100000)


async def test_pysunspec2_drives_a_battery_until_its_timer_runs_out(rig):
    unit = StiffUnit(Role.STORAGE)
    async with scanned(await rig.serve(unit)) as client:
        await write(client.models[704][0], WSetMod=0, WSetPct=-50.0, WSetRvrtTms=1, WSetEna=1)
    await until(lambda: unit.commands[-1] is None)
    assert unit.commands[0].p_kw == pytest.approx(-25)


async def test_pysunspec2_limits_an_inverter_and_is_refused_nonsense(rig):
    unit = StiffUnit(Role.SOURCE)
    async with scanned(await rig.serve(unit)) as client:
        await write(client.models[704][0], WMaxLimPct=30.0, WMaxLimPctEna=1)
        with pytest.raises(ModbusClientException, match=r"exception:? 3"):
            await write(client.models[704][0], WMaxLimPct=130.0)
        with pytest.raises(ModbusClientException, match=r"exception:? 2"):
            await write(client.models[701][0], W=0)
    assert [setpoint.p_kw for setpoint in unit.commands] == pytest.approx([15])


async def test_pysunspec2_reads_import_as_positive(rig):
    async with scanned(await rig.serve(StiffUnit(Role.METER, p_kw=480.0))) as client:
        assert client.models[203][0].W.cvalue == 480_000


@pytest.mark.parametrize("line", ["tcp", "serial"])
async def test_mbpoll_reads_and_drives_a_mapped_device(rig, tmp_path, line):
    unit = StiffUnit(Role.STORAGE, soc=0.25)
    url = TCP if line == "tcp" else f"serial://{tmp_path}/line?baud=115200"
    config = await rig.serve(unit, "registers", url, map=MAPS / "generic.toml")
    await mbpoll(config, "-t 4:float -r 0", -7.5)
    await mbpoll(config, "-t 4 -r 4", 1)
    assert unit.commands == [Setpoint(-7.5)]
    assert await mbpoll(config, "-t 3:float -r 2 -c 3") == [-7.5, 0, 0.25]


async def test_mbpoll_switches_a_relay(rig):
    unit = StiffUnit(Role.LOAD)
    config = await rig.serve(unit, "registers", map=MAPS / "load-relay.toml", levels_kw=(0, 3))
    await mbpoll(config, "-t 0 -r 0", 1, 1)
    assert unit.commands == [Setpoint(-3)]
    assert await mbpoll(config, "-t 0 -r 0 -c 2") == [1, 1]
