"""A coordinator works only with controllers of its own wire revision."""

from zlib import crc32

from gateway.iec61850.clients.link import MmsLink
from gateway.iec61850.mapping import rounds
from gateway.iec61850.model import bid_node, cdc, foresight_nodes
from gateway.iec61850.model.logical_nodes import controller_model
from tests.gateway.iec61850.rig import OPEN, PATIENCE_S, Controller, battery, until


def test_a_controller_of_another_revision_is_refused_with_both_versions(keep, monkeypatch):
    with monkeypatch.context() as other:
        other.setattr(cdc, "VERSION", "0.0.9")
        other.setattr(cdc, "WIRE_REVISION", "1")
        controller = keep(Controller())
    link = keep(MmsLink(OPEN, PATIENCE_S))
    link.add(controller.spec, controller.address)
    complaint = until(lambda: link.complaints.get("bess"))
    assert "dergate 0.0.9 with wire revision 1" in complaint
    assert f"{cdc.VERSION} with wire revision {cdc.WIRE_REVISION}" in complaint
    assert not link.connected


def test_the_revision_follows_what_is_written_and_reported():
    (device,) = controller_model(battery()).devices
    reported = [device.revision(block.data_set) for block in device.blocks if block.for_coordinator]
    bid = [(term, name) for term, (name, _) in bid_node.TERMS.items()]
    forecast = [*foresight_nodes.FORECAST_ARRAYS, *foresight_nodes.FORECAST_VALUES]
    digest = crc32(repr((sorted(rounds.MMS_NAMES), reported, bid, forecast)).encode())
    assert (cdc.WIRE_REVISION, digest) == ("5", 3811933359), (
        "raise WIRE_REVISION, and record both here"
    )
