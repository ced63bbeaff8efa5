"""The SCL file and the traffic, as programs that we did not write see them."""

import json
import re
import subprocess
from importlib.resources import files

import pytest
from click.testing import CliRunner
from lxml import etree
from open61850 import scl
from open61850.mms import discover
from open61850.mms.model import compare

from ems.balancing.offer import Price
from ems.negotiation.messages import Ask
from gateway.cli import main
from gateway.iec61850.clients.link import MmsLink
from gateway.site import load_site
from gateway.site.specs import controller_spec, coordinator_spec
from gateway.state.alarms import Alarm, Cause
from tests.gateway.iec61850 import rust_client
from tests.gateway.iec61850.rig import (
    OPEN,
    PATIENCE_S,
    START,
    Cable,
    Controller,
    Coordinator,
    Peer,
    battery,
    question,
    status,
    until,
)

SITE = """
name = "<script> & \\"Ünï\\" 電"
timezone = "UTC"
currency = "€"
horizon = { step = "1h", length = "24h" }
coordinator = { ied = "127.0.0.1:10102" }
[devices."2nd Wärme-Speicher <b>"]
kind = "battery"
capacity_kwh = 200
max_charge_kw = 80
max_discharge_kw = 100
soc_initial = 0.5
ied = "localhost:10103"
[devices.site]
kind = "pv"
available_kw = 40
rating_kva = 50
"""
MANDATORY = {
    "DSTO": "Beh OutEcpRef PhsConnTyp DERTyp DEROpSt EffWh ChaWMax EqSto",
    "DWMX": "Beh InEcpRef RmpRteUse",
    "FSCC": "Beh ActSchdRef CtlEnt Schd01",
    "FSCH": "Beh SchdSt NxtStrTm SchdEnaErr EnaReq DsaReq NumEntr SchdIntv ValASG001 SchdReuse",
}
EXTENSIONS = {
    "DRCT": "WRtg MinWLim VARtg",
    "DSCH": "DraftMsg",
    "DWMX": "SptReas SafeMod WMaxSet WMaxSetPct WMaxFto",
}


def dergate(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def site_file(tmp_path):
    (tmp_path / "site.toml").write_text(SITE, encoding="utf-8")
    return tmp_path / "site.toml"


def test_the_schema_objects_only_to_the_class_sca(site_file, tmp_path):
    schema = etree.XMLSchema(file=str(files("scl_loader") / "resources/SCL_Schema/SCL.xsd"))
    assert dergate("scl", site_file, "--cid", tmp_path / "cid") == ""
    cids = [path.read_bytes() for path in (tmp_path / "cid").iterdir()]
    assert len(cids) == 3
    for text in (dergate("scl", site_file).encode(), dergate("scl", "microgrid").encode(), *cids):
        assert not schema.validate(etree.fromstring(text))
        schema.assertValid(etree.fromstring(text.replace(b'cdc="SCA"', b'cdc="CSG"')))
    root = etree.fromstring(dergate("scl", site_file).encode())
    assert root.find("{*}Header").get("id") == '<script> & "Ünï" 電'


def test_the_scl_has_the_mandatory_objects_and_names_each_namespace():
    text = dergate("scl", "microgrid")
    assert 'bType="Currency"' not in text
    root = etree.fromstring(text.encode())
    types = {each.get("id"): each for each in root.find("{*}DataTypeTemplates")}
    for node in root.iterfind(".//{*}LN"):
        kind, objects = (
            node.get("lnClass"),
            {each.get("name") for each in types[node.get("lnType")]},
        )
        assert set(MANDATORY.get(kind, "").split()) <= objects
        namespace = node.findtext("{*}DOI[@name='NamPlt']/{*}DAI[@name='lnNs']/{*}Val") or ""
        assert ("7-420" in namespace) == kind.startswith("D")
        ours = {each.getparent().get("name") for each in node.iterfind("*/{*}DAI[@name='dataNs']")}
        if kind == "GGIO":
            assert ours == objects - {"NamPlt", "Beh", "Health"}
        else:
            assert ours == objects & set(EXTENSIONS.get(kind, "").split())


@pytest.mark.parametrize("selects", ["false", "true"])
def test_the_scl_describes_each_live_ied(keep, site_file, tmp_path, selects):
    site_file.write_text(f"operator.select_before_operate = {selects}{SITE}", encoding="utf-8")
    dergate("scl", site_file, "-o", tmp_path / "site.scd", "--cid", tmp_path)
    site = load_site(site_file)
    hosts = [keep(Controller(controller_spec(site, name))) for name in site.devices]
    for host in [*hosts, keep(Coordinator(spec=coordinator_spec(site)))]:
        name, client = host.spec.ied_name, keep(Peer(host))
        live = discover(client.mms)
        assert compare(scl.load_model(tmp_path / "site.scd", name), live) == []
        assert compare(scl.load_model(tmp_path / f"{name}.cid"), live) == []
        [described] = scl.load_ieds(tmp_path / f"{name}.cid")
        assert described.domains[0] == host.domain
        tree = etree.parse(tmp_path / f"{name}.cid").find(".//{*}LDevice")
        for block in tree.iterfind(".//{*}ReportControl"):
            item = f"LLN0${'BR' if block.get('buffered') == 'true' else 'RP'}${block.get('name')}01"
            assert client.read(f"{item}$ConfRev") == int(block.get("confRev"))
        for data_set in described.data_sets:
            reference = client.name(f"{data_set.domain}/LLN0${data_set.name}")
            assert [each.item for each in client.mms.get_data_set_members(reference)] == [
                "$".join(
                    filter(None, (f"{m.prefix}{m.ln_class}{m.ln_inst}", m.fc, m.do_name, m.da_name))
                ).replace(".", "$")
                for m in data_set.members
            ]
        for domain, device in live.logical_devices.items():
            assert all(client.read(f"{domain}/{node}") for node in device.logical_nodes)


def test_the_rust_client_browses_reads_subscribes_and_writes(keep, controller, coordinator):
    controller.ied.publish(status(), START)
    coordinator.ied.publish(status(), START)
    price = "CAMPUSSITE/DSCH3.SchdAbsTm"
    (model, values, report), (site_model, site_report, *writes) = rust_client.run(
        {
            "address": controller.address,
            "steps": [
                ["browse"],
                ["read", "BESSDER/DSCH1.SchdAbsTm.val", "SP"],
                ["subscribe", "BESSDER/LLN0.RP.urcbSchedules01"],
            ],
        },
        {
            "address": coordinator.address,
            "steps": [
                ["browse"],
                ["subscribe", "CAMPUSSITE/LLN0.BR.brcbSchedules01"],
                ["write", f"{price}.val", [0.5] * 50],
                ["element", f"{price}.val", [1, 4.0]],
                ["count", f"{price}.numPts", 3],
            ],
        },
    )
    for host, browsed, count in ((controller, model, 1), (coordinator, site_model, 3)):
        other = keep(Peer(host)).mms
        assert len(browsed["logical_devices"]) == count
        for device in browsed["logical_devices"]:
            assert device["variables"] == other.get_name_list(0, device["name"])
    assert values[:8] == report[0][1][:8] == site_report[0][1][:8] == list(range(8))
    assert writes == [None] * 3
    assert until(lambda: coordinator.changes)[0].buy_price.values == (0.5, 4, 0.5)


def test_tshark_finds_nothing_malformed_in_a_negotiation(keep, tmp_path):
    controller = keep(Controller(battery(steps=288)))
    cable, link = keep(Cable(controller.address)), keep(MmsLink(OPEN, PATIENCE_S))
    link.add(controller.spec, cable.address)
    link.wait_connected(PATIENCE_S)
    for number, ask in enumerate((Ask.OPEN, Ask.RESPOND, Ask.COMMIT)):
        assert link.ask({"bess": question(number, 288, ask)})
    controller.ied.publish(status(steps=288), START)
    until(lambda: link.status("bess").schedule)
    link.signal(1, {"bess": Price(0.25, 1)}, wait=True)
    dump = "".join(
        f"{'I' if inward else 'O'} 0000 {data.hex(' ')}\n" for inward, data in cable.carried
    )
    capture = tmp_path / "rounds.pcapng"
    subprocess.run(
        ["text2pcap", "-q", "-D", "-T", "40000,102", "-", capture], input=dump.encode(), check=True
    )
    dissected = subprocess.run(
        ["tshark", "-r", capture, "-V"], capture_output=True, text=True, check=True
    ).stdout
    assert dissected.count("itemId: NegGGIO1$SP$Round$setVal") == 3
    assert dissected.count("informationReport") >= 6
    assert not re.findall(r"(?i).*(?:malformed|BER error).*", dissected)


def test_read_prints_and_writes_json(coordinator, tmp_path):
    coordinator.ied.publish(status(alarms=(Alarm(Cause.STORAGE, "\x1b[2Jhot"),)), START)
    coordinator.ied.publish_mirror("bess", status(valid=False), START)
    target = "{}:{}".format(*coordinator.address)
    text = dergate("read", target, "--json", tmp_path / "out.json")
    assert "CAMPUSSITE (Campus): alarm, [storage] ?[2Jhot" in text
    assert re.search(r"2025-06-15 15:30:00 +1\.00 +-1\.00 +0\.2500\n", text)
    found = json.loads((tmp_path / "out.json").read_text())
    prices = found["CAMPUSBESSDER"]["schedules"]["DSCH3"]
    assert (prices["unit"], prices["values"]) == ("EUR/kWh", [0.25] * 8)
    assert prices["times"][0] == "2025-06-15T15:15:00+00:00"
    assert found["CAMPUSBESSDER"]["measurements"]["DSTO1.UseSocPct"] == {
        "value": 50,
        "unit": "%",
        "quality": "invalid",
        "time": "2025-06-15T15:15:01.250000+00:00",
    }
    assert found["CAMPUSPVDER"]["measurements"]["MMXU1.TotW"]["value"] is None
    assert "CAMPUSSITE" not in dergate("read", target, "--device", "CAMPUSPVDER")
    assert "it has CAMPUS" in dergate("read", target, "--device", "nothing", status=2)
    coordinator.close()
    assert "refused" in dergate("read", target, status=1)


@pytest.mark.parametrize("target", [":102", "host:", "host:99999", "tcp://host:102", "host:१०२x"])
def test_read_refuses_a_bad_address(target):
    assert "host:port" in dergate("read", target, status=2)
