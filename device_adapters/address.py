"""Where a field device is. Each protocol makes one of these from its own kind of `url`."""

from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit


@dataclass(frozen=True)
class NetworkAddress:
    """A host and port, with the transport that reaches them."""

    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


@dataclass(frozen=True)
class SerialAddress:
    """A serial port, with its line settings."""

    path: str
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1

    def __str__(self) -> str:
        return (
            f"serial://{self.path}?baud={self.baud}&parity={self.parity}&stopbits={self.stopbits}"
        )


Address = NetworkAddress | SerialAddress


def split_url(url: str) -> SplitResult:
    """The parts of a url. They are all empty if it is malformed."""
    try:
        return urlsplit(url.strip())
    except ValueError:
        return urlsplit("")


def network_address(url: str, usual_port: int, cure: str) -> NetworkAddress:
    """The address in a url of only a scheme, a host and a port. Raises `ValueError`."""
    parts = split_url(url)
    host = parts.hostname
    if not host or "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"{url!r} must hold a host and a port and nothing else; {cure}")
    try:
        host.encode("idna")
        valid = host.isprintable() and " " not in host
    except UnicodeError:
        valid = False
    if not valid:
        raise ValueError(f"{url!r}: {host!r} is neither a host name nor an IP address")
    try:
        port = parts.port
    except ValueError:
        raise ValueError(f"{url!r}: the port must be a whole number up to 65535") from None
    return NetworkAddress(parts.scheme, host, usual_port if port is None else port)
