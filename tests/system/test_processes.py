"""`emulate` and `run` as separate processes, seen from outside."""

import json
import os
import signal
import socket
import time
from urllib.request import urlopen

import pytest

from tests.system.devices import STEADY_BATTERY
from tests.system.peers import inverter, operator
from tests.system.processes import free_ports, until

STOPS = int(os.environ.get("DERGATE_TEST_STOPS", "2"))
REVERT_S = 3
ALWAYS_PLANNING = "--set", "horizon.step=1s", "--set", "horizon.length=24s"
FIELD = """\
field = {{ protocol = "sunspec", url = "tcp://127.0.0.1:{port}", revert_after = "{revert}s" }}
"""
SITE = """\
[horizon]
step = "1h"
length = "4h"
[balancing]
tick = "200ms"
[coordinator]
state_dir = "state"
[grid]
buy_price = 0.1
[devices.bess]
file = "bess.toml"
size_kw = 50
ied = "127.0.0.1:{port}"
"""


@pytest.fixture
def site(write_site, tmp_path):
    modbus, mms = free_ports(2)
    (tmp_path / "bess.toml").write_text(STEADY_BATTERY + FIELD.format(port=modbus, revert=REVERT_S))
    return write_site(SITE.format(port=mms))


@pytest.fixture
def battery(start, site):
    endpoint = start("emulate", site).endpoints["bess"]
    return lambda: inverter(endpoint)


def near(value):
    return pytest.approx(value, abs=0.3)


def test_the_schedule_reaches_the_battery_holds_and_lets_go_after_a_kill(start, site, battery):
    run = start("run", site)
    with operator(run.endpoints["bess"]) as client:
        reports = client.subscribe()
        until(lambda: reports and reports[-1] == near([25] * 4), run.tail)
        assert client.schedule() == near([25] * 4)
        until(lambda: battery() == (near(25), True))
        until(lambda: client.read("MMXU1.MX.TotW.mag.f").value / 1000 == near(25))
    held_until = time.monotonic() + 2 * REVERT_S
    while time.monotonic() < held_until:
        assert battery() == (near(25), True)
        time.sleep(0.2)
    run.end(signal.SIGKILL)
    time.sleep(REVERT_S + 0.5)
    assert not battery()[1]
    until(lambda: battery() == (0, False))

    alone = start("run", site, "--only", "bess")
    until(lambda: battery() == (near(25), True), alone.tail)
    assert alone.end(signal.SIGTERM) == 0
    assert not battery()[1], "a clean stop releases at once"


def test_separate_boxes_start_in_any_order_with_only_their_own_files(
    start, site, battery, tmp_path
):
    box = tmp_path / "box"
    box.mkdir()
    (box / "site.toml").write_text(site.read_text())
    coordinator = start("run", box / "site.toml", "--only", "coordinator", "--log-format", "json")
    coordinator.await_log('"absent": ["bess"]')
    start("run", site, "--only", "bess")
    until(lambda: battery() == (near(25), True), coordinator.tail)
    assert all(json.loads(line)["event"] for line in coordinator.log.splitlines())
    with urlopen(coordinator.endpoints["coordinator"]["http"] + "/health") as health:
        assert health.status == 200


def test_read_only_plans_and_measures_and_drives_nothing(start, site, battery, dergate):
    run = start("run", site, "--read-only")
    with operator(run.endpoints["bess"]) as client:
        until(lambda: client.schedule() == near([25] * 4), run.tail)
    time.sleep(1)
    assert battery() == (0, False)
    with urlopen(run.endpoints["coordinator"]["http"] + "/status.json") as reply:
        shown = json.load(reply)
    assert shown["read_only"] and "only reads it" in shown["devices"][0]["reason"]
    assert "bess: ok" in dergate("check", site, "--devices").stdout


def test_check_names_a_device_that_is_out_of_reach(dergate, site):
    outcome = dergate("check", site, "--devices")
    assert outcome.exit_code == 1
    assert "refused" in outcome.stdout


def test_files_that_change_are_taken_up_without_a_restart(start, site, tmp_path):
    def publish(text):
        (tmp_path / "new").write_text(text)
        (tmp_path / "new").replace(tmp_path / "prices.csv")

    def prices(price):
        hour = int(time.time()) // 3600 * 3600
        return "time,price\n" + "".join(f"{hour + 3600 * n},{price}\n" for n in range(-2, 9))

    publish(prices(0.1))
    site.write_text(site.read_text().replace("= 0.1", '= { file = "prices.csv" }'))
    run = start("run", site)
    endpoint = run.endpoints["coordinator"]

    def planned(node):
        with operator(endpoint) as client:
            return client.schedule(node)

    publish(prices(0.3))
    until(lambda: planned("DSCH3") == pytest.approx([0.3] * 4), run.tail)
    publish("<html>Service unavailable</html>")
    run.await_log("last good file")
    assert planned("DSCH3") == pytest.approx([0.3] * 4)

    publish(prices(0.3))
    good = site.read_text()
    site.write_text(good + '[devices.mill]\nkind = "lod"\n')
    run.await_log("did you mean 'load'")
    site.write_text(good + '[devices.mill]\nkind = "load"\ndemand_kw = 70\n')
    run.await_log("site file taken up")
    until(lambda: "planned" in run.log.partition("site file taken up")[2])
    until(lambda: planned("DSCH1") == near([70] * 4), run.tail)


@pytest.mark.parametrize("command", ["run", "emulate"])
def test_a_port_in_use_is_bad_input(start, site, command):
    port = site.read_text() if command == "run" else site.with_name("bess.toml").read_text()
    port = int(port.partition("127.0.0.1:")[2][:5])
    with socket.create_server(("127.0.0.1", port)):
        process = start(command, site, "--log-level", "error")
        assert process.popen.wait(60) == 2
    assert process.log.count("\n") == 1
    assert str(port) in process.log
    assert "in use" in process.log


def test_systemd_hears_that_it_is_ready_and_alive(start, site, tmp_path):
    name = f"dergate-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(60)
        start("run", site, environment={"NOTIFY_SOCKET": f"@{name}"})
        assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]


@pytest.mark.timeout(60 * STOPS)
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_both_stop_cleanly_again_and_again(start, site, stop):
    for number in range(STOPS):
        # Fresh, since a native library can still crash as Python ends.
        emulate = start("emulate", site, fresh=True)
        run = start("run", site, *ALWAYS_PLANNING, fresh=True)
        assert emulate.endpoints
        with operator(run.endpoints["bess"]) as client:
            reports = client.subscribe()
            if number % 5:
                until(lambda reports=reports: any(reports))
            time.sleep(number * 0.137 % 1)
            assert (run.end(stop), emulate.end(stop)) == (0, 0), run.tail()
        assert "Traceback" not in run.log + emulate.log
