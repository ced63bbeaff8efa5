"""The coordinator's decisions, with real controllers behind a link that can misbehave."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from device_adapters import Reading
from ems.negotiation.messages import Answer, Ask
from ems.network import powerflow
from gateway.coordinator.planner import Negotiation
from gateway.site import load_site
from gateway.state.operator_settings import Profile, Settings
from gateway.state.status import Status
from gateway.state.store import Store
from tests.gateway.rig import LinkedSite

START = 1_750_032_000.0
SITE = """
[horizon]
length = "1h"
damping = 0
[grid]
buy_price = 0.2
import_limit_kw = 90
field = { protocol = "sunspec", url = "tcp://127.0.0.1:1" }
[devices.load]
kind = "load"
demand_kw = 100
[devices.cheap]
kind = "generator"
max_kw = 100
cost_per_kwh = 0.1
cost_per_kw2h = 0.001
[devices.dear]
kind = "generator"
max_kw = 200
cost_per_kwh = 0.5
"""


class Rig(LinkedSite):
    def __init__(self, site, store):
        super().__init__(site, Negotiation, store, START)

    def replan(self, seconds=0):
        return self.replan_at(START + seconds)


@pytest.fixture
def site(write_site):
    return load_site(write_site(SITE))


@pytest.fixture
def rig(site):
    return Rig(site, Store(None))


def near(value):
    return pytest.approx(value, abs=0.5)


def test_it_is_given_no_device_model(rig):
    assert rig.coordinator.site.owned == {}


@pytest.mark.parametrize(
    "misbehave",
    [
        lambda answer: None,
        lambda answer: replace(answer(), p_kw=np.full(4, np.nan)),
        lambda answer: replace(answer(), p_kw=np.full(4, 1e9)),
        lambda answer: replace(answer(), p_kw=np.zeros(3)),
    ],
    ids=["silent", "nan", "huge", "short"],
)
def test_a_bad_controller_is_counted_at_its_commitment_then_its_reading(rig, misbehave):
    assert rig.replan().p_kw["cheap"] == near([50] * 4)
    rig.coordinator.observe(START + 1, {}, {}, {"cheap": Status({"p_kw": 5.0}, START, True)})
    rig.tamper = lambda name, _, answer: misbehave(answer) if name == "cheap" else answer()
    plan = rig.replan(900)
    assert plan.absent == {"cheap"}
    assert plan.p_kw["cheap"] == near([50, 50, 50, 5])
    assert plan.p_kw["dear"] == near([0, 0, 0, 5])
    rig.tamper = lambda name, _, answer: answer()
    assert rig.replan(1800).p_kw["cheap"] == near([50] * 4)


@pytest.mark.parametrize(("lost", "failure"), [(1, None), (9, "the plan did not reach cheap")])
def test_a_lost_commit_is_sent_again_and_then_reported(rig, lost, failure):
    losses = iter(range(lost, 0, -1))

    def lose_commits(name, question, answer):
        return (
            None if (name, question.ask) == ("cheap", Ask.COMMIT) and next(losses, 0) else answer()
        )

    rig.tamper = lose_commits
    rig.replan()
    assert rig.coordinator.failure == failure
    assert (rig.controllers["cheap"].schedule is None) == bool(failure)


def test_a_failure_in_planning_leaves_the_last_plan_in_force(rig):
    plan = rig.replan()
    rig.tamper = lambda *_: 1 / 0
    assert not rig.coordinator.replan(START + 900)
    assert rig.coordinator.in_force.plan is plan
    assert "ZeroDivisionError" in str(rig.coordinator.alarms(START))


def test_an_operators_settings_apply_at_once_survive_a_restart_and_are_withdrawn(site, tmp_path):
    store = Store(tmp_path / "state.sqlite")
    rig = Rig(site, store)
    rig.replan()
    assert not rig.coordinator.is_outdated
    rig.coordinator.change(Settings(import_limit_kw=Profile([START, START + 900], [20, 500])))
    assert rig.coordinator.is_outdated
    store.close()
    rig = Rig(site, Store(tmp_path / "state.sqlite"))
    assert rig.coordinator.status().schedule.p_kw == near([50] * 4)
    assert rig.replan(10).grid_p_kw == near([20, 50, 50, 50])
    assert rig.coordinator.in_force.outlook.import_limit_kw[1] == 90, "the rating still binds"
    rig.coordinator.change(Settings())
    assert rig.replan(20).grid_p_kw == near([50] * 4)


def test_an_open_breaker_is_an_island_whatever_the_mode(rig):
    rig.coordinator.change(Settings(islanded=False))
    rig.replan()
    rig.coordinator.observe(START + 1, {"field": Reading({"p_kw": 0, "breaker_closed": 0})}, {}, {})
    assert rig.coordinator.is_outdated
    assert rig.replan(1).grid_p_kw == near([0] * 4)


def test_a_controller_first_heard_after_a_plan_brings_another(rig):
    rig.coordinator.observe(START, {}, {}, {"load": Status()})
    rig.replan()
    assert not rig.coordinator.is_outdated
    rig.coordinator.observe(START + 1, {}, {}, {"load": Status(), "cheap": Status()})
    assert rig.coordinator.is_outdated


def test_a_site_where_nothing_moves_settles_at_once(site):
    rig = Rig(
        replace(site, grid=site.grid.model_copy(update={"import_limit_kw": None})), Store(None)
    )
    idle = np.zeros(4)
    rig.tamper = lambda name, question, answer: Answer(question.round, idle, idle)
    assert rig.replan(500).rounds <= 3


def test_smoothing_counts_from_the_measured_steps(rig):
    for second in range(60, 1801, 60):
        meter = {"field": Reading({"p_kw": 10.0 if second <= 900 else 30.0})}
        rig.coordinator.observe(START + second, meter, {}, {})
    rig.replan(1800)
    assert rig.coordinator.in_force.outlook.recent_kw == (10, 30)


def test_a_plan_that_fails_the_ac_power_flow_reaches_no_device(write_site, monkeypatch):
    """The planner's own sweep is made to miss the line's voltage drop. The check does not."""
    line = '{ from = "a", to = "b", r_ohm = 0.5, x_ohm = 0.1 }'
    overrides = [f"devices.{name}.bus=b" for name in ("load", "cheap", "dear")]
    overrides += ["grid.bus=a", "network.nominal_kv=0.4", f"network.lines=[{line}]"]
    rig = Rig(load_site(write_site(SITE), overrides=overrides), Store(None))
    rig.coordinator._planner._negotiator._site.feeder.impedance /= 1000
    monkeypatch.setattr(powerflow, "_model", partial(with_true_impedance, powerflow._model))
    assert not rig.coordinator.replan(START)
    assert "no plan passed the power flow check: the voltage at bus b" in rig.coordinator.failure
    assert [controller.schedule for controller in rig.controllers.values()] == [None] * 3


def with_true_impedance(build, feeder, nominal_kv):
    true = copy(feeder)
    true.impedance = 1000 * feeder.impedance
    return build(true, nominal_kv)
