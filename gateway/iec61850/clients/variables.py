"""The variables of one logical device of any IED, found by browsing it."""

import re
from collections.abc import Iterator
from typing import Any

from device_adapters.mms.client import Client
from gateway.iec61850.model.elements import ENUMS

_VALIDITY = ("good", "invalid", "invalid", "questionable")
_PREFIXES = {-3: "m", 0: "", 3: "k", 6: "M"}


class Variables:
    """Names are as MMS has them: `MMXU1$MX$TotW`."""

    def __init__(self, client: Client, domain: str) -> None:
        self._client, self._domain = client, domain
        self._names = dict.fromkeys(client.names(domain))

    def matching(self, pattern: str) -> Iterator[re.Match[str]]:
        return filter(None, map(re.compile(pattern).fullmatch, self._names))

    def read(self, name: str, kind: Any) -> Any:
        """None if there is none of this name and type."""
        value = self._client.read(self._domain, name) if name in self._names else None
        return value if isinstance(value, kind) else None

    def validity(self, whole: str) -> str:
        quality = self.read(f"{whole}$q", bytes)
        return _VALIDITY[quality[0] >> 6] if quality else "unknown"

    def valid(self, whole: str, attribute: str, kind: Any) -> Any:
        """None while the object's quality is invalid."""
        return (
            None if self.validity(whole) == "invalid" else self.read(f"{whole}${attribute}", kind)
        )

    def multiplier(self, units: str) -> int:
        return self.read(f"{units}$multiplier", int) or 0

    def unit(self, units: str) -> str:
        symbol, power = (
            ENUMS["SIUnit"].get(self.read(f"{units}$SIUnit", int)),
            self.multiplier(units),
        )
        if symbol is None:
            return ""
        return "%" if (symbol, power) == ("", -2) else _PREFIXES.get(power, f"1e{power} ") + symbol
