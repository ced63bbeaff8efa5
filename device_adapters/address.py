"""Where a field device is: the `url` of a site file."""

from dataclasses import dataclass
from urllib.parse import SplitResult, parse_qsl, urlsplit

MODBUS_PORT = 502
_FORMS = (
    'write it as "tcp://192.168.1.20:502", "udp://192.168.1.20:502", '
    '"rtu+tcp://192.168.1.20:4001" or "serial:///dev/ttyUSB0?baud=9600&parity=N&stopbits=1"'
)


@dataclass(frozen=True)
class NetworkAddress:
    """A host and port, with the transport that reaches them."""

    scheme: str
    """tcp, udp or rtu+tcp."""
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


def parse_address(url: str, usual_port: int = MODBUS_PORT) -> Address:
    """Raises `ValueError`, with the cure."""
    try:
        parts = urlsplit(url.strip())
    except ValueError:
        parts = urlsplit("")
    if parts.scheme == "serial":
        return _serial(url, parts)
    if parts.scheme in ("tcp", "udp", "rtu+tcp"):
        return _network(url, parts, usual_port)
    raise ValueError(f"{url!r} is not a device address; {_FORMS}")


def _network(url: str, parts: SplitResult, usual_port: int) -> NetworkAddress:
    host = parts.hostname
    if not host or "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"{url!r} must hold a host and a port and nothing else; {_FORMS}")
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


def _serial(url: str, parts: SplitResult) -> SerialAddress:
    if parts.netloc or len(parts.path) < 2 or parts.path[0] != "/" or not parts.path.isprintable():
        raise ValueError(f'{url!r} needs the full path of the port, as in "serial:///dev/ttyUSB0"')
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    baud = options.pop("baud", "9600")
    parity = options.pop("parity", "N").upper()
    stopbits = options.pop("stopbits", "1")
    if options:
        raise ValueError(f"{url!r}: unknown option {min(options)!r}; use baud, parity or stopbits")
    if not (baud.isdecimal() and len(baud) < 8 and 300 <= int(baud) <= 4_000_000):
        raise ValueError(f"{url!r}: baud must be from 300 to 4000000, such as 9600")
    if parity not in ("N", "E", "O"):
        raise ValueError(f"{url!r}: parity must be N, E or O")
    if stopbits not in ("1", "2"):
        raise ValueError(f"{url!r}: stopbits must be 1 or 2")
    return SerialAddress(parts.path, int(baud), parity, int(stopbits))
