"""`dergate probe`, against a plain pymodbus server."""

import asyncio
import json
import re
import tomllib
from pathlib import Path

import pytest

from device_adapters import FieldConfig, Role, field_context
from ems.duration import parse_duration
from gateway.bundled import MAPS
from gateway.site import load_site
from tests.device_adapters.plain_server import (
    common,
    inverter,
    limit_123,
    meter,
    model_words,
    ratings,
    raw_server,
    storage_124,
    strings_160,
)
from tests.device_adapters.rig import StiffUnit
from tests.system.forks import run_forked

HEAD = 'name = "x"\ntimezone = "UTC"\ncurrency = "EUR"\nhorizon = { step = "1h", length = "24h" }\n'


async def run(*arguments):
    return await asyncio.to_thread(run_forked, "probe", *arguments)


@pytest.fixture
def probe(tmp_path):
    async def succeed(*arguments):
        result = await run(*arguments, "--json", tmp_path / "probe.json")
        assert result.returncode == 0, result.stderr
        return result.stdout, json.loads((tmp_path / "probe.json").read_text())

    return succeed


def site_of(output):
    return tomllib.loads(output.partition("For the site file:")[2])


def field_of(table):
    context = field_context(parse_duration, Path(), MAPS)
    return FieldConfig.model_validate(table["field"], context=context)


async def test_an_inverter_is_identified_and_not_written_to(plain, probe):
    server = await plain(common("Acme Solar"), inverter(4140), ratings(), limit_123(), unit_id=126)
    output, found = await probe(server.url, "--unit-id", 126)
    assert (found["manufacturer"], found["p_kw"]) == ("Acme Solar", 4.14)
    assert found["models"] == [1, 103, 120, 123]
    assert "limit by model 123 WMaxLimPct, with a revert timer" in output
    assert {function for function, _, _ in server.requests} == {3}


async def test_the_lines_for_the_site_file_reach_each_device_of_a_chain(rig, plain, probe):
    battery = strings_160(("StCha", 1000), ("StDisCha", 0)), storage_124()
    hybrid = common("SolarEdge"), inverter(), ratings(WHRtg=12, WHRtg_SF=3), limit_123(), *battery
    server = await plain(*hybrid, common(), meter(1500), common(), meter(5), base=50000)
    output, found = await probe(server.url.removeprefix("tcp://"), "--timeout", 9)
    assert found["models"] == [1, 103, 120, 123, 160, 124, 1, 203, 1, 203]
    site = site_of(output)
    assert site["devices"]["battery"]["capacity_kwh"] == 12
    for table, role, p_kw in (
        (site["devices"]["pv"], Role.SOURCE, 5.0),
        (site["devices"]["battery"], Role.STORAGE, -1.0),
        (site["grid"], Role.METER, -1.5),
    ):
        assert (await rig.bus.open(field_of(table), role).read()).values["p_kw"] == p_kw


@pytest.mark.parametrize(
    ("role", "values", "kind"),
    [
        (Role.SOURCE, {}, "pv"),
        (Role.STORAGE, {}, "battery"),
        (Role.METER, {}, "meter"),
        (Role.METER, {"breaker_closed": 1}, "meter"),
    ],
)
async def test_each_emulated_device_is_taken_for_what_it_is(rig, probe, role, values, kind):
    config = await rig.serve(StiffUnit(role, p_kw=2.5, **values))
    _, found = await probe(config.url)
    assert [use["kind"] for use in found["devices"][0]["uses"]] == [kind]
    assert found["p_kw"] == 2.5


@pytest.mark.parametrize("role", [Role.SOURCE, Role.STORAGE])
async def test_the_printed_lines_load_as_a_site(rig, probe, tmp_path, role):
    config = await rig.serve(StiffUnit(role))
    _, found = await probe(config.url)
    (tmp_path / "site.toml").write_text(HEAD + "grid.buy_price = 0.2\n" + found["site_lines"])
    (device,) = load_site(tmp_path / "site.toml").owned.values()
    assert (device.role, device.field.url, device.limits.max_kw) == (role, config.url, 50)


async def test_a_listed_storage_model_with_no_battery_is_no_battery(plain, probe):
    server = await plain(common(), inverter(), model_words(124, StorCtl_Mod=0))
    output, _ = await probe(server.url)
    assert site_of(output)["devices"].keys() == {"pv"}
    assert site_of(output)["devices"]["pv"]["curtailable"] is False


async def test_an_inverters_models_after_its_meter_make_no_battery(plain, probe):
    late = model_words(701, W=4000, W_SF=0), model_words(713)
    output, _ = await probe((await plain(common(), inverter(), common(), meter(), *late)).url)
    assert (site_of(output)["devices"].keys(), "grid" in site_of(output)) == ({"pv"}, True)


async def test_a_map_is_read_through_and_its_lines_load_as_a_site(plain, probe, tmp_path):
    system = raw_server({820: [100, 200, 300], 842: [1500, 47], 2902: 1}, unit_id=100)
    vebus = raw_server({37: [0] * 5}, unit_id=228)
    await plain(system, transport={"beside": [vebus]})
    output, found = await probe(system.url, "--map", "victron-ess")
    assert "has no unit 227; check unit_ids.inverter" in output
    output, found = await probe(system.url, "--map", "victron-ess", "--unit", "inverter=228")
    assert "warning" not in output
    assert [(use["kind"], use["reading"]) for use in found["uses"]] == [
        ("battery", {"p_kw": -1.5, "soc": 0.47}),
        ("meter", {"p_kw": 0.6}),
    ]
    assert {function for function, _, _ in system.requests + vebus.requests} == {3}
    lines = re.sub(r"# (\w+) =  # add it.*", r"\1 = 5", found["site_lines"])
    (tmp_path / "site.toml").write_text(HEAD + lines.replace("[grid]", "[grid]\nbuy_price = 0.2"))
    site = load_site(tmp_path / "site.toml")
    assert site.owned["battery"].field.unit_ids == {"inverter": 228, "battery": 225}
    assert (site.meter.url, site.meter.unit_id) == (system.url, 100)


async def test_voltages_and_counters_are_printed(rig, probe):
    unit = StiffUnit(Role.METER)
    output, _ = await probe((await rig.serve(unit)).url)
    assert "voltage_l1_v = 230, voltage_l2_v = 230, voltage_l3_v = 230\n" in output
    unit = StiffUnit(Role.METER, "mapped", delivered_kwh=5, consumed_kwh=3)
    config = await rig.serve(unit, "registers", map=MAPS / "eastron-sdm630.toml")
    output, found = await probe(config.url, "--map", "eastron-sdm630")
    assert "frequency_hz = 50, delivered_kwh = 5, consumed_kwh = 3\n" in output
    assert found["uses"][0]["info"] == {"frequency_hz": 50, "import_kwh": 5, "export_kwh": 3}


async def test_a_hybrid_with_no_meter_is_offered_as_a_battery_alone(plain, probe):
    ratings = {37046: [0, 2500, 0, 3500], 37760: 500, 37765: [0, 0]}
    server = await plain(raw_server(ratings | {47083: 0, 47087: 0, 47100: 0, 47246: [0] * 5}))
    output, _ = await probe(server.url, "--map", "huawei-luna2000", "--connect-delay", 0)
    assert site_of(output).keys() == {"devices"}
    battery = site_of(output)["devices"]["battery"]
    assert (battery["max_charge_kw"], battery["max_discharge_kw"]) == (2.5, 3.5)


async def test_asleep_and_powerless_devices_give_null(plain, probe):
    output, found = await probe((await plain(common(), model_words(113))).url)
    assert found["p_kw"] is None
    assert "asleep" in output
    output, found = await probe((await plain(common("Sky\x1b[2J"), model_words(307))).url)
    assert (found["p_kw"], found["models"], found["manufacturer"]) == (None, [1, 307], "Sky[2J")
    assert "a site cannot use it" in output


async def test_an_unusual_base_address_can_be_given(plain, probe):
    server = await plain(common(), meter(), base=1000)
    assert (await run(server.url)).returncode == 1
    output, _ = await probe(server.url, "--base-address", 1000)
    assert field_of(site_of(output)["grid"]).base_address == 1000


async def test_a_device_that_ignores_wrong_addresses_is_found(rig, plain, probe):
    server = await plain(common(), inverter(), base=0, end=())
    _, found = await probe(await rig.silent_on_refusal(server), "--timeout", 0.6)
    assert (found["base_address"], found["p_kw"]) == (0, 4.0)


async def test_failures_have_their_own_message_and_status(plain, closed_port):
    server = await plain(common(), inverter(), base=7)
    for arguments, status, message in (
        ([f"tcp://127.0.0.1:{closed_port}"], 1, "connection refused"),
        ([server.url, "--unit-id", 3], 1, "has no unit 3"),
        ([server.url], 1, "is not SunSpec"),
        (["http://127.0.0.1"], 2, "not a device address"),
        ([server.url, "--timeout", "nan"], 2, "--timeout"),
        ([server.url, "--map", "huawei"], 2, "did you mean huawei-luna2000"),
        ([server.url, "--map", "janitza-umg96"], 1, "that the map is this device's"),
        ([server.url, "--map", "victron-ess", "--unit", "vebus=2"], 2, "its units are inverter"),
    ):
        result = await run(*arguments)
        assert (result.returncode, result.stdout) == (status, "")
        assert message in result.stderr
