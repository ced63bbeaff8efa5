"""AC power flows: of one instant, and of a whole plan as the check before it is committed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from power_grid_model import (
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    initialize_array,
)

from ems.grid.connection import Grid
from ems.network.feeder import Complex, Feeder, Flows
from ems.network.topology import Network


@dataclass(frozen=True)
class Flow:
    """The grid's power, the losses and the voltages at one instant.

    On an island the grid's power is what the devices leave unbalanced.
    """

    grid_p_kw: float
    grid_q_kvar: float
    losses_kw: float
    voltage_pu: Mapping[str, float]


class PowerFlow:
    """The flow of one instant, cheap enough for every tick of a simulation."""

    def __init__(
        self, network: Network | None, grid: Grid, buses_of_devices: Mapping[str, str | None]
    ) -> None:
        self._feeder = Feeder(network, grid, buses_of_devices)
        self._bus_of = dict(zip(buses_of_devices, self._feeder.bus_of.tolist(), strict=True))

    def solve(self, p_kw: Mapping[str, float], q_kvar: Mapping[str, float]) -> Flow:
        """A device that is not named delivers nothing."""
        if not self._feeder.lines:
            return Flow(-float(sum(p_kw.values())), -float(sum(q_kvar.values())), 0.0, {})
        delivered = np.zeros((self._feeder.lines + 1, 1), complex)
        for name, bus in self._bus_of.items():
            delivered[bus] += complex(p_kw.get(name, 0.0), q_kvar.get(name, 0.0))
        flows = self._feeder.sweep(delivered)
        return Flow(
            flows.grid_p_kw.item(),
            flows.grid_q_kvar.item(),
            flows.losses_kw.item(),
            dict(zip(self._feeder.buses, flows.voltage_pu[:, 0].tolist(), strict=True)),
        )


def checked_flows(feeder: Feeder, delivered_kva: Complex) -> Flows:
    """The flows by power-grid-model, which shares no equations with the planners."""
    if feeder.network is None:
        return feeder.sweep(delivered_kva)
    buses, steps = delivered_kva.shape
    model = _model(feeder, feeder.network.nominal_kv)
    update = initialize_array(DatasetType.update, ComponentType.sym_gen, (steps, buses))
    update["id"] = 2 * buses + np.arange(buses)
    update["p_specified"] = 1000 * delivered_kva.real.T
    update["q_specified"] = 1000 * delivered_kva.imag.T
    result = model.calculate_power_flow(
        update_data={ComponentType.sym_gen: update},
        output_component_types=[ComponentType.node, ComponentType.line],
        continue_on_batch_error=True,
    )
    solved = np.ones(steps, bool)
    if model.batch_error is not None:
        solved[model.batch_error.failed_scenarios] = False
    lines = result[ComponentType.line]
    sent, returned = (
        np.where(solved, lines[f"p_{end}"].T + 1j * lines[f"q_{end}"].T, 0) / 1000
        for end in ("from", "to")
    )
    losses = (sent + returned).sum(axis=0)
    imported = losses - delivered_kva.sum(axis=0)
    volts = np.where(solved, result[ComponentType.node]["u_pu"].T, 0.0)
    return Flows(imported.real, imported.imag, losses.real, volts, sent.astype(complex), solved)


def _model(feeder: Feeder, nominal_kv: float) -> PowerGridModel:
    buses = np.arange(feeder.lines + 1)
    ohms = feeder.impedance * 1000 * nominal_kv**2
    components: dict[ComponentType, dict[str, object]] = {
        ComponentType.node: {"id": buses, "u_rated": 1000 * nominal_kv},
        ComponentType.line: {
            "id": buses.size + buses[:-1], "from_node": feeder.parents, "to_node": buses[1:],
            "from_status": 1, "to_status": 1, "r1": ohms.real, "x1": ohms.imag, "c1": 0, "tan1": 0,
        },
        ComponentType.sym_gen: {
            "id": 2 * buses.size + buses, "node": buses, "status": 1,
            "type": LoadGenType.const_power, "p_specified": 0, "q_specified": 0,
        },
        ComponentType.source: {
            "id": [3 * buses.size], "node": 0, "status": 1, "u_ref": feeder.source_pu, "sk": 1e30,
        },
    }  # fmt: skip
    data = {}
    for kind, fields in components.items():
        data[kind] = initialize_array(DatasetType.input, kind, np.asarray(fields["id"]).size)
        for name, values in fields.items():
            data[kind][name] = values
    return PowerGridModel(data)
