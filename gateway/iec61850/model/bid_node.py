"""`BidGGIO1`, the node in which a controller shows its bid to the coordinator."""

from dataclasses import replace
from functools import cache

from ems.planning.bid import BY_STEP
from gateway.iec61850.model import cdc
from gateway.iec61850.model.elements import Node

NODE = "BidGGIO1"
PARTS = "Parts"
TERMS = {
    "low_kw": ("LoW", "Least power in each step, in kW"),
    "high_kw": ("HiW", "Most power in each step, in kW"),
    "price": ("Prc", "Price of a kWh delivered in each step"),
    "square_price": ("SqPrc", "Price of a kW squared, for an hour"),
    "ramp_kw": ("RmpW", "Largest change between steps, in kW"),
    "first_kw": ("FstW", "Least power that the ramp allows in the first step, in kW"),
    "rating_kva": ("VARtg", "Rating in kVA; 0 if reactive power is not scheduled"),
    "kvar_per_kw": ("VArPerW", "Reactive power for each kW, with no rating"),
    "weight": ("Wgt", "Factor on all prices"),
    "elapsed_s": ("ElpTm", "Seconds of the first step that were over"),
    "keep": ("Keep", "Share of the level that each step keeps"),
    "inflow_kwh": ("InWh", "Energy that comes by itself in each step, in kWh"),
    "gain_h": ("Gain", "Energy that a kW adds in each step, in kWh"),
    "floor_kwh": ("MinWh", "Least level, in kWh"),
    "ceiling_kwh": ("MaxWh", "Highest level, in kWh"),
    "wanted_kwh": ("LoTgtWh", "Least level unless the site's limits forbid it, in kWh"),
    "allowed_kwh": ("HiTgtWh", "Highest level unless the site's limits forbid it, in kWh"),
    "aim_kwh": ("AimWh", "Level up to which each kWh earns the first of two prices, in kWh"),
    "below_price": ("BlwPrc", "What a kWh up to that level earns"),
    "above_price": ("AbvPrc", "What a kWh above that level earns"),
    "loss": ("Los", "Energy taken for each kWh delivered, in kWh"),
    "wear_price": ("WearPrc", "Price of a kWh taken or delivered"),
    "level_price": ("LevPrc", "Price of a kWh of level squared, for an hour"),
    "way": ("Dir", "1 if it delivers while it is on, -1 if it takes"),
    "least_kw": ("OnMinW", "Least power while it is on, in kW"),
    "most_kw": ("OnMaxW", "Most power while it is on, in kW"),
    "reverse_kw": ("OffRevW", "Most power the other way while it is off, in kW"),
    "was_on": ("WasOn", "1 if it is on as the plan begins"),
    "off_steps": ("OffNum", "Number of first steps in which it must be off"),
    "on_steps": ("OnNum", "Number of steps after those in which it must be on"),
    "min_run_s": ("MinRunTm", "Least time of running, in seconds"),
    "min_off_s": ("MinOffTm", "Least time of rest, in seconds"),
    "hourly_price": ("RunPrc", "Price of an hour of running"),
    "start_price": ("StrPrc", "Price of a start"),
}
"""By a bid's term: its data object, and that object's description."""


@cache
def bid_node(length: int) -> Node:
    """Its arrays are at the times of `NegDSCH3`."""
    objects = [cdc.integer_setting(PARTS, "A sum of 1 a bid, 2 with a store, 4 with a switch")]
    for term, (name, text) in TERMS.items():
        is_array = term in BY_STEP
        objects.append(
            cdc.values(name, length, text) if is_array else cdc.analogue_setting(name, text)
        )
    node = cdc.node(NODE, "The bid by which machines are committed", *cdc.extended(*objects))
    return replace(node, for_coordinator=True)
