"""An operator's commands to a coordinator: a cap, and FSCH schedules."""

import time

from device_adapters.mms import ber
from device_adapters.mms.client import Client
from gateway.errors import WorkError
from gateway.iec61850.mapping.schedules import setting_value, settings_of
from gateway.iec61850.model.cdc import GOOD_BITS, SELECT_FIRST
from gateway.iec61850.model.control_nodes import CAP_NODE
from gateway.iec61850.model.elements import ENUMS, mms_name
from gateway.iec61850.model.logical_nodes import SITE
from gateway.state.schedules import Family, PowerSchedule, ScheduleState

_MAINTENANCE, _INVALID = 7, 11
_REFUSALS = {
    2: "another client has selected it, or the schedule is enabled",
    3: "it needs the operator's role; give an operator's --cert, or see [access]",
    10: "this coordinator has no such object; upgrade it",
    _INVALID: "its audit trail has the reason",
}


class RefusedError(WorkError):
    """The coordinator refused a write or a control, with this MMS error."""

    def __init__(self, name: str, code: int) -> None:
        super().__init__(f"{name} is refused: {_REFUSALS.get(code, f'MMS error {code}')}")
        self.code = code


class Operator:
    """Its methods raise WorkError if the coordinator refuses."""

    def __init__(self, client: Client) -> None:
        self._client = client
        domains = [name for name in client.names() if name.endswith(SITE)]
        if not domains:
            raise WorkError("that IED is no coordinator; give the `ied` address of [coordinator]")
        self.domain = domains[0]

    def site_time(self) -> float:
        """That of its meter's last reading. With none, this machine's."""
        match self._client.read(self.domain, "MMXU1$MX$TotW"):
            case [_, quality, float(stamp)] if quality == GOOD_BITS:
                return stamp
        return time.time()

    def set_cap(self, kw: float) -> None:
        self._operate(f"{CAP_NODE}.WMaxSpt", ber.element(ber.STRUCTURE, ber.real(kw / 1000)))

    def set_cap_percent(self, percent: float) -> None:
        try:
            self._operate(f"{CAP_NODE}.WMaxSptPct", ber.element(ber.STRUCTURE, ber.real(percent)))
        except RefusedError as error:
            if error.code != _INVALID:
                raise
            raise WorkError("the site has no export_limit_kw; give the cap in kW") from None

    def enable(self, family: Family, schedule: PowerSchedule) -> str:
        """In the family's first free node, which it names. So none that is in force is lost."""
        free = (
            n for n in family.nodes if self._status(n, "SchdSt") in (ScheduleState.NOT_READY, None)
        )
        if (node := next(free, None)) is None:
            raise WorkError(f"every {family} schedule is enabled; free one with --disable")
        values = (setting_value(*setting) for setting in settings_of(schedule).items())
        self._write({mms_name(f"{node}.{path}", "SP"): value for path, value in values})
        try:
            self._operate(f"{node}.EnaReq", ber.boolean(True))
        except RefusedError as error:
            if error.code != _INVALID:
                raise
            reason = ENUMS["ScheduleError"].get(self._status(node, "SchdEnaErr") or 0, "unknown")
            raise WorkError(
                f"{node} is not enabled ({reason}); check the times against the site's clock"
            ) from None
        return node

    def disable(self, node: str) -> None:
        self._operate(f"{node}.DsaReq", ber.boolean(True))

    def _status(self, node: str, name: str) -> int | None:
        value = self._client.read(self.domain, f"{node}$ST${name}$stVal")
        return value if isinstance(value, int) else None

    def _operate(self, path: str, value: bytes) -> None:
        origin = ber.integer(_MAINTENANCE) + ber.element(ber.OCTETS, b"dergate operate")
        members = (
            *(value, ber.element(ber.STRUCTURE, origin), ber.unsigned(0), ber.time(time.time())),
            *(ber.boolean(False), ber.bits(b"\x00", 2)),  # no test, and no checks
        )
        selects = self._client.read(self.domain, mms_name(f"{path}.ctlModel", "CF")) == SELECT_FIRST
        for service in ("SBOw", "Oper") if selects else ("Oper",):
            command = ber.element(ber.STRUCTURE, b"".join(members))
            self._write({mms_name(f"{path}.{service}", "CO"): command})

    def _write(self, values: dict[str, bytes]) -> None:
        for name, code in self._client.write(self.domain, values).items():
            raise RefusedError(".".join(name.split("$")[:3:2]), code)
