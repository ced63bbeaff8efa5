import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from random import Random
from types import SimpleNamespace

import psutil
import pytest
from open61850.data import FloatData
from open61850.mms import DataAccessError, MmsError

from gateway.iec61850.security.access import MOST_CONNECTIONS
from tests.gateway.iec61850 import shapes
from tests.gateway.iec61850.rig import (
    PATIENCE_S,
    START,
    Cable,
    Controller,
    Coordinator,
    Peer,
    floats,
    question,
    status,
)

EXIT_WITH_ALL_OPEN = """
from gateway.iec61850.clients.link import MmsLink
from tests.gateway.iec61850.rig import *
controller, coordinator, link = Controller(), Coordinator(), MmsLink(OPEN, 30)
link.add(controller.spec, controller.address)
link.wait_connected(30)
Peer(coordinator).subscribe("LLN0$RP$urcbSchedules01", intg_pd_ms=1)
def negotiate():
    while True:
        link.ask({"bess": question(1)})
threading.Thread(target=negotiate, daemon=True).start()
until(lambda: controller.questions)
"""


def record(keep, host):
    """What a real client sends, in two opening packets and then one for each request."""
    cable = keep(Cable(host.address))
    client = keep(Peer(host, cable.address))
    client.mms.get_name_list(2, host.domain)
    client.read("DSCH1$SP$SchdAbsTm")
    client.mms.read_many([client.name("DSCH1$SP")] * 30)
    client.mms.get_type(client.name("MMXU1$MX"))
    client.mms.get_data_set_members(client.name("LLN0$Schedules"))
    client.mms.write_many([client.name("DSCH3$SP$SchdAbsTm$val")], [floats([1], 50)])
    with suppress(DataAccessError):
        client.write_part("DSCH3$SP$SchdAbsTm$val", 1, FloatData(1))
    client.subscribe("LLN0$BR$brcbSchedules01")
    return [data for inward, data in cable.carried if inward]


def garble(packet, random):
    data = bytearray(packet)
    for _ in range(random.choice((1, 1, 2, 5))):
        place = random.randrange(min(len(data), 120))
        data[place] = random.choice((0, 0x80, 0xFF, data[place] ^ 1, random.randrange(256)))
    if random.random() < 0.2:
        del data[random.randrange(4, len(data)) :]
        if random.random() < 0.5:
            data[2:4] = len(data).to_bytes(2)
    return bytes(data)


def send_garbled(address, packets, random):
    spoiled = random.randrange(len(packets))
    sent = [*packets[: min(spoiled, 2)], garble(packets[spoiled], random), packets[3]]
    with socket.create_connection(address, PATIENCE_S) as connection, suppress(ConnectionError):
        connection.sendall(b"".join(sent))
        with suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
        while connection.recv(65_536):
            pass


def test_garbled_and_truncated_messages_leave_the_ied_serving(keep, coordinator, operator):
    packets, random = record(keep, coordinator), Random(1)
    for _ in range(150):
        send_garbled(coordinator.address, packets, random)
    assert operator.read("LLN0$ST$Beh$stVal") == 1
    assert keep(Peer(coordinator)).read("DSCH1$SP$SchdAbsTm$numPts") == 0


def test_garbled_rounds_leave_the_controller_negotiating(keep, controller, link_to):
    cable = keep(Cable(controller.address))
    recorded = link_to(SimpleNamespace(spec=controller.spec, address=cable.address))
    assert recorded.ask({"bess": question(1)})
    recorded.close()
    packets, random = [data for inward, data in cable.carried if inward], Random(1)
    link = link_to(controller)
    for _ in range(60):
        send_garbled(controller.address, packets, random)
    assert link.ask({"bess": question(2)})["bess"].p_kw[0] == 4


def test_misshapen_requests_leave_the_ied_serving(keep):
    coordinator = keep(Coordinator(select_before_operate=True))
    random, sound = Random(1), shapes.requests(coordinator.domain)
    client, answered = keep(Peer(coordinator)), 0
    for _ in range(600):
        try:
            client.mms.request(shapes.misshape(random.choice(sound), random), timeout=1)
            answered += 1
        except MmsError:
            if not client.mms.is_connected:
                client = keep(Peer(coordinator))
    assert answered > 100
    assert keep(Peer(coordinator)).read("LLN0$ST$Beh$stVal") == 1


def test_a_range_is_read_only_from_inside_its_array(keep, controller):
    controller.ied.publish(status(), START)
    client, item = keep(Peer(controller)), "DSCH1$SP$SchdAbsTm$val"
    assert client.read_part(item, (2, 3)) == [2, 3, 4]
    assert client.read_part(item, (48, 2)) == [0, 0]
    assert client.read_part(item, 7) == 7
    for selection in ((49, 2), (0, 2**31 - 1), (2**31, 1), 50):
        with pytest.raises(DataAccessError):
            client.read_part(item, selection)


def test_a_client_that_stops_reading_is_dropped_and_stalls_nobody(keep, controller, link_to):
    link = link_to(controller)
    controller.ied.publish(status(), START)
    request, associate, _, _, read, *_ = record(keep, controller)
    deaf = keep(socket.socket())
    deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    deaf.connect(controller.address)
    deaf.sendall(request + associate)

    def flood():
        for number in range(10_000):
            deaf.sendall(read * 10)
            assert link.ask({"bess": question(number)})

    with pytest.raises(ConnectionError):
        flood()


def test_an_ied_listens_on_its_own_address_only(keep):
    def listening():
        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    before = listening()
    controller = keep(Controller())
    assert keep(Peer(controller)).read("LLN0$ST$Beh$stVal") == 1
    assert listening() - before == {controller.address}


def test_idle_connections_make_way_and_the_link_stays(keep, controller, link_to):
    link = link_to(controller)
    clients = [keep(Peer(controller)) for _ in range(MOST_CONNECTIONS + 3)]
    assert all(each.read("LLN0$ST$Beh$stVal") for each in clients[-MOST_CONNECTIONS + 1 :])
    assert link.ask({"bess": question(1)})


def test_the_interpreter_exits_cleanly_in_mid_round():
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-c", EXIT_WITH_ALL_OPEN],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        timeout=120,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, b"")
