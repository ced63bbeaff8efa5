"""Readiness and watchdog messages to systemd. Outside systemd they go nowhere."""

import os
import socket

import structlog

log = structlog.get_logger()


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), address)
    except OSError as error:
        log.warning("cannot notify systemd", error=str(error))
