"""The lags of emulated equipment, second by second."""

import pytest

from device_adapters import Setpoint
from gateway.errors import InputError
from gateway.site import load_site
from sim_ieds.plant import Plant
from sim_ieds.script import parse_fault
from tests.gateway.tables import NOON, battery, grid


@pytest.mark.parametrize(
    ("faults", "true_kw", "read_kw"),
    [
        ("late:3", [0, 0, 0, 8, 8, 8], None),
        ("ramp:0.3", [3, 6, 8, 8, 8, 8], None),
        ("late:2 ramp:0.5", [0, 0, 5, 8, 8, 8], None),
        ("derated:0.3", [3] * 6, None),
        ("stale:3", [8] * 6, [0, 0, 0, 8, 8, 8]),
        ("averaged:4", [8] * 6, [2, 4, 6, 8, 8, 8]),
        ("sampled:5", [8] * 6, [0, 0, 0, 0, 8, 8]),
        ("late:1 stale:1 averaged:2", [0, 8, 8, 8, 8, 8], [0, 0, 4, 8, 8, 8]),
    ],
)
def test_a_step_of_the_setpoint_shows_as_its_lags_say(write_site, faults, true_kw, read_kw):
    plant = Plant(load_site(write_site(grid() + battery(kw=10))), NOON)
    wiring, seen = plant.wiring["bess"], []
    wiring.set_faults(faults.split())
    for second in range(-20, 6):
        wiring.command(Setpoint(8.0 * (second >= 0)))
        plant.advance(NOON + 20 + second, 1.0)
        seen.append((plant.machines["bess"].p_kw, wiring.measure()["p_kw"]))
    true, read = zip(*seen[-6:], strict=True)
    assert true == pytest.approx(true_kw, abs=1e-4)
    assert read == pytest.approx(read_kw or true_kw, abs=1e-4)


@pytest.mark.parametrize(("soc", "kw"), [(0.5, -10), (0.95, -5), (0.99, -1)])
def test_a_battery_that_tapers_takes_less_as_it_fills(write_site, soc, kw):
    plant = Plant(load_site(write_site(grid() + battery(kw=10, soc_initial=soc, soc_max=1))), NOON)
    plant.wiring["bess"].set_faults(["tapers:0.1"])
    plant.wiring["bess"].command(Setpoint(-10.0))
    plant.advance(NOON, 1.0)
    assert plant.machines["bess"].p_kw == pytest.approx(kw)


@pytest.mark.parametrize("fault", ["bess=late:500", "bess=derated:2", "bess=ramp:0", "grid=late"])
def test_a_lag_that_cannot_be_is_refused(fault):
    with pytest.raises(InputError, match=r"takes a number|meter"):
        parse_fault(fault, ["bess"])
