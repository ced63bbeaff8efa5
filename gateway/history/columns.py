"""The site's own columns in the history, and how each combines over time."""

from enum import Enum, auto

from gateway.state.steps import Key

UNCONTROLLED, RULE = "uncontrolled", "self_consumption"
COSTS = ("purchases", "sales", "demand", "smoothing", "imbalance")
PEAK, DEMAND = ("grid", "peak_kw"), ("costs", "demand")
ISLANDED, PUT_OFF_COST = ("grid", "islanded_s"), ("site", "put_off_cost")
CHARGES = "demand_charges"
"""Leads the columns of each demand charge, which go on with its window."""

SITE_COLUMNS: tuple[Key, ...] = (
    *(("grid", name) for name in ("p_kw", "buy_price", "sell_price", "bought_kwh", "sold_kwh")),
    PEAK,
    ("grid", "metered_s"),
    ("grid", "price_estimated_s"),
    *(("costs", name) for name in COSTS),
    *(("site", f"{name}_kwh") for name in ("generated", "curtailed", "consumed", "stored_gain")),
    ("site", "read_only_s"),
    *((part, name) for part in ("site", "forecast") for name in ("renewable_kw", "load_kw")),
    (UNCONTROLLED, "cost"),
    (RULE, "cost"),
    (RULE, "stored_gain_kwh"),
    (UNCONTROLLED, "demand"),
    (RULE, "demand"),
    ("site", "put_off_kwh"),
    PUT_OFF_COST,
    ISLANDED,
)


class Combined(Enum):
    """How a column's values of several steps become one."""

    MEAN = auto()
    SUM = auto()
    HIGHEST = auto()

    @classmethod
    def of(cls, key: Key) -> "Combined":
        if key[-1] == "peak_kw":
            return cls.HIGHEST
        return cls.MEAN if key[-1].endswith(("_kw", "_price", "soc")) else cls.SUM
