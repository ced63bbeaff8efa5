import shutil
from contextlib import ExitStack, closing
from functools import partial

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.iec61850.clients.link import MmsLink
from gateway.iec61850.security.access import Access
from tests.gateway.iec61850.rig import OPEN, PATIENCE_S, Controller, Coordinator, Peer

SITE = """
name = "Campus"
timezone = "UTC"
[access]
certificates = "certs"
[devices.bess]
file = "absent.toml"
size_kw = 100
ied = "10.0.0.7:3782"
[devices.pv]
file = "absent.toml"
size_kw = 50
ied = "pv.example:3782"
"""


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


def run_certs(place, *arguments, status=0):
    result = CliRunner().invoke(main, ["certs", str(place / "site.toml"), *map(str, arguments)])
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(scope="module")
def founded(tmp_path_factory):
    place = tmp_path_factory.mktemp("founded")
    (place / "site.toml").write_text(SITE)
    run_certs(place)
    return place


@pytest.fixture
def certs(founded, tmp_path):
    shutil.copytree(founded, tmp_path, dirs_exist_ok=True)
    return partial(run_certs, tmp_path)


@pytest.fixture
def folder(certs, tmp_path):
    return tmp_path / "certs"


@pytest.fixture
def secure(folder):
    return Access(certificates=folder)
