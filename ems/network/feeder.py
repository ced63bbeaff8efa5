"""A site's buses and lines as arrays, and the flows in them by backward and forward sweeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ems.grid.connection import Grid
from ems.horizon import Array
from ems.network.topology import Network

Complex: TypeAlias = NDArray[np.complex128]

_SWEEPS = 60
_SETTLED_PU = 1e-9
_COLLAPSED_PU = 0.3


@dataclass(frozen=True)
class Flows:
    """The state of the network. The last axis of every array is the step."""

    grid_p_kw: Array
    grid_q_kvar: Array
    losses_kw: Array
    voltage_pu: Array
    """By bus."""
    sent_kva: Complex
    """By line, at its end nearer the grid."""
    solved: NDArray[np.bool_]
    """False where the lines cannot carry the power at any voltage."""
    group_kw: Array = field(default_factory=lambda: np.zeros((0, 1)))
    """By row of `SharedLimits.members`."""


class Feeder:
    """A site's radial network as arrays, with its power flow.

    Bus 0 is the grid's, and line `i` feeds bus `i + 1`. A site with no network has no lines.
    """

    def __init__(self, network: Network | None, grid: Grid, placed: Mapping[str, str | None]):
        self.network, self.source_pu = network, grid.voltage_pu
        tree = network.tree(grid.bus) if network else None
        self.buses = tree.buses if tree else []
        self.parents = np.array(tree.parents if tree else [], dtype=np.intp)
        self.lines = lines = self.parents.size
        ohms = [complex(line.r_ohm, line.x_ohm) for line in tree.lines] if tree else []
        # In per unit on a base of 1 kVA, so that powers stay in kW.
        self.impedance = np.array(ohms, complex) / (1000 * network.nominal_kv**2 if network else 1)
        kv = network.nominal_kv if network else 0.0
        ratings = np.array([line.rated_kva(kv) for line in tree.lines] if tree else [])
        self.rated = np.flatnonzero(np.isfinite(ratings))
        """The lines that have a rating."""
        self.rated_kva = ratings[self.rated]
        self.rated_names = [str(tree.lines[line]) for line in self.rated] if tree else []
        index = {bus: number for number, bus in enumerate(self.buses)}
        self.bus_of = np.array(
            [index[bus] if tree and bus else 0 for bus in placed.values()], dtype=np.intp
        )
        self._places = dict(zip(placed, self.bus_of.tolist(), strict=True))
        self.gather = selection(self.bus_of, lines + 1).T.tocsr()
        """Sums rows by device into rows by bus."""
        self.upstream = selection(self.parents, lines + 1)
        """Picks, from rows by bus, the one from which each line comes."""
        if lines:
            incidence = sparse.eye_array(lines) - self.upstream[:, 1:]
            self._paths = splu(sparse.csc_matrix(incidence, dtype=complex), permc_spec="NATURAL")

    def distance(self) -> float:
        """The impedance between the grid and the bus that is furthest from it."""
        return float(np.abs(self._paths.solve(self.impedance)).max())

    def by_bus(self, kva: Mapping[str | None, Complex], steps: int) -> Complex:
        """Sums of powers that are given by device. Under None is the grid's bus."""
        total = np.zeros((self.lines + 1, steps), complex)
        for name, values in kva.items():
            total[0 if name is None else self._places[name]] += values
        return total

    def loading(self, flows: Flows) -> Array:
        """By rated line and step: its current, as the kVA that this is at the nominal voltage."""
        volts = flows.voltage_pu[self.parents[self.rated]]
        return np.asarray(np.abs(flows.sent_kva[self.rated]) / np.maximum(volts, _COLLAPSED_PU))

    def beyond(self, line: int) -> NDArray[np.bool_]:
        """Which buses this line feeds."""
        return np.append(False, self._paths.solve(np.eye(1, self.lines, line, complex)[0]) != 0)

    def sensitivity(self, bus: int) -> Array:
        """By bus: about how far a kW delivered there raises the voltage at this one, in pu."""
        on_path = self._paths.solve(np.eye(1, self.lines, bus - 1, complex)[0], "T")
        return np.append(0.0, self._paths.solve(self.impedance * on_path).real)

    def sweep(self, delivered_kva: Complex) -> Flows:
        """The AC power flow for the power delivered at each bus in each step."""
        volts = np.full(delivered_kva.shape, self.source_pu, complex)
        current, solved = volts[1:], np.ones(delivered_kva.shape[1], np.bool_)
        impedance = self.impedance[:, None]
        for _ in range(_SWEEPS if self.lines else 0):
            current = self._paths.solve(-np.conj(delivered_kva[1:] / volts[1:]), "T")
            after = self.source_pu - self._paths.solve(impedance * current)
            solved = np.abs(after - volts[1:]).max(axis=0) < _SETTLED_PU
            volts[1:] = np.where(after.real < _COLLAPSED_PU, _COLLAPSED_PU, after)
            if solved.all():
                break
        losses = self.impedance @ np.abs(current) ** 2
        imported = losses - delivered_kva.sum(axis=0)
        sent = volts[self.parents] * np.conj(current)
        return Flows(imported.real, imported.imag, losses.real, np.abs(volts), sent, solved)


def selection(chosen: NDArray[np.intp], among: int) -> sparse.csr_array:
    """The matrix that picks these rows."""
    rows = np.arange(chosen.size)
    return sparse.csr_array((np.ones(chosen.size), (rows, chosen)), (chosen.size, among))
