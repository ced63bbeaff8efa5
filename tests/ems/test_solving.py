"""The compiled routes give what cvxpy gives."""

import os
import signal
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.solver_calls import counting_calls
from ems.devices import KINDS
from ems.negotiation.proximal import ProximalOperator, Terms
from ems.planning.device_model import DeviceModel
from ems.solving import libraries, solver
from ems.solving.compiler import Compiler
from ems.solving.libraries import Clarabel, Osqp, Piqp, RoughOsqp
from ems.solving.statement import Objective, Statement
from tests.ems.sites import Site, random_device


def by_cvxpy(model, active, reactive):
    device = model.device
    p, q = cp.Variable(24), cp.Variable(24)
    stated = device.statement(p, {k: cp.Constant(v) for k, v in model.figures.items()})
    cost = stated.cost
    for x, terms in (p, active), (q, reactive):
        cost += terms.slope @ x + terms.curvature @ cp.square(x) / 2
    tie = q == device.kvar_per_kw * p
    if device.rating_kva:
        tie = cp.norm(cp.vstack([p, q]), axis=0) <= device.rating_kva
    goals = [goal >= 0 for goal in stated.goals]
    cp.Problem(cp.Minimize(cost), [*stated.constraints, *goals, tie]).solve(cp.CLARABEL)
    return p.value, q.value


def check_a_drifting_price(kind, **keys):
    rng = np.random.default_rng(sorted(KINDS).index(kind))
    site = Site({"it": random_device(rng, kind, 10.0, 24) | keys})
    model = DeviceModel(site.placed["it"].device, site.outlook("it"), 10.0, 1.0)
    best, slopes = ProximalOperator(model, Objective.COST), rng.normal(-0.1, 0.2, (2, 24))
    for drift, penalty in (0, 0.02), (0.002, 0.02), (0.01, 0.05), (0.3, 0.05):
        slopes += rng.normal(0, drift, (2, 24))
        active, reactive = (
            Terms(slopes[0], np.full(24, penalty)),
            Terms(slopes[1], np.ones(24) / 50),
        )
        found = best.solve(active, reactive)
        assert np.array([found["p"], found["q"]]) == pytest.approx(
            np.array(by_cvxpy(model, active, reactive)), abs=0.01
        )


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_answers_as_cvxpy_does(kind):
    check_a_drifting_price(kind, rating_kva=None, power_factor=0.9)


@pytest.mark.parametrize("kind", ["pv", "generator", "battery"])
def test_a_rating_is_shared_between_active_and_reactive_power(kind):
    check_a_drifting_price(kind, rating_kva=10.5)


@pytest.mark.parametrize(
    ("kind", "broken"),
    [("battery", [Piqp]), ("battery", [Piqp, Clarabel]), ("ev", [Osqp]), ("ev", [Osqp, Piqp])],
)
def test_the_next_library_stands_in_for_one_that_fails(kind, broken, monkeypatch):
    for library in broken:
        monkeypatch.setattr(library, "solve", lambda *_: None)
    check_a_drifting_price(kind, rating_kva=None)


def test_osqp_solves_for_each_vehicle_of_the_campus(dergate):
    with counting_calls() as calls:
        assert dergate("plan", "campus").exit_code == 0
    assert calls["OSQP"].solved == calls["OSQP"].tried >= 12
    assert calls["PIQP"].tried < 12


def test_ctrl_c_during_an_osqp_solve_reaches_the_process(monkeypatch):
    endless = {"eps_abs": 1e-300, "eps_rel": 0, "max_iter": 2_000_000}
    monkeypatch.setattr(RoughOsqp, "settings", endless)

    def interrupt():
        while not libraries._OSQP_LOCK.locked():
            time.sleep(0.001)
        time.sleep(0.05)  # Too soon would prove less, and could not fail the test.
        os.kill(os.getpid(), signal.SIGINT)

    site = Site({"it": random_device(np.random.default_rng(1), "ev", 10.0, 24)})
    model = DeviceModel(site.placed["it"].device, site.outlook("it"), 10, 1)
    heard, thread = [], threading.Thread(target=interrupt, daemon=True)
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        thread.start()
        terms = Terms(np.sin(np.arange(24)) / 10, np.full(24, 0.01))
        assert ProximalOperator(model, Objective.COST).solve(terms, None)
        thread.join()
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard == [True]


def test_a_small_change_in_price_needs_no_library(monkeypatch):
    site = Site({"it": random_device(np.random.default_rng(1), "ev", 10.0, 24)})
    best = ProximalOperator(
        DeviceModel(site.placed["it"].device, site.outlook("it"), 10, 1), Objective.COST
    )
    slope, curvature = np.sin(np.arange(24)) / 10, np.full(24, 0.01)
    first = best.solve(Terms(slope, curvature), None)["p"]
    for library in Piqp, Clarabel, Osqp:
        monkeypatch.setattr(library, "solve", lambda *_: None)
    second = best.solve(Terms(1.02 * slope, curvature), None)["p"]
    assert 0.001 < np.abs(second - first).max() < 0.5


def test_a_statement_compiles_once_for_each_shape():
    calls = []

    def state(steps, given):
        calls.append(steps)
        x = cp.Variable(steps, name="x")
        return Statement(cp.sum_squares(x), [x >= given["low"], x <= 3, cp.sum(x) <= 100])

    compiler = Compiler(state)
    for low in [1.0, -np.inf], [2.0, 2.5], [1.0, 1.0, 1.0]:
        problem = compiler.problem(len(low), {"low": np.array(low)}, 1.0)
        x, _ = solver.solve_once(problem)
        assert problem.named(x)["x"] == pytest.approx(np.maximum(low, 0), abs=1e-4)
    assert calls == [2, 3]
    assert solver.solve_once(compiler.problem(2, {"low": np.array([4.0, 0.0])}, 1.0)) is None
