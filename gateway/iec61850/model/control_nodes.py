"""The logical nodes by which a grid operator controls the site: DWMX, FSCH and FSCC."""

from gateway.iec61850.model import cdc
from gateway.iec61850.model.cdc import PERCENT, Unit, extended, integer_setting, measured, status
from gateway.iec61850.model.elements import DataObject, Member, Node
from gateway.state.schedules import MOST_ENTRIES, START_TIMES, Family

CAP_NODE = "DWMX1"
VALUES = tuple(f"ValASG{number:03}" for number in range(1, MOST_ENTRIES + 1))
STARTS = tuple(f"StrTm{number:02}" for number in range(1, START_TIMES + 1))

MEMBERS = (
    *(Member(f"{CAP_NODE}.{name}", "MX") for name in ("WMaxSpt", "WMaxSptPct", "ReqWMax")),
    *(Member(f"{CAP_NODE}.{name}", "ST") for name in ("SptReas", "SafeMod")),
    *(Member(f"{CAP_NODE}.{name}", "SP") for name in ("WMaxSet", "WMaxSetPct", "WMaxFto")),
    *(
        Member(f"{family.controller}.{name}", fc)
        for family in Family
        for name, fc in (("ActSchdRef", "ST"), ("ValMV", "MX"))
    ),
    *(
        Member(f"{node}.{name}", "ST")
        for family in Family
        for node in family.nodes
        for name in ("SchdSt", "SchdEnaErr", "NxtStrTm")
    ),
)
"""What the data set `Control` has of these nodes."""

_KW, _MW, _SECONDS = Unit("W", 3), Unit("W", 6), Unit("s")
_MEANINGS = {Family.LIMIT: "Greatest export", Family.SETPOINT: "Wanted export"}


def control_nodes(logical_device: str, selects: bool) -> tuple[Node, ...]:
    """With `selects`, a cap must be selected before it is operated."""
    nodes = [_cap(selects)]
    for family, meaning in _MEANINGS.items():
        objects = _schedule_objects(meaning)
        nodes.append(_controller(family, logical_device))
        nodes += [cdc.node(name, f"{meaning}: schedule, in kW", *objects) for name in family.nodes]
    return tuple(nodes)


def _cap(selects: bool) -> Node:
    return cdc.node(
        CAP_NODE,
        "Cap on the export",
        cdc.reference_setting("InEcpRef", "None: it acts at the grid connection"),
        cdc.setting("RmpRteUse", "SPG", "BOOLEAN", "No ramp is applied", False),
        cdc.analogue_control("WMaxSpt", _MW, "Greatest export", selects),
        cdc.analogue_control("WMaxSptPct", PERCENT, "The same, of the site's limit", selects),
        measured("ReqWMax", _MW, "The lowest export limit in force"),
        *extended(
            cdc.integer_control("SptReas", "The reason for a cap; it is only recorded", selects),
            status("SafeMod", "SPS", "BOOLEAN", "Whether the safe-mode cap applies"),
            cdc.analogue_setting("WMaxSet", "The safe-mode cap", unit=_MW),
            cdc.analogue_setting("WMaxSetPct", "The same, of the site's limit", unit=PERCENT),
            integer_setting(
                "WMaxFto", "Time with no operator until safe mode; 0 is off", 0, _SECONDS
            ),
        ),
    )


def _controller(family: Family, logical_device: str) -> Node:
    meaning = _MEANINGS[family]
    return cdc.node(
        family.controller,
        f"{meaning}: schedule controller",
        status("ActSchdRef", "ORS", "ObjRef", "The active schedule"),
        measured("ValMV", _KW, f"{meaning} by the active schedule"),
        cdc.reference_setting("CtlEnt", "Where it acts", f"{logical_device}/MMXU1.TotW"),
        *(
            cdc.reference_setting(f"Schd{node[-2:]}", "A schedule", f"{logical_device}/{node}")
            for node in family.nodes
        ),
    )


def _schedule_objects(meaning: str) -> tuple[DataObject, ...]:
    return (
        status("SchdSt", "ENS", "ScheduleState", "State", 1),
        status("SchdEnaErr", "ENS", "ScheduleError", "Why it was last not enabled", 1),
        status("SchdEntr", "INS", "INT32", "The running entry, from 1, or 0", 0),
        status("ActStrTm", "TCS", "Timestamp", "The start of this run"),
        status("NxtStrTm", "TCS", "Timestamp", "The next start"),
        measured("ValMV", _KW, f"{meaning} by the running entry"),
        cdc.command("EnaReq", "True checks the settings and enables it"),
        cdc.command("DsaReq", "True disables it"),
        integer_setting("SchdPrio", "Priority; the higher wins"),
        integer_setting("NumEntr", f"Entries in use, 1 to {MOST_ENTRIES}"),
        integer_setting("SchdIntv", "Length of each entry", unit=_SECONDS),
        cdc.setting("SchdReuse", "SPG", "BOOLEAN", "Whether it stays enabled after a run", False),
        *map(cdc.schedule_entry, VALUES),
        *(cdc.time_setting(name, "A start, or zero") for name in STARTS),
    )
