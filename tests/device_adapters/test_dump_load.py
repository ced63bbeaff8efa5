"""A switched load: its modulation, and its datagrams."""

import asyncio
import zlib
from itertools import groupby

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_adapters import FieldError, Role, Setpoint
from device_adapters.datagram.format import NUMBERS, Kind, Request, Status, is_newer
from device_adapters.modulation import Modulator
from sim_ieds.field.dump_load import DumpLoad
from tests.device_adapters.rig import UDP, StiffUnit, persist, table

STEP_S = 900
seeded = settings(derandomize=True, deadline=None)
numbers = st.integers(0, NUMBERS - 1)
requests = st.builds(Request, st.sampled_from(Kind), numbers, numbers, numbers, numbers)
statuses = st.builds(Status, *[numbers] * 6)


@pytest.mark.parametrize("levels_kw", [(0, 50), (0, 4, 9, 14, 18, 25, 36, 50)])
async def test_the_mean_of_each_step_is_within_1_percent_with_20_percent_lost(rig, levels_kw):
    """One cycle stands for five seconds, and a cycle that fails is not made again."""
    unit = StiffUnit(Role.LOAD)
    device = await rig.attach(unit, "datagram", UDP, levels_kw=levels_kw, timeout=0.1)
    await persist(device.read)
    rig.fault("lose:0.2", "duplicate:0.2")
    for step, kw in enumerate((-31.7, -2.2)):
        taken = []
        for now in range(step * STEP_S, (step + 1) * STEP_S, 5):
            try:
                await device.write(Setpoint(kw), now)
            except FieldError:
                await asyncio.sleep(0.1)  # a real cycle outlasts the first back-off
            taken.append(unit.measure()["p_kw"])
        assert {-power for power in taken} <= set(levels_kw)
        assert sum(taken) / len(taken) == pytest.approx(kw, abs=0.01 * 50)
    rig.fault()


@settings(seeded, max_examples=40)
@given(
    st.sets(st.integers(1, 100), min_size=1, max_size=8),
    st.lists(st.floats(0, 1), min_size=1, max_size=3),
    st.integers(1, 5),
)
def test_any_levels_meet_any_mean_and_dwell(levels, shares, dwell_s):
    levels = sorted({0, *levels})
    modulator = Modulator(levels, dwell_s)
    chosen = []
    for share in shares:
        for _ in range(STEP_S):
            chosen.append(modulator.choose(share * levels[-1], levels[-1], len(chosen)))
            modulator.applied(chosen[-1])
        assert sum(chosen[-STEP_S:]) / STEP_S / levels[-1] == pytest.approx(share, abs=0.01)
    dwells = [len(list(run)) for _, run in groupby(chosen)]
    assert all(seconds >= dwell_s for seconds in dwells[:-1])


async def test_a_level_above_the_rating_is_never_used(rig):
    unit = StiffUnit(Role.LOAD)
    device = await rig.attach(unit, "datagram", UDP, levels_kw=(0, 30, 60))
    for now in range(0, 100, 10):
        await device.write(Setpoint(-50.0), now)
    assert unit.commands == [Setpoint(-30.0)]


async def test_two_senders_in_turn_are_both_obeyed(rig):
    unit = StiffUnit(Role.LOAD)
    config = await rig.serve(unit, "datagram", UDP)
    senders = rig.open(unit, config), rig.open(unit, config)
    for kw in range(1, 7):
        await senders[kw % 2].write(Setpoint(-kw), 0)
        assert unit.setpoint == Setpoint(-kw)


@settings(seeded, max_examples=40)
@given(st.lists(st.integers(1, 30), min_size=1))
def test_the_newest_command_wins_in_any_order_of_arrival(arrivals):
    async def deliver():
        unit = StiffUnit(Role.LOAD)
        load = DumpLoad(unit, table(UDP, "datagram"))
        for sequence in arrivals:
            load.answer(Request(Kind.SET, 0, sequence, sequence * 1000, 60).encode())
        return unit.setpoint

    assert asyncio.run(deliver()) == Setpoint(-max(arrivals))


def test_the_bytes_are_those_of_the_manual():
    body = bytes.fromhex("444c01 02 00000007 00000001 00002710 0000003c")
    assert Request(Kind.SET, 7, 1, 10_000, 60).encode() == body + zlib.crc32(body).to_bytes(4)
    body = bytes.fromhex("444c01 80 00000007 00000001 00002710 000026ac 0000c350 00000001")
    assert Status(7, 1, 10_000, 9900, 50_000, 1).encode() == body + zlib.crc32(body).to_bytes(4)


@seeded
@given(requests | statuses, st.data())
def test_a_datagram_survives_whole_and_is_dropped_otherwise(message, data):
    kind, datagram = type(message), message.encode()
    assert kind.decode(datagram) == message
    assert (Status if kind is Request else Request).decode(datagram) is None
    at = data.draw(st.integers(0, len(datagram) - 1))
    flipped = datagram[at] ^ data.draw(st.integers(1, 255))
    assert kind.decode(datagram[:at] + bytes([flipped]) + datagram[at + 1 :]) is None
    assert kind.decode(datagram[:at]) is None
    assert kind.decode(datagram + b"\0") is None


@seeded
@given(numbers, st.integers(1, NUMBERS // 2 - 1))
def test_order_survives_the_wrap_of_sequence_numbers(sequence, ahead):
    later = (sequence + ahead) % NUMBERS
    assert is_newer(later, sequence)
    assert not is_newer(sequence, later)
    assert not is_newer(sequence, sequence)
