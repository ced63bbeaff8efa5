"""The commissioning move names each mistake in a sign or a scale, and lets go of all it drove."""

import asyncio
import time

import pytest

from device_adapters import Limits, Role
from gateway.commissioning.procedure import Procedure
from sim_ieds.in_memory import IN_MEMORY, open_unit
from tests.gateway.live import METER
from tests.gateway.tables import battery, device, farm

OTHERS = (
    device("pv", "pv", available_kw=10),
    device("diesel", "generator", max_kw=40),
    device("mill", "load", demand_kw=5),
    battery("two"),
)


def commission(site, name, has_meter=True):
    async def sleep(seconds):
        site.on_tick()
        site.plant.advance(site.now, seconds)
        site.now += seconds

    owned = {key: one for key, one in site.site.owned.items() if one.field}
    fields = {
        k: open_unit(site.ports[k], one.field, one.role, one.limits, time.monotonic)
        for k, one in owned.items()
    }
    meter = (
        open_unit(site.ports[METER], IN_MEMORY, Role.METER, Limits(), time.monotonic)
        if has_meter
        else None
    )
    verdict = asyncio.run(
        Procedure(site.site, fields, meter, 10, lambda: site.now, sleep).run(name)
    )
    assert all(machine.setpoint is None for machine in site.plant.machines.values())
    return verdict


@pytest.fixture
def site(live):
    return live(*farm(), *OTHERS, settle_s=0)


@pytest.mark.parametrize(("name", "most_kw"), [("bess", 2.5), ("pv", 9.5), ("diesel", 4)])
def test_a_device_that_is_wired_rightly_passes_after_a_small_move(site, name, most_kw):
    verdict = commission(site, name)
    assert verdict.outcome == "ok"
    assert (verdict.reading_gain, verdict.meter_gain) == pytest.approx((1, 1), abs=0.15)
    assert max(map(abs, site.ports[name].setpoints)) == most_kw
    assert set(site.ports["two"].setpoints) == {0}


def test_a_load_that_cannot_be_shed_is_skipped_and_nothing_is_written(site):
    assert commission(site, "mill").outcome == "skipped"
    assert not any(port.setpoints for port in site.ports.values())


@pytest.mark.parametrize(
    ("where", "fault", "cure"),
    [
        ("bess", "reversed-setpoint", "reverse its setpoint_sign"),
        ("bess", "reversed", "reverse its reading_sign"),
        ("bess", "scaled:10", "scale of its p_kw"),
        ("bess", "scaled-setpoint:10", "10 times as far"),
        ("bess", "scaled-setpoint:0.1", "0.1 times as far"),
        ("bess", "ignores-setpoint", "remote control"),
        (METER, "reversed", "reading_sign in the grid's field"),
        (METER, "scaled:0.5", "CT ratio"),
        (METER, "frozen", "does not see it"),
    ],
)
def test_each_mistake_is_named_with_its_cure(site, where, fault, cure):
    site.wire(where, fault)
    verdict = commission(site, "bess")
    assert verdict.outcome == "wrong"
    assert cure in verdict.text


def test_a_device_that_goes_too_far_is_let_go_at_once(site):
    site.wire("bess", "scaled-setpoint:10")
    commission(site, "bess")
    assert sum(kw != 0 for kw in site.ports["bess"].setpoints) == 2


def test_a_source_that_reads_backwards_is_not_moved_at_all(site):
    site.wire("pv", "reversed")
    assert "reading_sign" in commission(site, "pv").text
    assert not site.ports["pv"].setpoints


def test_one_step_of_the_load_is_borne_and_a_restless_load_accuses_nobody(site):
    began = site.now
    site.on_tick = lambda: setattr(site, "load_kw", 12 + 6 * (site.now > began + 25))
    assert commission(site, "bess").outcome == "ok"
    site.on_tick = lambda: setattr(site, "load_kw", site.dice.uniform(0, 30))
    assert commission(site, "bess").outcome == "unclear"


def test_with_no_meter_it_says_what_it_cannot_tell(site):
    assert "no meter" in commission(site, "bess", has_meter=False).text
    site.wire("bess", "reversed-setpoint")
    assert "or else reading_sign" in commission(site, "bess", has_meter=False).text
