"""A running site, over real MMS and Modbus, as an operator steers it."""

import json
import signal
import sqlite3
import time
from contextlib import closing

import pytest

from tests.system.devices import RESTING_BATTERY
from tests.system.peers import breaker_is_closed, inverter, operator
from tests.system.processes import until

SITE = f"""\
[horizon]
step = "1h"
length = "6h"
[balancing]
tick = "200ms"
response = "200ms"
[grid]
buy_price = 0.1
[devices.mill]
kind = "load"
demand_kw = 40
forecast = "series"
[devices.bess]
{RESTING_BATTERY}"""
SURPLUS = """\
[devices.pv]
kind = "pv"
available_kw = 100
forecast = "series"
curtailment_cost_per_kw2h = 1
[devices.dump]
kind = "dump_load"
max_kw = 80
cost_per_kwh = 0.1
field = { protocol = "datagram", url = "udp://127.0.0.1:5020" }
"""


def near(value):
    return pytest.approx(value, abs=1)


def two_hours(first, second):
    """A profile that outlasts the test, whenever in the hour it runs."""
    now = int(time.time()) - 1
    return {now: first, now // 3600 * 3600 + 7200: second}


def test_a_price_spike_discharges_the_battery_until_it_is_withdrawn(simulated_site, write_site):
    ends = simulated_site(write_site(SITE), ["devices.bess.soc_final=0.5"]).endpoints
    with operator(ends["coordinator"]) as site, operator(ends["bess"]) as bess:
        until(lambda: bess.schedule() == near([0] * 6))
        site.write_schedule("BuyDSCH1", two_hours(2.0, 0.1))
        until(lambda: bess.schedule()[0] == near(30))
        assert bess.schedule("DSCH3")[0] == pytest.approx(2.0, rel=0.02)
        until(lambda: inverter(ends["bess"])[0] == near(30))
        site.write_schedule("BuyDSCH1", {})
        until(lambda: inverter(ends["bess"])[0] == near(0))


def test_an_import_limit_is_planned_for_and_held(simulated_site, write_site):
    running = simulated_site(write_site(SITE))
    with operator(running.endpoints["coordinator"]) as site:
        site.write_schedule("ImpDSCH1", two_hours(25, 1000))
        until(lambda: site.schedule()[:1] == near([25]))
        until(lambda: inverter(running.endpoints["bess"])[0] == near(15))
        until(lambda: running.exchange_kw == near(25))


@pytest.mark.parametrize("cause", ["breaker", "operator"])
def test_an_island_sends_its_surplus_to_the_dump_load(simulated_site, write_site, cause):
    running = simulated_site(write_site(SITE + SURPLUS))
    with operator(running.endpoints["coordinator"]) as site:

        def set_island(islanded):
            if cause == "breaker":
                running.set_outage(islanded)
            else:
                site.set_mode("island" if islanded else "grid")

        until(lambda: site.schedule()[:1] == near([-60]))
        set_island(True)
        until(lambda: site.schedule() == near([0] * 6))
        until(lambda: running.exchange_kw == near(0) and running.measure("dump")["p_kw"] < -29)
        assert running.measure("pv")["p_kw"] == near(100)
        assert not breaker_is_closed(running.endpoints["coordinator"])
        set_island(False)
        until(lambda: running.exchange_kw == near(-60) and running.measure("dump")["p_kw"] == 0)


def test_a_device_that_goes_offline_is_marked_and_planned_without(simulated_site, write_site):
    cheap = ["devices.bess.soc_final=0"]
    running = simulated_site(write_site(SITE), cheap)
    with operator(running.endpoints["coordinator"]) as site:
        until(lambda: site.schedule()[:1] == near([10]), site.schedule)
        running.set_faults("bess", "offline")
        until(lambda: site.schedule() == near([40] * 6))
        with operator(running.endpoints["bess"]) as bess:
            until(lambda: bess.read("MMXU1.MX.TotW.q").value[0] & 0xC0)  # No longer good.
            assert bess.read("LLN0.ST.Health.stVal").value == 3
        running.set_faults("bess")
        until(lambda: site.schedule()[:1] == near([10]), site.schedule)


def test_a_setting_is_audited_and_survives_a_kill(start, write_site, tmp_path):
    path = write_site(f'{SITE}[coordinator]\nstate_dir = "state"')
    first = start("run", path)

    def audited():
        with closing(sqlite3.connect(tmp_path / "state" / "coordinator.sqlite")) as store:
            settings = store.execute("SELECT 1 FROM documents WHERE key = 'settings'").fetchall()
            return settings and store.execute("SELECT who, reference FROM audit").fetchall()

    with operator(first.endpoints["coordinator"]) as site:
        site.write_schedule("ImpDSCH1", two_hours(25, 1000))
    who, reference = until(audited)[0]
    assert "127.0.0.1" in who
    assert "ImpDSCH1" in reference
    first.end(signal.SIGKILL)
    second = start("run", path)
    second.await_log("planned")
    with operator(second.endpoints["coordinator"]) as site:
        assert site.schedule("ImpDSCH1") == [25, 1000]
        until(lambda: site.schedule()[:1] == near([25]))


@pytest.mark.parametrize("method", ["admm", "aimd"])
def test_the_demo_ends_by_itself_and_beats_no_control(start, tmp_path, method):
    out = tmp_path / "result.json"
    span = "--start", "2025-06-17T20:00", "--duration", "1h"
    demo = start("demo", *span, "--method", method, "--json", out)
    assert demo.endpoints["bess"].keys() == {"mms", "logical_device", "field", "unit_id"}
    assert demo.endpoints["coordinator"]["logical_device"] == "MICROGRIDSITE"
    assert demo.popen.wait(200) == 0, demo.tail()
    result = json.loads(out.read_text())
    assert len(result["times"]) == 2
    assert demo.endpoints["coordinator"]["http"] in demo.log
    if method == "admm":
        assert result["cost"] < result["uncontrolled_cost"]
        assert result["devices"]["bess"]["p_kw"] == pytest.approx(
            result["devices"]["bess"]["planned_kw"], abs=1
        )
    else:
        assert (result["rounds"], result["grid"]["p_kw"][-1]) == (0, pytest.approx(0, abs=20))


def test_a_set_that_will_not_start_is_replaced_over_real_sockets(start, tmp_path):
    out = tmp_path / "result.json"
    span = "--start", "2025-06-17T21:00", "--duration", "1h", "--set", "horizon.length=6h"
    low = "--set", "devices.battery.soc_initial=0.3", "--set", "devices.battery.reserve_soc=0.3"
    fault = "--fault", "large=ignores-setpoint", "--set", "devices.homes.demand_kw=150"
    demo = start("demo", "village", *span, *low, *fault, "--json", out)
    assert demo.popen.wait(200) == 0, demo.tail()
    result = json.loads(out.read_text())
    devices = result["devices"]
    assert ("large", "failed-start") in {(one["source"], one["code"]) for one in result["alarms"]}
    assert (devices["large"]["starts"], devices["small"]["starts"]) == ([0], [1])
    assert devices["battery"]["soc"][0] < 0.25
    assert result["metrics"]["island_imbalance_kwh"] < 1


def test_a_cap_and_a_schedule_outlast_a_kill(start, dergate, write_site, tmp_path):
    path = write_site(f'{SITE}[coordinator]\nstate_dir = "state"')
    (tmp_path / "wanted.csv").write_text("time,kw\n2025-01-01 00:00,-25\n2025-01-01 00:10,-25\n")
    first = start("run", path)
    for order in (["--cap-kw", 7], ["--setpoints", tmp_path / "wanted.csv", "--now"]):
        assert dergate("operate", first.endpoints["coordinator"]["mms"], *order).exit_code == 0

    def is_stored():
        with closing(sqlite3.connect(tmp_path / "state" / "coordinator.sqlite")) as store:
            return store.execute("SELECT 1 FROM documents WHERE json LIKE '%ActPow%'").fetchall()

    until(is_stored)
    first.end(signal.SIGKILL)
    second = start("run", path)
    with operator(second.endpoints["coordinator"]) as site:
        until(lambda: site.schedule()[:1] == near([25]))
        assert site.read("ActPow_FSCH01.ST.SchdSt.stVal").value == 4
        assert site.read("DWMX1.MX.ReqWMax.mag.f").value == pytest.approx(0.007)


def test_a_setpoint_is_met_at_the_meter_which_shows_its_frequency_too(
    simulated_site, dergate, write_site, tmp_path
):
    running = simulated_site(write_site(SITE))
    target, out = running.endpoints["coordinator"]["mms"], tmp_path / "read.json"
    (tmp_path / "wanted.csv").write_text("time,kw\n2025-01-01 00:00,-55\n2025-01-01 00:10,-55\n")
    assert (
        dergate("operate", target, "--setpoints", tmp_path / "wanted.csv", "--now").exit_code == 0
    )
    until(lambda: running.exchange_kw == near(55))
    assert inverter(running.endpoints["bess"])[0] == near(-15)

    def hertz():
        dergate("read", target, "--json", out)
        devices = json.loads(out.read_text()).values()
        return [each["measurements"]["MMXU1.Hz"]["value"] for each in devices]

    until(lambda: hertz().count(50) >= 2, hertz)
