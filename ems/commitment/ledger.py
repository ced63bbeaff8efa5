"""Dao's accounts. The site pays the grid and the imbalance charge, and bills its buildings.

A building pays the buying price for all that it takes. Where the site supplied that energy itself,
the margin over the selling price goes into a common fund. That first refunds energy which was taken
on request, and the rest is shared by the help given.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from ems.commitment.terms import CommitmentTerms


class Use(NamedTuple):
    """A building's mean power in one step."""

    p_kw: float
    declared_kw: float = 0.0
    agreed_change_kw: float = 0.0

    @property
    def delivered_kw(self) -> float:
        """How much of the agreed change it made."""
        made = math.copysign(1, self.agreed_change_kw) * (self.p_kw - self.declared_kw)
        return min(max(made, 0.0), abs(self.agreed_change_kw))


class Entry(NamedTuple):
    """One step, or as much of it as was seen."""

    hour: float
    hours: float
    import_kw: float
    committed_kw: float | None
    buy_price: float
    sell_price: float
    buildings: Mapping[str, Use]
    both_ways_kw: float = 0.0
    """Bought and sold again within the step, and so missing from `import_kw`."""


@dataclass
class _Hour:
    committed_kw: float
    hours: float = 0.0
    import_kwh: float = 0.0


@dataclass
class _Account:
    energy_kwh: float = 0.0
    energy_cost: float = 0.0
    change_kwh: float = 0.0
    refund: float = 0.0


@dataclass
class Ledger:
    """The energy and money of the site and of each building, over a day or a run."""

    grid_cost: float = 0.0
    fund: float = 0.0
    hours: dict[float, _Hour] = field(default_factory=dict)
    accounts: dict[str, _Account] = field(default_factory=dict)

    def add(self, entry: Entry, terms: CommitmentTerms) -> None:
        hours, import_kw = entry.hours, entry.import_kw
        self.grid_cost += (
            (entry.buy_price if import_kw > 0 else entry.sell_price) * import_kw * hours
        )
        self.grid_cost += (entry.buy_price - entry.sell_price) * entry.both_ways_kw * hours
        if entry.committed_kw is not None:
            hour = self.hours.setdefault(entry.hour, _Hour(entry.committed_kw))
            hour.committed_kw = entry.committed_kw  # A later word counts for the whole hour.
            hour.hours += hours
            hour.import_kwh += import_kw * hours
        for name, use in entry.buildings.items():
            account = self.accounts.setdefault(name, _Account())
            account.energy_kwh -= use.p_kw * hours
            account.energy_cost -= entry.buy_price * use.p_kw * hours
            account.change_kwh += use.delivered_kw * hours
            if use.agreed_change_kw < 0:
                account.refund += terms.refund_per_kwh(entry.buy_price) * use.delivered_kw * hours
        taken_kw = -sum(use.p_kw for use in entry.buildings.values())
        own_kw = max(taken_kw - max(import_kw, 0.0), 0.0)
        self.fund += max(entry.buy_price - entry.sell_price, 0.0) * own_kw * hours

    def deviation_kwh(self, hour: float, committed_kw: float) -> float:
        """The import beyond this commitment, in as much of the hour as is in the ledger."""
        seen = self.hours.get(hour)
        return seen.import_kwh - committed_kw * seen.hours if seen else 0.0

    @property
    def imbalance_kwh(self) -> float:
        return math.fsum(
            abs(self.deviation_kwh(start, hour.committed_kw)) for start, hour in self.hours.items()
        )

    def settle(self, terms: CommitmentTerms) -> dict[str, Any]:
        """Every `net_cost` is money paid, and together they are the `total`."""
        helped_kwh = sum(account.change_kwh for account in self.accounts.values())
        refunds = sum(account.refund for account in self.accounts.values())
        fund, buildings = max(self.fund, refunds), {}  # The site makes up a fund that falls short.
        for name, account in self.accounts.items():
            part = account.change_kwh / helped_kwh if helped_kwh else 1 / len(self.accounts)
            incentive = terms.incentive_per_kwh * account.change_kwh
            share = account.refund + (fund - refunds) * part
            net_cost = account.energy_cost - incentive - share
            money = {"incentive": incentive, "fund_share": share, "net_cost": net_cost}
            buildings[name] = asdict(account) | money
        imbalance_kwh = self.imbalance_kwh
        charge = terms.imbalance_price_per_kwh * imbalance_kwh
        billed, incentives = (
            math.fsum(entry[key] for entry in buildings.values())
            for key in ("energy_cost", "incentive")
        )
        site = {
            "grid_cost": self.grid_cost,
            "imbalance_kwh": imbalance_kwh,
            "imbalance_charge": charge,
            "billed": billed,
            "incentives": incentives,
            "fund": fund,
            "net_cost": self.grid_cost + charge - billed + incentives + fund,
        }
        return {"buildings": buildings, "site": site, "total": self.grid_cost + charge}

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        def numbers(row: Mapping[str, Any]) -> dict[str, float]:
            return {key: float(value) for key, value in row.items()}

        return cls(
            float(stored["grid_cost"]),
            float(stored["fund"]),
            {float(start): _Hour(**numbers(row)) for start, row in stored["hours"].items()},
            {name: _Account(**numbers(row)) for name, row in stored["accounts"].items()},
        )
