"""The details that a controller shares, from its device's model and its latest reading."""

from dataclasses import replace

import structlog

from device_adapters import Role
from gateway.controller.core import Controller
from gateway.controller.state_estimator import LONGEST_TICK_S
from gateway.state.details import Details
from gateway.state.operator_settings import Profile
from gateway.state.status import Schedule, Status

_RESOLUTION = 1e-3
"""Of the device's size. A finer change is not worth a report."""

log = structlog.get_logger()


class Sharing:
    """Keeps one device's `Details` up to date.

    A load that can be shifted is followed twice: as it is, and as it would be if left alone. What
    a generator burns and what a load goes without have a private cost, so neither is held back.
    """

    def __init__(self, controller: Controller, details: Details, size_kw: float) -> None:
        self._controller, self._details = controller, details
        self._unit_kw = _RESOLUTION * size_kw
        self._schedule: Schedule | None = None
        self._at, self._has_failed = -float("inf"), False
        self._offsets: dict[str, float] = {}
        """By how much its state would differ by now."""

    def details(self, now: float, status: Status) -> Details:
        """Only the page needs them, so a model that fails here must not stop the tick."""
        try:
            return self._renewed(now, status)
        except Exception:
            if not self._has_failed:
                log.exception("no details for the page", device=self._controller.device.name)
            self._has_failed, self._offsets = True, {}
            self._details = replace(self._details, held_back_kw=0.0, planned_soc=None)
            return self._details

    def _renewed(self, now: float, status: Status) -> Details:
        details = self._details
        if status.schedule is not self._schedule:
            self._schedule = status.schedule
            details = replace(details, planned_soc=self._planned_soc())
        if now != self._at:
            seconds, self._at, kw = now - self._at, now, 0.0
            if status.offer and status.offer.is_held and 0 < seconds <= LONGEST_TICK_S:
                kw = self._held_back_kw(now, seconds, status.offer.p_kw)
            elif not (status.offer and status.offer.is_held):
                self._offsets = {}
            if abs(kw - details.held_back_kw) > self._unit_kw or (details.held_back_kw and not kw):
                details = replace(details, held_back_kw=kw)
        self._details = details
        return details

    def _held_back_kw(self, now: float, seconds: float, p_kw: float) -> float:
        estimator, device = self._controller.estimator, self._controller.device
        if not (self._details.can_shift or device.role is Role.SOURCE):
            return 0.0
        model, state, moment = device.model, estimator.state, estimator.expected(now, seconds)
        if device.role is Role.SOURCE:
            return max(model.natural_power(state, moment) - p_kw, 0.0)
        alone = {**state, **{key: state[key] + by for key, by in self._offsets.items()}}
        alone_kw = model.natural_power(alone, moment)
        real, alone_after = (
            estimator.advanced(*each, moment) for each in ((state, p_kw), (alone, alone_kw))
        )
        self._offsets = {key: alone_after[key] - real[key] for key in model.initial_state()}
        return alone_kw - p_kw

    def _planned_soc(self) -> Profile | None:
        """A schedule that was resumed has no outlook, and so none until the next plan."""
        schedule, outlook = self._schedule, self._controller.outlook
        if schedule is None or outlook is None:
            return None
        if (outlook.horizon.start, outlook.horizon.end) != (schedule.start, schedule.end):
            return None
        soc = self._controller.device.model.track(schedule.p_kw, outlook).get("soc")
        return None if soc is None else Profile(outlook.horizon.edges[1:].tolist(), soc.tolist())
