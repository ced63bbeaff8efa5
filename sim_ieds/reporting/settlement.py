"""The accounts of a recorded run, from what really happened in each step."""

from collections.abc import Sequence

import numpy as np

from ems.commitment.hours import hours_of
from ems.commitment.ledger import Entry, Ledger, Use
from ems.devices.capabilities import OffersFlexibility
from ems.horizon import Horizon
from gateway.coordinator.commitment.accounts import use_in
from gateway.coordinator.commitment.planner import SharedPlan
from gateway.coordinator.core import Coordinator
from gateway.results import Result, listed
from gateway.site import Site


class SettlementRecorder:
    """The record of a run's commitments and agreed changes, from which it is settled."""

    def __init__(self, site: Site, horizon: Horizon) -> None:
        assert site.commitment is not None
        self._terms, self._horizon = site.commitment, horizon
        self._buildings = [
            n for n, one in site.owned.items() if isinstance(one.model, OffersFlexibility)
        ]
        self._hours: list[float] = hours_of(horizon).tolist()
        self._committed_kw: dict[float, float | None] = {}
        self._latest_kw, self._mean_kw = np.zeros((2, horizon.steps, len(self._buildings), 2))
        """What each building declared and agreed to change: in a step's last plan, and in all."""
        self._request_kw = np.zeros(horizon.steps)
        self._rounds: list[int] = []

    def add_replan(self, step: int, coordinator: Coordinator) -> None:
        hour, commitment, in_force = self._hours[step], coordinator.commitment, coordinator.in_force
        self._committed_kw[hour] = commitment.kw_in(hour) if commitment else None
        if in_force is None or not isinstance(plan := in_force.plan, SharedPlan):
            return
        step_s = self._horizon.step_s
        start = self._horizon.start + step * step_s
        if (at := plan.horizon.step_at(start + step_s / 2)) is None:
            return
        agreed_kw = np.reshape([use_in(plan, n, at, 0.0)[1:] for n in self._buildings], (-1, 2))
        left = 1 - max(in_force.since - start, 0.0) / step_s
        self._mean_kw[step] += left * (agreed_kw - self._latest_kw[step])
        self._latest_kw[step] = agreed_kw
        request = plan.request
        self._request_kw[step] = request.kw[at] if request and at < request.kw.size else 0.0
        if request and not at:
            self._rounds.append(plan.shares.rounds)

    def add_to(self, result: Result, connected: Sequence[float]) -> None:
        """`connected` is the share of each step with the grid. An island owes no exchange."""
        grid, devices, steps, ledger = result["grid"], result["devices"], len(connected), Ledger()
        grid["committed_kw"] = [
            self._committed_kw.get(hour) if share > 1 - 1e-6 else None
            for hour, share in zip(self._hours, connected, strict=False)
        ]
        grid["request_kw"] = listed(self._request_kw[:steps])
        for step, share in enumerate(connected):
            uses = {
                name: Use(devices[name]["p_kw"][step], *kws)
                for name, kws in zip(self._buildings, self._mean_kw[step].tolist(), strict=True)
            }
            exchange = grid["p_kw"][step] * share, grid["committed_kw"][step]
            prices = grid["buy_price"][step], grid["sell_price"][step]
            both_ways_kw = min(grid["import_kw"][step], grid["export_kw"][step]) * share
            entry = Entry(
                self._hours[step], self._horizon.hours, *exchange, *prices, uses, both_ways_kw
            )
            ledger.add(entry, self._terms)
        for number, name in enumerate(self._buildings):
            devices[name]["change_kw"] = listed(self._latest_kw[:steps, number, 1])
        result["settlement"] = settlement = ledger.settle(self._terms)
        result["costs"]["imbalance"] = settlement["site"]["imbalance_charge"]
        result["cost"] += result["costs"]["imbalance"]
        result["metrics"] |= {
            "imbalance_kwh": settlement["site"]["imbalance_kwh"],
            "requests": len(self._rounds),
            "rounds_per_request": float(np.mean(self._rounds)) if self._rounds else None,
        }
