"""The data model of a controller and of the coordinator."""

from functools import cache

from gateway.errors import InputError
from gateway.iec61850.model import cdc, control_nodes, data_sets
from gateway.iec61850.model.bid_node import bid_node
from gateway.iec61850.model.cdc import (
    PERCENT,
    Unit,
    analogue_setting,
    extended,
    integer_setting,
    measured,
    node,
    status,
)
from gateway.iec61850.model.data_sets import CHARGE, HEALTH, POWER, SCHEDULES, operator_blocks
from gateway.iec61850.model.elements import DataObject, DataSet, DeadBand, Device, Ied, Member, Node
from gateway.iec61850.model.foresight_nodes import forecast_node, prospects_node
from gateway.iec61850.model.spec import MAX_STEPS, ControllerSpec, CoordinatorSpec

DER, SITE = "DER", "SITE"
COMMITMENT_LENGTH = 50
OPERATOR_SCHEDULES = {
    "BuyDSCH1": "buy_price",
    "SellDSCH1": "sell_price",
    "ImpDSCH1": "import_limit_kw",
    "ExpDSCH1": "export_limit_kw",
    "CmtDSCH1": "committed_kw",
}
"""The nodes that an operator writes, and the field of `Settings` that each sets."""

_ELECTRICAL = DataSet("Electrical", tuple(data_sets.ELECTRICAL.values()))
_DEAD_BAND = 0.005
_VOLTAGE_BAND, _CURRENT_BAND = DeadBand(_DEAD_BAND), DeadBand(0.02)
_FREQUENCY_BAND, _ENERGY_BAND = DeadBand(0.0004, 50), DeadBand(1, 100)

_W, _VAR, _WH = Unit("W"), Unit("VAr"), Unit("Wh")
_POWER_P, _POWER_Q, _PRICE_P, _PRICE_Q = 1, 2, 5, 6  # SchdVal
_UNITS = {_POWER_P: "W", _POWER_Q: "VAr", _PRICE_P: "Wh", _PRICE_Q: "VArh"}
_DER_TYPES = {"engine": 2, "photovoltaic": 4}
_OTHER, _NOT_KNOWN = 99, 98


def array_length(steps: int) -> int:
    """At least 50, the one length that some clients accept."""
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(
            f"[horizon] has {steps} steps, and IEC 61850 schedules hold up to {MAX_STEPS}; "
            "shorten its length or lengthen its step"
        )
    return max(steps, 50)


def has_storage(spec: ControllerSpec) -> bool:
    """A device of unknown kind may be storage."""
    return spec.capacity_kwh is not None or spec.kind is None


def operator_length(steps: int) -> int:
    """An operator can always write a day of quarter hours."""
    return max(array_length(steps), 96)


def controller_model(spec: ControllerSpec) -> Ied:
    length = array_length(spec.steps)
    public = _device(spec, DER, proxy=False)
    shared, shared_sets = _details(spec, length)
    prospects = (prospects_node(),) if has_storage(spec) else ()
    device = Device(
        DER,
        public.description,
        public.nodes + _negotiation(length, spec.currency) + prospects + shared,
        (
            *public.data_sets,
            DataSet("Answer", data_sets.ANSWER),
            DataSet("Offer", data_sets.OFFER),
            DataSet("Status", data_sets.STATUS if has_storage(spec) else data_sets.STATUS[:-1]),
            *shared_sets,
        ),
        # Reports leave in this order, so a commit's schedule and offer come before its answer.
        (
            *public.blocks,
            data_sets.STATUS_BLOCK,
            *([data_sets.DETAILS_BLOCK] if shared else []),
            data_sets.OFFER_BLOCK,
            data_sets.ANSWER_BLOCK,
            data_sets.ELECTRICAL_BLOCK,
        ),
    )
    return Ied(spec.ied_name, "controller", spec.name, (device,), length)


@cache
def _negotiation(length: int, currency: str) -> tuple[Node, ...]:
    return (
        *_four_schedules("Neg", "of this round", length, currency),
        _schedule("NegDSCH5", 25, _POWER_P, "Most change that a request asks for", length),
        _schedule("NegDSCH6", 26, _OTHER, "Pattern: 100 where it is on or gives, else 0", length),
        bid_node(length),
        forecast_node(),
        _own_node(
            "NegGGIO1",
            "The round being negotiated",
            integer_setting("Ask", "What is asked: 1 open, 2 respond, 3 commit, and more"),
            integer_setting("Subject", "The earlier round whose answer to commit or keep"),
            analogue_setting("StiffP", "Stiffness for active power"),
            analogue_setting("StiffQ", "Stiffness for reactive power"),
            integer_setting("Loop", "1 in closed loop, and 0 for a single plan"),
            integer_setting("Round", "The round's number; writing it asks the question"),
            status("Answered", "INS", "INT32", "The round that NegDSCH1 and NegDSCH2 answer"),
            status("Remark", "INS", "INT32", "Flags on the answer; 1 is refused"),
        ),
        _own_node(
            "FastGGIO1",
            "The offer and the price that balance the site between plans",
            *(measured(name, Unit(""), text) for name, text in data_sets.OFFER_VALUES.items()),
            status("OfrFlg", "INS", "INT32", "Flags: 1 an offer, 2 held, 4 a battery, and more"),
            status("OfrNum", "INS", "INT32", "The offer's number"),
            integer_setting("Signal", "The signal; 7 says that it is the price"),
            analogue_setting("Price", "This tick's price of a kWh"),
            integer_setting("Subject", "The number of the offer that the price answers"),
            analogue_setting("SwPrc", "The price at which it may start or stop; 0 is none"),
            integer_setting("Isld", "1 while the site is an island, for rounds too"),
            analogue_setting("RoomW", "How much more a source may deliver, in kW; -1 is no bound"),
            analogue_setting("SafeW", "Its safe share of the export limit, in kW; -1 is no bound"),
            analogue_setting("ExpW", "The export limit that the share is part of, in kW"),
            integer_setting("SafeFlg", "1 the meter is lost, 2 no charging then; sends the share"),
            cdc.time_setting("SentTm", "The coordinator's clock, as it sent the signal"),
            integer_setting("Sequence", "The tick's number; writing it sends the signal"),
        ),
    )


def coordinator_model(spec: CoordinatorSpec) -> Ied:
    length = array_length(spec.steps)
    written = operator_length(spec.steps)

    def operator(name: str, number: int, quantity: int, text: str) -> Node:
        state = status("DraftMsg", "VSS", "VisString255", "What an unfinished write still needs")
        return _schedule(name, number, quantity, text, written, spec.currency, *extended(state))

    nodes = (
        *_common("Coordinator", spec.site_name, "coordinator", proxy=False),
        _schedule("DSCH1", 1, _POWER_P, "Planned import from the grid", length),
        _schedule("DSCH2", 2, _POWER_Q, "Planned reactive import from the grid", length),
        _schedule("DSCH3", 3, _PRICE_P, "Buying price of the plan", length, spec.currency),
        _schedule("DayDSCH1", 5, _POWER_P, "Hourly import committed to", COMMITMENT_LENGTH),
        operator("BuyDSCH1", 11, _PRICE_P, "Operator's buying price"),
        operator("SellDSCH1", 12, _PRICE_P, "Operator's selling price"),
        operator("ImpDSCH1", 13, _POWER_P, "Operator's import limit"),
        operator("ExpDSCH1", 14, _POWER_P, "Operator's export limit"),
        operator("CmtDSCH1", 15, _POWER_P, "Operator's committed import"),
        _schedule_control(),
        *_meter("imported from the grid", sum(each.size_kw for each in spec.controllers)),
        *control_nodes.control_nodes(spec.logical_device, spec.operator.select_before_operate),
        _own_node(
            "IsldGGIO1",
            "Island or grid mode",
            integer_setting("Mode", "Operator's mode: 0 withdrawn, 1 grid, 2 island"),
            status("Islanded", "SPS", "BOOLEAN", "Whether the site runs as an island"),
        ),
    )
    islanded = Member("IsldGGIO1.Islanded", "ST")
    healths = (Member("LLN0.Health", "ST", each.logical_device) for each in spec.controllers)
    applying = (Member(f"{name}.SchdSt", "ST") for name in OPERATOR_SCHEDULES)
    mode = Member("IsldGGIO1.Mode", "SP"), islanded
    sets = (
        DataSet("Schedules", (*SCHEDULES[:3], Member("DayDSCH1.SchdAbsTm", "SP"))),
        DataSet("Measurements", (*POWER, *HEALTH, islanded)),
        _ELECTRICAL,
        DataSet("Alarms", (*HEALTH, *healths)),
        DataSet("Control", (*mode, *applying, *control_nodes.MEMBERS)),
        DataSet("Written", tuple(Member(f"{name}.SchdAbsTm", "SP") for name in OPERATOR_SCHEDULES)),
    )
    site = Device(SITE, spec.site_name, nodes, sets, operator_blocks(sets))
    mirrors = (_device(each, each.logical_device, proxy=True) for each in spec.controllers)
    longest = max([written, *(array_length(each.steps) for each in spec.controllers)])
    return Ied(spec.ied_name, "coordinator", spec.site_name, (site, *mirrors), longest)


def _device(spec: ControllerSpec, inst: str, proxy: bool) -> Device:
    """What a controller shows to everyone, which is also its mirror on the coordinator."""
    storage = has_storage(spec)
    nodes = (
        *_common("Mirror" if proxy else "Controller", spec.name, spec.kind or "device", proxy),
        *_four_schedules("", "in force", array_length(spec.steps), spec.currency),
        _schedule_control(),
        *_meter("delivered into the site", spec.size_kw),
        _ratings(spec),
        *([_storage(spec)] if storage else []),
    )
    sets = (
        DataSet("Schedules", SCHEDULES),
        DataSet("Measurements", POWER + HEALTH + (CHARGE if storage else ())),
        _ELECTRICAL,
    )
    # The library searches every buffered block's members at each change anywhere in the IED, which
    # over all mirrors would grow with the square of their number.
    left_out = ("brcbSchedules", "brcbElectrical") if proxy else ()
    blocks = tuple(each for each in operator_blocks(sets) if each.name not in left_out)
    return Device(inst, spec.name, nodes, sets, blocks)


def _details(spec: ControllerSpec, length: int) -> tuple[tuple[Node, ...], tuple[DataSet, ...]]:
    """The nodes and the data set of what the owner shares, if anything."""
    if (details := spec.details) is None:
        return (), ()
    code = next(code for code, role in data_sets.ROLES.items() if role is details.role)
    objects = [
        integer_setting("Role", "1 sun or wind, 2 storage, 3 generator, 4 load", code),
        integer_setting("Shifts", "1 if it can run earlier or later", int(details.can_shift)),
        measured("HeldW", Unit(""), "What more it would deliver if left alone, in kW"),
    ]
    nodes, members = [], [*data_sets.DETAILS]
    if has_storage(spec):
        text = "Planned charge at each step's end"
        nodes.append(_schedule("SocDSCH1", 6, _OTHER, text, length))
        members += data_sets.STORAGE_DETAILS
    if battery := details.battery:
        for (name, text), share in zip(
            data_sets.BATTERY_PERCENTS.items(), battery[3:], strict=True
        ):
            objects.append(analogue_setting(name, text, 100 * share, PERCENT))
        members += data_sets.BATTERY_DETAILS
    shared = _own_node("ShrGGIO1", "What the owner shares for the dashboard", *objects)
    return (shared, *nodes), (DataSet("Details", tuple(members)),)


def _own_node(name: str, description: str, *objects: DataObject) -> Node:
    return node(name, description, *extended(*objects))


def _common(description: str, typed_name: str, model: str, proxy: bool) -> tuple[Node, Node]:
    root = (
        cdc.node_plate(description, typed_name),
        cdc.behaviour(),
        status("Health", "ENS", "Health", "Health"),
        status("Mod", "ENC", "Behaviour", "Mode", 1),
        *extended(status("HealthMsg", "VSS", "VisString255", "What is wrong, in plain words")),
    )
    physical = (
        cdc.device_plate(model),
        status("PhyHealth", "ENS", "Health", "Health"),
        status("Proxy", "SPS", "BOOLEAN", "Whether this mirrors another IED", proxy),
    )
    return Node("LLN0", description, root), Node("LPHD1", "Physical device", physical)


def _schedule(
    name: str,
    number: int,
    quantity: int,
    description: str,
    length: int,
    currency: str = "",
    *extra: DataObject,
) -> Node:
    unit, text = PERCENT, f"{description}, in percent"
    priced = quantity in (_PRICE_P, _PRICE_Q)
    if quantity in _UNITS:
        unit = Unit(_UNITS[quantity], 3)
        text = f"{description}, {f'{currency} per' if priced else 'in'} k{unit.symbol}"
    return node(
        name,
        description,
        status("SchdSt", "INS", "INT32", "1 while the schedule applies, otherwise 0", 0),
        integer_setting("SchdId", "Schedule number", number),
        integer_setting("SchdCat", "Category: 1 is regular", 1),
        integer_setting("SchdTyp", "Type: 1 is energy", 1),
        integer_setting("SchdVal", "1 active power, 2 reactive, 5 and 6 their prices", quantity),
        cdc.schedule(length, unit, currency if priced else None, text),
        *extra,
    )


@cache
def _four_schedules(prefix: str, which: str, length: int, currency: str) -> tuple[Node, ...]:
    first = 21 if prefix else 1
    return tuple(
        _schedule(
            f"{prefix}DSCH{place + 1}", first + place, quantity, f"{text} {which}", length, currency
        )
        for place, (quantity, text) in enumerate(
            (
                (_POWER_P, "Active power"),
                (_POWER_Q, "Reactive power"),
                (_PRICE_P, "Price of active power"),
                (_PRICE_Q, "Price of reactive power"),
            )
        )
    )


@cache
def _schedule_control() -> Node:
    return node(
        "DSCC1",
        "Schedule control",
        status("ActWSchdSt", "INS", "INT32", "The active power schedule that applies, or 0", 0),
        status("ActAncSchdSt", "INS", "INT32", "The reactive schedule that applies, or 0", 0),
    )


def _meter(direction: str, size_kw: float) -> tuple[Node, Node]:
    band = DeadBand(_DEAD_BAND, 1000.0 * max(size_kw, 1))
    return (
        node(
            "MMXU1",
            "Measurements",
            measured("TotW", _W, f"Active power {direction}", band),
            measured("TotVAr", _VAR, f"Reactive power {direction}", band),
            measured("Hz", Unit("Hz"), "Frequency", _FREQUENCY_BAND),
            cdc.by_phase("PPV", "DEL", Unit("V"), "Voltage between phases", _VOLTAGE_BAND),
            cdc.by_phase("PhV", "WYE", Unit("V"), "Voltage to neutral", _VOLTAGE_BAND),
            cdc.by_phase("A", "WYE", Unit("A"), "Current", _CURRENT_BAND),
        ),
        node(
            "MMTR1",
            "Energy counters",
            cdc.counter("SupWh", _WH, f"Energy {direction}", _ENERGY_BAND),
            cdc.counter("DmdWh", _WH, "Energy in the other direction", _ENERGY_BAND),
        ),
    )


def _known(*ratings: tuple[str, str, float | None, Unit]) -> list[DataObject]:
    return [
        analogue_setting(name, description, 1000 * kilo + 0.0, unit)
        for name, description, kilo, unit in ratings
        if kilo is not None
    ]


def _ratings(spec: ControllerSpec) -> Node:
    der_type = _DER_TYPES.get(spec.technology or "", _OTHER) if spec.kind else 0
    return node(
        "DRCT1",
        "Ratings",
        integer_setting("DERNum", "Number of units", 1),
        integer_setting("DERTyp", "0 unknown, 2 engine, 4 photovoltaic, 99 other", der_type),
        *_known(("MaxWLim", "Most power delivered into the site", spec.max_kw, _W)),
        *extended(
            *_known(
                ("WRtg", "Size", spec.size_kw, _W),
                ("MinWLim", "Least power delivered; negative is consumption", spec.min_kw, _W),
                ("VARtg", "Apparent power rating", spec.rating_kva, Unit("VA")),
            )
        ),
    )


def _storage(spec: ControllerSpec) -> Node:
    percent = DeadBand(_DEAD_BAND, 100.0)
    energy = [measured("SocWh", _WH, "Stored energy")] if spec.capacity_kwh else []
    return node(
        "DSTO1",
        "Storage",
        measured("UseSocPct", PERCENT, "State of charge, in percent of the capacity", percent),
        *energy,
        *_known(
            ("WhRtg", "Capacity", spec.capacity_kwh, _WH),
            ("ChaWMax", "Most charging power, or 0 if not known", -(spec.min_kw or 0), _W),
            ("DschWMax", "Most discharging power", spec.max_kw, _W),
        ),
        measured("EffWh", _WH, "Capacity that plans count on"),
        status("DEROpSt", "ENS", "DERState", "Operating state", _NOT_KNOWN),
        cdc.setting("DERTyp", "ENG", "DERUnit", "Technology", _NOT_KNOWN),
        cdc.setting("PhsConnTyp", "ENG", "Phase", "Phase connection", _NOT_KNOWN),
        cdc.reference_setting("OutEcpRef", "None: there is no node for the connection point"),
        cdc.reference_setting("EqSto", "None: there is no node for the battery itself"),
    )
