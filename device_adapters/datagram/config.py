"""The `field` table of a dump load on plain UDP."""

from device_adapters.address import NetworkAddress, network_address, split_url
from device_adapters.config import FieldConfig

_USUAL_PORT = 502
_CURE = 'protocol = "datagram" needs a url such as "udp://192.168.1.30:5020"'


class DatagramConfig(FieldConfig):
    """A `field` table with `protocol = "datagram"`."""

    refused_keys = frozenset({"rating_kw", "reading_sign"})

    @classmethod
    def parse_address(cls, url: str) -> NetworkAddress:
        if split_url(url).scheme != "udp":
            raise ValueError(_CURE)
        return network_address(url, _USUAL_PORT, _CURE)
