"""A site's certificate authority, kept in one folder.

A certificate's common name says who holds it, and its organisational unit gives the role.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gateway.errors import InputError
from gateway.files.output import replace_file
from gateway.iec61850.security.access import AccessRole
from gateway.iec61850.security.tls import (
    AUTHORITY,
    AUTHORITY_KEY,
    CONTROLLER,
    COORDINATOR_STEM,
    DEVICES,
    REVOKED,
    USERS,
)
from gateway.iec61850.security.validity import NOTICE_S

_Loaded = TypeVar("_Loaded")

_EXPONENT, _BITS, _AUTHORITY_BITS = 65_537, 2048, 3072  # some clients offer only RSA suites
_AUTHORITY_DAYS = 30 * 365
_EARLY = timedelta(days=2)  # for a box whose clock is behind
_PEM = serialization.Encoding.PEM
_USER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")
_HOST_NAME = re.compile(r"[A-Za-z0-9.-]{1,253}")
_SERVER, _CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
_PURPOSES = {CONTROLLER: [_SERVER], AccessRole.COORDINATOR: [_SERVER, _CLIENT]}
_USAGES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
    *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


@dataclass(frozen=True)
class Issued:
    """One certificate that the authority has issued."""

    path: Path
    name: str
    role: str
    expires: datetime


class Authority:
    """The site's certificate authority in `folder`. It is founded there if there is none."""

    def __init__(self, folder: Path, title: str) -> None:
        self.folder = folder
        self.is_new = not any((folder / name).exists() for name in (AUTHORITY, AUTHORITY_KEY))
        if self.is_new:
            self._found(title)
            return
        self._certificate = _load(folder / AUTHORITY, x509.load_pem_x509_certificate)
        key = _load(
            folder / AUTHORITY_KEY, lambda pem: serialization.load_pem_private_key(pem, None)
        )
        if not (
            isinstance(key, rsa.RSAPrivateKey)
            and key.public_key() == self._certificate.public_key()
        ):
            raise InputError(
                f"{folder / AUTHORITY_KEY} is not the key of {AUTHORITY}; restore both"
            )
        self._key = key

    def issued(self) -> list[Issued]:
        paths = [
            *self.folder.glob(f"{COORDINATOR_STEM}.pem"),
            *sorted(self.folder.glob(f"{DEVICES}/*.pem")),
            *sorted(self.folder.glob(f"{USERS}/*.pem")),
        ]
        found = []
        for path in paths:
            certificate = _load(path, x509.load_pem_x509_certificate)
            subject = {part.oid: str(part.value) for part in certificate.subject}
            name = subject.get(NameOID.COMMON_NAME, "")
            role = subject.get(NameOID.ORGANIZATIONAL_UNIT_NAME, "")
            found.append(Issued(path, name, role, certificate.not_valid_after_utc))
        return found

    def has(self, stem: str) -> bool:
        """Whether that holder has a certificate which is valid, and not about to expire."""
        if not (path := self.folder / f"{stem}.pem").exists():
            return False
        held, now = _load(path, x509.load_pem_x509_certificate), _now()
        return held.not_valid_before_utc <= now < held.not_valid_after_utc - timedelta(0, NOTICE_S)

    def add_user(self, name: str, role: AccessRole, days: int) -> None:
        if not _USER_NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name a certificate; use up to 64 of a-z, A-Z, 0-9 and ._@-"
            )
        if self.has(f"{USERS}/{name}"):
            raise InputError(f"{name} has a certificate; to replace it, use --revoke {name} first")
        self.issue(f"{USERS}/{name}", name, role, days)

    def issue(self, stem: str, name: str, role: str, days: int, hosts: Iterable[str] = ()) -> None:
        """Write `stem.pem` and `stem.key`. A server's `hosts` are for clients that check them."""
        key = rsa.generate_private_key(_EXPONENT, _BITS)
        expires = min(_now() + timedelta(days), self._certificate.not_valid_after_utc)
        builder = (
            self._begin(_subject(name, role), key, expires, "digital_signature")
            .issuer_name(self._certificate.subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage(_PURPOSES.get(role, [_CLIENT])), critical=False)
        )
        if names := [each for each in map(_host_name, dict.fromkeys(hosts)) if each]:
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        _write_key(self.folder / f"{stem}.key", key)
        _write(
            self.folder / f"{stem}.pem", builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)
        )

    def revoke(self, stem: str) -> None:
        """List a certificate as revoked, and move it and its key to `revoked/`."""
        path = self.folder / f"{stem}.pem"
        serial = _load(path, x509.load_pem_x509_certificate).serial_number
        listed = _load(self.folder / REVOKED, x509.load_pem_x509_crl)
        entry = x509.RevokedCertificateBuilder(serial, _now()).build()
        self._write_list([*(each for each in listed if each.serial_number != serial), entry])
        try:
            (self.folder / "revoked").mkdir(exist_ok=True)
            for old in filter(Path.exists, (self.folder / f"{stem}.key", path)):
                old.replace(self.folder / "revoked" / f"{path.stem}-{serial:x}{old.suffix}")
        except OSError as error:
            raise InputError(f"{path} is revoked, but cannot be moved: {error.strerror}") from None

    def _found(self, title: str) -> None:
        if strays := self.issued():
            raise InputError(
                f"{strays[0].path} is from an authority whose {AUTHORITY} is gone; "
                "restore it, or start again in an empty folder"
            )
        self._key = rsa.generate_private_key(_EXPONENT, _AUTHORITY_BITS)
        subject, expires = _subject(title, "authority"), _now() + timedelta(_AUTHORITY_DAYS)
        self._certificate = (
            self._begin(subject, self._key, expires, "key_cert_sign", "crl_sign")
            .issuer_name(subject)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .sign(self._key, hashes.SHA256())
        )
        self._write_list([])
        _write_key(self.folder / AUTHORITY_KEY, self._key)
        _write(self.folder / AUTHORITY, self._certificate.public_bytes(_PEM))

    def _begin(
        self, subject: x509.Name, key: rsa.RSAPrivateKey, expires: datetime, *usages: str
    ) -> x509.CertificateBuilder:
        return (
            x509.CertificateBuilder()
            .subject_name(subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(_now() - _EARLY)
            .not_valid_after(expires)
            .add_extension(x509.KeyUsage(*(usage in usages for usage in _USAGES)), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(self._key_identifier(), critical=False)
        )

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())

    def _write_list(self, entries: list[x509.RevokedCertificate]) -> None:
        """It lasts as long as the authority, because a list that lapsed would stop the site."""
        listed = (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(self._certificate.subject)
            .last_update(self._certificate.not_valid_before_utc)
            .next_update(self._certificate.not_valid_after_utc)
            .add_extension(x509.CRLNumber(len(entries) + 1), critical=False)
            .add_extension(self._key_identifier(), critical=False)
            .sign(self._key, hashes.SHA256())
        )
        _write(self.folder / REVOKED, listed.public_bytes(_PEM))


def _now() -> datetime:
    return datetime.now(UTC)


def _subject(name: str, role: str) -> x509.Name:
    parts = {NameOID.ORGANIZATIONAL_UNIT_NAME: str(role), NameOID.COMMON_NAME: name}
    return x509.Name([x509.NameAttribute(oid, value) for oid, value in parts.items()])


def _host_name(host: str) -> x509.GeneralName | None:
    try:
        address = ip_address(host)
    except ValueError:
        return x509.DNSName(host) if _HOST_NAME.fullmatch(host) else None
    return None if address.is_unspecified else x509.IPAddress(address)


def _load(path: Path, parse: Callable[[bytes], _Loaded]) -> _Loaded:
    try:
        return parse(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; run this where the authority's files are kept"
        ) from None
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged or encrypted; restore it from a copy") from None


def _write_key(path: Path, key: rsa.RSAPrivateKey) -> None:
    pem = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    _write(path, pem, 0o600)


def _write(path: Path, data: bytes, mode: int = 0o644) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, data, mode)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another folder") from None
