"""The schedules that the coordinator has committed, kept across restarts."""

from collections.abc import Collection, Mapping

import numpy as np
import structlog

from ems.horizon import Array, Horizon
from ems.plan import Plan
from gateway.state.status import Schedule, Status
from gateway.state.store import Store

log = structlog.get_logger()


class PlanRecord:
    """The grid's schedule, and what each controller last agreed to and last measured."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._measured: dict[str, Mapping[str, float]] = {}
        self._committed: dict[str, Schedule] = {}
        self.grid: Schedule | None = None
        try:
            if stored := store.get("plan"):
                self.grid, devices = Schedule.from_json(stored["grid"]), stored["devices"].items()
                self._committed = {name: Schedule.from_json(one) for name, one in devices}
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            log.error("stored plan not resumed", reason=repr(error))

    def observe(self, devices: Mapping[str, Status | None]) -> None:
        self._measured |= {name: one.values for name, one in devices.items() if one and one.valid}

    def counted_at(self, name: str, horizon: Horizon) -> tuple[Array, Array]:
        """What a silent controller last agreed to, and beyond that what it last measured."""
        measured = self._measured.get(name, {})
        p_kw, q_kvar = (
            np.full(horizon.steps, measured.get(key, 0.0)) for key in ("p_kw", "q_kvar")
        )
        if schedule := self._committed.get(name):
            for index, start in enumerate(horizon.edges[:-1]):
                if (step := schedule.step_at(start)) is not None:
                    p_kw[index], q_kvar[index] = schedule.p_kw[step], schedule.q_kvar[step]
        return p_kw, q_kvar

    def add(self, plan: Plan, buy_price: Array, unconfirmed: Collection[str]) -> None:
        horizon = plan.horizon
        self._committed = {n: one for n, one in self._committed.items() if n in plan.p_kw}
        for name in plan.p_kw.keys() - {*unconfirmed, *plan.absent}:
            self._committed[name] = schedule_of(plan, name)
        arrays = plan.grid_p_kw, plan.grid_q_kvar, buy_price, np.zeros(horizon.steps)
        self.grid = Schedule(horizon.start, horizon.step_s, *arrays)
        if self._store.is_durable:
            devices = {name: schedule.to_json() for name, schedule in self._committed.items()}
            self._store.put("plan", {"grid": self.grid.to_json(), "devices": devices})


def schedule_of(plan: Plan, name: str) -> Schedule:
    powers = plan.p_kw[name], plan.q_kvar[name]
    prices = plan.price_p[name], plan.price_q[name]
    return Schedule(plan.horizon.start, plan.horizon.step_s, *powers, *prices)
