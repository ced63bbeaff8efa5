"""Fleets of plants with costs, and the exact dispatch that they are judged against."""

import numpy as np

from tests.ems.balancing.aimd.loop import Unit


def six_plants():
    """Table I of Crisostomi et al., converted from MW to kW."""
    table = [
        ("wind", 750, 0.0027, 17.83),
        ("wind", 750, 0.0028, 17.54),
        ("wind", 750, 0.0026, 17.23),
        ("pv", 200, 0.0055, 29.30),
        ("pv", 200, 0.0055, 29.58),
    ]
    plants = [
        Unit(kind, kw, cost_per_kw2h=a / 1e6, cost_per_kwh=b / 1e3) for kind, kw, a, b in table
    ]
    return [*plants, Unit("generator", max_kw=1000, cost_per_kw2h=8.3e-9, cost_per_kwh=0.07573)]


def random_fleet(rng):
    """From 2 to 12 plants, of kilowatts or megawatts, with flat or steep costs in any currency."""
    scale_kw, currency = 10 ** rng.uniform(0.5, 4), 10 ** rng.choice([0, 0, 1, 2, 3])
    plants = []
    for _ in range(rng.integers(2, 13)):
        kw, cost = scale_kw * 10 ** rng.uniform(-1, 0), currency * 10 ** rng.uniform(-2, -0.4)
        rise = rng.choice([0, 0.01, 0.3, 2]) * cost / kw
        costs = {"cost_per_kwh": float(cost), "cost_per_kw2h": float(rise / 2)}
        if rng.random() < 0.4:
            plants.append(Unit("wind", kw, **costs))
        else:
            least = float(rng.choice([0, 0, 0.2]) * kw)
            plants.append(Unit("generator", max_kw=kw, min_kw=least, **costs))
    return plants


def limits(plants):
    """Each plant's least and most power now, as two arrays."""
    ranges = [p.device.rated_range_kw({"available_kw": p.kw}) for p in plants]
    return np.array(ranges).T * [p.online for p in plants]


def hourly_cost(plants, powers):
    return sum(
        p.device.cost_per_kw2h * kw**2 + p.device.cost_per_kwh * kw
        for p, kw in zip(plants, powers, strict=True)
    )


def least_cost(plants, demand_kw):
    """The hourly cost of central dispatch, by bisection on the marginal cost."""
    low, high = limits(plants)
    cost = np.array([p.device.cost_per_kwh for p in plants])
    rise = np.array([2 * p.device.cost_per_kw2h for p in plants]) + 1e-7 * cost / (high + 1)
    under, over = 0.0, (cost + rise * high).max()
    for _ in range(50):
        offer = (under + over) / 2
        powers = np.clip((offer - cost) / rise, low, high)
        under, over = (offer, over) if powers.sum() < demand_kw else (under, offer)
    return hourly_cost(plants, powers)


def drive(loop, plants, load, rng, rows, ticks_a_row=60):
    """Vary the wind and the demand row by row. Returns the excess cost and the imbalance."""
    share, spent, best, imbalance, demand = rng.uniform(0.3, 0.8), 0.0, 0.0, 0.0, 0.0
    for row in range(-2, rows):
        for plant in plants:
            if plant.keys:
                moved = plant.kw / plant.size + rng.normal(0, 0.04)
                plant.kw = plant.size * min(max(moved, 0.1), 1)
        share = min(max(share + rng.normal(0, 0.025), 0.2), 0.9)
        low, high = limits(plants).sum(axis=1)
        load.kw = low + share * (high - low)
        powers = np.array([[loop.tick(), *(p.p for p in plants)] for _ in range(ticks_a_row)]).T
        if row >= 0:
            spent += hourly_cost(plants, powers[1:]).mean()
            best += least_cost(plants, load.kw)
            imbalance += np.abs(powers[0]).mean()
            demand += load.kw
    return spent / best - 1, imbalance / demand
