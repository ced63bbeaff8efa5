"""A store's convex statement, and the repair of answers that charge and discharge at once."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from ems.horizon import Array
from ems.solving.statement import Figures, Repair, Statement, Symbols, previous

IDLE_SHARE = 1e-3
_OVERFILL_SOC = 3e-4


def follow(keep: Array, change: Array) -> Array:
    """The level at the end of each step, where level = keep·(the level before) + change."""
    levels, level = [], 0.0
    for kept, added in zip(keep.tolist(), change.tolist(), strict=True):
        level = kept * level + added
        levels.append(level)
    return np.array(levels)


def limit_ratio(low_kw: Array, high_kw: Array, loss: float) -> Figures:
    """The figure that marks a store that could lose energy by taking and giving at once."""
    is_lossy = loss > 1 and low_kw.min() < 0 < high_kw.max()
    return {"limit_ratio": float(high_kw.max() / -low_kw.min())} if is_lossy else {}


def directed(figures: Figures, gives: NDArray[np.bool_]) -> Figures:
    """The figure that takes a store with losses to give in these steps, and else to take."""
    if "limit_ratio" not in figures:
        return {}
    return {"tangent": np.where(gives, figures["drain"], figures["gain"])}


def directions(figures: Figures) -> NDArray[np.bool_] | None:
    """The steps in which a store is taken to give, if it has been given directions."""
    return np.asarray(figures["tangent"] == figures["drain"]) if "tangent" in figures else None


def hedge_figures(aim_kwh: Array, below_price: Array, above_price: Array) -> Figures:
    """The figures for energy that earns one price up to an aim, and another above it."""
    bend = below_price - above_price
    # Where there is no bend any cost will do, as the aim is then out of reach.
    is_bent = bend > 1e-6 * np.abs(below_price).max()
    under = {"aim": np.where(is_bent, aim_kwh, -np.inf), "under_cost": np.where(is_bent, bend, 1.0)}
    return {**under, "level_worth": above_price}


def storage_statement(p: cp.Variable, given: Symbols) -> tuple[Statement, cp.Variable]:
    """The statement, and its energy at the end of each step."""
    charge, discharge = (cp.Variable(p.size, name=name) for name in ("charge", "discharge"))
    energy = cp.Variable(p.size, name="energy")
    stored = cp.multiply(given["gain"], charge) - cp.multiply(given["drain"], discharge)
    constraints = [
        p == discharge - charge,
        charge >= 0,
        discharge >= 0,
        charge <= given["charge_limit"],
        discharge <= given["discharge_limit"],
        energy == cp.multiply(given["keep"], previous(energy)) + given["start"] + stored,
        energy >= given["floor"],
    ]
    if "limit_ratio" in given:
        # Doing both in one step could at best mean sharing the step between them.
        constraints.append(given["limit_ratio"] * charge + discharge <= given["discharge_limit"])
    fullest = energy
    if "tangent" in given:
        fullest = cp.Variable(p.size, name="fullest")
        change = given["start"] - cp.multiply(given["tangent"], p)
        constraints.append(fullest == cp.multiply(given["keep"], previous(fullest)) + change)
    constraints.append(fullest <= given["ceiling"])
    stated = Statement(
        given["throughput_cost"] @ (charge + discharge),
        constraints,
        [energy - given["wanted"], given["allowed"] - fullest],
    )
    _add_wear(stated, p, energy, given)
    if "aim" in given:
        under = cp.Variable(p.size)
        stated.constraints += [under >= 0, under >= given["aim"] - energy]
        stated.cost += given["under_cost"] @ under - given["level_worth"] @ energy
    return stated, energy


def storage_repair(
    solution: Mapping[str, Array],
    figures: Figures,
    capacity_kwh: float,
    range_kw: tuple[float, float],
) -> Repair | None:
    """Stop the model from losing energy by charging and discharging at once.

    The true charge is concave in `p`, so only its ceiling is not convex. The repair puts the
    ceiling on a tangent, which takes each step to have one direction. A tangent is never below
    the true charge, so every later answer can be followed, whichever way it goes.
    """
    if "limit_ratio" not in figures:
        return None
    p, gain, drain = solution["p"], figures["gain"], figures["drain"]
    overfill = _OVERFILL_SOC * capacity_kwh
    both = np.minimum(solution["charge"], solution["discharge"])
    if "tangent" not in figures and np.dot(both, drain - gain) <= overfill:
        return None
    low, high = range_kw
    change = figures["start"] - np.where(p > 0, drain, gain) * p
    energy = follow(np.asarray(figures["keep"]), change)
    if "tangent" in figures:
        fullest = solution["fullest"]
        wasted = (fullest > figures["allowed"] - overfill) & (fullest > energy + overfill)
        idle = np.abs(p) < IDLE_SHARE * (high - low)
        tangent = np.where(idle, figures["tangent"], np.where(p > 0, drain, gain))
        changed = np.any(tangent != figures["tangent"])
        return Repair(False, [{"tangent": tangent}]) if changed and wasted.any() else None
    if np.all(energy <= np.maximum(figures["allowed"], solution["energy"]) + overfill):
        return None
    turns = _take_turns(solution["charge"] / -low, solution["discharge"] / high)
    return Repair(True, [directed(figures, gives) for gives in (turns, p > 0)])


def _add_wear(stated: Statement, p: cp.Variable, energy: cp.Variable, given: Symbols) -> None:
    move = p - previous(p)
    if "power_cost" in given:
        stated.cost += given["power_cost"] @ cp.square(p)
    if "reversal_cost" in given:
        stated.cost += given["reversal_cost"] @ cp.square(move) + given["reversal_slope"] * p[0]
    if "deep_cost" in given:
        depth = cp.Variable(p.size)
        stated.constraints.append(depth >= given["deep"] - energy)
        stated.cost += given["deep_cost"] @ cp.square(depth)
    if "step_cost" in given:
        size = cp.Variable(p.size)
        counted = cp.multiply(given["counted"], move) - given["before"]
        stated.constraints += [size >= counted, size >= -counted]
        stated.cost += given["step_cost"] * cp.sum(size)


def _take_turns(charging: Array, discharging: Array) -> NDArray[np.bool_]:
    """Which steps discharge, so that each direction keeps its share of the time."""
    turns = discharging > charging
    owed = 0.0
    for step in np.flatnonzero(np.minimum(charging, discharging) > IDLE_SHARE):
        owed += discharging[step] / (charging[step] + discharging[step])
        turns[step] = owed >= 0.5
        owed -= turns[step]
    return turns
