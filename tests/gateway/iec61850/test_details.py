"""What an owner shares, from the site file over MMS to the coordinator."""

from dataclasses import replace

import pytest
from pytest import approx

from gateway.iec61850.mapping.details import read_details
from gateway.iec61850.model.logical_nodes import controller_model
from gateway.site import load_site
from gateway.site.specs import controller_spec
from gateway.state.operator_settings import Profile
from tests.gateway.iec61850.rig import START, STEP, Controller, Peer, status, until

BATTERY = """kind = "battery"
capacity_kwh = 20
max_charge_kw = 4
max_discharge_kw = 5
soc_min = 0.05
reserve_soc = 0.1
soc_initial = 0.5
charge_efficiency = 0.9
"""


@pytest.fixture
def spec_of(write_site, tmp_path):
    def spec_of(keys, private=None):
        (tmp_path / "own.toml").write_text(private or "")
        site = load_site(write_site(f'[horizon]\nlength = "2h"\n[devices.bess]\n{keys}'))
        return controller_spec(site, "bess")

    return spec_of


def test_details_cross_whole_and_any_client_reads_the_planned_charge(keep, link_to, spec_of):
    controller = keep(Controller(spec_of(BATTERY)))
    link = link_to(controller)
    assert link.status("bess").details.battery == approx((20, 4, 5, 0.1, 1, 0.9, 1))
    planned = Profile([START + STEP, START + 2 * STEP], [0.25, 0.75])
    details = replace(controller.spec.details, held_back_kw=1.5, planned_soc=planned)
    controller.ied.publish(status(details=details, is_only_read=True), START)
    assert link.await_offers(START)
    heard = link.status("bess")
    assert heard.is_only_read
    assert replace(heard.details, battery=details.battery) == details
    count, percents, _ = keep(Peer(controller)).read("SocDSCH1$SP$SchdAbsTm")
    assert percents[:count] == [25, 75]


@pytest.mark.parametrize(
    ("keys", "private", "shares"),
    [
        (BATTERY + "share_details = false", None, False),
        ('file = "own.toml"', BATTERY, False),
        ('file = "own.toml"', BATTERY + "share_details = true", True),
    ],
)
def test_a_private_device_shares_nothing_unless_its_owner_says_so(
    keep, link_to, spec_of, keys, private, shares
):
    controller = keep(Controller(spec_of(keys, private)))
    nodes = {node.name for node in controller_model(controller.spec).devices[0].nodes}
    assert bool(nodes & {"ShrGGIO1", "SocDSCH1"}) is shares
    link = link_to(controller)
    controller.ied.publish(status(is_only_read=True), START)
    until(lambda: link.status("bess").is_only_read)
    assert (link.status("bess").details is not None) is shares


@pytest.mark.parametrize(
    "members",
    [
        [9, 0, 0.0],
        [1, 0, float("nan")],
        [2, 0, 0.0, [2, [1.0, 2.0], [START, START]]],
        [2, 0, 0.0, [0, [], []], 0.0, 1.0, 1.0, 0.0, 100.0, 100.0, 100.0],
        [2, 0, 0.0, [0, [], []], 1.0, 1.0, 1.0, 0.0, 100.0, 0.0, 100.0],
        [2, 0, 0.0, [0, [], []], 1.0],
    ],
)
def test_details_that_make_no_sense_count_as_none(members):
    assert read_details(members) is None
