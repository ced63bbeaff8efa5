"""The pure parts: names, settings and the wire form of values."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from open61850.data import decode_data_at

from device_adapters.mms import ber
from device_adapters.mms.native.library import new_value, quick, read_value
from device_adapters.mms.pdu_filter import PduFilter
from gateway.iec61850.model.names import ied_names
from gateway.iec61850.security.access import parse_address
from gateway.state.operator_settings import Profile, Settings
from tests.gateway.iec61850.rig import plain

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
NAMES = st.one_of(st.text(), st.text("aA_- 1é", max_size=4), st.just("none")).filter(
    lambda name: name != "coordinator"
)


@seeded
@given(NAMES, st.sets(NAMES, max_size=8))
def test_names_are_legal_and_unique(site, devices):
    names = ied_names(site, devices)
    assert set(names) == {"coordinator", *devices}
    assert len(set(names.values())) == len(names)
    assert all(re.fullmatch("[A-Z][A-Z0-9_]{0,27}", name) for name in names.values())
    assert names == ied_names(site, sorted(devices, reverse=True))


def test_names_read_well_and_stay_when_others_join():
    devices = ["bess", "pv_roof", "Wärmepumpe", "2nd", "電池", "x" * 40]
    names = ied_names("Campus", devices)
    assert [names[each] for each in ("coordinator", *devices[:4])] == [
        *("CAMPUS", "BESS", "PV_ROOF", "WARMEPUMPE", "IED_2ND")
    ]
    more = ied_names("Campus", ["BESS", "pv-roof", "風車", "x" * 41, "campus", *devices])
    assert names.items() <= more.items()


def test_a_profile_holds_its_last_value_for_one_more_interval():
    profile = Profile([100, 200, 400], [1, 2, 4])
    at = [profile.at(when) for when in (99, 100, 399, 599, 600)]
    np.testing.assert_equal(at, [math.nan, 1, 2, 4, math.nan])
    means = profile.means(np.array([0, 100, 300, 500, 700, 900]))
    np.testing.assert_equal(means, [math.nan, 1.5, 3, 4, math.nan])
    np.testing.assert_equal(
        Profile([150], [7]).means(np.array([0, 100, 200, 1e9])), [math.nan, 7, 7]
    )


def test_stored_settings_keep_their_form():
    made = Settings(import_limit_kw=Profile([100, 200], [1.5, 0]), islanded=False)
    text = '{"import_limit_kw": {"times": [100.0, 200.0], "values": [1.5, 0.0]}, "islanded": false}'
    assert (made.to_json(), Settings.from_json(text)) == (text, made)
    assert Settings.from_json('{"from_a_later_version": 1}') == Settings()


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        '{"islanded": 1}',
        '{"buy_price": 3}',
        '{"buy_price": {"times": [2, 1], "values": [0, 0]}}',
    ],
)
def test_damaged_settings_are_a_value_error(text):
    with pytest.raises(ValueError, match=r"."):
        Settings.from_json(text)


def everyone_reads(data):
    """As we, libiec61850 and open61850 decode it."""
    pointer = new_value(data)
    native = read_value(pointer)
    quick.MmsValue_delete(pointer)
    return ber.decode(data), native, plain(decode_data_at(data)[0])


@seeded
@given(st.lists(st.floats(-(2.0**120), 2.0**120, width=32), min_size=1, max_size=40))
def test_floats_cross(values):
    for read in everyone_reads(ber.reals(values, 40)):
        np.testing.assert_equal(np.float32(read), np.float32(values + [0] * (40 - len(values))))


@seeded
@given(st.lists(st.integers(0, 4 * 10**12), min_size=1, max_size=20))
def test_times_cross_to_the_millisecond(milliseconds):
    seconds = np.array(milliseconds) / 1000
    for read in everyone_reads(ber.times(seconds, len(seconds))):
        np.testing.assert_allclose(read, seconds, rtol=0, atol=2e-6)


@seeded
@given(st.integers(-(2**31), 2**31 - 1))
def test_integers_cross(value):
    assert everyone_reads(ber.integer(value)) == (value,) * 3


@seeded
@given(st.text(max_size=300))
def test_text_crosses_as_printable_ascii(text):
    for read in everyone_reads(ber.visible(text)):
        assert re.fullmatch("[ -~]{0,255}", read)
        assert text.startswith(ber.unescape(read))
        assert len(text) > 25 or ber.unescape(read) == text


@seeded
@given(
    st.binary(max_size=40), st.sampled_from([b"", b"\x0d", b"\x01\x00\x01\x00\x61"]), st.booleans()
)
def test_the_pdu_filter_refuses_noise_with_a_value_error(noise, opening, associated):
    pdu_filter = PduFilter()
    pdu_filter.check(bytes.fromhex("0300000b06e00000000100"), {})
    pdu_filter.associated = associated
    with pytest.raises(ValueError, match=r"."):
        pdu_filter.check(b"\x03\x00\x00\x00\x02\xf0\x80" + opening + noise, {})


@pytest.mark.parametrize(
    "text", ["box", ":1", "a b:1", "::1:102", "a:65536", "a:१", "-:1", ("a", 1)]
)
def test_an_address_needs_a_plain_host_and_a_port(text):
    assert parse_address(" box-1.example:65535 ") == ("box-1.example", 65535)
    with pytest.raises(ValueError, match="host:port"):
        parse_address(text)
