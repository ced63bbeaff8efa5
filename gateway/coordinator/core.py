"""What the coordinator decides. It has no sockets and no clock.

Each tick is `observe` and then `messages`. `replan` may run on another thread meanwhile.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import structlog

from device_adapters import Reading
from ems.balancing.aimd.strategy import OneBit
from ems.balancing.command import Command
from ems.balancing.dispatcher import Dispatcher
from ems.balancing.fuses import Fuses
from ems.balancing.offer import Message, Notice, Offer, Price
from ems.balancing.pipeline import Pipeline
from ems.balancing.safe_range import SafeRange
from ems.balancing.snapshot import Limits, Metered, Snapshot
from ems.balancing.timing import RunningClock
from ems.horizon import Array
from ems.plan import NoPlan
from gateway.coordinator import site_alarms
from gateway.coordinator.commitment.day_ahead import Commitment
from gateway.coordinator.commitment.planner import CommittedPlanner
from gateway.coordinator.demand_peaks import DemandPeaks
from gateway.coordinator.foresight import Foresight
from gateway.coordinator.grid_inputs import grid_outlook
from gateway.coordinator.grid_limits import limits_at
from gateway.coordinator.grid_meter import GridMeter
from gateway.coordinator.in_force import InForce
from gateway.coordinator.limit_watch import LimitWatch
from gateway.coordinator.plan_record import PlanRecord
from gateway.coordinator.planner import Planner, StoppingError
from gateway.coordinator.safe_shares import SafeShares
from gateway.coordinator.site_alarms import STARTING_S
from gateway.coordinator.snapshots import Snapshots
from gateway.coordinator.unmetered_load import UnmeteredLoad
from gateway.measurement.step_means import StepMeans
from gateway.series.alarms import series_alarms
from gateway.site import Site
from gateway.state.alarms import Alarm, Cause, Health, gravest_first
from gateway.state.operator_settings import Settings
from gateway.state.schedules import Family, active_node
from gateway.state.situation import Situation
from gateway.state.status import Status
from gateway.state.store import Store

_COMMIT_TRIES = 2
_LIMIT_SLACK = 0.005
"""Of the devices' sizes: how exactly a limit can be held, as matters for one of zero."""

log = structlog.get_logger()


class Coordinator:
    """The site's decision logic: a plan each step, and a price each tick.

    With `planner=None` it makes no plans, and drives the grid exchange to zero.
    """

    def __init__(self, site: Site, planner: Planner | None, store: Store, now: float) -> None:
        self._store, public, settings = store, site.public(), site.balancing
        self._clock = RunningClock(now, settings.tick, site.step_s)
        self._grid_meter, self._record = GridMeter(site, store), PlanRecord(store)
        self._unmetered, self._peaks = UnmeteredLoad(public, store, now), DemandPeaks(public, store)
        self._fuses = Fuses(settings.longest_delay_s)
        self._snapshots = Snapshots(self._clock, self._unmetered, self._peaks, self._fuses)
        strategy = Dispatcher(settings) if planner else OneBit(settings)
        self._pipeline = Pipeline(settings, strategy, self._grid_meter.monitors)
        self._limit_watch, self._shares = LimitWatch(settings), SafeShares(settings)
        self._foresight = Foresight(self._unmetered, self._peaks)
        self._started_at: dict[str, float] = {}
        """By device: the running time at which an edit last started its controller."""
        self._devices: Mapping[str, Status | None] = {}
        self._commands: Mapping[str, Command] = {}
        self._planned_for: object = None
        self._notes: list[str] = []
        self._news: dict[str, int] = {}
        self._switches = 0
        """How often a device has started or stopped against its plan."""
        self.settings = Settings()
        self.in_force: InForce | None = None
        self.failure: str | None = None
        """Why the last attempt left no plan in force at every controller."""
        self.commitment = Commitment(public, store) if site.commitment else None
        self.adopt(site, planner)
        self._store_alarms = site_alarms.store_alarms(store, self._resume())
        self._tick = self._snapshots.take(now, Metered(None, None), {}, self.limits(now), None)

    def adopt(self, site: Site, planner: Planner | None) -> None:
        """Go on with a changed site, as when a device joins."""
        self.site, self._planner = site.public(), planner
        self._unmetered.site = self.site
        for part in self._snapshots, self._grid_meter, self._peaks:
            part.adopt(self.site)
        self._slack_kw = _LIMIT_SLACK * sum(device.size_kw for device in site.devices.values())
        self._planned_for = None
        if self.commitment:
            self.commitment.adopt(self.site)

    def expect_restart(self, names: Iterable[str]) -> None:
        """Give these devices' controllers time to start, with no alarm."""
        self._started_at |= dict.fromkeys(names, self._clock.at)

    @property
    def plans(self) -> bool:
        return self._planner is not None

    @property
    def at_rest(self) -> bool:
        return self._pipeline.strategy.at_rest

    @property
    def on_trial(self) -> str | None:
        """The device that is being moved to test the meter."""
        return test.device if (test := self._pipeline.monitor.test) else None

    @property
    def islanded(self) -> bool:
        """An open breaker is an island whatever the mode says."""
        return self._is_island_ordered or self._grid_meter.breaker_open

    @property
    def _is_island_ordered(self) -> bool:
        commanded = self.settings.islanded
        return self.site.grid.islanded if commanded is None else commanded

    @property
    def is_outdated(self) -> bool:
        """Something that the last plan assumed has changed."""
        is_off_course = self.commitment is not None and self.commitment.accounts.is_off_course
        has_changed = self._planned_for != self._circumstances(self._tick.now)
        return self.plans and (is_off_course or has_changed)

    def limits(self, now: float) -> Limits:
        return limits_at(self.site, self.settings, now, self.islanded)

    def change(self, settings: Settings) -> None:
        self.settings = settings
        self._store.put("settings", settings.to_json())

    def observe(
        self,
        now: float,
        meters: Mapping[str, Reading],
        problems: Mapping[str, str],
        devices: Mapping[str, Status | None],
    ) -> None:
        """A device's status is None while its controller is out of reach."""
        meter, pipeline, held, before = self._grid_meter, self._pipeline, self.in_force, self._tick
        self._clock.advance(now)
        meter.observe(now, self._clock.tick_s, meters, problems)
        self._devices, limits = devices, self.limits(now)
        offers = self._snapshots.offers(devices)
        metered = meter.metered(self.islanded, self._delivered_kw(offers))
        if self.site.grid.fuse_a and not limits.islanded:
            orders_kw = {n: one.p_kw for n, one in self._commands.items() if one.p_kw is not None}
            self._fuses.observe(self._clock.at, metered, offers, orders_kw, pipeline.estimate.lag_s)
        # A controller that is briefly unread has no news.
        self._news = self._news | {name: one.news for name, one in offers.items() if one.is_car}
        self._tick = tick = self._snapshots.take(now, metered, devices, limits, held)
        was_trusted = not pipeline.monitor.fault
        pipeline.observe(tick, meter.is_blind(self.islanded))
        meter.heed_monitors()
        self._learn(tick)
        if was_trusted and pipeline.monitor.fault:
            meter.means = StepMeans(self.site)
            self._unmetered.forget_step()
            self._peaks.forget_meter()
        self._switches += bool(_off_plan(tick) - _off_plan(before))
        slack_kw = max(self._slack_kw, 2 * pipeline.estimate.noise_kw)
        self._limit_watch.observe(tick, meter.grid_kw, slack_kw, pipeline.estimate.lag_s)
        self._limit_watch.observe_breaker(tick.at, meter.breaker_open, self._is_island_ordered)
        self._shares.observe(self.site, self.settings, limits, devices, tick.at < STARTING_S)

    def messages(self, now: float, devices: Mapping[str, Status | None]) -> Mapping[str, Message]:
        """What to send each controller in this tick. A new plan may have renewed their offers."""
        pipeline, held, tick, limits = self._pipeline, self.in_force, self._tick, self.limits(now)
        if tick.limits != limits or tick.offers != self._snapshots.offers(devices):
            tick = self._snapshots.take(now, tick.metered, devices, limits, held)
        self._commands = pipeline.commands(self._snapshots.priced(tick, self.settings, held))
        spare_kw = limits.export_kw + (pipeline.estimate.kw or 0.0)
        is_held = pipeline.monitor.test or pipeline.monitor.fault
        room_kw = self._shares.room_kw({} if is_held else tick.offers, spare_kw)
        if (fuse_a := self.site.grid.fuse_a) and not limits.islanded:
            room_kw |= self._fuses.shares_kw(fuse_a, tick.offers)
        return {
            name: one._replace(islanded=limits.islanded, room_kw=room_kw.get(name, math.inf))
            if isinstance(one, Price) and (limits.islanded or name in room_kw)
            else one
            for name, (one, *_) in self._commands.items()
        }

    def safe_ranges(self) -> Mapping[str, SafeRange]:
        """What each controller is to keep to unwatched. A test of the meter must move a device."""
        ranges = self._shares.ranges
        if not self._grid_meter.is_blind(self.islanded):
            return ranges
        return {name: one._replace(is_blind=name != self.on_trial) for name, one in ranges.items()}

    def held_peak_kw(self, held: InForce) -> Array:
        """For each step of a plan, the peak import in kW that it holds to, or NaN."""
        return self._peaks.held_kw(held.plan.horizon, held.peaks_kw)

    def replan(self, now: float) -> bool:
        """Measure, negotiate and commit. Says whether a new plan is in force."""
        if (planner := self._planner) is None:
            return False
        site, self._planned_for = self.site, self._circumstances(now)
        horizon = site.horizon(site.step_start(now))
        outlook, self._notes = grid_outlook(site, self.settings, horizon, now, self._peaks.cost)
        recent_kw = self._grid_meter.recent_kw(horizon.start)
        outlook = replace(outlook, islanded=self.islanded, recent_kw=recent_kw)
        # One whose offer has gone stale is hung, and would cost a deadline for each question.
        offers = self._tick.offers
        names = [n for n, one in self._devices.items() if one and (n in offers or not one.offer)]
        fallback = partial(self._record.counted_at, horizon=horizon)
        last = self.in_force
        foresee = partial(
            self._foresight.add_to, link=planner.link, names=names, offers=offers, last=last
        )
        try:
            outlook = foresee(outlook)
            if self.commitment and isinstance(planner, CommittedPlanner):
                outlook = self.commitment.renew(
                    planner, outlook, self.settings, self._record.counted_at, foresee
                )
            plan = planner.plan(outlook, fallback)
            for _ in range(_COMMIT_TRIES):
                if not (unconfirmed := planner.commit(plan)):
                    break
        except StoppingError:
            return False
        except NoPlan as error:
            return self._fail(f"no plan: {error}")
        except Exception as error:  # A solver's failure must not end the service.
            log.exception("planning failed")
            return self._fail(f"no plan: {error!r}")
        self.in_force, self.failure = InForce(plan, outlook, now), None
        self._record.add(plan, outlook.buy_price, unconfirmed)
        self._grid_meter.note_planned(horizon.start, float(plan.grid_p_kw[0]))
        if unconfirmed:
            self._fail(f"the plan did not reach {', '.join(sorted(unconfirmed))}")
        return True

    def alarms(self, now: float, reasons: Mapping[str, str] = {}) -> list[Alarm]:
        """All that is wrong on the site. `reasons` says why controllers are out of reach."""
        site, at, held = self.site, self._clock.at, self.in_force
        starting = {n for n in self._devices if self._started_at.get(n, 0.0) > at - STARTING_S}
        found = site_alarms.device_alarms(self._devices, reasons, starting)
        found += [*self.status().alarms, *self._limit_watch.alarms.values()]
        found += site_alarms.safe_mode_alarms(site, self.settings)
        if self.plans:
            found += site_alarms.plan_alarms(now, site.step_s, held, self.failure, at)
        if held:
            found += site_alarms.plan_warnings(held.plan, self._devices)
        found += series_alarms([*site.prices.values(), *filter(None, [site.committed_kw])], now)
        found += [Alarm(Cause.OLD_PRICES, note) for note in self._notes]
        if self.commitment and self.commitment.failure:
            found.append(Alarm(Cause.NO_COMMITMENT, self.commitment.failure))
        return gravest_first([*found, *self._store_alarms, *self._store.alarms])

    def status(self) -> Status:
        """The measured exchange, with the planned one as its schedule."""
        alarms = (one for one in self._limit_watch.alarms.values() if one.source)
        status = self._grid_meter.status(self.islanded).troubled(*alarms)
        return replace(status, schedule=self._record.grid)

    def situation(self, now: float) -> Situation:
        """The tick that was last observed."""
        site, offers, grid, held = self.site, self._tick.offers, self.status(), self.in_force
        import_kw = grid.values.get("p_kw") if grid.valid else None
        if not site.meter:
            import_kw = 0.0 if self.islanded else self._billed_kw()
        p_kw = {}
        for name, status in self._devices.items():
            if status and status.has_field and name in offers:
                p_kw[name] = offers[name].p_kw
            elif status and status.valid and not status.offer and "p_kw" in status.values:
                p_kw[name] = status.values["p_kw"]
        monitor = self._pipeline.monitor
        return Situation(
            now,
            site,
            self.settings,
            self.limits(now),
            grid,
            self._devices,
            import_kw,
            p_kw if import_kw is None else p_kw | self._unmetered.present_kw(offers),
            held.plan if held else None,
            held.outlook if held else None,
            self._commands,
            bool(monitor.fault),
            monitor.delay.seconds if self._tick.metered.key else None,
            self.safe_ranges(),
        )

    def _learn(self, tick: Snapshot) -> None:
        """Tell the parts that planning draws on what this tick has measured."""
        now, held, import_kw = tick.now, self.in_force, self._pipeline.estimate.kw
        self._record.observe(self._devices)
        self._peaks.observe(now, tick.seconds, self._billed_kw())
        if held and import_kw is not None and (step := held.plan.horizon.step_at(now)) is not None:
            import_kw -= float(held.plan.losses_kw[step])
        if self.plans:
            kw = None if tick.metered.kw is None else import_kw
            self._unmetered.observe(now, tick.seconds, kw, tick.offers)
        if (commitment := self.commitment) and held:
            grid_kw, devices = self._grid_meter.grid_kw, self._devices
            commitment.accounts.observe(
                now, grid_kw, devices, held.plan, held.outlook, commitment.kw_in
            )

    def _circumstances(self, now: float) -> object:
        in_reach = {name: status for name, status in self._devices.items() if status}
        down = {name for name, status in in_reach.items() if status.health is Health.ALARM}
        events = bool(self._pipeline.monitor.fault), self._switches, self._news
        active = [active_node(self.settings.schedules, family, now) for family in Family]
        return self.islanded, self.settings, active, set(in_reach), down, events

    def _delivered_kw(self, offers: Mapping[str, Offer]) -> float | None:
        """The devices' power together, if that of each is known."""
        is_whole = offers.keys() == self.site.devices.keys()
        return sum(offer.p_kw for offer in offers.values()) if is_whole else None

    def _billed_kw(self) -> float | None:
        """With no meter, the devices' powers are all that is known of the import."""
        if self.site.meter:
            return self._grid_meter.grid_kw
        kw = self._delivered_kw(self._tick.offers)
        return None if kw is None or self.islanded else -kw

    def _fail(self, message: str) -> bool:
        self.failure = message
        return False

    def _resume(self) -> Settings | None:
        """Take up the stored settings. Returns them, or None if they are lost."""
        try:
            if text := self._store.get("settings"):
                self.settings = Settings.from_json(text)
        except ValueError as error:
            log.error("stored settings not resumed", reason=repr(error))
            return None
        return None if self._store.has_lost_spare else self.settings


def _off_plan(tick: Snapshot) -> set[str]:
    return {n for n, one in tick.offers.items() if one.notice and Notice.OFF_PLAN in one.notice}
