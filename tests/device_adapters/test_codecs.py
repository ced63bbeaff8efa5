"""Numbers in registers, against pymodbus's and pysunspec2's own conversions."""

import math
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient
from sunspec2 import mb
from sunspec2.device import Model

from device_adapters.modbus import codec
from device_adapters.registers.map import Register
from device_adapters.sunspec.models import INVERTERS, METERS, layout

MODELS = (1, *INVERTERS, *METERS, 120, 121, 123, 124, 702, 704, 713, 802)
POINTS = {point.type: point for model in MODELS for point in layout(model).values()}
seeded = settings(derandomize=True, deadline=None, max_examples=200)
kinds = st.sampled_from(get_args(codec.NumberType))
points = st.sampled_from([p for p in POINTS.values() if p.type not in ("string", "pad")])
words = st.integers(0, 0xFFFF) | st.sampled_from([0, 0x7FFF, 0x8000, 0xFFFF])


def words_of(data, size):
    return data.draw(st.tuples(*[words] * size))


@seeded
@given(kinds, st.sampled_from(["big", "little"]), st.data())
def test_registers_decode_as_pymodbus_does_and_encode_back(kind, order, data):
    found = words_of(data, codec.size(kind))
    register = Register(address=0, type=kind, word_order=order)
    theirs = ModbusTcpClient.convert_from_registers(
        list(found), ModbusTcpClient.DATATYPE[kind.upper()], word_order=order
    )
    ours = register.unpack(found)
    assert ours == theirs or (math.isnan(ours) and math.isnan(theirs))
    if abs(ours) < 1e38:
        assert register.pack(ours) == found


@seeded
@given(kinds, st.floats(allow_nan=False))
def test_a_number_that_does_not_fit_saturates(kind, value):
    low, high = codec.bounds(kind)
    stored = codec.decode(codec.encode(value, kind), kind)
    assert stored == pytest.approx(min(max(value, low), high), rel=1e-6, abs=0.5)


@seeded
@given(points, st.data())
def test_points_decode_as_pysunspec2_does(point, data):
    found = words_of(data, point.size)
    info = mb.point_type_info[point.type]
    theirs = info.data_to(b"".join(word.to_bytes(2) for word in found))
    is_valid = theirs is not None and info.is_impl(theirs) and math.isfinite(theirs)
    if point.type == "sunssf":
        is_valid = is_valid and -10 <= theirs <= 10
    assert point.decode(found) == (theirs if is_valid else None)


@seeded
@given(points.filter(lambda point: "int" in point.type), st.floats(allow_nan=False))
def test_no_number_is_written_as_not_implemented(point, value):
    assert point.decode(point.encode(value)) is not None


@pytest.mark.parametrize("model_id", MODELS)
def test_points_lie_where_pysunspec2_puts_them(model_id):
    theirs = {name: (p.offset, p.len) for name, p in Model(model_id).points.items()}
    ours = {name: (p.offset, p.size) for name, p in layout(model_id).items() if "." not in name}
    assert ours == theirs
