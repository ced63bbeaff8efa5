from contextlib import ExitStack, closing

import pytest

from gateway.iec61850.clients.link import MmsLink
from tests.gateway.iec61850.rig import OPEN, PATIENCE_S, Controller, Coordinator, Peer


@pytest.fixture
def keep():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def controller(keep):
    return keep(Controller())


@pytest.fixture
def coordinator(keep):
    return keep(Coordinator())


@pytest.fixture
def operator(keep, coordinator):
    return keep(Peer(coordinator))


@pytest.fixture
def link_to(keep):
    def connect(*controllers, access=OPEN, deadline_s=PATIENCE_S):
        link = keep(MmsLink(access, deadline_s))
        for each in controllers:
            link.add(each.spec, each.address)
        assert link.wait_connected(PATIENCE_S) == {each.spec.name for each in controllers}
        return link

    return connect
