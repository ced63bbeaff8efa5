"""Mutual TLS for MMS, after IEC 62351-3."""

import ssl
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import structlog

from device_adapters.errors import SetupError

log = structlog.get_logger()
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20"
_ALLOW_CLIENT_RENEGOTIATION = 1 << 8  # OpenSSL 3 refuses it otherwise; `ssl` has no name for it


@dataclass(frozen=True)
class Identity:
    """A certificate's common name and organisational unit."""

    name: str
    role: str
    serial: int
    expires: float


def identify(connection: ssl.SSLSocket) -> Identity:
    certificate: Any = connection.getpeercert()
    subject = {key: value for part in certificate["subject"] for key, value in part}
    return Identity(
        subject.get("commonName", ""),
        subject.get("organizationalUnitName", ""),
        int(certificate["serialNumber"], 16),
        ssl.cert_time_to_seconds(certificate["notAfter"]),
    )


class Credentials:
    """One party's certificate and whom it trusts. Changed files are taken up while running.

    Making one raises `SetupError` if a file cannot be used.
    """

    def __init__(self, authority: Path, certificate: Path, key: Path, revoked: Path | None) -> None:
        self._paths = (authority, certificate, key, *([revoked] if revoked else []))
        self._lock = threading.Lock()
        self._stamp = self._read_stamp()
        self._load()

    def refresh(self) -> None:
        with self._lock:
            stamp = self._read_stamp()
            if stamp != self._stamp:
                self._stamp = stamp
                try:
                    self._load()
                except SetupError as error:
                    log.error("the certificates in use are kept", reason=str(error))

    def voids(self, identity: Identity) -> bool:
        return identity.serial in self._revoked or identity.expires < time.time()

    def _read_stamp(self) -> list[tuple[int, ...]]:
        try:
            stats = [path.stat() for path in self._paths]
        except OSError:
            return []
        return [(stat.st_ino, stat.st_ctime_ns, stat.st_size) for stat in stats]

    def _load(self) -> None:
        for path in self._paths:
            try:
                path.open("rb").close()
            except OSError as error:
                raise SetupError(
                    f"cannot read {path}: {error.strerror}; `dergate certs SITE` makes it, "
                    "and the user that runs dergate must be able to read it"
                ) from None
        revoked = _read_revoked(self._paths[3]) if len(self._paths) > 3 else frozenset()
        server = self._context(ssl.PROTOCOL_TLS_SERVER)
        server.num_tickets = 0
        server.options |= _ALLOW_CLIENT_RENEGOTIATION
        self.client_context = self._context(ssl.PROTOCOL_TLS_CLIENT)
        self.server_context, self._revoked = server, revoked

    def _context(self, protocol: ssl._SSLMethod) -> ssl.SSLContext:
        authority, certificate, key, *revoked = self._paths
        context = ssl.SSLContext(protocol)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.options |= ssl.OP_NO_TICKET
        context.set_ciphers(_CIPHERS)
        context.check_hostname = False  # an IED is known by its name, wherever it is
        context.verify_mode = ssl.CERT_REQUIRED
        if revoked:
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
        for path in (authority, *revoked):
            try:
                context.load_verify_locations(path)
            except OSError:
                raise SetupError(f"{path} is not in PEM form; copy it again") from None
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError:
            raise SetupError(
                f"{certificate} and {key} are not a certificate and its unencrypted key in "
                "PEM form; copy both again"
            ) from None
        return context


def _read_revoked(path: Path) -> frozenset[int]:
    from cryptography import x509  # 10 MB that a site without TLS does not need

    try:
        return frozenset(each.serial_number for each in x509.load_pem_x509_crl(path.read_bytes()))
    except (OSError, ValueError):
        raise SetupError(f"{path} is not a revocation list in PEM form; copy it again") from None
