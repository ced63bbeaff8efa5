"""The branch-flow model of a radial network (Baran and Wu).

A line from bus i to bus j is sent P + jQ, and loses its impedance times ℓ = (P² + Q²) / vᵢ, where v
is the square of a voltage. That equation is the one part that is not convex. It is stated either
as a cone, ℓ ≥ …, which may invent losses, or as its tangent at a true power flow, which cannot
once the flows have settled.

Vectors hold each line's or bus's steps in turn. Every variable is scaled to kW.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ems.horizon import Array
from ems.network.feeder import Feeder, Flows
from ems.solving.problem import Problem
from ems.solving.statement import Figures, Statement, Symbols

_CONCAVE_SHARE = 0.1


@dataclass(frozen=True)
class BranchFlow:
    """The lines' constraints in a plan, as cones or as tangents."""

    feeder: Feeder
    size_kw: float

    @property
    def rise_unit(self) -> float:
        """The change in v for one unit of `rise`: what one kW does at the far end."""
        return 2 * self.feeder.distance()

    def rise(self, voltage_pu: Array) -> Array:
        return (voltage_pu**2 - self.feeder.source_pu**2).ravel() / self.rise_unit

    def statement(
        self, delivered: list[cp.Expression], imported: list[cp.Variable], given: Symbols
    ) -> tuple[Statement, cp.Variable]:
        """Ties the active and reactive power at the buses to the import. Also gives `rise`."""
        feeder, steps, unit = self.feeder, imported[0].size, self.rise_unit

        def each_step(matrix: Any) -> Any:
            return sparse.kron(matrix, sparse.eye_array(steps), format="csr")

        p, q, squared, rise = (
            cp.Variable(feeder.lines * steps, name=name)
            for name in ("sent_p", "sent_q", "squared", "rise")
        )
        impedance = np.repeat(feeder.impedance, steps)
        arriving = each_step(sparse.eye_array(feeder.lines + 1, feeder.lines, k=-1))
        net = arriving - each_step(feeder.upstream.T)
        at_root = each_step(sparse.eye_array(feeder.lines + 1, 1))
        constraints = [
            net @ sent + at_root @ grid + power
            == (arriving @ sparse.diags_array(part * self.size_kw)) @ squared
            for sent, part, power, grid in zip(
                (p, q), (impedance.real, impedance.imag), delivered, imported, strict=True
            )
        ]
        rise_before = each_step(feeder.upstream[:, 1:]) @ rise
        constraints.append(
            rise_before - rise
            == cp.multiply(2 * impedance.real / unit, p)
            + cp.multiply(2 * impedance.imag / unit, q)
            - cp.multiply(np.abs(impedance) ** 2 * self.size_kw / unit, squared)
        )
        stated = Statement(given["loss_slope"] @ squared, constraints)
        if "by_p" in given:
            constraints.append(
                squared
                == cp.multiply(given["by_p"], p)
                + cp.multiply(given["by_q"], q)
                + cp.multiply(given["by_rise"], rise_before)
                + given["offset"]
            )
        else:
            v = self.size_kw * (feeder.source_pu**2 + unit * rise_before)
            constraints.append(cp.SOC(squared + v, cp.vstack([2 * p, 2 * q, squared - v])))
        if "rated" in given:
            rows = (feeder.rated[:, None] * steps + np.arange(steps)).ravel()
            most = given["rated"] + cp.multiply(given["rated_by_rise"], rise_before[rows])
            if "elastic" in given:
                most = most + cp.Variable(rows.size, name="line_breach")
            constraints.append(cp.SOC(most, cp.vstack([p[rows], q[rows]])))
        return stated, rise

    def ratings(self, limit_kva: Array, at: Flows | None) -> Figures:
        """A limit on current is one on |S| / V. V is taken on its tangent in v at these flows."""
        feeder = self.feeder
        volts = at.voltage_pu[feeder.parents[feeder.rated]] if at else feeder.source_pu
        return {
            "rated": (limit_kva * (volts**2 + feeder.source_pu**2) / (2 * volts)).ravel(),
            "rated_by_rise": (limit_kva * self.rise_unit / (2 * volts)).ravel(),
        }

    def figures(self, hours: Array, loss_cost: float) -> Figures:
        """The numbers for the cone."""
        lost_kw = self.feeder.impedance.real * self.size_kw
        return {"loss_slope": np.outer(lost_kw, loss_cost * hours).ravel()}

    def tangent(self, at: Flows) -> Figures:
        """The numbers that put the tangent in the cone's place."""
        p, q, v = at.sent_kva.real, at.sent_kva.imag, at.voltage_pu[self.feeder.parents] ** 2
        by_v = -(p**2 + q**2) / v**2
        slopes = {
            "by_p": 2 * p / v,
            "by_q": 2 * q / v,
            "by_rise": by_v * self.rise_unit,
            "offset": by_v * self.feeder.source_pu**2,
        }
        return {name: value.ravel() / self.size_kw for name, value in slopes.items()}

    def bend(
        self, problem: Problem, at: Flows, prices: Array, hours: Array, loss_cost: float
    ) -> None:
        """Add what the tangent leaves out, as a cost on moving away from `at`.

        It is valued at the buses' active and reactive `prices`, which makes each solve a Newton
        step. It is added as numbers because cvxpy compiles weighted squares in quadratic memory.
        """
        impedance, v = self.feeder.impedance[:, None], at.voltage_pu[self.feeder.parents] ** 2
        worth = impedance.real * (prices[0, 1:] + loss_cost) + impedance.imag * prices[1, 1:]
        # Where losses earn money the true cost is concave, and only needs steadying.
        least = 1e-3 * np.abs(impedance) * np.abs(prices[0]).mean()
        curvature = (2 * (np.maximum(worth, -_CONCAVE_SHARE * worth) + least) * hours / v).ravel()
        for name, sent in ("sent_p", at.sent_kva.real), ("sent_q", at.sent_kva.imag):
            problem.curvature[problem.names[name]] += curvature
            problem.slope[problem.names[name]] -= curvature * sent.ravel()
