"""The operator's settings in force, which the handlers of writes and controls share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from gateway.iec61850.mms.server import OnWrite
from gateway.state.operator_settings import Settings


@dataclass
class SettingsInForce:
    """The settings, and whom to tell of a change. Only the IED's thread changes them."""

    settings: Settings
    clock: Callable[[], float]
    """The site's time, which in a demo is not this machine's."""
    show: Callable[[dict[str, bytes]], None]
    audit: OnWrite
    on_settings: Callable[[Settings], None]

    def change(self, who: str, reference: str, detail: str, **changes: Any) -> None:
        """It is audited even if nothing changes."""
        self.audit(who, reference, True, detail)
        if (settings := replace(self.settings, **changes)) != self.settings:
            self.settings = settings
            self.on_settings(settings)


def iso(when: float) -> str:
    return datetime.fromtimestamp(when, UTC).isoformat(timespec="seconds")
