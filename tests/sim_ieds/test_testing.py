"""A simulated site takes every fault that `--fault` does."""

import pytest

from sim_ieds.field.faults import FAULT_KINDS
from sim_ieds.wiring import WIRING_FAULTS
from tests.system.processes import until

SITE = '[devices.pv]\nkind = "pv"\navailable_kw = 5'


@pytest.fixture
def site(simulated_site, write_site):
    return simulated_site(write_site(SITE), gateway=False)


def test_a_trip_stops_a_device_until_it_is_healed(site):
    site.set_faults("pv", "trip", *FAULT_KINDS, *WIRING_FAULTS)
    until(lambda: site.measure("pv")["p_kw"] == 0)
    assert site.measure("pv")["fault"] == 1
    site.set_faults("pv")
    until(lambda: site.measure("pv")["p_kw"] == 5)


def test_an_outage_is_a_fault_of_the_grid_and_one_set_apart_stays(site):
    plant = site._bench.plant
    site.set_faults("grid", "outage")
    assert not plant.breaker_closed
    site.set_faults("grid")
    assert plant.breaker_closed
    site.set_outage(True)
    site.set_faults("grid", "noise")
    assert not plant.breaker_closed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["pw"], "no device"), (["pv", "outage"], "has a trip"), (["pv", "fire"], "choose from")],
)
def test_what_is_no_fault_is_refused_with_the_cure(site, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        site.set_faults(*arguments)
