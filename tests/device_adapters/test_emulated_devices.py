"""The adapters against the emulators, on every transport."""

import pytest

from device_adapters import Role, Setpoint
from gateway.bundled import MAPS
from gateway.errors import InputError
from sim_ieds.field import Faults, default_config
from tests.device_adapters.rig import UDP, StiffUnit, without_electrical

DRIVEN = {Role.SOURCE: 20.0, Role.STORAGE: -20.0, Role.GENERATOR: 20.0, Role.LOAD: -20.0}
PROTOCOLS = {"sunspec": {}, "registers": {"map": MAPS / "generic.toml"}}


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("role", DRIVEN)
async def test_a_device_is_driven_read_and_released(rig, url, protocol, role):
    unit = StiffUnit(role)
    device = await rig.attach(unit, protocol, url, **PROTOCOLS[protocol])
    await device.write(Setpoint(DRIVEN[role], -5.0), 0)
    assert (unit.setpoint.p_kw, unit.setpoint.q_kvar) == pytest.approx((DRIVEN[role], -5.0))
    assert without_electrical(await device.read()) == pytest.approx(unit.measure())
    assert device.warnings == ()
    await device.release()
    assert unit.setpoint is None


@pytest.mark.parametrize("breaker", [{}, {"breaker_closed": 1.0}, {"breaker_closed": 0.0}])
async def test_a_meter_is_read(rig, url, breaker):
    unit = StiffUnit(Role.METER, p_kw=-123.4, q_kvar=5.5, **breaker)
    device = await rig.attach(unit, url=url)
    assert without_electrical(await device.read()) == pytest.approx(unit.values, abs=0.1)


@pytest.mark.parametrize("role", Role)
async def test_the_default_config_carries_every_key_of_a_unit(rig, role):
    keys = ["soc", "available_kw", "demand_kw", "temperature_c", "ambient_c", "plugged_in", "flow"]
    unit = StiffUnit(role, **{key: 1 / number for number, key in enumerate(keys, 2)})
    device = rig.open(unit, await rig.emulators.serve(unit, default_config(unit)))
    assert without_electrical(await device.read()) == pytest.approx(unit.values)


async def test_a_dump_load_is_driven_read_and_released(rig):
    unit = StiffUnit(Role.LOAD)
    device = await rig.attach(unit, "datagram", UDP)
    await device.write(Setpoint(-12.5), 0)
    assert (await device.read()).values == {"p_kw": -12.5}
    await device.release()
    assert unit.commands == [Setpoint(-12.5), None]


@pytest.mark.parametrize("size", [0.01, 1, 1000])
@pytest.mark.parametrize("share", [-0.8, 0.0, 0.37, 1.0])
async def test_a_battery_of_any_size_is_exact_to_a_thousandth(rig, size, share):
    unit = StiffUnit(Role.STORAGE, size=size)
    device = await rig.attach(unit)
    await device.write(Setpoint(50 * size * share), 0)
    expected = pytest.approx(50 * size * share, abs=0.05 * size + 0.0005)
    assert unit.setpoint.p_kw == expected
    assert (await device.read()).values["p_kw"] == expected


async def test_an_emulator_sits_where_the_field_table_looks_and_counts_its_way(rig):
    unit = StiffUnit(Role.STORAGE)
    keys = {"base_address": 1000, "chain_position": 3, "reading_sign": -1, "setpoint_sign": -1}
    device = await rig.attach(unit, unit_id=126, **keys)
    await device.write(Setpoint(7.0), 0)
    assert unit.setpoint.p_kw == (await device.read()).values["p_kw"] == 7.0


async def test_an_address_that_is_taken_is_bad_input(rig):
    taken = await rig.listen(None)
    with pytest.raises(InputError, match="port is in use"):
        await rig.serve(StiffUnit(Role.SOURCE), url=taken)
    config = await rig.serve(StiffUnit(Role.SOURCE))
    with pytest.raises(InputError, match="other and unit cannot both"):
        await rig.serve(StiffUnit(Role.SOURCE, "other"), url=config.url)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ofline", "choose from offline"),
        ("lose:20", "from 0 to 1"),
        ("slow:soon", "take seconds"),
        ("asleep:2", "takes no number"),
    ],
)
def test_a_wrong_fault_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        Faults().plus(text)
