"""`dergate certs`, `scl` and `run` with TLS, as clients that we did not write see the result."""

import json
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from random import Random

import pytest
from open61850 import scl
from open61850.mms import MmsClient, discover
from open61850.mms.model import compare

from gateway.iec61850.security.access import parse_address
from tests.gateway.iec61850 import rust_client
from tests.system.devices import RESTING_BATTERY
from tests.system.peers import operator
from tests.system.processes import free_ports, until
from tests.test_docs import ROOT, blocks

SITE = f"""\
name = "Works"
horizon = {{ step = "1h", length = "6h" }}
coordinator = {{ state_dir = "state" }}
grid = {{ buy_price = 0.1 }}
[devices.mill]
kind = "load"
demand_kw = 20
forecast = "series"
[devices.bess]
{RESTING_BATTERY}"""
MODE = "WORKSSITE/IsldGGIO1.Mode.setVal"


def send_noise(address, random):
    for opening in (b"", b"\x16\x03\x01\x00\x40\x01", b"\x03\x00\x00\x46\x41\xe0"):
        for size in (3, 64, 3000):
            with socket.create_connection(address) as connection, suppress(ConnectionError):
                connection.sendall(opening + random.randbytes(size))


def test_a_secured_site_obeys_only_its_operators(start, dergate, write_site, tmp_path):
    plain = {"mms": f"127.0.0.1:{free_ports(1)[0]}", "logical_device": "WORKSSITE"}
    site = write_site(f'{SITE}[access]\ncertificates = "keys"\nplain_ied = "{plain["mms"]}"')
    for arguments in ([], ["--add", "ann", "--role", "operator"], ["--dir", tmp_path / "foreign"]):
        assert dergate("certs", site, *arguments).exit_code == 0
    run, keys = start("run", site), tmp_path / "keys"
    run.await_log("planned")
    assert dergate("certs", site, "--revoke", "operator").exit_code == 0
    for endpoint in (plain, *run.endpoints.values()):
        send_noise(parse_address(endpoint["mms"]), Random(1))

    [revoked] = keys.glob("revoked/operator-*.pem")
    address = parse_address(run.endpoints["coordinator"]["mms"])
    base = {"address": address, "ca": keys / "ca.pem", "steps": [["write", MODE, 2]]}
    *strangers, [viewer], [unlisted], [ann] = rust_client.run(
        base,
        base | {"own": tmp_path / "foreign/users/operator"},
        base | {"own": revoked.with_suffix("")},
        base | {"own": keys / "users/viewer"},
        {"address": parse_address(plain["mms"]), "steps": base["steps"]},
        base | {"own": keys / "users/ann"},
    )
    assert strangers == ["no connection"] * 3
    assert (viewer[:7], unlisted[:7], ann) == ("refused", "refused", None)
    with operator(plain) as whole, operator(plain | {"logical_device": "WORKSBESSDER"}) as bess:
        until(lambda: whole.read("IsldGGIO1.ST.Islanded.stVal").value, run.tail)
        until(lambda: bess.schedule() == pytest.approx([20] * 6, abs=1), run.tail)
    for endpoint in run.endpoints.values():
        read = dergate("read", endpoint["mms"], "--cert", keys / "users/viewer.pem")
        assert "DSCH1 kW" in read.output

    assert run.end(signal.SIGTERM) == 0
    with closing(sqlite3.connect(tmp_path / "state/coordinator.sqlite")) as store:
        trail = store.execute("SELECT who, reference, accepted FROM audit ORDER BY at").fetchall()
    assert trail == [("viewer", MODE, 0), ("127.0.0.1", MODE, 0), ("ann", MODE, 1)]


def test_the_demo_is_as_its_scl_and_the_manual_say(start, dergate, write_site, tmp_path):
    site, described = write_site(SITE), tmp_path / "site.scd"
    assert dergate("scl", site, "-o", described).exit_code == 0
    endpoints = start("demo", site, "--keep-running").endpoints
    assert len(endpoints) == 3
    for party, endpoint in endpoints.items():
        name = "WORKS" if party == "coordinator" else party.upper()
        with MmsClient.connect(*parse_address(endpoint["mms"]), timeout=30) as client:
            assert compare(scl.load_model(described, name), discover(client)) == []

    (tmp_path / "endpoints.json").write_text(json.dumps(endpoints))
    [example] = blocks(ROOT / "docs/tutorial/iec61850-client.md", "py")
    with operator(endpoints["coordinator"]) as client:
        until(client.schedule)
        subprocess.run([sys.executable, "-c", example], cwd=tmp_path, check=True)
        assert client.schedule("ImpDSCH1") == [20, 20]
