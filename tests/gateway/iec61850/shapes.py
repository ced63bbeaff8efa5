"""Requests that are sound BER but of the wrong shape, so that they reach the library's parsers."""

from open61850 import ber
from open61850.data import BoolData, FloatData, StructureData, UIntData, VisibleStringData
from open61850.mms import ObjectName, pdu
from open61850.mms.control import cancel_value, oper_value

from tests.gateway.iec61850.rig import floats

_TAGS = (*range(0x80, 0x92), *range(0xA0, 0xAE), 0x02, 0x1A, 0x30, 0x3A)
_NAMES = (
    *("LLN0", "LLN0$", "$", "LLN0$RP", "LLN0$BR$", "LLN0$RP$urcbSchedules01", "LLN0$SP$SGCB"),
    *(
        "LLN0$SP$SGCB$ActSG",
        "LLN0$CO$Mod$Oper",
        "LLN0$CO",
        "LLN0$GO$x",
        "LLN0$LG$x",
        "LLN0$Schedules",
    ),
    *("DSCH3$SP", "DSCH3$SP$SchdAbsTm", "DSCH3$SP$SchdAbsTm$val", "DSCH3$SP$SchdAbsTm$val$x"),
    *(
        f"DWMX1$CO$WMaxSpt{end}"
        for end in ("", "$Oper", "$Oper$ctlVal", "$SBO", "$SBOw", "$Cancel")
    ),
    *("DWMX1$CO", "MaxPow_FSCH01$CO$EnaReq$Oper", "MaxPow_FSCH01$SP$ValASG001", "MaxPow_FSCH01$SP"),
    *("LLN0$BR$brcbSchedules01$EntryID", "LLN0$BR$brcbSchedules01$TrgOps", "A" * 70, "A$" * 100),
)


def requests(domain):
    """Sound services to start from."""
    array = ObjectName("DSCH3$SP$SchdAbsTm$val", domain)
    whole = ObjectName("DSCH3$SP$SchdAbsTm", domain)
    data_set = ObjectName("LLN0$Schedules", domain)
    block = [
        ObjectName(f"LLN0$BR$brcbSchedules01${each}", domain)
        for each in ("RptID", "IntgPd", "RptEna")
    ]

    def part(name, selection):
        chosen = (
            ber.encode_tlv(0xA0, pdu.encode_object_name(name)) + b"\xa5" + bytes([len(selection)])
        )
        return ber.encode_tlv(0xA0, ber.encode_tlv(0x30, chosen + selection))

    parts = [
        part(array, b"\x82\x01\x01"),
        part(array, b"\xa3\x06\x80\x01\x00\x81\x01\x02"),
        part(whole, b"\x81\x03val"),
        part(whole, b"\xa0\x0a\x80\x03val\x30\x03\x82\x01\x01"),
    ]
    cap = StructureData([FloatData(1)])
    controls = [
        ObjectName(f"DWMX1$CO$WMaxSpt${each}", domain) for each in ("SBOw", "Oper", "Cancel")
    ]
    commands = [oper_value(cap), oper_value(cap), cancel_value(cap)]
    return [
        *(pdu.write_request([name], [one]) for name, one in zip(controls, commands, strict=True)),
        pdu.write_request(controls, commands),
        pdu.write_request([ObjectName("MaxPow_FSCH01$CO$EnaReq$Oper", domain)], [oper_value(True)]),
        pdu.write_request([ObjectName("MaxPow_FSCH01$SP$ValASG001$setMag", domain)], [cap]),
        pdu.get_name_list_request(9),
        pdu.get_name_list_request(2, domain, "LLN0$Schedules"),
        pdu.read_request([whole, block[0]]),
        pdu.write_request([array], [floats([1], 50)]),
        pdu.write_request(block, [VisibleStringData("id"), UIntData(1000), BoolData(False)]),
        pdu.write_request([whole], [FloatData(1)]),
        pdu.get_variable_access_attributes_request(whole),
        pdu.get_named_variable_list_attributes_request(data_set),
        ber.encode_tlv(
            0xA4, ber.encode_tlv(0xA1, ber.encode_tlv(0xA1, pdu.encode_object_name(data_set)))
        ),
        *(ber.encode_tlv(0xA4, ber.encode_tlv(0xA1, each)) for each in parts),
        *(ber.encode_tlv(0xA5, each + b"\xa0\x07\x87\x05\x08\x3f\x80\x00\x00") for each in parts),
    ]


def misshape(data, random):
    """One element, at any depth, is dropped, doubled, retagged, emptied or refilled."""
    members = [(each.tag, each.value) for each in ber.iter_tlvs(data)]
    if not members:
        return data
    place = random.randrange(len(members))
    tag, value = members[place]
    if ber.is_constructed(tag) and random.random() < 0.8:
        try:
            members[place] = (tag, misshape(value, random))
        except ValueError:  # an earlier change left it without members
            members[place] = (tag, b"")
    elif tag == 0x1A and random.random() < 0.7:
        members[place] = (tag, random.choice(_NAMES).encode())
    else:
        noise = random.randbytes(random.choice((1, 2, 4, 9, 300)))
        members[place : place + 1] = random.choice(
            ([], [(tag, value)] * 2, [(random.choice(_TAGS), value)], [(tag, b"")], [(tag, noise)])
        )
    return b"".join(ber.encode_tlv(*member) for member in members)
