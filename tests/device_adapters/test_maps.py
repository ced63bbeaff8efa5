"""Register maps: every bundled one on its emulator, and invented ones on a plain server."""

import struct
from pathlib import Path

import pytest

from device_adapters import FieldError, Limits, Role, Setpoint, SetupError, check_setup
from device_adapters.registers.loader import load_map
from device_adapters.registers.map import FLAGS
from gateway.bundled import MAPS
from tests.device_adapters.plain_server import PlainServer, raw_server
from tests.device_adapters.rig import TCP, StiffUnit, table

VENDOR = """\
# Wärmepumpe
single_writes = true
[read]
p_kw = { address = 10, type = "float32", word_order = "little", scale = 0.001, sign = -1 }
soc = { address = 12, scale = 0.01, invalid = [65535] }
temperature_c = { address = 13, scale = 0.1, offset = -40.0 }
fault = { address = 14, bit = 3 }
[write]
p_kw = { address = 20, type = "int32", scale = 0.001, sign = -1 }
enable = { address = 22, on = 802, off = 803 }
timer = { address = 23, scale = 0.1 }
heartbeat = { address = 24 }
"""
DELIVERING = Role.SOURCE, Role.GENERATOR
BY_POWER = [path for path in sorted(MAPS.glob("*.toml")) if not load_map(path).limits_current]
READ = "read.p_kw = { address = 0 }\n"


def roles_of(path, keys):
    """Whatever the map can serve, so that a new map is tested with no new code."""
    register_map, fitting = load_map(path), []
    is_plain_meter = register_map.kind is None and register_map.write is None
    for role in [Role.METER] if is_plain_meter else Role:
        try:
            check_setup(table(TCP, "registers", map=path, **keys), role, StiffUnit(role).limits)
        except SetupError:
            continue
        fitting.append(role)
    return fitting


@pytest.mark.parametrize("path", BY_POWER, ids=lambda path: path.stem)
async def test_every_map_reads_drives_and_releases_its_emulator(rig, path):
    whole = load_map(path)
    is_switch = whole.write and whole.write.p_kw and whole.write.p_kw.is_bit
    keys = {"connect_delay": 0.0, "request_gap": 0.0, "levels_kw": (0, 20) if is_switch else None}
    keys |= {"poll_interval": 0.0, "min_write_interval": 0.0}
    roles = [role for role in roles_of(path, keys) if role is not Role.METER or not is_switch]
    assert set(roles) >= set(whole.roles) if whole.kind else roles
    for role in roles:
        layout = whole.serving(role)
        values = {
            key: 1.0 if register.is_bit or register.true_when or "_kwh" in key else 0.5
            for key, register in layout.read.items()
            if key not in FLAGS
        }
        values["p_kw"] = 0.0 if layout.write else 7.5 if role in DELIVERING else -7.5
        unit = StiffUnit(role, name=role, **values)
        device = await rig.attach(unit, "registers", map=path, **keys)
        assert (await device.read()).values == pytest.approx(values, abs=0.01)
        if not (layout.write and layout.write.powers):
            continue
        assert any("timer" in warning for warning in device.warnings) != layout.has_timer
        powers = {Role.LOAD: (-20, 0), Role.STORAGE: (20, -20, 0, 10)}.get(role, (20, 0))
        for minute, kw in enumerate(powers):
            await device.write(Setpoint(kw), 60 * minute)
            assert unit.setpoint.p_kw == pytest.approx(kw, abs=0.05)
            assert (await device.read()).values["p_kw"] == pytest.approx(kw, abs=0.05)
        rig.fault("asleep", name=role)
        assert (await device.read()).asleep == ("asleep" in layout.read)
        await device.release()
        assert (unit.setpoint is None) != layout.write.release_by_silence


@pytest.mark.parametrize("path", sorted(MAPS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_map_says_where_it_comes_from(path):
    first = path.read_text().partition("\n")[0]
    untried = first == "# Not tried on real hardware. The registers are from:"
    assert untried if load_map(path).kind else first.endswith("It is no vendor's.")


@pytest.fixture
async def vendor(rig, tmp_path):
    (tmp_path / "vendor.toml").write_text(VENDOR, encoding="utf-8")
    server = PlainServer()
    high, low = struct.unpack(">2H", struct.pack(">f", 2500.0))
    server.registers = {10: low, 11: high, 12: 62, 13: 615, 14: 0b0111}
    server.registers |= dict.fromkeys(range(20, 25), 0)
    await server.start()
    config = table(server.url, "registers", map=tmp_path / "vendor.toml")
    yield server, rig.bus.open(config, Role.STORAGE, Limits(-100, 100))
    await rig.bus.close()
    await server.stop()


async def test_a_vendors_registers_are_read(vendor):
    server, device = vendor
    reading = await device.read()
    assert reading.values == pytest.approx({"p_kw": -2.5, "soc": 0.62, "temperature_c": 21.5})
    assert (reading.fault, server.requests) == (None, [(3, 10, 5)])
    server.registers |= {11: 0x7FC0, 12: 65535, 14: 0b1000}
    reading = await device.read()
    assert reading.values.keys() == {"temperature_c"}
    assert reading.fault
    server.registers |= {12: 620, 14: 0}
    assert "check its scale" in (await device.read()).fault


async def test_a_vendors_registers_are_written(vendor):
    server, device = vendor
    await device.write(Setpoint(70.0), 0)
    assert server.writes == [(23, [600]), (24, [1]), (20, [0xFFFE, 0xEE90]), (22, [802])]
    assert {function for function, _, _ in server.requests} == {3, 6, 16}
    await device.release()
    assert server.writes[4:] == [(22, [803])]


async def test_an_address_that_the_device_lacks_names_the_key(rig, vendor, tmp_path):
    (tmp_path / "off.toml").write_text("read.p_kw = { address = 9 }")
    config = table(vendor[0].url, "registers", map=tmp_path / "off.toml")
    with pytest.raises(FieldError, match=r"p_kw in .*off\.toml, where addresses count from 0"):
        await rig.bus.check(config, Role.METER)


async def test_the_old_power_never_flows_in_the_new_direction(rig):
    unit = StiffUnit(Role.STORAGE)
    device = await rig.attach(unit, "registers", map=MAPS / "battery.toml")
    for kw in (30.0, -2.0):
        await device.write(Setpoint(kw), 0)
    assert [setpoint.p_kw for setpoint in unit.commands] == [30, 0, -2]


async def test_a_power_stops_below_its_least_and_never_rounds_past_its_rating(rig, tmp_path):
    power = "write.p_kw = { address = 1, scale = 0.069, sign = -1, least_kw = 4.14 }\n"
    (tmp_path / "map.toml").write_text(READ + power + "write.enable = { address = 2 }")
    unit = StiffUnit(Role.LOAD)
    device = await rig.attach(unit, "registers", map=tmp_path / "map.toml")
    for kw in (-50.0, -4.0):
        await device.write(Setpoint(kw), 0)
    assert [setpoint.p_kw for setpoint in unit.commands] == pytest.approx([-724 * 0.069, 0])


async def test_a_map_with_a_release_value_and_no_timer(rig, tmp_path):
    (tmp_path / "map.toml").write_text(READ + "write.p_kw = { address = 1, release = 65535 }")
    unit = StiffUnit(Role.GENERATOR)
    device = await rig.attach(unit, "registers", map=tmp_path / "map.toml")
    assert "no revert timer" in device.warnings[0]
    await device.write(Setpoint(9.0), 0)
    await device.release()
    assert unit.commands == [Setpoint(9.0), None]


def test_the_map_in_the_manual_serves_a_battery(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/how-to/write-a-register-map.md").read_text()
    example = manual.split("```toml\n")[1].split("```")[0]
    (tmp_path / "map.toml").write_text(example.replace(" = ", "\xa0= "), encoding="utf-8")
    assert Role.STORAGE in roles_of(tmp_path / "map.toml", {})


@pytest.mark.parametrize(("release", "released"), [("", []), (", release = 4", [(2, [4])])])
async def test_a_set_is_started_after_its_setpoint_and_left_running_unless_its_map_says(
    rig, tmp_path, release, released
):
    (tmp_path / "set.toml").write_text(
        f"{READ}write.p_kw = {{ address = 1 }}\nwrite.enable = {{ address = 3 }}\n"
        f"write.run = {{ address = 2, on = 7, off = 4{release} }}"
    )
    server = PlainServer()
    server.registers = dict.fromkeys(range(4), 0)
    await server.start()
    config = table(server.url, "registers", map=tmp_path / "set.toml")
    device = rig.bus.open(config, Role.GENERATOR, Limits(0, 100))
    await device.write(Setpoint(0.0, run=False), 0)
    assert server.registers[2] == 4
    server.writes.clear()
    await device.write(Setpoint(30.0, run=True), 1)
    await device.release()
    assert server.writes == [(1, [30]), (2, [7]), *released, (3, [0])]
    await rig.bus.close()
    await server.stop()


async def test_a_set_whose_map_cannot_stop_it_gets_a_warning(rig):
    device = await rig.attach(StiffUnit(Role.GENERATOR), "registers", map=MAPS / "generator.toml")
    await device.write(Setpoint(0.0, run=False), 0)
    assert any("no [write.run]" in warning for warning in device.warnings)


async def test_a_setting_under_a_mask_leaves_the_other_bits_alone(rig, plain, tmp_path):
    (tmp_path / "map.toml").write_text(
        f"{READ}write.p_kw = {{ address = 1, release = 0 }}\n"
        "write.settings.timetable = { address = 2, value = 0, mask = 1, restore = true }"
    )
    server = await plain(raw_server({0: [0, 0, 0b1011]}))
    device = rig.bus.open(table(server.url, "registers", map=tmp_path / "map.toml"), Role.GENERATOR)
    await device.write(Setpoint(5.0), 0)
    assert server.registers[2] == 0b1010
    server.registers[2] = 0b0110  # The owner changes the weekdays.
    await device.release()
    assert server.registers[2] == 0b0111


async def test_a_meter_on_a_load_counts_as_the_load_does(rig, plain):
    server = await plain(raw_server({52: [0x453B, 0x8000], 60: [0, 0]}))
    config = table(server.url, "registers", map=MAPS / "eastron-sdm630.toml")
    assert (await rig.bus.open(config, Role.LOAD).read()).values["p_kw"] == -3


async def test_a_hybrids_battery_sun_and_meter_are_emulated_as_one_unit(rig):
    powers, url = {Role.STORAGE: -2.0, Role.SOURCE: 5.0, Role.METER: 1.5}, TCP
    for role, kw in powers.items():
        unit = StiffUnit(role, name=role, p_kw=kw)
        url = (await rig.serve(unit, "registers", url, map=MAPS / "goodwe-et.toml")).url
    config = table(url, "registers", map=MAPS / "goodwe-et.toml")
    for role, kw in powers.items():
        assert (await rig.bus.open(config, role).read()).values["p_kw"] == kw
