"""The coordinator's unit commitment, from the controllers' bids."""

import numpy as np

from ems.horizon import Array
from ems.negotiation.subproblems import Subproblems
from ems.plan import NoPlan
from ems.planning.bid import Bid
from ems.planning.bid_model import BidModel
from ems.planning.joint import JointProblem
from ems.planning.model import Model
from ems.planning.on_off import Pattern
from ems.planning.site_model import SiteModel
from ems.planning.unit_commitment import Committed, TimeUsed, UnitCommitment
from ems.solving.mixed_integer import Effort, search
from ems.solving.statement import Objective


def commit_from_bids(
    commitment: UnitCommitment, site: SiteModel, subproblems: Subproblems, time_used: TimeUsed
) -> tuple[Committed, dict[int, Pattern]]:
    """Ask for bids and commit. Also gives the patterns to send, by device.

    A controller with no bid is counted at its last answer, or at its fallback.
    """
    bids = subproblems.bids()
    joint = _joint(site, subproblems, bids)
    try:
        committed = commitment.commit(joint, time_used)
    except NoPlan:
        models = _joint(site, subproblems, bids).models
        if not (impossible := [number for number in bids if not _is_possible(models[number])]):
            raise
        for number in impossible:
            subproblems.leave_out(number, "sent a bid that no schedule meets")
        return commit_from_bids(commitment, site, subproblems, time_used)
    patterns = {number: joint.models[number].pattern for number in bids}
    return committed, {number: one for number, one in patterns.items() if one is not None}


def _joint(site: SiteModel, subproblems: Subproblems, bids: dict[int, Bid]) -> JointProblem:
    outlook, models = site.outlook, list[Model]()
    for number, size_kw in enumerate(subproblems.sizes_kw.tolist()):
        bid = bids.get(number) or _held(*subproblems.power[:, number])
        models.append(BidModel(bid, outlook.horizon, size_kw, outlook.is_loop))
    return JointProblem(site, models)


def _held(p_kw: Array, q_kvar: Array) -> Bid:
    """A bid for this schedule alone, at the power factor that fits it best."""
    kvar_per_kw = float(p_kw @ q_kvar) / max(float(p_kw @ p_kw), 1e-12)
    return Bid(p_kw, p_kw, np.zeros(p_kw.size), kvar_per_kw=kvar_per_kw)


def _is_possible(model: Model) -> bool:
    problem = model.problem(Objective.BALANCE)
    whole, unknown = problem.names.get("on", np.zeros(0, np.intp)), problem.slope + np.nan
    effort = Effort(gap=0.0, nodes=1, needs_solution=True)
    return search(problem, whole, problem.slope, unknown, effort, lambda _: False).x is not None
