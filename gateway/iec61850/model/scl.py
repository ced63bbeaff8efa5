"""The SCL description (schema 2007B4) of the models that the servers are built from."""

import re
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address
from xml.etree.ElementTree import Element, SubElement, indent, tostring
from zlib import crc32

from device_adapters.mms import ber
from device_adapters.mms.channel import Address
from gateway.iec61850.model.cdc import VENDOR, VERSION
from gateway.iec61850.model.elements import (
    ENUMS,
    Attribute,
    DataObject,
    Device,
    Field,
    Ied,
    Member,
    Node,
    ReportControlBlock,
    Trigger,
)
from gateway.iec61850.security.access import MOST_CONNECTIONS

_NAMESPACE = "http://www.iec.ch/61850/2003/SCL"
_ACCESS_POINT = "AP1"
_EDITION = {"version": "2007", "revision": "B", "release": "4"}
_OSI = {
    "OSI-AP-Title": "1,1,1,999,1",
    "OSI-AE-Qualifier": "12",
    "OSI-PSEL": "00000001",
    "OSI-SSEL": "0001",
    "OSI-TSEL": "0001",
}
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_STRUCTURES = {  # by their last member
    "f": "AnalogueValue",
    "mag": "Vector",
    "multiplier": "Unit",
    "orIdent": "Originator",
    "Check": "Oper",
    "Test": "Cancel",
}
_TEMPLATE_ORDER = ("LNodeType", "DOType", "DAType", "EnumType")


def describe(title: str, ieds: Sequence[tuple[Ied, Address]]) -> str:
    """An SCD, or a CID if there is one IED. The same models always give the same text."""
    root = Element("SCL", {"xmlns": _NAMESPACE, **_EDITION})
    SubElement(root, "Header", id=_plain(title), toolID=VENDOR, nameStructure="IEDName")
    network = SubElement(SubElement(root, "Communication"), "SubNetwork", name="Site", type="8-MMS")
    templates = _Templates()
    for ied, address in ieds:
        _add_address(network, ied.name, address)
        _add_ied(root, ied, templates)
    SubElement(root, "DataTypeTemplates").extend(templates.elements())
    indent(root)
    text = tostring(root, encoding="us-ascii").decode()  # it survives any terminal's encoding
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'


def _plain(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)


def _flag(value: object) -> str:
    return "true" if value else "false"


def _add_address(network: Element, name: str, address: Address) -> None:
    host, port = address
    known: dict[str, str] = {}
    try:
        ip = IPv4Address(socket.INADDR_LOOPBACK if host == "localhost" else host)
        known |= {} if ip.is_unspecified else {"IP": str(ip)}
    except ValueError:
        known["DNSName"] = _plain(host)
    known |= _OSI | ({"MMS-Port": str(port)} if port else {})
    point = SubElement(network, "ConnectedAP", iedName=name, apName=_ACCESS_POINT)
    parameters = SubElement(point, "Address")
    for kind, value in known.items():
        SubElement(parameters, "P", type=kind).text = value


def _add_ied(root: Element, ied: Ied, templates: "_Templates") -> None:
    element = SubElement(
        root,
        "IED",
        {"name": ied.name, "desc": _plain(ied.description), "type": ied.type},
        manufacturer=VENDOR,
        configVersion=VERSION,
        **{f"originalScl{key.title()}": value for key, value in _EDITION.items()},
    )
    _add_services(element, ied)
    server = SubElement(SubElement(element, "AccessPoint", name=_ACCESS_POINT), "Server")
    SubElement(server, "Authentication")
    for device in ied.devices:
        parent = SubElement(server, "LDevice", inst=device.inst, desc=_plain(device.description))
        for node in device.nodes:
            _add_node(parent, device, node, templates.node(node))


def _add_services(parent: Element, ied: Ied) -> None:
    services = SubElement(parent, "Services", nameLength="64")
    SubElement(services, "DynAssociation", max=str(MOST_CONNECTIONS))
    for name in (
        "GetDirectory",
        "GetDataObjectDefinition",
        "DataObjectDirectory",
        "GetDataSetValue",
        "DataSetDirectory",
        "ReadWrite",
        "GetCBValues",
    ):
        SubElement(services, name)
    data_sets = sum(len(device.data_sets) for device in ied.devices)
    blocks = sum(block.instances for device in ied.devices for block in device.blocks)
    SubElement(services, "ConfDataSet", max=str(data_sets), modify="false")
    SubElement(services, "ConfReportControl", max=str(blocks), bufMode="both", bufConf="false")
    dynamic = dict.fromkeys(("rptID", "optFields", "bufTime", "trgOps", "intgPd"), "Dyn")
    fixed = {"cbName": "Fix", "datSet": "Fix", "resvTms": "true", "owner": "true"}
    SubElement(services, "ReportSettings", dynamic | fixed)


def _node_name(name: str) -> tuple[str, str, str]:
    """The prefix, the class and the instance."""
    stem = name.rstrip("0123456789")
    return ("", name, "") if name == "LLN0" else (stem[:-4], stem[-4:], name[len(stem) :])


def _add_node(parent: Element, device: Device, node: Node, type_id: str) -> None:
    prefix, kind, inst = _node_name(node.name)
    element = SubElement(
        parent,
        "LN" if inst else "LN0",
        {"prefix": prefix} if prefix else {},
        lnClass=kind,
        inst=inst,
        lnType=type_id,
        desc=node.description,
    )
    if not inst:
        for data_set in device.data_sets:
            listed = SubElement(element, "DataSet", name=data_set.name)
            listed.extend(_member(device.inst, member) for member in data_set.members)
        element.extend(_block(block, device.revision(block.data_set)) for block in device.blocks)
    element.extend(filter(len, (_object_instance("DOI", data) for data in node.objects)))


def _object_instance(tag: str, data: DataObject) -> Element:
    element = Element(tag, name=data.name)
    element.extend(_object_instance("SDI", phase) for phase in data.phases)
    element.extend(each for each in map(_instance, data.attributes) if each is not None)
    return element


def _member(inst: str, member: Member) -> Element:
    node, data, *attribute = member.path.split(".")
    if attribute and attribute[0].startswith("phs"):
        data += f".{attribute.pop(0)}"
    prefix, kind, number = _node_name(node)
    names = {"ldInst": member.inst or inst, "prefix": prefix, "lnClass": kind, "lnInst": number}
    names |= {"doName": data, "daName": ".".join(attribute), "fc": member.fc}
    return Element("FCDA", {key: value for key, value in names.items() if value})


def _block(block: ReportControlBlock, revision: int) -> Element:
    element = Element(
        "ReportControl",
        {"name": block.name, "datSet": block.data_set, "confRev": str(revision)},
        buffered=_flag(block.buffered),
        bufTime="0",
        intgPd="0",
    )
    SubElement(
        element, "TrgOps", {str(each.name): _flag(each & block.triggers) for each in Trigger}
    )
    SubElement(element, "OptFields", {str(each.name): _flag(each & block.fields) for each in Field})
    SubElement(element, "RptEnabled", max=str(block.instances))
    return element


def _instance(attribute: Attribute) -> Element | None:
    """The values that the model fixes. A status only starts from its value."""
    if attribute.fc == "ST":
        return None
    if attribute.members:
        element = Element("SDI", name=attribute.name)
        element.extend(each for each in map(_instance, attribute.members) if each is not None)
        return element if len(element) else None
    if (value := attribute.value) is None:
        return None
    if attribute.type in ENUMS:
        text = ENUMS[attribute.type][int(value)]
    elif attribute.type == "VisString255":
        text = ber.decode(ber.visible(str(value)))
    elif attribute.type == "BOOLEAN":
        text = _flag(value)
    else:
        text = _plain(str(value))
    element = Element("DAI", name=attribute.name)
    SubElement(element, "Val").text = text
    return element


class _Templates:
    """Types of the same shape are written once."""

    def __init__(self) -> None:
        self._ids: dict[bytes, str] = {}
        self._elements: list[Element] = []

    def elements(self) -> list[Element]:
        return sorted(self._elements, key=lambda each: _TEMPLATE_ORDER.index(each.tag))

    def node(self, node: Node) -> str:
        kind = _node_name(node.name)[1]
        element = Element("LNodeType", lnClass=kind)
        for data in node.objects:
            SubElement(element, "DO", name=data.name, type=self._object(data))
        return self._keep(element, kind)

    def _object(self, data: DataObject) -> str:
        element = Element("DOType", cdc=data.cdc)
        for phase in data.phases:
            SubElement(element, "SDO", name=phase.name, type=self._object(phase))
        for attribute in data.attributes:
            triggers = {str(trigger.name): "true" for trigger in attribute.trigger}
            SubElement(element, "DA", self._typed(attribute) | triggers, fc=attribute.fc)
        return self._keep(element, data.cdc)

    def _typed(self, attribute: Attribute) -> dict[str, str]:
        typed = {"name": attribute.name, "bType": attribute.type}
        if attribute.members:
            element = Element("DAType")
            element.extend(Element("BDA", self._typed(member)) for member in attribute.members)
            typed["type"] = self._keep(element, _STRUCTURES[attribute.members[-1].name])
        elif attribute.type in ENUMS:
            element = Element("EnumType")
            for number, word in ENUMS[attribute.type].items():
                SubElement(element, "EnumVal", ord=str(number)).text = word
            typed |= {"bType": "Enum", "type": self._keep(element, attribute.type)}
        return typed | ({"count": str(attribute.count)} if attribute.count else {})

    def _keep(self, element: Element, stem: str) -> str:
        """Its id ends in a digest of its shape, so that types from several CIDs never clash."""
        shape = tostring(element)
        if shape not in self._ids:
            self._ids[shape] = f"{VENDOR}_{stem}_{crc32(shape):08x}"
            element.set("id", self._ids[shape])
            self._elements.append(element)
        return self._ids[shape]
