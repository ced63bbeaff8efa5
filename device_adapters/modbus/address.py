"""The urls of Modbus devices, on a network or a serial line."""

from urllib.parse import SplitResult, parse_qsl

from device_adapters.address import Address, SerialAddress, network_address, split_url

MODBUS_PORT = 502
_FORMS = (
    'write it as "tcp://192.168.1.20:502", "udp://192.168.1.20:502", '
    '"rtu+tcp://192.168.1.20:4001" or "serial:///dev/ttyUSB0?baud=9600&parity=N&stopbits=1"'
)


def parse_address(url: str, usual_port: int = MODBUS_PORT) -> Address:
    """The address in a Modbus url. Raises `ValueError`, with the cure."""
    parts = split_url(url)
    if parts.scheme == "serial":
        return _serial(url, parts)
    if parts.scheme in ("tcp", "udp", "rtu+tcp"):
        return network_address(url, usual_port, _FORMS)
    raise ValueError(f"{url!r} is not a device address; {_FORMS}")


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
