"""A TLS 1.2 renegotiation, as `openssl s_client` makes it."""

import socket
import subprocess
import threading
from contextlib import suppress

from tests.gateway.iec61850.rig import ANYWHERE, START, Coordinator, Peer, status, until


class Tunnel:
    """Carries one plain connection through `s_client`, which takes a line with R as a command."""

    def __init__(self, target, own, log):
        self._listener, self._log = socket.create_server(ANYWHERE), log
        self.address = self._listener.getsockname()
        self._arguments = [
            *("openssl", "s_client", "-tls1_2", "-quiet", "-no_ign_eof", "-state"),
            *("-connect", "{}:{}".format(*target), "-cert", f"{own}.pem", "-key", f"{own}.key"),
        ]
        threading.Thread(target=self._carry, daemon=True).start()

    def _carry(self):
        with self._listener.accept()[0] as near, self._log.open("wb") as log, suppress(OSError):
            self._process = subprocess.Popen(
                self._arguments, stdin=subprocess.PIPE, stdout=near, stderr=log, bufsize=0
            )
            while data := near.recv(8000):
                self._process.stdin.write(data)

    def handshakes(self):
        return self._log.read_text().count("read finished")

    def renegotiate(self):
        before = self.handshakes()
        self._process.stdin.write(b"R\n")
        until(lambda: self.handshakes() > before)

    def close(self):
        self._process.kill()
        self._process.communicate()
        self._listener.close()


def test_the_association_its_reports_and_its_role_outlast_it(keep, folder, secure, tmp_path):
    coordinator = keep(Coordinator(secure))
    tunnel = keep(Tunnel(coordinator.address, folder / "users/operator", tmp_path / "log"))
    operator = keep(Peer(coordinator, tunnel.address))
    operator.subscribe("LLN0$RP$urcbMeasurements01", general_interrogation=False)
    for number in (1, 2, 3):
        tunnel.renegotiate()
        coordinator.ied.publish(status(10 * number), START)
        assert operator.report().entries[0].value.members[0].members[0].value == 10_000 * number
        operator.operate("DWMX1.WMaxSpt", float(number))
    assert [(each.cap.kw, each.cap.who) for each in coordinator.changes] == [
        (kw, "operator") for kw in (1000, 2000, 3000)
    ]
