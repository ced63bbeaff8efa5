"""The data sets of the IEDs, and the report blocks that send them."""

from collections.abc import Iterable

from device_adapters import Role, electrical
from ems.balancing.offer import BLOCKS
from gateway.iec61850.model.elements import DataSet, Field, Member, ReportControlBlock, Trigger

ANSWER = (
    Member("NegDSCH1.SchdAbsTm.val", "SP"),
    Member("NegDSCH2.SchdAbsTm.val", "SP"),
    Member("NegGGIO1.Remark.stVal", "ST"),
    Member("NegGGIO1.Answered.stVal", "ST"),
)
SCHEDULES = tuple(Member(f"DSCH{number}.SchdAbsTm", "SP") for number in (1, 2, 3, 4))
HEALTH = (Member("LLN0.Health", "ST"), Member("LLN0.HealthMsg", "ST"))
POWER = (Member("MMXU1.TotW", "MX"), Member("MMXU1.TotVAr", "MX"))
CHARGE = (Member("DSTO1.UseSocPct", "MX"),)
STATUS = (*SCHEDULES, *HEALTH, *POWER, *CHARGE)
"""What the coordinator subscribes to. The last is there only for storage."""

ELECTRICAL = dict(
    zip(
        electrical.ELECTRICAL,
        (
            *(Member(f"MMXU1.PhV.phs{phase}", "MX") for phase in "ABC"),
            *(Member(f"MMXU1.PPV.phs{phases}", "MX") for phases in ("AB", "BC", "CA")),
            *(Member(f"MMXU1.A.phs{phase}", "MX") for phase in "ABC"),
            Member("MMXU1.Hz", "MX"),
            Member("MMTR1.SupWh", "ST"),
            Member("MMTR1.DmdWh", "ST"),
        ),
        strict=True,
    )
)
"""By the key of the reading."""

OFFER_VALUES = {
    "OfrW": "Power now, in kW",
    **{f"OfrW{n}": f"Edge {n} of the offer's blocks, in kW" for n in range(1, BLOCKS + 2)},
    **{f"OfrPrc{n}": f"Price {n} of the offer's blocks" for n in range(1, 2 * BLOCKS + 1)},
    "LeastW": "The least delivery that it can be held to, in kW",
    "MostW": "The most that it can deliver, in kW",
    "DlyTm": "How long it takes to follow a setpoint, in seconds; 0 until that is learnt",
    "MinChaW": "The least power that a car takes, in kW; 0 if there is none",
    "RevW": "The sum of the changes in OfrW that were late news, in kW",
}
OFFER = (
    *(Member(f"FastGGIO1.{name}.mag.f", "MX") for name in OFFER_VALUES),
    Member("FastGGIO1.OfrFlg.stVal", "ST"),
    Member("FastGGIO1.OfrNum", "ST"),
)

ROLES = {1: Role.SOURCE, 2: Role.STORAGE, 3: Role.GENERATOR, 4: Role.LOAD}
"""By `ShrGGIO1.Role`."""
BATTERY_PERCENTS = {
    "SocMin": "Least charge on the grid",
    "SocMax": "Most charge",
    "ChaEff": "Efficiency of charging",
    "DschEff": "Efficiency of discharging",
}
DETAILS = (
    Member("ShrGGIO1.Role.setVal", "SP"),
    Member("ShrGGIO1.Shifts.setVal", "SP"),
    Member("ShrGGIO1.HeldW.mag.f", "MX"),
)
STORAGE_DETAILS = (Member("SocDSCH1.SchdAbsTm", "SP"),)
BATTERY_DETAILS = (
    *(Member(f"DSTO1.{name}.setMag.f", "SP") for name in ("WhRtg", "ChaWMax", "DschWMax")),
    *(Member(f"ShrGGIO1.{name}.setMag.f", "SP") for name in BATTERY_PERCENTS),
)

_ON_EVENT = Trigger.dchg | Trigger.qchg | Trigger.gi
ANSWER_BLOCK, STATUS_BLOCK, OFFER_BLOCK, ELECTRICAL_BLOCK, DETAILS_BLOCK = (
    ReportControlBlock(f"Coord{name}", name, False, 2, _ON_EVENT | Trigger.dupd, Field(0), True)
    for name in ("Answer", "Status", "Offer", "Electrical", "Details")
)
_OPERATORS = 4
_OPERATOR_FIELDS = (
    Field.seqNum | Field.timeStamp | Field.reasonCode | Field.dataSet | Field.configRef
)


def operator_blocks(data_sets: Iterable[DataSet]) -> tuple[ReportControlBlock, ...]:
    """An unbuffered and a buffered one for each."""
    triggers = _ON_EVENT | Trigger.period
    return tuple(
        ReportControlBlock(
            f"{prefix}{each.name}", each.name, buffered, _OPERATORS, triggers, fields
        )
        for each in data_sets
        for prefix, buffered, fields in (
            ("urcb", False, _OPERATOR_FIELDS),
            ("brcb", True, _OPERATOR_FIELDS | Field.entryID | Field.bufOvfl),
        )
    )
