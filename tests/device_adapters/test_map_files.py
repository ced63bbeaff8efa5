"""Map files as users save them, and as they get them wrong."""

import re
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from device_adapters import Limits, Role, SetupError, check_setup
from device_adapters.fieldbus import fit_device
from device_adapters.registers.loader import load_map
from gateway.bundled import MAPS
from sim_ieds.field.registers import MappedDevice
from tests.device_adapters.rig import TCP, StiffUnit, table
from tests.device_adapters.test_maps import READ, VENDOR

DRIVEN = READ + 'write.p_kw = { address = 1, type = "int16", release = 0 }\n'
FEED_IN = "write.feed_in = { limit.address = 5, switch.address = 6 }\n"
TEXTS = [path.read_text() for path in sorted(MAPS.glob("*.toml"))]
TOKEN = re.compile(r'"[^"\n]*"|-?\w[\w.]*|\S')
WORDS = sorted({word for text in TEXTS for word in TOKEN.findall(text) if " " not in word})
ODD = [
    "",
    "-1",
    "65535",
    "1e308",
    "-1e308",
    "nan",
    "9" * 30,
    "[]",
    "{}",
    "[[0]]",
    "1979-05-27",
    "\0",
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "plain.toml").write_text(VENDOR, encoding="utf-8")
    (tmp_path / "saved.toml").write_text(VENDOR, encoding=encoding, newline=newline)
    assert load_map(tmp_path / "saved.toml") == load_map(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\nread = [\n", "line 2: not valid TOML"),
        (READ + 'description = "Wärme"', "line 2: it is not UTF-8"),
        pytest.param("#" * 2**21, "over 1 MB", id="huge"),
        pytest.param("a = " + "[" * 5000, "not valid TOML", id="deep"),
        (READ + "max_gap = 0,5", "line 2: .*decimals with a point"),
        ("\nread.p_kw = { adress = 0 }", "line 2: read.p_kw.adress .* did you mean address"),
        (READ + "write.p_kw = { address = 1, sing = -1 }", "line 2: .*did you mean sign"),
        ("[read.p_kw]\naddress = 0\n\nscale = nan", "line 4: .*finite"),
        ("\n\n[read.p_kw]\nscale = 1", "line 3: read.p_kw.address is missing"),
        ("read.p_kw = 3", "line 1: .*must be a table"),
        (READ + "read.socc = { address = 1 }", "line 2: .*did you mean soc"),
        ("read.p_kw = { address = 400001 }", "line 1: .*as on the wire"),
        ('read.p_kw = { address = 65535, type = "int32" }', "line 1: .*runs past"),
        ("read.p_kw = { address = 0, invalid = [-32768] }", "line 1: .*does not fit"),
        ("read.p_kw = { address = 0, bit = 16 }", "line 1: .*no bit 16"),
        ('read.p_kw = { address = 0, type = "int32", add = [1] }', "line 1: .*overlap"),
        (READ + 'read.soc = { address = 1, unit = "bms" }', "line 2: .*no unit 'bms'"),
        (READ + "write.p_kw = { address = 1 }", "line 2: .*nothing hands the device back"),
        (READ + "write.take_kw = { address = 1, release = 0 }", "both deliver_kw and take_kw"),
        (DRIVEN + "write.enable = { address = 1 }", "line 3: .*share address 1"),
        (DRIVEN + "write.release_by_silence = true", "line 3: .*add watchdog_s"),
        (DRIVEN + "write.settings.a = { address = 2, value = 2, mask = 1 }", "line 3: .*outside"),
        (DRIVEN + "write.timer = { address = 2, scale = 3600 }", "line 3: .*set revert_after"),
        (READ + "pv.p_kw = { address = 1, sacle = 2 }", "line 2: pv.p_kw.sacle .*mean scale"),
        (READ + "pv.p_kw = { address = 1 }\npv.socc = { address = 2 }", "line 3: .*mean soc"),
        (READ + "pv.write.p_kw = { address = 1, sing = 2 }", "line 2: pv.write.p_kw.sing .*sign"),
        (READ + "pv.write.p_kw = { address = 1, release = 0 }", "line 2: pv: .*add \\[pv.p_kw"),
        ("read.p_kw = { address = 0, plus = [{ adress = 1 }] }", "plus.1..adress .*mean address"),
        ('read.p_kw = { address = 0, times = { address = 1, unit = "bms" } }', "no unit 'bms'"),
        (READ + "refuse.odd = { address = 1 }", "line 2: refuse.odd.because is missing"),
        (DRIVEN + "write.includes_battery = true", "line 3: .*key of .pv.write"),
        (DRIVEN + FEED_IN, "line 3: .*remove the other keys"),
        (READ + FEED_IN, "line 2: .*PV and of the grid"),
        (READ + FEED_IN + "grid.p_kw = { address = 7 }", "line 2: .*only PV has one"),
        (READ + 'kind = "pv"', "line 2: kind: .*none for a battery"),
        (READ + "write = { p_kw.address = 1, enable.address = 2 }", "line 2: .*flows both ways"),
        (READ + 'write.p_kw = { address = 1, table = "coil", release = 0 }', "levels_kw"),
    ],
)
def test_a_wrong_map_is_explained(tmp_path, text, message):
    (tmp_path / "map.toml").write_text(text, encoding="cp1252")
    config = table(TCP, "registers", map=tmp_path / "map.toml")
    with pytest.raises(SetupError, match=rf"map\.toml.*{message}"):
        check_setup(config, Role.STORAGE, Limits(-5, 5))


@st.composite
def damaged_maps(draw):
    """A bundled map with a few words replaced, or lines taken from another."""
    lines = [line for line in draw(st.sampled_from(TEXTS)).split("\n") if line[:1] not in "#"]
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(lines) - 1))
        words = list(TOKEN.finditer(lines[at]))
        if words and draw(st.integers(0, 3)):
            old = draw(st.sampled_from(words))
            new = draw(st.sampled_from(ODD) | st.sampled_from(WORDS))
            lines[at] = lines[at][: old.start()] + new + lines[at][old.end() :]
        else:
            lines[at] = draw(st.sampled_from(draw(st.sampled_from(TEXTS)).split("\n")))
    return "\n".join(lines)


@settings(
    derandomize=True,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(damaged_maps())
async def test_a_damaged_map_is_refused_by_name_or_can_be_emulated(tmp_path, text):
    (tmp_path / "map.toml").write_text(text)
    config = table(TCP, "registers", map=tmp_path / "map.toml")
    try:
        roles = load_map(config.map).roles
    except SetupError as error:
        assert re.match(r".*map\.toml\b.*; \w", str(error))
        return
    for unit in map(StiffUnit, roles):
        with suppress(SetupError):
            device = MappedDevice(unit, fit_device(config, unit.nameplate.role, unit.limits).config)
            assert all(isinstance(device.read(*place, 1), tuple) for place in device.places)
