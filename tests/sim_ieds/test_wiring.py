"""Faults in the wiring, as a study and the emulators bring them about."""

import json
import math

import pytest

from gateway.errors import InputError
from sim_ieds.script import parse_fault
from sim_ieds.wiring import WIRING_FAULTS
from tests.system.devices import STEADY_BATTERY
from tests.system.peers import inverter
from tests.system.processes import until

EVENING = "--start", "2025-06-16T18:00", "--duration", "3h"


@pytest.mark.parametrize(
    ("faults", "codes"),
    [
        (["grid=noise", "roof=noise", "battery=noise"], []),
        (["grid=reversed@2h"], ["meter-reversed"]),
        (["battery=reversed-setpoint@2h"], ["wrong-way"]),
    ],
)
def test_a_study_reports_the_alarms_of_its_faults_and_no_others(dergate, tmp_path, faults, codes):
    options = [word for fault in faults for word in ("--fault", fault)]
    said = dergate("simulate", "house", *EVENING, *options, "--json", tmp_path / "out.json")
    events = json.loads((tmp_path / "out.json").read_text())["alarms"]
    assert [event["code"] for event in events] == codes
    assert said.stderr.count("alarm: ") == len(codes)


@pytest.mark.parametrize("kind", ["frozen:2", "scaled:0", "scaled:x", "noise:nan", "revresed"])
def test_a_wrong_fault_is_refused_with_the_cure(kind):
    with pytest.raises(InputError, match=r"takes|choose from .*reversed"):
        parse_fault(f"bess={kind}", ["bess"])


def test_an_emulated_device_serves_every_wiring_fault(simulated_site, write_site):
    site = simulated_site(write_site(f"[grid]\nbuy_price = 0.1\n[devices.bess]\n{STEADY_BATTERY}"))
    until(lambda: site.measure("bess")["p_kw"] > 20)
    site.set_faults("bess", "reversed")
    assert inverter(site.endpoints["bess"])[0] <= 0
    for kind in WIRING_FAULTS:
        site.set_faults("bess", f"{kind}:1" if kind == "spikes" else kind)
        assert math.isfinite(inverter(site.endpoints["bess"])[0])
