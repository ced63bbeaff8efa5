"""Sites for the planners' tests: written out by hand, or drawn at random from a seed."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ems.devices import KINDS
from ems.devices.inputs import Moment, Outlook
from ems.grid.connection import Grid
from ems.horizon import Horizon
from ems.negotiation.memory_link import MemoryLink
from ems.negotiation.negotiator import Member, Negotiator
from ems.negotiation.responder import Responder
from ems.network.groups import SharedLimits
from ems.network.topology import Network
from ems.planning.central import CentralPlanner, Placed
from ems.planning.weights import Weights

ZONE = ZoneInfo("Europe/Madrid")
MIDNIGHT = datetime(2025, 6, 17, tzinfo=ZONE).timestamp()
METHODS = ("central", "admm", "pcpm")


@dataclass
class Site:
    """Devices are tables as in a site file. A series is a number, or a list that repeats."""

    tables: dict
    buy: object = 0.1
    sell: object = None
    grid: Grid = field(default_factory=Grid)
    network: Network | None = None
    weights: Weights = field(default_factory=Weights)
    steps: int = 24
    step_s: float = 3600.0
    now: float = MIDNIGHT
    shared: SharedLimits = field(default_factory=SharedLimits)

    def __post_init__(self):
        self.placed, self.series = {}, {}
        for name, table in self.tables.items():
            kind = KINDS[table["kind"]]
            self.series[name] = series = {
                key: table[key] for key in kind.series_keys(table["kind"])
            }
            device = kind(**{k: v for k, v in table.items() if k not in (*series, "bus")})
            rated = device.rated_range_kw({key: np.max(value) for key, value in series.items()})
            self.placed[name] = Placed(device, table.get("bus"), max(map(abs, rated)))
        self.states = {name: one.device.initial_state() for name, one in self.placed.items()}
        self.recent_kw = ()

    @property
    def horizon(self):
        return Horizon(self.now, self.step_s, self.steps, ZONE)

    def values(self, series):
        first = round((self.now - MIDNIGHT) / self.step_s)
        return np.atleast_1d(series).astype(float).take(first + np.arange(self.steps), mode="wrap")

    def outlook(self, name):
        series = {key: self.values(value) for key, value in self.series[name].items()}
        return Outlook(self.horizon, self.states[name], series, islanded=self.grid.islanded)

    def grid_outlook(self):
        sell = None if self.sell is None else self.values(self.sell)
        outlook = self.grid.outlook(self.horizon, self.values(self.buy), sell)
        return replace(outlook, recent_kw=self.recent_kw)

    def responders(self, damping=0.0):
        return {
            name: Responder(
                device, size, self.weights.of(device), lambda *_, n=name: self.outlook(n), damping
            )
            for name, (device, _, size) in self.placed.items()
        }

    def negotiator(self, method="admm", **options):
        members = {name: Member(bus, size) for name, (_, bus, size) in self.placed.items()}
        return Negotiator(
            self.grid, self.network, members, self.weights, method, shared=self.shared, **options
        )

    def planner(self, method, damping=0.0):
        """A function that plans from the site's present state, and commits."""
        if method == "central":
            central = CentralPlanner(
                self.grid, self.network, self.placed, self.weights, self.shared
            )
            return lambda **options: central.plan(
                {name: self.outlook(name) for name in self.placed}, self.grid_outlook(), **options
            )
        responders, negotiator = self.responders(damping), self.negotiator(method)

        def negotiate(**options):
            plan = negotiator.negotiate(MemoryLink(responders), self.grid_outlook(), **options)
            assert not negotiator.commit(MemoryLink(responders), plan)
            said = [f"{name} {text}" for name, one in responders.items() for text in one.warnings]
            return replace(plan, warnings=plan.warnings + said)

        return negotiate

    def plan(self, method, **options):
        return self.planner(method)(**options)

    def follow(self, plan):
        """Hold the plan's first step."""
        for name, (device, *_) in self.placed.items():
            series = {key: value[0] for key, value in self.outlook(name).series.items()}
            moment = Moment(self.now, self.step_s, ZONE, series)
            self.states[name] = device.advance(self.states[name], plan.p_kw[name][0], moment)
        self.recent_kw = (*self.recent_kw[-1:], plan.grid_p_kw[0])
        self.now += self.step_s

    def costs(self, plan):
        """The true cost of a plan, and its turnover."""
        outlook = self.grid_outlook()
        paid = [one.device.cost(plan.p_kw[n], self.outlook(n)) for n, one in self.placed.items()]
        if self.network:
            paid.append(self.network.loss_cost_per_kwh * plan.losses_kw @ outlook.hours)
        return (
            sum(paid) + self.grid.cost(plan.grid_p_kw, outlook),
            np.abs(paid).sum() + self.grid.turnover(plan.grid_p_kw, outlook),
        )


def chain(*ohms, nominal_kv=0.4, **keys):
    """Buses "0", "1", … in a row, each line with half as much reactance as resistance."""
    lines = [
        {"from": str(bus), "to": str(bus + 1), "r_ohm": r, "x_ohm": r / 2}
        for bus, r in enumerate(ohms)
    ]
    return Network(nominal_kv=nominal_kv, lines=lines, **keys)


def random_device(rng, kind, kw, steps, money=1.0):
    """A table for a device of about this size. Each of its costs may be absent."""
    hour = (np.arange(steps) + 0.5) * 24 / steps
    sun = np.maximum(np.sin((hour - 6) * np.pi / 13), 0) * rng.uniform(0.5, 1, steps)
    busy = 0.7 + 0.2 * np.sin((hour - rng.uniform(6, 14)) * np.pi / 12) + rng.uniform(0, 0.1, steps)

    def maybe(cost):
        return float(rng.choice([0, 1, 1]) * rng.uniform(0.3, 2) * cost * money)

    def clock(first, last):
        return f"{rng.integers(first, last) % 24:02}:{rng.choice([0, 20, 30]):02}"

    storage = {
        "capacity_kwh": kw * rng.uniform(1, 6), "max_charge_kw": kw, "soc_min": 0.1,
        "soc_max": 0.95, "soc_initial": rng.uniform(0.2, 0.6),
        "charge_efficiency": float(rng.choice([1, 0.95, 0.85])), "discharge_efficiency": 0.95,
        "retention_per_h": float(rng.choice([1, 0.998])), "throughput_cost_per_kwh": maybe(0.005),
        "step_cost_per_kw": maybe(0.001), "power_cost_per_kw2h": (power := maybe(0.003 / kw)),
        "reversal_cost_per_kw2h": power * float(rng.choice([0, 0.75])),
        "deep_soc": 0.3, "deep_cost_per_kwh2h": maybe(0.002 / kw),
    }  # fmt: skip
    rated = {"rating_kva": kw * rng.uniform(1, 1.3)} if rng.random() < 0.6 else {}
    tables = {
        "pv": {"available_kw": 2 * kw * sun, "curtailment_cost_per_kw2h": maybe(0.01 / kw)}
        | {key: 2 * value for key, value in rated.items()},
        "wind": {"available_kw": kw * rng.uniform(0, 1, steps)},
        "generator": {
            "max_kw": kw, "ramp_kw_per_h": kw * rng.uniform(0.2, 2), **rated,
            "cost_per_kwh": money * rng.uniform(0.05, 0.3), "cost_per_kw2h": maybe(0.03 / kw),
        },
        "load": {
            "demand_kw": kw * busy, "power_factor": rng.uniform(0.85, 1),
            "min_fraction": float(rng.choice([1, 0.8, 0.5])), "shed_cost_per_kw2h": maybe(1 / kw),
        },
        "deferrable_load": {
            "max_kw": kw, "start": clock(4, 12), "deadline": clock(18, 26), "min_kwh": kw,
            "max_kwh": 3 * kw, "unmet_cost_per_kwh": maybe(0.1), "power_factor": 0.9,
        },
        "dump_load": {"max_kw": kw, "cost_per_kwh": maybe(0.002)},
        "building": {
            "max_kw": kw, "gain_c_per_kw": 18 / kw, "time_constant": "7h", "setpoint_c": 21,
            "ambient_c": 8 + 6 * sun, "band_c": 1.5, "comfort_cost_per_c2h": maybe(0.01 * kw),
        },
        "battery": {**storage, "max_discharge_kw": kw, **rated},
        "ev": {
            **storage, "max_discharge_kw": kw * float(rng.choice([0, 1])), "soc_desired": 0.9,
            "arrival": clock(5, 12), "departure": clock(14, 27), "shortfall_cost_per_kwh": money,
        },
    }  # fmt: skip
    return {"kind": kind, **tables[kind]}


def random_site(seed, *, radial, steps=24, devices=None):
    """From a house to a town, in a cheap or a dear currency, on the grid or off it."""
    rng = np.random.default_rng(seed)
    kw, money = 10 ** rng.uniform(0.3, 3.3), float(rng.choice([1, 1, 150]))
    kinds = ["load", *rng.choice(sorted(KINDS), devices or rng.integers(1, 12))]
    sizes = kw * 10 ** rng.uniform(-1, 0, len(kinds))
    tables = {
        f"{kind}{number}": random_device(rng, str(kind), size, steps, money)
        for number, (kind, size) in enumerate(zip(kinds, sizes, strict=True))
    }
    total = float(sizes.sum())
    grid = {}
    if rng.random() < 0.25:
        grid["islanded"] = True
        tables["diesel"] = random_device(rng, "generator", total, steps, money)
        tables["diesel"]["rating_kva"] = 1.3 * total
    elif rng.random() < 0.6:
        grid = {"import_limit_kw": total * rng.uniform(0.4, 1), "export_limit_kw": total / 10}
    if rng.random() < 0.4:
        grid |= {"range_cost_per_kw": 0.02 * money, "step_cost_per_kw": 0.003 * money}
        grid["curvature_cost_per_kw2"] = 0.002 * money / total
    network = None
    if radial:
        buses, kv = int(rng.integers(2, 10)), 0.4 if total < 300 else 11.0
        ohm = rng.uniform(0.02, 0.2) * 1000 * kv**2 / total / buses**0.5
        lines = [
            {"from": str(bus), "to": str(rng.integers(max(bus - 3, 0), bus))}
            | {"r_ohm": ohm * rng.uniform(0.3, 1), "x_ohm": ohm * rng.uniform(0.1, 1)}
            for bus in range(1, buses)
        ]
        network = Network(nominal_kv=kv, lines=lines, loss_cost_per_kwh=0.002 * money)
        grid["bus"] = "0"
        for table in tables.values():
            table["bus"] = str(rng.integers(buses))
    hour = np.arange(steps) * 24 // steps
    buy = money * (0.12 + 0.06 * np.cos((hour - 20) * np.pi / 9) + rng.uniform(0, 0.03, 24)[hour])
    sell = buy * float(rng.choice([1, 0.5, 0]))
    return Site(tables, buy, sell, Grid(**grid), network, steps=steps, step_s=86400 / steps)
