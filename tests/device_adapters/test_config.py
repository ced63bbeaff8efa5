"""The `field` table of a site file."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from device_adapters import FieldConfig, field_context
from device_adapters.modbus.address import parse_address
from ems.duration import parse_delay
from gateway.bundled import MAPS


def load(**keys):
    context = field_context(parse_delay, Path("/site"), MAPS)
    table = {"protocol": "sunspec", "url": "tcp://127.0.0.1"} | keys
    return FieldConfig.model_validate(table, context=context)


def test_another_protocols_key_may_state_its_default():
    plain = {"protocol": "datagram", "url": "udp://127.0.0.1"}
    assert load(**plain, unit_id=1, reading_sign=1, connect_delay="0s") == load(**plain)


def test_a_table_that_is_made_directly_has_its_protocols_keys():
    made = FieldConfig(protocol="sunspec", url="tcp://127.0.0.1", chain_position=2)
    assert made == load(chain_position=2) == FieldConfig.model_validate(made)
    with pytest.raises(ValidationError, match="'sunspec', 'registers', 'datagram' or 'ocpp'"):
        FieldConfig(protocol="modbus", url="tcp://127.0.0.1", unit_id=2)


def test_a_table_is_completed():
    assert (load().url, load(revert_after="2min").revert_after_s) == ("tcp://127.0.0.1:502", 120)
    assert load(url="TCP://[::1]:1502/").url == "tcp://[::1]:1502"
    assert load(url="serial:///x?parity=e").url == "serial:///x?baud=9600&parity=E&stopbits=1"
    assert load(protocol="registers", map="heater").map == MAPS / "heater.toml"
    mine = load(protocol="registers", map="mine.toml", levels_kw=[5, 2.5])
    assert (mine.map, mine.levels_kw) == (Path("/site/mine.toml"), (0, 2.5, 5))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "127.0.0.1:502"}, "not a device address"),
        ({"url": "tcp://127.0.0.1:70000"}, "up to 65535"),
        ({"url": "serial://dev/tty"}, "full path"),
        ({"url": "serial:///x?speed=9600"}, "unknown option 'speed'"),
        ({"url": "serial:///x", "unit_id": 0}, "reaches every device"),
        ({"revert_after": "500ms"}, "whole seconds"),
        ({"poll_interval": "40s"}, "half of revert_after"),
        ({"reading_sign": 0}, "must be 1, or -1"),
        ({"protocol": "modbus"}, "'sunspec', 'registers', 'datagram' or 'ocpp'"),
        ({"map": "heater"}, "does not apply"),
        ({"levels_kw": [3]}, "levels_kw does not apply"),
        ({"protocol": "datagram", "url": "udp://127.0.0.1", "unit_id": 2}, "does not apply"),
        ({"protocol": "registers", "map": "heater", "base_address": 0}, "does not apply"),
        ({"protocol": "registers"}, "needs a map"),
        ({"protocol": "registers", "map": "heeter"}, "did you mean heater"),
        ({"protocol": "registers", "map": "sungrow"}, "sungrow-sh or sungrow-sh-older"),
        ({"connect_delay": "1min"}, 'at most "30s"'),
        ({"request_gap": "2s"}, 'at most "1s"'),
        ({"min_write_interval": "40s"}, "half of revert_after"),
        ({"unit_ids": {"inverter": 2}}, "unit_ids does not apply"),
        ({"protocol": "datagram"}, "udp://"),
        ({"protocol": "datagram", "url": "udp://127.0.0.1", "levels_kw": [-3]}, "magnitudes"),
    ],
)
def test_a_wrong_table_is_explained(keys, message):
    with pytest.raises(ValidationError, match=message):
        load(**keys)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from(["tcp://", "udp://", "serial:///"]), st.text("ab1.:[]/?&=%@# é\0", max_size=9)
)
def test_any_url_is_refused_by_name_or_prints_as_itself(scheme, rest):
    try:
        address = parse_address(scheme + rest)
    except ValueError as error:
        assert repr(scheme + rest) in str(error)
    else:
        assert parse_address(str(address)) == address
