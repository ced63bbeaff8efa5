"""The plain statement of a device: a range of power, a cost for each step, and perhaps a ramp."""

import cvxpy as cp

from ems.solving.statement import Statement, Symbols


def range_statement(p: cp.Variable, given: Symbols) -> Statement:
    """It holds `p` between `low` and `high`, at `slope`·p + `square_cost`·p² in each step."""
    cost = given["slope"] @ p + given["square_cost"] @ cp.square(p)
    constraints = [p >= given["low"], p <= given["high"]]
    if "ramp" in given:
        # A genset takes up its load as it starts, and drops it as it stops.
        rise, fall = (given[key][1:] if key in given else 0 for key in ("started", "stopped"))
        constraints += [cp.diff(p) <= given["ramp"] + rise, cp.diff(p) >= -given["ramp"] - fall]
    if "first" in given:
        constraints.append(p[0] >= given["first"] - given["stopped"][0])
    return Statement(cost, constraints)
