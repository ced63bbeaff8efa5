import json
import shutil
import socket
import ssl
import stat
from dataclasses import replace

import pytest
from click.testing import CliRunner
from open61850 import ber
from open61850.data import BoolData, FloatData, IntData
from open61850.mms import DataAccessError, MmsError, MmsReject, ServiceError, pdu, rcb

from device_adapters.mms.client import Client
from gateway.cli import main
from gateway.errors import InputError
from gateway.iec61850.clients.link import MmsLink
from gateway.iec61850.security.access import CONNECTIONS_PER_ROLE, Access
from gateway.iec61850.security.tls import credentials_in
from gateway.state.operator_settings import Settings
from tests.gateway.iec61850 import rust_client
from tests.gateway.iec61850.rig import (
    PATIENCE_S,
    READ_ONLY,
    START,
    Controller,
    Coordinator,
    Peer,
    floats,
    question,
    solar,
    status,
    until,
)

MODE = "CAMPUSSITE/IsldGGIO1.Mode.setVal"
HEALTH = "LLN0$ST$Beh$stVal"


def connect(host, folder, stem):
    return Client(host.address, credentials_in(folder, stem), PATIENCE_S)


def test_keys_are_private_and_a_second_run_keeps_them(certs, folder):
    keys = {path: path.read_bytes() for path in folder.rglob("*.key")}
    assert {path.stem for path in keys} == {"ca", "coordinator", "BESS", "PV", "viewer", "operator"}
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys} == {0o600}
    assert "BESS" in certs()
    assert keys == {path: path.read_bytes() for path in folder.rglob("*.key")}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--add", "../x"], "cannot name"),
        (["--add", "viewer"], "--revoke viewer"),
        (["--revoke", "operater"], "did you mean 'operator'"),
        (["--role", "operator"], "--add"),
    ],
)
def test_certs_refuses_with_the_cure(certs, arguments, words):
    assert words in certs(*arguments, status=2)


def test_a_lost_authority_is_not_replaced(certs, folder):
    (folder / "ca.key").unlink()
    assert "ca.key" in certs(status=2)
    (folder / "ca.pem").unlink()
    assert "restore" in certs(status=2)


def test_roles_come_from_the_certificate(keep, certs, folder, secure, tmp_path):
    certs("--add", "ann", "--role", "operator")
    certs("--add", "gone", "--role", "operator")
    certs("--revoke", "gone")
    certs("--dir", tmp_path / "foreign")
    coordinator, controller = keep(Coordinator(secure)), keep(Controller(access=secure))
    [revoked] = folder.glob("revoked/gone-*.pem")
    base = {"address": coordinator.address, "ca": folder / "ca.pem"}
    base["steps"] = [["read", MODE, "SP"], ["write", MODE, 2]]
    ann = base | {"own": folder / "users/ann"}
    *refused, viewer, operator, older, at_controller = rust_client.run(
        base,
        base | {"own": tmp_path / "foreign/users/operator"},
        base | {"own": revoked.with_suffix("")},
        base | {"own": folder / "devices/BESS"},
        base | {"own": folder / "users/viewer"},
        ann,
        ann | {"version": "TLS_1_2", "steps": [["read", MODE, "SP"]]},
        ann
        | {"address": controller.address, "steps": [["write", "BESSDER/NegGGIO1.Ask.setVal", 3]]},
    )
    assert refused == ["no connection"] * 4
    assert (viewer[0], operator, older) == (0, [0, None], [2])
    assert viewer[1].startswith("refused")
    assert at_controller[0].startswith("refused")
    assert coordinator.changes == [Settings(islanded=True)]
    assert [entry[:3] for entry in coordinator.audit] == [
        ("viewer", MODE, False),
        ("ann", MODE, True),
    ]
    with pytest.raises(MmsError):
        Peer(coordinator)


def test_rounds_run_over_tls_and_the_link_checks_whom_it_meets(keep, secure, link_to):
    controller = keep(Controller(access=secure))
    link = link_to(controller, access=secure)
    assert link.ask({"bess": question(1)})["bess"].p_kw[0] == 2
    impostor = replace(controller.spec, name="impostor")
    shutil.copy(secure.certificates / "devices/PV.pem", secure.certificates / "devices/BESS.pem")
    shutil.copy(secure.certificates / "devices/PV.key", secure.certificates / "devices/BESS.key")
    link.add(impostor, keep(Controller(access=secure)).address)
    assert link.wait_connected(0.5) == {"bess"}


def test_revoking_ends_open_connections_and_renewing_needs_no_restart(
    keep, certs, folder, secure, link_to
):
    controller = keep(Controller(solar(), secure))
    link = link_to(controller, access=secure)
    viewer = keep(connect(controller, folder, "users/viewer"))
    assert viewer.read("PVDER", HEALTH) == 1
    certs("--revoke", "viewer")
    with pytest.raises(OSError, match=r"closed|reset"):
        viewer.listen(PATIENCE_S)
    assert link.connected == {"pv"}
    certs("--revoke", "pv")
    until(lambda: not link.connected)
    certs()
    until(lambda: link.ask({"pv": question(1)}))


def test_missing_or_damaged_files_name_the_cure(folder, secure):
    (folder / "coordinator.key").write_text("nonsense")
    with pytest.raises(InputError, match=r"coordinator\.key"):
        MmsLink(secure, 1)
    (folder / "devices/BESS.pem").unlink()
    with pytest.raises(InputError, match=r"BESS\.pem.*dergate certs"):
        Controller(access=secure)


def test_viewers_and_unfinished_handshakes_cannot_keep_the_coordinator_out(
    keep, folder, secure, link_to
):
    controller = keep(Controller(access=secure))
    viewers = [
        keep(connect(controller, folder, "users/viewer")) for _ in range(CONNECTIONS_PER_ROLE)
    ]
    with pytest.raises(OSError, match=r"closed|reset|pipe|EOF"):
        connect(controller, folder, "users/viewer")
    for _ in range(50):
        keep(socket.create_connection(controller.address)).send(b"\x16\x03\x01")
    assert link_to(controller, access=secure).ask({"bess": question(1)})
    assert viewers[0].read("BESSDER", HEALTH) == 1


def test_weak_ciphers_are_refused(keep, secure):
    context = credentials_in(secure.certificates, "users/viewer").client_context
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("AES128-GCM-SHA256:ECDHE-RSA-AES128-SHA")
    connection = keep(socket.create_connection(keep(Controller(access=secure)).address))
    with pytest.raises(ssl.SSLError):
        context.wrap_socket(connection)


def test_a_plain_port_beside_tls_is_read_only_but_for_listed_addresses(keep, folder):
    for listed, changes in ((["10.0.0.0/8"], 0), (["127.0.0.1"], 1)):
        access = Access(certificates=folder, plain_ied="127.0.0.1:0", operator_addresses=listed)
        coordinator = keep(Coordinator(access))
        client = keep(Peer(coordinator, coordinator.ied._listener.addresses[1]))
        assert client.read(HEALTH) == 1
        [error] = client.mms.write_many([client.name("IsldGGIO1$SP$Mode$setVal")], [IntData(2)])
        assert (len(coordinator.changes), error is None) == (changes, bool(changes))


def test_a_viewer_subscribes_but_cannot_negotiate_or_take_the_coordinators_blocks(keep):
    controller = keep(Controller(access=READ_ONLY))
    viewer = keep(Peer(controller))
    for item, value in (
        ("NegDSCH3$SP$SchdAbsTm$val", floats([1], 50)),
        ("NegGGIO1$SP$Round$setVal", 1),
        ("FastGGIO1$SP$Signal$setVal", 1),
        ("LLN0$RP$CoordAnswer01$Resv", BoolData(True)),
        ("LLN0$RP$CoordStatus02$RptEna", BoolData(True)),
    ):
        with pytest.raises(DataAccessError, match="denied"):
            viewer.write(item, value)
    assert [accepted for _, _, accepted, _ in controller.audit] == [False] * 5
    with pytest.raises(rcb.RcbError):
        viewer.subscribe("LLN0$RP$CoordAnswer02")
    viewer.subscribe("LLN0$RP$urcbSchedules01")
    assert viewer.report().entries


@pytest.mark.parametrize("node", ["DSCH1", "NegDSCH1", "NegDSCH3"])
def test_parts_of_an_array_are_as_protected_as_the_whole(keep, node):
    viewer = keep(Peer(keep(Controller(access=READ_ONLY))))
    item = f"{node}$SP$SchdAbsTm$val"
    for index, value in ((1, FloatData(5)), ((0, 2), floats([5, 5], 2))):
        with pytest.raises(DataAccessError):
            viewer.write_part(item, index, value)
    assert viewer.read(item) == [0] * 50


def test_files_and_writes_to_data_sets_are_off(keep, controller):
    client = keep(Peer(controller))
    name = pdu.encode_object_name(client.name("LLN0$Schedules"))
    no_values = ber.encode_tlv(0xA5, ber.encode_tlv(0xA1, name) + ber.encode_tlv(0xA0))
    for request in (b"\xbf\x4d\x00", no_values):  # the first is FileDirectory
        with pytest.raises((ServiceError, MmsReject)):
            client.mms.request(request)
    assert client.read(HEALTH) == 1


def test_read_speaks_tls_and_says_why_it_cannot(keep, folder, secure, tmp_path):
    controller = keep(Controller(access=secure))
    controller.ied.publish(status(), START)
    target, output = "{}:{}".format(*controller.address), tmp_path / "read.json"
    arguments = ["read", target, "--json", str(output)]
    result = CliRunner().invoke(main, [*arguments, "--cert", str(folder / "users/viewer.pem")])
    assert result.exit_code == 0, result.output
    assert (
        json.loads(output.read_text())["BESSDER"]["measurements"]["MMXU1.TotW"]["value"] == 12_500
    )
    result = CliRunner().invoke(main, arguments)
    assert (result.exit_code, "--cert" in result.output) == (1, True)
