"""The coordinator's IED: the site's plan, the operator's settings and a mirror of each device."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from device_adapters.mms import ber
from device_adapters.mms.channel import Address
from gateway.iec61850.ied.controls import CapControls
from gateway.iec61850.ied.operator_writes import OperatorWrites
from gateway.iec61850.ied.schedules import Schedules
from gateway.iec61850.ied.settings_in_force import SettingsInForce
from gateway.iec61850.mapping.status import States, StatusView, profile_values
from gateway.iec61850.mms.listener import Listener, Session
from gateway.iec61850.mms.server import OnWrite, Server
from gateway.iec61850.model import logical_nodes
from gateway.iec61850.model.control_nodes import CAP_NODE
from gateway.iec61850.model.logical_nodes import SITE
from gateway.iec61850.model.spec import ControllerSpec, CoordinatorSpec
from gateway.iec61850.native.server import Verdict
from gateway.iec61850.security.access import Access, AccessRole
from gateway.iec61850.security.tls import COORDINATOR_STEM, credentials_in
from gateway.state.operator_settings import Profile, Settings
from gateway.state.status import Schedule, Status


class CoordinatorIed:
    """The IEC 61850 server of the coordinator.

    The callbacks run on the IED's thread and must return at once. They may publish.
    """

    def __init__(
        self,
        spec: CoordinatorSpec,
        address: Address,
        access: Access,
        settings: Settings,
        on_settings: Callable[[Settings], None],
        on_write: OnWrite,
        clock: Callable[[], float],
    ) -> None:
        length = logical_nodes.array_length(spec.steps)
        self.logical_device = spec.logical_device
        self._spec = spec
        self._lock = threading.Lock()
        self._view = StatusView(SITE, length)
        self._states = States()
        self._mirrors = {each.name: (each, _mirror(each)) for each in spec.controllers}
        self._plan: Schedule | None = None
        self._commitment: Profile | None = None
        folder = access.certificates
        credentials = credentials_in(folder, COORDINATOR_STEM) if folder else None
        self._listener = Listener("coordinator.ied", access, credentials, address, access.plain_ied)
        self._server = Server(
            logical_nodes.coordinator_model(spec),
            self._listener,
            AccessRole.OPERATOR,
            (*OperatorWrites.references, *CapControls.references, *Schedules.references),
            self._write,
            on_write,
            self._tick,
            self._control,
            CapControls.in_words,
        )
        self._in_force = in_force = SettingsInForce(
            settings, clock, self._server.show, self._server.audit, on_settings
        )
        lengths = (logical_nodes.operator_length(spec.steps), length)
        self._operator_writes = OperatorWrites(in_force, lengths)
        self._caps = CapControls(in_force, spec.operator, self._has_operator)
        self._caps.export_limit_kw = spec.export_limit_kw
        self._schedules = Schedules(in_force, spec.logical_device)

    @property
    def address(self) -> Address:
        """Where it listens, once started."""
        return self._listener.addresses[0]

    def start(self) -> None:
        self._server.start()

    def stop(self) -> None:
        self._server.stop()

    def publish(
        self, status: Status, now: float, islanded: bool = False, export_kw: float = math.inf
    ) -> None:
        """The schedule is the planned exchange, with the buying price as its `price_p`.

        `export_kw` is the lowest export limit in force.
        """
        with self._lock:
            if (plan := status.schedule) is not self._plan:
                self._plan = plan
                self._operator_writes.planned_price = _prices(plan)
            values = self._view.values(status, now)
            values |= self._states.change(f"{SITE}/IsldGGIO1.Islanded", ber.boolean(islanded), now)
            values |= self._states.analogue(f"{SITE}/{CAP_NODE}.ReqWMax", export_kw / 1000, now)
            profiles = {"DayDSCH1": self._commitment} | {
                node: getattr(self._in_force.settings, name)
                for node, name in logical_nodes.OPERATOR_SCHEDULES.items()
            }
            for node, profile in profiles.items():
                applies = bool(profile and not np.isnan(profile.at(now)))
                values |= self._states.change(f"{SITE}/{node}.SchdSt", ber.integer(applies), now)
            self._server.show(values)

    def publish_mirror(self, name: str, status: Status | None, now: float) -> None:
        """None marks the mirror invalid. A name that it has no mirror for is ignored."""
        with self._lock:
            if name in self._mirrors:
                self._server.show(self._mirrors[name][1].values(status, now))

    def publish_commitment(self, commitment: Profile | None) -> None:
        with self._lock:
            if commitment != self._commitment:
                self._commitment = commitment
                node = f"{SITE}/DayDSCH1"
                self._server.show(profile_values(node, commitment, logical_nodes.COMMITMENT_LENGTH))

    def set_export_limit(self, kw: float | None) -> None:
        """The site file's has changed."""
        self._caps.export_limit_kw = kw

    def set_controllers(self, specs: Sequence[ControllerSpec]) -> None:
        """Change the mirrors. If that changes the model, connected clients must connect again."""
        with self._lock:
            if list(specs) == list(self._spec.controllers):
                return
            spec = replace(self._spec, controllers=tuple(specs))
            model = logical_nodes.coordinator_model(spec)
            kept = {name: pair for name, pair in self._mirrors.items() if pair[0] in specs}
            self._spec = spec
            self._mirrors = {
                each.name: kept.get(each.name, (each, _mirror(each))) for each in specs
            }
            self._server.rebuild(model, [SITE, *(each.logical_device for each, _ in kept.values())])

    def _handlers(self) -> tuple[OperatorWrites, CapControls, Schedules]:
        return self._operator_writes, self._caps, self._schedules

    def _tick(self) -> float | None:
        waits_s = [each.tick() for each in self._handlers()]
        return min((wait_s for wait_s in waits_s if wait_s is not None), default=None)

    def _write(self, session: Session, reference: str, index: int | None, value: Any) -> Verdict:
        handler = self._controls_of(reference) or self._operator_writes
        handler.write(session.who, reference, index, value)
        return Verdict.TAKEN

    def _control(self, who: str, reference: str, value: Any, is_test: bool) -> Callable[[], None]:
        handler = self._controls_of(reference)
        assert handler is not None
        return handler.control(who, reference, value, is_test)

    def _controls_of(self, reference: str) -> CapControls | Schedules | None:
        if CAP_NODE in reference:
            return self._caps
        return self._schedules if "FSCH" in reference else None

    def _has_operator(self) -> bool:
        sessions = self._listener.sessions
        return any(
            AccessRole.OPERATOR in one.roles and one.pdu_filter.associated for one in sessions
        )


def _mirror(spec: ControllerSpec) -> StatusView:
    return StatusView(
        spec.logical_device, logical_nodes.array_length(spec.steps), spec.capacity_kwh
    )


def _prices(plan: Schedule | None) -> Profile | None:
    if plan is None or not (len(plan.price_p) and np.isfinite(plan.price_p).all()):
        return None
    times = plan.start + plan.step_s * np.arange(len(plan.price_p))
    return Profile(times.tolist(), plan.price_p.tolist())
