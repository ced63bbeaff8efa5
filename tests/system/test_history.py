"""A demo's history, over real sockets, against the plant's own record of the same time."""

import json
from urllib.request import urlopen

from pytest import approx

SITE = """
[horizon]
step = "1h"
length = "4h"
[grid]
buy_price = { periods = [{ value = 0.5, from = "13:00", to = "14:00" }, { value = 0.2 }] }
sell_price = 0.05
export_limit_kw = 6
demand_charges = [{ per_kw = 0.1 }]
[devices.pv]
kind = "pv"
available_kw = { periods = [{ value = 12, from = "12:00", to = "13:00" }, { value = 0 }] }
forecast = "series"
[devices.home]
kind = "load"
demand_kw = 3
metered = false
[devices.pump]
kind = "deferrable_load"
max_kw = 4
start = "13:00"
deadline = "15:00"
min_kwh = 3
max_kwh = 3
[devices.bess]
kind = "battery"
capacity_kwh = 4
max_charge_kw = 2
max_discharge_kw = 2
soc_initial = 0.25
charge_efficiency = 0.9
"""


def test_the_pages_bill_is_the_demos_and_outlives_a_restart(start, dergate, write_site, tmp_path):
    site, out, state = write_site(SITE), tmp_path / "result.json", tmp_path / "state"
    span = "--start", "2025-06-17T12:00", "--duration", "3h", "--speed", "1e6"
    demo = start("demo", site, *span, "--state-dir", state, "--json", out)
    assert demo.popen.wait(200) == 0, demo.tail()
    result = json.loads(out.read_text())

    run = start("run", site, "--set", f"coordinator.state_dir={state}")
    with urlopen(f"{run.endpoints['coordinator']['http']}/history.json?date=2025-06-17") as reply:
        shown = json.load(reply)
    assert shown["metered_s"] == 3 * 3600
    assert shown["bill"] == approx(result["costs"]["energy"] + result["costs"]["demand"], rel=0.005)
    assert shown["energy"] == approx({k: result["metrics"][k] for k in shown["energy"]}, abs=0.1)
    assert shown["energy"]["curtailed_kwh"] > 0.5
    simulated, replayed = result["comparison"], shown["comparison"]
    assert replayed["self_consumption"]["cost"] == approx(
        simulated["self_consumption"]["cost"], rel=0.02
    )
    # Left alone, the simulated PV sells 3 kWh past the export limit. The estimate does not.
    assert replayed["uncontrolled"]["cost"] == approx(
        simulated["uncontrolled"]["cost"] + 3 * 0.05, rel=0.02
    )

    again = dergate("demo", site, "--state-dir", state)
    assert (again.exit_code, "is not empty" in again.stderr) == (2, True)
