"""Charge points that take a current: makers' maps on raw registers, and each map's emulator.

The words are worked out from the makers' register lists, and none by our own encoder.
"""

import asyncio
from dataclasses import replace

import pytest

from device_adapters import FieldError, Limits, Role, Setpoint, SetupError
from device_adapters.electrical import CURRENTS
from device_adapters.fieldbus import fit_device
from device_adapters.registers.loader import load_map
from gateway.bundled import MAPS
from sim_ieds.field.registers import MappedDevice
from tests.device_adapters.plain_server import raw_server
from tests.device_adapters.rig import TCP, StiffUnit, table, until
from tests.system.forks import run_forked

CHARGERS = [path.stem for path in sorted(MAPS.glob("*.toml")) if load_map(path).limits_current]
EV, AT_32_A = Role.STORAGE, Limits(-22.08, 0)
NAN, F_230, F_10, F_10_5, F_6 = [0xFFFF] * 2, [0x4366, 0], [0x4120, 0], [0x4128, 0], [0x40C0, 0]
ONE_PHASE = {"p_kw": -2.3, "plugged_in": 1, **dict(zip(CURRENTS, (10, 0, 0), strict=True))}
WORDS = {
    "keba-p30": {1004: [0, 7, 0, 0, 0, 10000, 0, 0, 0, 0], 1020: [0x23, 0x1860], 1036: [1, 57920]}
    | dict.fromkeys((5004, 5014, 5016, 5018), 0),
    "alfen-eve": {306: F_230 + NAN + NAN, 320: F_10 + NAN + NAN, 344: [0x450F, 0xC000]}
    | {374: [0x40C8, 0x1C80, 0, 0], 1201: [0x4332, 0, 0, 0, 0], 1210: [0, 0, *F_6]},
    "go-e": {100: 2, 107: [0, 0, 230], 114: [0, 100, 0, 0, 0, 0, 3, 33392], 128: [0, 123]}
    | {132: [5, 32320], 299: 16, 337: 0},
}
READ = "read.p_kw = { address = 0 }\n"
CURRENT = "write.current_a = { address = 1 }\n"
FAILSAFE = "write.fallback_a = { address = 2 }\nwrite.timer = { address = 3 }\n"


def keys(name, **more):
    return {"map": MAPS / f"{name}.toml", "poll_interval": 0.0, "min_write_interval": 0.0, **more}


@pytest.fixture
def charger(rig, plain):
    async def start(name, **more):
        server = await plain(raw_server(WORDS[name], 255 if name == "keba-p30" else 1))
        return server, rig.bus.open(
            table(server.url, "registers", **keys(name, **more)), EV, AT_32_A
        )

    return start


def taken(server):
    writes, server.writes = [(address, *words) for address, words in server.writes], []
    return writes


def car(**values):
    unit = StiffUnit(EV, **{"plugged_in": 1.0, **values})
    unit.nameplate = replace(unit.nameplate, min_kw=-22.08, max_kw=0.0)
    return unit


def test_no_makers_charge_point_is_left_out():
    assert {path.stem for path in MAPS.glob("*.toml") if load_map(path).kind == "ev"} == set(WORDS)


@pytest.mark.parametrize(
    ("name", "function", "more", "unplugged", "broken"),
    [
        ("keba-p30", 3, {"consumed_kwh": 12.3456}, {1005: 3}, {1006: 4}),
        (
            "alfen-eve",
            3,
            {"consumed_kwh": 12.345, "voltage_l1_v": 230},
            {1201: 0x4100},
            {1201: 0x4600},
        ),
        ("go-e", 4, {"consumed_kwh": 12.3, "session_kwh": 1}, {100: 1}, {107: 8}),
    ],
)
async def test_its_registers_are_read(charger, name, function, more, unplugged, broken):
    server, device = await charger(name)
    reading = await device.read()
    assert (reading.values, reading.fault) == (pytest.approx(ONE_PHASE | more), None)
    assert {one for one, _, _ in server.requests} == {function}
    assert not any("state of charge" in warning for warning in device.warnings)
    server.registers |= unplugged
    assert (await device.read()).values["plugged_in"] == 0
    server.registers |= broken
    assert (await device.read()).fault


async def test_keba_is_asked_for_one_value_at_a_time_and_its_currents_in_each_reading(charger):
    server, device = await charger("keba-p30")
    await device.read()
    server.registers[1011] = 9000
    assert (await device.read()).values["current_l2_a"] == 9
    assert {count for _, _, count in server.requests} == {2}


async def test_keba_gets_its_failsafe_first_and_is_left_at_the_fallback(charger):
    server, device = await charger("keba-p30", fallback_a=8.0)
    await device.write(Setpoint(-7.245), 0)
    assert taken(server) == [(5016, 8000), (5018, 60), (5004, 10500), (5014, 1)]
    await device.write(Setpoint(-4.1), 1)
    assert taken(server) == [(5014, 0)]
    await device.close()
    assert taken(server) == [(5016, 8000), (5018, 60), (5004, 8000), (5014, 1)]
    assert {function for function, _, _ in server.requests} == {6}


async def test_keba_with_a_fallback_of_zero_is_left_paused(charger):
    server, device = await charger("keba-p30", fallback_a=0.0, phases=(2,))
    await device.write(Setpoint(-3.68), 0)
    assert taken(server) == [(5016, 0), (5018, 60), (5004, 16000), (5014, 1)]
    await device.release()
    assert taken(server) == [(5016, 0), (5018, 60), (5014, 0)]


async def test_keba_has_its_pacing_from_the_map(rig, plain):
    server = await plain(raw_server(WORDS["keba-p30"], 255))
    config = table(server.url, "registers", map=MAPS / "keba-p30.toml")
    device = rig.bus.open(config, EV, AT_32_A)
    for second, kw in enumerate((-6.9, -7.5, -8, -9, -10, -11.04, 0, 0, 0, 0, 0, -6.9)):
        await device.write(Setpoint(kw), second)
    assert taken(server)[2:] == [(5004, 10000), (5014, 1), (5004, 16000), (5014, 0)]


async def test_alfen_pauses_at_zero_and_is_released_by_silence(charger):
    server, device = await charger("alfen-eve")
    for second, kw in enumerate((-7.245, -4.1)):
        await device.write(Setpoint(kw), second)
    await device.release()
    assert taken(server) == [(1210, *F_10_5), (1210, 0, 0)]


async def test_go_e_gets_whole_amps_and_is_left_as_it_was_found(charger):
    server, device = await charger("go-e")
    assert any("no revert timer" in warning for warning in device.warnings)
    for second, kw in enumerate((-7.5, -7.4, 0, 0, -4.14)):
        await device.write(Setpoint(kw), second)
    assert taken(server) == [(299, 10), (337, 2), (337, 1), (299, 6), (337, 2)]
    await device.release()
    assert taken(server) == [(299, 16), (337, 0)]
    assert {function for function, _, _ in server.requests} == {3, 16}


@pytest.mark.parametrize(("words", "cure"), [({108: 230, 109: 0}, "msr"), ({100: 0x200}, "msb")])
async def test_go_e_is_refused_in_another_order(charger, words, cure):
    server, device = await charger("go-e")
    server.registers |= words
    with pytest.raises(FieldError, match=cure):
        await device.read()


@pytest.mark.parametrize("phases", [(2, 3, 1), (3,)])
@pytest.mark.parametrize("name", CHARGERS)
async def test_every_map_reads_drives_and_releases_its_emulator(rig, name, phases):
    unit, wired = car(), len(phases)
    device = await rig.attach(unit, "registers", **keys(name, phases=phases))
    for second, amps in enumerate((16, 0, 6, 10)):
        await device.write(Setpoint(-0.23 * wired * amps), second)
        values = (await device.read()).values
        assert (values["p_kw"], values["plugged_in"]) == (pytest.approx(-0.23 * wired * amps), 1)
        assert [values[key] for key in CURRENTS] == pytest.approx(
            [amps] * wired + [0] * (3 - wired)
        )
    await device.release()
    left_a = {"alfen-eve": 10, "go-e": None}.get(name, 6)
    assert (unit.setpoint and -unit.setpoint.p_kw) == pytest.approx(
        left_a and 0.23 * wired * left_a
    )


async def test_a_silent_gateway_leaves_the_fallback_until_the_next_setpoint(rig):
    unit = car()
    device = await rig.attach(unit, "registers", **keys("charge-point", revert_after=1.0))
    await device.write(Setpoint(-11.04), 0)
    await until(lambda: unit.setpoint == Setpoint(-4.14))
    await device.write(Setpoint(-6.9), 1)
    assert [one.p_kw for one in unit.commands[:3]] == pytest.approx([-11.04, -4.14, -6.9])


def test_the_emulator_counts_a_sessions_energy_by_its_clock():
    unit, now = car(p_kw=-10.0), 0.0
    device = MappedDevice(unit, table(TCP, "registers", **keys("charge-point")))
    device.countdowns[0].clock = lambda: now
    assert device.read(1, "input", 7, 2) == (0, 0)
    now = 1800.0
    assert device.read(1, "input", 7, 2) == (0, 5000)
    unit.values |= {"plugged_in": 0.0, "p_kw": 0.0}
    assert device.read(1, "input", 7, 2) == (0, 0)


@pytest.mark.parametrize(
    ("name", "more", "fallback_a"),
    [
        ("keba-p30", {}, 6),
        ("keba-p30", {"fallback_a": 0.0}, 0),
        ("alfen-eve", {}, None),
        ("alfen-eve", {"fallback_a": 8.0}, 8),
        ("go-e", {}, None),
    ],
)
def test_the_fit_tells_the_fallback_that_the_map_sets(name, more, fallback_a):
    fit = fit_device(table(TCP, "registers", **keys(name, **more)), EV, AT_32_A)
    assert (fit.limits_current, fit.fallback_a) == (True, fallback_a)


@pytest.mark.parametrize(
    ("name", "more", "limits", "said"),
    [
        ("keba-p30", {"fallback_a": 5.0}, AT_32_A, "no car takes less than 6 A"),
        ("keba-p30", {"fallback_a": 17.0}, Limits(-11, 0), "more than the 15.9 A"),
        ("keba-p30", {"revert_after": 5.0}, AT_32_A, "set revert_after from 10 to 600 s"),
        ("keba-p30", {"setpoint_sign": -1}, AT_32_A, "remove setpoint_sign"),
        ("keba-p30", {}, Limits(-3.7, 0), r"4\.14 kW on its phases; .* phases = \[1\]"),
        ("keba-p30", {}, Limits(-11, 11), r"line \d+: write.current_a: it only charges"),
        ("go-e", {"fallback_a": 6.0}, AT_32_A, "does not fall back to a safe current"),
    ],
)
def test_a_table_that_cannot_work_is_refused(name, more, limits, said):
    with pytest.raises((SetupError, ValueError), match=said):
        fit_device(table(TCP, "registers", **keys(name, **more)), EV, limits)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (CURRENT, "nothing hands the device back"),
        (CURRENT + "write.p_kw = { address = 2 }", "line 3: write.p_kw: it does not go with"),
        (CURRENT + "write.fallback_a = { address = 2 }", "line 3: .*add \\[write.timer"),
        (FAILSAFE + "write.p_kw = { address = 1 }", "line 2: .*needs \\[write.current_a"),
        (CURRENT + FAILSAFE + "write.run = { address = 4, release = 1 }", "line 5: .*puts nothing"),
        (CURRENT + FAILSAFE + "write.run = { address = 4, refresh = false }", "never refreshed"),
        (
            CURRENT.replace("1", "1, restore = true") + "write.run = { address = 4 }",
            "leave it paused",
        ),
        ('read.soc = { address = 4, type = "float64" }\nmax_read = 2', "line 2: .*spans 4"),
    ],
)
def test_a_map_that_cannot_work_is_refused(tmp_path, text, said):
    (tmp_path / "map.toml").write_text(READ + text)
    with pytest.raises(SetupError, match=said):
        load_map(tmp_path / "map.toml")


def test_check_tells_what_each_is_left_at(dergate, write_site):
    site = write_site(
        '[devices.bay]\ncount = 2\nkind = "ev"\nmax_charge_kw = 11\n'
        'field = { protocol = "registers", url = "tcp://127.0.0.1:{n}", map = "keba-p30" }\n'
        '[devices.bay2]\nfield.map = "go-e"\n'
    )
    said = dergate("check", site).stdout
    assert "bay1 after a crash: offers its fallback of 6 A after 60 s" in said
    assert "bay2 after a crash: KEEPS ITS LAST SETPOINT" in said


async def test_release_says_that_it_leaves_the_fallback(plain, write_site):
    server = await plain(raw_server(WORDS["keba-p30"], 255))
    site = write_site(
        '[devices.bay]\nkind = "ev"\nmax_charge_kw = 11\n'
        f'field = {{ protocol = "registers", url = "{server.url}", map = "keba-p30" }}\n'
    )
    done = await asyncio.to_thread(run_forked, "release", site)
    assert "bay: left at its fallback of 6 A" in done.stdout, done.stderr
    assert taken(server)[-2:] == [(5004, 6000), (5014, 1)]


async def test_release_says_that_a_chargers_own_fallback_is_still_to_come(plain, write_site):
    server = await plain(raw_server(WORDS["alfen-eve"], 1))
    site = write_site(
        '[devices.bay]\nkind = "ev"\nmax_charge_kw = 11\n[devices.bay.field]\n'
        f'protocol = "registers"\nurl = "{server.url}"\nmap = "alfen-eve"\nfallback_a = 8\n'
    )
    done = await asyncio.to_thread(run_forked, "release", site)
    assert "bay: released; its fallback of 8 A begins when its timer ends" in done.stdout
