"""One connector as a device of the site: its table, the limit that is wanted, and what is kept."""

import asyncio
import math
import os
from contextlib import suppress
from dataclasses import dataclass

from device_adapters.errors import SetupError
from device_adapters.ocpp.config import OcppConfig
from device_adapters.ocpp.connector import Connector
from device_adapters.ocpp.profiles import Shape
from device_adapters.ocpp.transactions import IDS, Transaction
from device_adapters.originals import Originals

_DISK_S = 2.0


@dataclass(frozen=True)
class Limit:
    """A current in each phase, for one transaction."""

    amps: float
    transaction: Transaction | None
    until: float = math.inf
    """By our monotonic clock."""


class Outlet:
    """What a driver shares with the tasks that talk to its station."""

    def __init__(self, config: OcppConfig, originals: Originals) -> None:
        self.config, self._originals = config, originals
        self.password = _password(config)
        self.wanted: Limit | None = None
        self.sent: Limit | None = None
        """What the station last accepted, unless it may have lost that since."""
        self.changed_at = -math.inf
        """When it last accepted another current."""
        self.refusal: str | None = None
        self.shape: Shape | None = None
        self.has_default: bool | None = None
        """Whether the station took the fallback. None until it has been asked."""
        self.is_swept = self.is_started_remotely = False
        self.own_id: int | None = None
        """The transaction that an earlier run of ours was driving."""

    def due(self, transaction: Transaction | None) -> Limit | None:
        """The limit that this transaction should have now."""
        if transaction is None:
            return None
        if not transaction.is_allowed:
            return Limit(0.0, transaction)
        if (wanted := self.wanted) is None:
            return None
        if wanted.transaction is transaction:
            return wanted
        # It was chosen before this car was known.
        return Limit(min(wanted.amps, self.config.fallback_a), transaction, wanted.until)

    def allows(self, tag: object) -> bool:
        tags = self.config.id_tags
        if tags is None or self.is_started_remotely:  # Some then use a tag of their own.
            return True
        return isinstance(tag, str) and tag.casefold() in map(str.casefold, tags)

    def restore(self, connector: Connector) -> None:
        kept = self._originals.values
        connector.last_id = max(connector.last_id, int(kept.get("ocpp_last_id", 0)))
        IDS.note_stored(connector.last_id)
        if "ocpp_watts" in kept:
            kind = "Relative" if kept.get("ocpp_relative") else "Absolute"
            self.shape = Shape("W" if kept["ocpp_watts"] else "A", kind)
        if "ocpp_transaction" in kept:
            self.own_id = int(kept["ocpp_transaction"])
            if connector.status is None and connector.transaction is None:
                known = kept.get("ocpp_start_kwh"), kept.get("ocpp_began")
                connector.transaction = Transaction(self.own_id, *known, "ocpp_barred" not in kept)

    async def save(self, connector: Connector) -> None:
        """A slow disk delays the station's answer only so long."""
        known: dict[str, float | None] = {"last_id": connector.last_id or None}
        if shape := self.shape:
            known |= {"watts": shape.unit == "W", "relative": shape.kind == "Relative"}
        if (one := connector.transaction) and one.id is not None:
            known |= {"transaction": one.id, "start_kwh": one.start_kwh, "began": one.began}
            known["barred"] = None if one.is_allowed else 1
        values = {f"ocpp_{key}": float(value) for key, value in known.items() if value is not None}
        if values != self._originals.values:
            with suppress(TimeoutError):
                async with asyncio.timeout(_DISK_S):
                    await self._originals.keep(values)


def _password(config: OcppConfig) -> bytes | None:
    if config.password_env is None:
        return None
    if not (password := os.environ.get(config.password_env, "").strip()):
        raise SetupError(
            f"the environment variable {config.password_env} is not set; set it to the "
            f"password of station {config.station}, or remove password_env"
        )
    return os.fsencode(password)
