"""Compiles a cvxpy statement once for each shape, into a linear map from figures to arrays."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from ems.solving.problem import AT_MOST, CONE, EQUAL, Entries, Indices, Problem
from ems.solving.statement import Figures, Statement, Symbols

_Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
_Stating: TypeAlias = Callable[[int, Symbols], Statement]

# cvxpy numbers its objects from one unguarded counter, and controllers may share a process.
_CVXPY = threading.Lock()


class Compiler:
    """A cache of compiled statements, which turns figures into a numeric problem.

    `state(steps, symbols)` is called once for each set of figures and their shapes.
    """

    def __init__(self, state: _Stating) -> None:
        self._compiled = lru_cache(maxsize=32)(lambda *key: _Compiled(state, *key))

    def problem(self, steps: int, figures: Figures, scale: float) -> Problem:
        shapes = tuple(sorted((name, np.shape(value)) for name, value in figures.items()))
        with _CVXPY:
            compiled = self._compiled(steps, shapes)
        return compiled.problem(figures, scale)


class _Compiled:
    def __init__(self, state: _Stating, steps: int, shapes: _Shapes) -> None:
        symbols = {
            name: cp.Parameter(shape, nonneg=name.endswith("_cost"), value=np.ones(shape))
            for name, shape in shapes
        }
        stated = state(steps, symbols)
        problem = cp.Problem(cp.Minimize(stated.cost), stated.constraints)
        data = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True, canon_backend="COO")[0]
        program, cones = data[cp.settings.PARAM_PROB], data["dims"]
        self._size, self._inputs = program.x.size, program.total_param_size + 1
        self._places = {
            name: slice(first, first + symbol.size)
            for name, symbol in symbols.items()
            if (first := program.param_id_to_col.get(symbol.id)) is not None
        }
        self._names = {
            variable.name(): program.var_id_to_col[variable.id] + np.arange(variable.size)
            for variable in problem.variables()
        }
        self._cones = np.array(cones.soc, dtype=np.intp)
        self._senses = np.repeat([EQUAL, AT_MOST, CONE], [cones.zero, cones.nonneg, sum(cones.soc)])
        self._slope = sparse.csr_array(program.q)[: self._size]
        self._slope.eliminate_zeros()

        places, self._constraints = _used_rows(program.A)
        columns, rows = np.divmod(places, max(self._senses.size, 1))
        self._entries = int(np.searchsorted(columns, self._size))
        self._rows, self._columns = rows, columns[: self._entries]

        no_squares = sparse.coo_array((1, self._inputs))
        places, self._curvature = _used_rows(no_squares if program.P is None else program.P)
        self._curved, partners = np.divmod(places, self._size)
        if np.any(self._curved != partners):
            raise ValueError("state a quadratic cost as a sum of squares")

    def problem(self, figures: Figures, scale: float) -> Problem:
        inputs = np.ones(self._inputs)
        for name, place in self._places.items():
            inputs[place] = figures[name]
        values, entries = self._constraints @ inputs, self._entries
        rhs, curvature = np.zeros(self._senses.size), np.zeros(self._size)
        rhs[self._rows[entries:]] = values[entries:]
        curvature[self._curved] = self._curvature @ inputs
        return Problem(
            slope=self._slope @ inputs,
            curvature=curvature,
            lower=np.full(self._size, -np.inf),
            upper=np.full(self._size, np.inf),
            scale=np.full(self._size, scale),
            matrix=Entries(self._rows[:entries], self._columns, -values[:entries]),
            rhs=rhs,
            senses=self._senses,
            cones=self._cones,
            names=self._names,
        )


def _used_rows(tensor: Any) -> tuple[Indices, Any]:
    """cvxpy's tensors have a row for every place in a matrix. Keep those that can be non-zero."""
    entries = sparse.coo_array(tensor)
    entries.eliminate_zeros()
    places, rows = np.unique(entries.row, return_inverse=True)
    used = sparse.csr_array((entries.data, (rows, entries.col)), (places.size, tensor.shape[1]))
    return places.astype(np.intp), used
