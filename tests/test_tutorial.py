"""Every command of the first tutorial runs, and does what the page says."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.system.processes import free_ports, until

PAGE = (Path(__file__).parents[1] / "docs/tutorial/first-site.md").read_text()
FIXED_PORTS = ("5020", "5021", "8080")


def blocks(step, language):
    section = re.split(r"^## \d\. ", PAGE, flags=re.MULTILINE)[step]
    return re.findall(rf"^```{language}\n(.*?)^```", section, re.MULTILINE | re.DOTALL)


def commands(step):
    """Each `sh` block whole, and each command of a `console` block."""
    typed = re.findall(r"^\$ (.*?)(?: +#.*)?$", "".join(blocks(step, "console")), re.MULTILINE)
    return blocks(step, "sh") + typed


class Terminal:
    """A shell in an empty folder, with free ports in place of the page's."""

    def __init__(self, folder, ports):
        folder.mkdir()
        self.folder, self._log = folder, folder / "terminal.log"
        self._ports = dict(zip(FIXED_PORTS, ports, strict=True))
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        with self._log.open("w") as log:
            self._shell = subprocess.Popen(
                ["bash", "-euo", "pipefail"],
                cwd=folder,
                env=os.environ | {"PATH": path, "no_proxy": "127.0.0.1"},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                start_new_session=True,
            )

    def _text(self):
        return self._log.read_text(errors="replace")

    def type(self, command):
        """Waits for the command to succeed, and returns what was printed meanwhile."""
        command = re.sub(r"(?<=127\.0\.0\.1:)\d+", self._free_port, command)
        start, done = len(self._text()), self.folder / "done"
        done.unlink(missing_ok=True)
        self._shell.stdin.write(f"{{ {command}\n}} </dev/null; : >done\n".encode())
        until(lambda: done.exists() or self._shell.poll() is not None, self._text)
        assert done.exists(), f"{command}\n{self._text()}"
        return self._text()[start:]

    def _free_port(self, match):
        return str(self._ports.get(match[0], match[0]))

    @contextmanager
    def running(self, command):
        """For a command that the reader stops. Gives its endpoints, once it listens."""
        file = self.folder / f"{command.split()[1]}.json"
        self.type(f"{command} --endpoints {file.name} & echo $! >pid")
        pid = int((self.folder / "pid").read_text())
        self.type(f"until [ -e {file.name} ]; do kill -0 {pid}; sleep 0.1; done")
        yield json.loads(file.read_text())
        self.type(f"kill {pid}; wait {pid}")

    def dashboard(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._ports['8080']}/{path}", timeout=30) as reply:
            return json.load(reply)

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.stdin.close()
        self._shell.wait()


def write_the_site(terminal):
    """Step 2 without its check, which `study` runs."""
    [describe] = commands(2)
    terminal.type(describe[: describe.index("dergate check")])


def figures(text, pattern):
    return {name: float(value) for name, value in re.findall(pattern, text, re.MULTILINE)}


def assert_it_measures(terminal):
    """The meter shows the house and the roof, which the timetables make one of three sums."""

    def rest():
        status = terminal.dashboard("status.json")
        battery = {one["name"]: one for one in status["devices"]}.get("battery")
        if status["grid"]["valid"] and battery and battery["valid"]:
            return round(status["grid"]["p_kw"] + battery["p_kw"], 1)
        return None

    until(lambda: rest() in (0.6, 2.0, -1.4), rest)


def watch_the_demo(terminal):
    """In real time, to leave the processor to the other parts."""
    demo, read, probe = commands(1)
    with terminal.running(f"{demo} --speed 1") as endpoints:
        bess = endpoints["bess"]
        assert "BESSDER (bess)" in terminal.type(read.replace("127.0.0.1:38745", bess["mms"]))
        probed = terminal.type(probe.replace("tcp://127.0.0.1:43915", bess["field"]))
        assert re.search(r"battery +p_kw = ", probed)


def study(terminal):
    [describe], (simulate, compare) = commands(2), commands(3)
    quoted_bills, quoted_costs = blocks(3, "text")
    assert terminal.type(describe).count("learnt at the grid's meter") == 2

    row = r"^(no control|self-consumption rule|dergate) .* ([\d.]+) *$"
    bills = figures(terminal.type(simulate), row)
    assert bills == pytest.approx(figures(quoted_bills, row), rel=0.03)
    assert bills["dergate"] < bills["self-consumption rule"] < bills["no control"]
    assert (terminal.folder / "study.html").stat().st_size

    row = r"^(\d+) kWh: Cost: ([\d.]+) EUR"
    costs = figures(terminal.type(compare), row)
    assert costs == pytest.approx(figures(quoted_costs, row), abs=0.015)
    assert f"saves {costs['10'] - costs['15']:.2f} EUR a day" in PAGE


def run_on_emulated_devices(terminal):
    emulate, run, unplug, stop = commands(4)
    write_the_site(terminal)
    checked = terminal.type(emulate)
    assert "battery: ok: Huawei" in checked and "(grid meter): ok: Eastron" in checked
    assert '"healthy":true' in terminal.type(run)
    assert_it_measures(terminal)
    prices = terminal.dashboard("export.json")["plan"]["grid"]["buy_price"]
    assert {round(price, 2) for price in prices} == {0.18, 0.31, 0.42}
    terminal.type(unplug)
    assert "no-reading" in {alarm["code"] for alarm in terminal.dashboard("status.json")["alarms"]}
    terminal.type(stop)
    assert (terminal.folder / "state/coordinator.sqlite").exists()


def connect_the_real_ones(terminal):
    """The emulator stands in for them."""
    forget, check, read_only, _ = commands(5)
    assert check in commands(4)[0].splitlines()  # and is run there
    write_the_site(terminal)
    (terminal.folder / "state").mkdir()
    with terminal.running("dergate emulate home.toml"):
        terminal.type(forget)
        with terminal.running(read_only):
            assert_it_measures(terminal)


def commission_them(terminal):
    """Under a steady load, since a step of the timetables would blur the move."""
    *_, commission = commands(5)
    write_the_site(terminal)
    steady = "--set devices.house.demand_kw=1 --set devices.roof.available_kw=0"
    with terminal.running(f"dergate emulate home.toml {steady}"):
        assert "battery: ok" in terminal.type(f"{commission} --yes --wait 0.5s")


def test_every_command_does_what_the_page_says(tmp_path):
    """The parts spend much of their time waiting, so they run side by side."""
    assert PAGE.count("\n## ") == 5 and not commands(0), "a step has no test"
    parts = [watch_the_demo, study, run_on_emulated_devices, connect_the_real_ones, commission_them]
    ports = iter(free_ports(len(parts) * len(FIXED_PORTS)))
    terminals = []
    with ThreadPoolExecutor(len(parts)) as pool:
        try:
            for part in parts:
                own = [next(ports) for _ in FIXED_PORTS]
                terminals.append(Terminal(tmp_path / part.__name__, own))
            for outcome in list(map(pool.submit, parts, terminals)):
                outcome.result()
        finally:
            for terminal in terminals:
                terminal.close()
