"""OCPP's tables, samples, clocks and ids, and messages that may hold anything."""

import asyncio
import json
import math
import subprocess
import sys
from types import SimpleNamespace

import pytest
from aiohttp import WSMessage, WSMsgType
from hypothesis import given, settings
from hypothesis import strategies as st
from ocpp.v16.enums import ChargePointStatus as Status
from pydantic import ValidationError

from device_adapters import FieldConfig, Limits, Role, SetupError, check_setup
from device_adapters.ocpp import station_clock, transactions
from device_adapters.ocpp.connector import Connector
from device_adapters.ocpp.gate import Gate
from device_adapters.ocpp.link import Link
from device_adapters.ocpp.outlet import Outlet
from device_adapters.ocpp.samples import Sample, parse_samples
from device_adapters.ocpp.station import Station
from device_adapters.originals import Originals
from tests.device_adapters.charge_points.peer import CURRENT, ENERGY, POWER

URL, NOON = "ws://127.0.0.1:8887/garage", "2027-01-02T12:00:00Z"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def table(**keys):
    return FieldConfig(**{"protocol": "ocpp", "url": URL} | keys)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"url": "ws://127.0.0.1:8887"}, "id must follow the port"),
        ({"url": "tcp://127.0.0.1:8887/garage"}, "as in url ="),
        ({"url": "ws://garage:secret@127.0.0.1/garage"}, "give password_env"),
        ({"url": "wss://127.0.0.1/garage"}, "needs certificate and key"),
        ({"certificate": "a.pem"}, "begin the url with wss://"),
        ({"password_env": "secret"}, "name an environment variable"),
        ({"fallback_a": 3}, "at least that, or 0"),
        ({"id_tags": []}, "remove it to let anyone charge"),
        ({"measurands": ["SoC,Voltage"]}, "one by one"),
        ({"reading_sign": -1}, "does not apply"),
    ],
)
def test_a_wrong_key_gets_its_cure(keys, cure):
    with pytest.raises(ValidationError) as error:
        table(**keys)
    assert cure in (text := error.value.errors()[0]["msg"])
    assert "secret" not in text


@pytest.mark.parametrize(
    ("keys", "limits", "cure"),
    [
        ({}, Limits(-11, 11), "can only charge a car"),
        ({}, Limits(-3.7, 0), r"as in phases = \[1\]"),
        ({"fallback_a": 20}, Limits(-11, 0), "lower it"),
    ],
)
def test_a_device_that_ocpp_cannot_serve_is_refused(keys, limits, cure):
    with pytest.raises(SetupError, match=cure):
        check_setup(table(**keys), Role.STORAGE, limits)


def test_listing_the_protocols_imports_no_ocpp_library():
    code = "import sys, device_adapters.config as c; c.all_fields(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"ocpp", "jsonschema", "aiohttp"} & set(loaded)


def one(value, measurand=None, **keys):
    return {"value": value, "measurand": measurand, **keys}


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        ([one("1500")], {"kwh": 1.5, "kw": None}),
        ([one("1.5", ENERGY, unit="kWh"), one("7.4", POWER, unit="kW")], {"kwh": 1.5, "kw": 7.4}),
        ([one("2000", POWER, phase="L1-N"), one("1000", POWER, phase="L3")], {"kw": 3}),
        ([one("2000", POWER, phase="L1"), one("6000", POWER)], {"kw": 6}),
        (
            [one("10", CURRENT, phase="L2"), one("9", CURRENT, phase="N")],
            {"kw": 2.3, "amps": {2: 10}},
        ),
        ([one("10", CURRENT, phase="L1"), one("240", "Voltage", phase="L1-N")], {"kw": 2.4}),
        ([one("10", CURRENT)], {"kw": 6.9, "amps": {}}),
        ([one("3000", POWER), one("9000", POWER, location="Inlet")], {"kw": 3}),
        ([one("-2", POWER), one("55", "SoC", location="EV")], {"kw": 0, "soc": 0.55}),
        ([one("NaN", POWER), one("4294967295", POWER), one("5")], {"kw": None}),
    ],
)
def test_a_sample_is_read_in_any_spelling(listed, expected):
    (sample,) = parse_samples([{"timestamp": NOON, "sampledValue": [x]} for x in listed], 3)
    for key, value in expected.items():
        assert getattr(sample, key) == pytest.approx(value)


def test_with_only_a_counter_the_power_is_its_slope():
    connector = Connector()
    connector.note_status(Status.charging, "", None)
    for seconds, kwh in ((0, 5.0), (2, 5.003), (10, 5.02)):
        connector.note_sample(Sample(seconds, kwh=kwh), seconds)
    assert connector.values()["p_kw"] == pytest.approx(-7.2)


def test_a_wrong_clock_is_told_from_a_backlog(monkeypatch):
    now = SimpleNamespace(monotonic=lambda: now.s, time=lambda: 1e9 + now.s, s=0)
    monkeypatch.setattr(station_clock, "time", now)
    clock = station_clock.StationClock()

    def age_s(at, measured):
        now.s = at
        return at - clock.place(1e9 + measured - 3600)

    assert [age_s(at, at) for at in (0, 10, 20)] == [3600, 0, 0]
    assert [age_s(100 + 2 * n, 30 + 10 * n) for n in range(3)] == [70, 62, 54]
    assert (age_s(110, 110), clock.at(110)) == (0, 1e9 + 110 - 3600)


def test_ids_rise_with_a_lost_store_and_with_a_clock_that_was_set_back(monkeypatch):
    now = SimpleNamespace(time=lambda: now.s, s=1.9e9)
    monkeypatch.setattr(transactions, "time", now)
    first = transactions.TransactionIds()
    ids = [first.take() for _ in range(5)]
    now.s += 5
    ids.append(transactions.TransactionIds().take())
    now.s, restored = 0, transactions.TransactionIds()
    restored.note_stored(ids[-1])
    ids.append(restored.take())
    assert ids == sorted(set(ids)) and ids[-1] < 2**31


JUNK = st.sampled_from(
    [None, True, [], {}, [[]], "", "\ud800", "1e999", 10**400, -1, 1.5, math.nan]
)
NUMBER = st.integers(0, 3) | st.floats().map(str) | st.floats(0, 1e4) | JUNK
STAMP = st.datetimes().map(str) | st.sampled_from([NOON, "0001-01-01T00:00+23:00"]) | JUNK


def among(*words):
    return st.sampled_from(words * 4) | JUNK


VALUE = st.fixed_dictionaries(
    {"value": NUMBER},
    optional={
        "measurand": among(ENERGY, POWER, CURRENT, "Voltage", "SoC"),
        "phase": among("L1", "L3-N", "L1-L2"),
        "unit": among("kW", "Wh", "A"),
    },
)
ENTRY = st.fixed_dictionaries(
    {"timestamp": STAMP, "sampledValue": st.lists(VALUE | JUNK, max_size=4)}
)
METER_VALUES = st.lists(ENTRY, max_size=3) | JUNK
PAYLOAD = st.fixed_dictionaries(
    {"connectorId": st.just(1) | NUMBER, "status": among(*Status), "meterValue": METER_VALUES},
    optional={"timestamp": STAMP, "transactionId": NUMBER, "meterStart": NUMBER, "idTag": JUNK},
)
ACTION = among(
    "MeterValues", "StatusNotification", "StartTransaction", "StopTransaction", "Authorize"
)
CALL = st.tuples(st.just(2), among("id"), ACTION, PAYLOAD | JUNK)
FRAME = (CALL | st.lists(NUMBER, max_size=5) | JUNK).map(json.dumps) | st.text() | st.binary()


@SEEDED
@given(METER_VALUES, st.integers(1, 3))
def test_any_meter_values_give_only_finite_magnitudes(meter_values, phases):
    for sample in parse_samples(meter_values, phases):
        found = [sample.kw, sample.kwh, sample.soc, *sample.amps.values(), *sample.volts.values()]
        assert all(0 <= x < math.inf for x in found if x is not None)
        assert sample.amps.keys() | sample.volts.keys() <= {1, 2, 3}


@SEEDED
@given(st.lists(CALL.map(json.dumps) | FRAME, min_size=3, max_size=6))
def test_any_frames_leave_a_station_readable_and_answering(frames):
    kinds = {str: WSMsgType.TEXT, bytes: WSMsgType.BINARY}
    messages = [WSMessage(kinds[type(x)], x, None) for x in (*frames, '[2,"last","Heartbeat",{}]')]
    messages.append(WSMessage(WSMsgType.CLOSED, None, None))
    station, answers = Station(), []
    station.outlets[1] = Outlet(table(id_tags=["card"]), Originals())

    async def receive():
        return messages.pop(0)

    async def send_str(text):
        answers.append(json.loads(text.encode()))

    def check():
        values = station.connectors[1].values()
        assert all(map(math.isfinite, values.values())) and values["p_kw"] <= 0

    socket = SimpleNamespace(receive=receive, send_str=send_str)
    asyncio.run(Link(socket, Gate(asyncio.Protocol()), 1).serve(station.answer, check))
    assert answers[-1][:2] == [3, "last"]
