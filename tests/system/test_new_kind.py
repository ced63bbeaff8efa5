"""A new kind of device is one file: `flywheel.py`, put into a copy of `ems` and nowhere named."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import ems
from tests.system.devices import RESTING_BATTERY
from tests.system.processes import DERGATE

SITE = f"""\
[horizon]
length = "1h"
default_start = "2025-06-16T00:00"
[grid]
buy_price = {{ file = "prices.csv", column = "price" }}
import_limit_kw = 100
[devices.mill]
kind = "load"
demand_kw = 50
forecast = "series"
[devices.wheel]
kind = "flywheel"
max_kw = 40
energy_kwh = 16
[devices.bess]
{RESTING_BATTERY.replace("0.01", "1")}"""


@pytest.fixture
def run(tmp_path, write_site):
    """Runs a command on the site, with the kind added, and gives what it wrote."""
    shutil.copytree(Path(ems.__file__).parent, tmp_path / "ems")
    shutil.copy(Path(__file__).with_name("flywheel.py"), tmp_path / "ems" / "devices")
    prices = enumerate([0.1, 0.5, *[0.3] * 10])
    rows = (f"2025-06-16T{step // 4:02}:{step % 4 * 15:02},{price}\n" for step, price in prices)
    (tmp_path / "prices.csv").write_text("time,price\n" + "".join(rows))

    def run(command, *options):
        out = tmp_path / "result.json"
        options += ("--duration", "30min", "--json", out) * (command != "scl")
        done = subprocess.run(
            [DERGATE, command, write_site(SITE), *options],
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout if command == "scl" else json.loads(out.read_text())

    return run


@pytest.mark.parametrize("command", ["simulate", "demo"])
def test_it_fills_while_power_is_cheap_and_delivers_while_it_is_dear(run, command):
    result = run(command)
    wheel = result["devices"]["wheel"]
    assert wheel["p_kw"] == pytest.approx([-32, 40], abs=0.5)
    assert wheel["soc"] == pytest.approx([1.0, 0.375], abs=0.01)
    assert result["metrics"]["stored_at_start_kwh"] == 200 + 8
    assert result["metrics"]["stored_at_end_kwh"] == pytest.approx(200 + 6, abs=0.3)


def test_it_holds_the_limit_against_a_surprise_before_the_battery_does(run):
    result = run("simulate", "--truth", "devices.mill.demand_kw=80")
    first_kw = {name: entry["p_kw"][0] for name, entry in result["devices"].items()}
    assert result["grid"]["p_kw"][0] == pytest.approx(100, abs=1)
    assert first_kw["wheel"] == pytest.approx(-20, abs=1.5)
    assert abs(first_kw["bess"]) < 1


def test_its_ied_shows_its_capacity(run):
    wheel = run("scl").partition('<IED name="WHEEL"')[2].partition("</IED>")[0]
    assert "16000" in wheel.partition('name="WhRtg"')[2][:300]
