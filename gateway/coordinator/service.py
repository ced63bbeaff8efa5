"""The coordinator at work: its link to the controllers, its meters, its IED and its dashboard."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count

import structlog

from device_adapters import Fieldbus, Role
from device_adapters.mms.channel import Address
from ems.balancing.offer import Message
from ems.balancing.safe_range import SafeRange
from gateway.coordinator.commitment.negotiated import negotiating_planner
from gateway.coordinator.commitment.settlement import write_days
from gateway.coordinator.core import Coordinator
from gateway.coordinator.loop import CoordinatorLoop
from gateway.coordinator.planner import Planner, TimeBudget
from gateway.dashboard import DashboardServer, LiveView
from gateway.history.recorder import HistoryRecorder
from gateway.iec61850.clients.link import MmsLink
from gateway.iec61850.ied.coordinator import CoordinatorIed
from gateway.results import describe_plan
from gateway.runtime.sinks import Sink
from gateway.site import Site
from gateway.site.methods import Method
from gateway.site.specs import coordinator_spec
from gateway.state.alarm_log import AlarmLog
from gateway.state.alarms import GRID, Alarm, gravest_first
from gateway.state.operator_settings import Settings
from gateway.state.situation import Situation
from gateway.state.status import Status
from gateway.state.store import Store

_LONGEST_NEGOTIATION_S = 120

log = structlog.get_logger()


class CoordinatorService(CoordinatorLoop):
    """The coordinator's loop over MMS, with its own IED and the dashboard."""

    uses_network = True

    def __init__(
        self,
        site: Site,
        method: Method,
        store: Store,
        fieldbus: Fieldbus,
        clock: Callable[[], float],
    ) -> None:
        self.store, self._method = store, method
        self._stopping = False
        self._loop = asyncio.get_running_loop()
        self._sequence = count(1)
        self._addresses: dict[str, Address] = {}
        self._statuses: Mapping[str, Status | None] = {}
        self.planning = asyncio.Lock()
        """Held through each replan. `adopt` needs it."""
        self._alarm_log = AlarmLog(store)
        self.host_alarms: Sequence[Alarm] = ()
        self.hosted: Iterable[str] = ()
        """The controllers in this process, which log their own alarms."""
        meters = {key: fieldbus.open(field, Role.METER) for key, field in site.meters.items()}
        self.link = MmsLink(site.access, site.deadline_s)
        super().__init__(Coordinator(site, self._planner(site), store, clock()), meters, clock)
        self.ied = CoordinatorIed(
            coordinator_spec(site),
            site.ied,
            site.access,
            self.core.settings,
            self._on_settings,
            lambda *write: store.audit(clock(), *write),
            clock,
        )
        self.view = LiveView(site.name, site.zone.key, site.currency, site.step_s, self.core.plans)
        self._history = HistoryRecorder(self.core.site, store, clock())
        self.dashboard = DashboardServer(self.view, self._history, site.http)
        self.sinks = [
            Sink("IED", self._show_on_ied),
            Sink("alarm log", self._log_alarms),
            Sink("page", self._show_on_page),  # After the log, whose events it shows.
            Sink("history", self._record_history),
        ]

    def connect(self, addresses: Mapping[str, Address]) -> None:
        """Keep a link to exactly these controllers."""
        for name, address in self._addresses.items():
            if addresses.get(name) != address:
                self.link.remove(name)
        for spec in coordinator_spec(self.core.site).controllers:
            if self._addresses.get(spec.name) != addresses[spec.name]:
                self.link.add(spec, addresses[spec.name])
        self._addresses = dict(addresses)

    async def adopt(self, site: Site, addresses: Mapping[str, Address]) -> None:
        self.core.adopt(site, self._planner(site))
        self.connect(addresses)
        self.ied.set_export_limit(site.grid.export_limit_kw)
        await asyncio.to_thread(self.ied.set_controllers, coordinator_spec(site).controllers)

    def statuses(self) -> Mapping[str, Status | None]:
        self._statuses = {name: self.link.status(name) for name in self._addresses}
        return self._statuses

    async def await_offers(self) -> None:
        if not self.link.await_offers(self._clock(), wait=False):
            await asyncio.to_thread(self.link.await_offers, self._clock())

    def share(self, ranges: Mapping[str, SafeRange]) -> None:
        self.link.share(ranges)

    async def send(self, messages: Mapping[str, Message], confirmed: bool) -> None:
        sequence, now = next(self._sequence) % 2**31, self._clock()
        if confirmed:
            await asyncio.to_thread(self.link.signal, sequence, messages, now, wait=True)
        else:
            self.link.signal(sequence, messages, now)

    async def replan(self) -> None:
        async with self.planning:
            await asyncio.to_thread(self._replan)

    def publish(self) -> None:
        now, core = self._clock(), self.core
        alarms = gravest_first([*self.host_alarms, *core.alarms(now, self.link.complaints)])
        tick = core.situation(now)
        for sink in self.sinks:
            sink.publish(tick, alarms)

    def interrupt(self) -> None:
        self._stopping = True

    def close(self) -> None:
        self.link.close()
        self.ied.stop()
        self._history.close()
        self.store.close()

    def _show_on_ied(self, tick: Situation, alarms: Sequence[Alarm]) -> None:
        grid = replace(tick.grid, alarms=tuple(a for a in alarms if a.source in (None, GRID)))
        self.ied.publish(grid, tick.now, self.core.islanded, tick.limits.export_kw)
        for name, status in self._statuses.items():
            self.ied.publish_mirror(name, status, tick.now)

    def _log_alarms(self, tick: Situation, alarms: Sequence[Alarm]) -> None:
        told = [name for name in self.hosted if self._statuses.get(name)]
        self._alarm_log.update(tick.now, alarms, told)

    def _show_on_page(self, tick: Situation, alarms: Sequence[Alarm]) -> None:
        self.view.record_tick(tick)
        self.view.set_alarms(alarms, self._alarm_log.events)

    def _record_history(self, tick: Situation, _: Sequence[Alarm]) -> None:
        commitment = self.core.commitment
        self._history.record(tick, commitment.accounts.imbalance_charge if commitment else 0.0)

    def _planner(self, site: Site) -> Planner | None:
        if self._method == "aimd":
            return None
        # One silent controller costs a deadline, and must not use up the others' time.
        seconds = site.deadline_s + min(
            max(site.step_s / 2, site.deadline_s), _LONGEST_NEGOTIATION_S
        )
        budget = TimeBudget(seconds, lambda: self._stopping)
        return negotiating_planner(site, self.link, self._method, budget)

    def _replan(self) -> None:
        core, began = self.core, time.monotonic()
        if core.replan(self._clock()) and core.in_force:
            plan, seconds = core.in_force.plan, time.monotonic() - began
            outlook = core.in_force.outlook
            learnt_kw = {
                name: kva.real
                for name, kva in outlook.unmetered_kva.items()
                if name and name in plan.p_kw
            }
            result = describe_plan(core.site, plan, outlook)
            peak_kw = core.held_peak_kw(core.in_force)
            self.view.record_plan(result, seconds, core.in_force.since, learnt_kw, peak_kw)
            log.info(
                "planned", rounds=plan.rounds, seconds=round(seconds, 3), absent=[*plan.absent]
            )
        if core.failure:
            self.view.record_failure()
        self.store.flush()
        self._share_commitment()

    def _share_commitment(self) -> None:
        if (commitment := self.core.commitment) is None:
            return
        self.ied.publish_commitment(commitment.profile)
        if profile := commitment.profile:
            self.view.record_commitment(profile.times, profile.values)
        if state_dir := self.core.site.state_dir:
            try:
                write_days(state_dir / "settlement", commitment.accounts.settlements())
            except OSError as error:
                log.error("cannot write the settlement", error=str(error))

    def _on_settings(self, settings: Settings) -> None:
        self.core.change(settings)
        self._loop.call_soon_threadsafe(self._loop.run_in_executor, None, self.store.flush)
