"""`FcGGIO1` and `PrsGGIO1`, the nodes for a controller's forecast and for a battery's prospects.

Each array holds its rows one after the other. A row has a column for each step, or for a few steps
together if the horizon has more than `COLUMNS`.
"""

from dataclasses import replace
from functools import cache

from ems.forecast.clock import SLOTS
from ems.forecast.past_days import PAST_DAYS, SCENARIOS
from ems.foresight.messages import LATER_PRICES, PRICE_BANDS
from gateway.iec61850.model import cdc
from gateway.iec61850.model.elements import Node

FORECAST, PROSPECTS = "FcGGIO1", "PrsGGIO1"
COLUMNS = 96
FORECAST_ARRAYS = {
    "LoW": (COLUMNS, "Least power, in kW"),
    "HiW": (COLUMNS, "Most power, in kW"),
    "Rows": (PAST_DAYS * SLOTS, "Its error in each scenario, or its past, in kW"),
}
FORECAST_VALUES = {
    "LoPrc": "Price up to which it stays at its least power",
    "HiPrc": "Price from which it is at its most",
    "UseWh": "A battery's usable energy in kWh; negative for any other device",
    "ChaW": "A battery's most charge, in kW",
    "DschW": "A battery's most discharge, in kW",
    "RndTrp": "What a battery delivers of each kWh taken",
}
PROSPECT_ARRAYS = {
    "Prc": (PRICE_BANDS + 1, "Prices of a kWh, rising"),
    "NeedW": (PRICE_BANDS * COLUMNS, "What the site would take between each two, in kW"),
    "BalW": (COLUMNS, "What it needs to neither import nor export, in kW"),
    "ErrW": ((SCENARIOS + 1) * COLUMNS, "What more it needs in each scenario, in kW"),
    "LatPrc": (LATER_PRICES, "Prices after the horizon, falling"),
}
"""By data object, in the order of the fields of `Prospects`: its length and its description."""


@cache
def forecast_node() -> Node:
    objects = [cdc.values(name, *rest) for name, rest in FORECAST_ARRAYS.items()]
    objects += [cdc.analogue_setting(*one) for one in FORECAST_VALUES.items()]
    node = cdc.node(FORECAST, "What the device may do in many futures", *cdc.extended(*objects))
    return replace(node, for_coordinator=True)


@cache
def prospects_node() -> Node:
    objects = [cdc.values(name, *rest) for name, rest in PROSPECT_ARRAYS.items()]
    node = cdc.node(PROSPECTS, "What the site may ask of the battery", *cdc.extended(*objects))
    return replace(node, for_coordinator=True)
