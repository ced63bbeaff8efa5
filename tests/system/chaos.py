"""A site of separate processes, with links that can be cut and a tap on the coordinator."""

import json
import os
import select
import signal
import socket
import threading
import time
from contextlib import suppress

from ems.negotiation.messages import Ask
from gateway.cli import main
from gateway.coordinator.planner import Negotiation
from gateway.iec61850.clients.link import MmsLink


class Wire:
    """Carries one controller's MMS. While it is cut, bytes vanish and no one is told."""

    def __init__(self, far_port):
        self._far_port, self._listener = far_port, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.is_cut, self.delay_s = False, 0.0
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._carry, args=[near], daemon=True).start()

    def _carry(self, near):
        with (
            suppress(OSError),
            near,
            socket.create_connection(("127.0.0.1", self._far_port)) as far,
        ):
            for end in near, far:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            lost = False
            while True:
                for end in select.select([near, far], [], [])[0]:
                    if not (chunk := end.recv(65536)):
                        return
                    time.sleep(self.delay_s)
                    if lost and not self.is_cut:
                        return  # TCP delivers no stream with a hole in it.
                    lost = self.is_cut
                    if not lost:
                        (far if end is near else near).sendall(chunk)


def run_party(folder, site, name):
    """`dergate run --only NAME`."""
    log = os.open(folder / f"{name}.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 2)
    if name == "coordinator":
        _tap(folder)
    main(["run", str(site), "--only", name, "--endpoints", str(folder / f"{name}.json")])


def _tap(folder):
    """Write down each plan before it is committed, and kill at the moment that `ambush` names."""
    commit, ask = Negotiation.commit, MmsLink.ask

    def note(**entry):
        with (folder / "journal").open("a") as journal:
            journal.write(json.dumps({"at": time.time(), **entry}) + "\n")

    def noted_commit(self, plan):
        note(start=plan.horizon.start, p_kw={name: p.tolist() for name, p in plan.p_kw.items()})
        unconfirmed = commit(self, plan)
        note(step=plan.horizon.start, missing=[*unconfirmed, *plan.absent])
        return unconfirmed

    def ambushed_ask(self, questions):
        with suppress(FileNotFoundError):
            order = json.loads((folder / "ambush").read_text())
            if any(question.ask is Ask[order["during"]] for question in questions.values()):
                (folder / "ambush").unlink()
                threading.Timer(order["after_s"], os.kill, [order["pid"], signal.SIGKILL]).start()
        return ask(self, questions)

    Negotiation.commit, MmsLink.ask = noted_commit, ambushed_ask
