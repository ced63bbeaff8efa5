"""What the coordinator decides. It has no sockets and no clock.

Each tick is `observe` and then `messages`. `replan` may run on another thread meanwhile.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import structlog

from device_adapters import Reading
from ems.balancing.limit_band import Limits
from ems.balancing.offer import Message, Offer, Price
from ems.balancing.safe_range import SafeRange
from ems.balancing.shared_limits import moving_alone
from ems.grid.outlook import GridOutlook
from ems.horizon import Array, Horizon
from ems.plan import NoPlan, Plan
from gateway.coordinator.commitment.day_ahead import Commitment
from gateway.coordinator.commitment.planner import CommittedPlanner
from gateway.coordinator.demand_peaks import DemandPeaks
from gateway.coordinator.foresight import Foresight
from gateway.coordinator.grid_inputs import grid_outlook
from gateway.coordinator.grid_limits import limits_at
from gateway.coordinator.grid_meter import GridMeter
from gateway.coordinator.limit_watch import LimitWatch
from gateway.coordinator.meter_supervision import MeterSupervision
from gateway.coordinator.outage_watch import OutageWatch
from gateway.coordinator.planner import Planner, StoppingError
from gateway.coordinator.real_time import InForce, RealTime
from gateway.coordinator.safe_shares import SafeShares
from gateway.coordinator.site_alarms import (
    STARTING_S,
    device_alarms,
    plan_alarms,
    plan_warnings,
    safe_mode_alarms,
    store_alarms,
)
from gateway.coordinator.unmetered_load import UnmeteredLoad
from gateway.measurement.step_means import StepMeans
from gateway.series.alarms import series_alarms
from gateway.site import Site
from gateway.state.alarms import Alarm, Cause, Health, gravest_first
from gateway.state.operator_settings import Settings
from gateway.state.schedules import Family, active_node
from gateway.state.situation import Situation
from gateway.state.status import Schedule, Status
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
        self._store = store
        self._grid_meter = GridMeter(site, now)
        self._supervision = MeterSupervision(site, self._grid_meter.gates, now)
        self._limit_watch, self._shares = LimitWatch(site.balancing), SafeShares()
        self._outage_watch = OutageWatch()
        self._started_s: dict[str, float] = {}
        """By device: the running time at which an edit last started its controller."""
        self._running_s, self._observed_at = 0.0, now
        self._devices: Mapping[str, Status | None] = {}
        self._offers: Mapping[str, Offer] = {}
        self._delivered_kw: float | None = None
        self._last_measured: dict[str, Mapping[str, float]] = {}
        self._committed: dict[str, Schedule] = {}
        self._schedule: Schedule | None = None
        self._planned_for: object = None
        self._notes: list[str] = []
        self.settings = Settings()
        self.in_force: InForce | None = None
        self.failure: str | None = None
        """Why the last attempt left no plan in force at every controller."""
        self._unmetered = UnmeteredLoad(site.public(), store, now)
        self._foresight = Foresight(self._unmetered)
        self._peaks = DemandPeaks(site.public(), store)
        self._real_time = RealTime(site, self._unmetered, self._peaks, planning=planner is not None)
        self.commitment = Commitment(site.public(), store) if site.commitment else None
        self.adopt(site, planner)
        self._store_alarms = store_alarms(store, self._resume())

    def adopt(self, site: Site, planner: Planner | None) -> None:
        """Go on with a changed site, as when a device joins."""
        self.site, self._planner = site.public(), planner
        self._unmetered.site = self.site
        for part in self._real_time, self._grid_meter, self._supervision, self._peaks:
            part.adopt(self.site)
        self._slack_kw = _LIMIT_SLACK * sum(device.size_kw for device in site.devices.values())
        self._planned_for = None
        if self.commitment:
            self.commitment.adopt(self.site)

    def expect_restart(self, names: Iterable[str]) -> None:
        """Give these devices' controllers time to start, with no alarm."""
        self._started_s |= dict.fromkeys(names, self._running_s)

    @property
    def plans(self) -> bool:
        return self._planner is not None

    @property
    def at_rest(self) -> bool:
        return self._real_time.at_rest

    @property
    def on_trial(self) -> str | None:
        return self._supervision.on_trial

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
        has_changed = self._planned_for != self._circumstances(self._observed_at)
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
        meter, was_blind = self._grid_meter, self._grid_meter.is_blind(self.islanded)
        meter.observe(now, meters, problems)
        if was_blind and not meter.is_blind(self.islanded):
            self._real_time.forget_exchange()  # The devices were not where their orders put them.
        self._devices, seconds = devices, self._grid_meter.tick_s
        self._running_s, self._observed_at = self._running_s + seconds, now
        self._outage_watch.observe(self._running_s, meter.breaker_open, self._is_island_ordered)
        for name, status in devices.items():
            if status and status.valid:
                self._last_measured[name] = status.values
        offers, delivered_kw = self._real_time.offers(now, devices), None
        if offers.keys() == self.site.devices.keys():
            delivered_kw = sum(offer.p_kw for offer in offers.values())
        self._offers, self._delivered_kw = offers, delivered_kw
        exchange_kw = self._grid_meter.imbalance_kw(self.islanded, delivered_kw)
        is_repeated = meter.is_repeated(self.islanded)
        self._real_time.observe(
            now, seconds, exchange_kw, offers, devices, self.in_force, is_repeated
        )
        self._peaks.observe(now, seconds, self._billed_kw(delivered_kw))
        limits, is_starting = self.limits(now), self._running_s < STARTING_S
        self._supervise(now, seconds, offers, limits)
        self._shares.observe(self.site, self.settings, limits, devices, is_starting)
        if (commitment := self.commitment) and (held := self.in_force):
            metered_kw = self._grid_meter.imbalance_kw(islanded=False)
            commitment.accounts.observe(
                now, metered_kw, devices, held.plan, held.outlook, commitment.kw_in
            )

    def messages(self, now: float, devices: Mapping[str, Status | None]) -> Mapping[str, Message]:
        """What to send each controller in this tick. A new plan may have renewed their offers."""
        real_time, limits = self._real_time, self.limits(now)
        offers = real_time.offers(now, devices)
        if (orders_kw := self._supervision.orders(offers)) is not None:
            messages = real_time.hold(offers, orders_kw, self._supervision.distrusts)
        else:
            messages = real_time.messages(
                now, devices, offers, self.settings, limits, self.in_force
            )
        spare_kw = limits.export_kw + (real_time.import_kw or 0.0)
        room_kw = self._shares.room_kw(offers if orders_kw is None else {}, spare_kw)
        return {
            name: one._replace(islanded=limits.islanded, room_kw=room_kw.get(name, math.inf))
            if isinstance(one, Price) and (limits.islanded or name in room_kw)
            else one
            for name, one in messages.items()
        }

    def safe_ranges(self) -> Mapping[str, SafeRange]:
        """What each controller is to keep to unwatched. A trial of the meter must move a device."""
        ranges, on_trial = self._shares.ranges, self._supervision.on_trial
        if not self._grid_meter.is_blind(self.islanded):
            return ranges
        return {name: one._replace(is_blind=name != on_trial) for name, one in ranges.items()}

    def held_peak_kw(self, held: InForce) -> Array:
        """For each step of a plan, the peak import in kW that it holds to, or NaN."""
        return self._peaks.held_kw(held.plan.horizon, held.peaks_kw)

    def replan(self, now: float) -> bool:
        """Measure, negotiate and commit. Says whether a new plan is in force."""
        if (planner := self._planner) is None:
            return False
        site, self._planned_for = self.site, self._circumstances(now)
        horizon = site.horizon(site.step_start(now))
        outlook, self._notes = grid_outlook(site, self.settings, horizon, now)
        recent_kw = self._grid_meter.recent_kw(horizon.start)
        outlook = self._peaks.add_to(replace(outlook, islanded=self.islanded, recent_kw=recent_kw))
        last = self.in_force.plan if self.in_force else None
        fallback = partial(self._counted_at, horizon=horizon)
        foresee = partial(self._foresight.add_to, last=last, devices=self._devices)
        try:
            outlook = foresee(outlook)
            if self.commitment and isinstance(planner, CommittedPlanner):
                outlook = self.commitment.renew(
                    planner, outlook, self.settings, self._counted_at, foresee
                )
            plan = planner.plan(outlook, fallback)
            if leaner := self._foresight.without_reserve(outlook, plan):
                outlook, plan = leaner, planner.plan(leaner, fallback)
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
        self._record(plan, outlook, unconfirmed)
        if unconfirmed:
            self._fail(f"the plan did not reach {', '.join(sorted(unconfirmed))}")
        return True

    def alarms(self, now: float, reasons: Mapping[str, str] = {}) -> list[Alarm]:
        """All that is wrong on the site. `reasons` says why controllers are out of reach."""
        site, since_s = self.site, self._running_s - STARTING_S
        starting = {name for name in self._devices if self._started_s.get(name, 0.0) > since_s}
        found = device_alarms(self._devices, reasons, starting)
        found += [*self.status().alarms, *self._limit_watch.shared_alarms.values()]
        found += safe_mode_alarms(site, self.settings)
        if self.plans:
            found += plan_alarms(now, site.step_s, self.in_force, self.failure, self._running_s)
        if self.in_force:
            found += plan_warnings(self.in_force.plan, self._devices)
        found += series_alarms([*site.prices.values(), *filter(None, [site.committed_kw])], now)
        found += [Alarm(Cause.OLD_PRICES, note) for note in self._notes]
        if self.commitment and self.commitment.failure:
            found.append(Alarm(Cause.NO_COMMITMENT, self.commitment.failure))
        return gravest_first([*found, *self._store_alarms, *self._store.alarms])

    def status(self) -> Status:
        """The measured exchange, with the planned one as its schedule."""
        watch = self._limit_watch
        alarms = self._outage_watch.alarm, watch.alarm, watch.setpoint_alarm
        status = self._grid_meter.status(self.islanded).troubled(*alarms)
        return replace(status, schedule=self._schedule)

    def situation(self, now: float) -> Situation:
        """The tick that was last observed."""
        site, offers, grid, held = self.site, self._offers, self.status(), self.in_force
        import_kw = grid.values.get("p_kw") if grid.valid else None
        if not site.meter:
            import_kw = 0.0 if self.islanded else self._billed_kw(self._delivered_kw)
        p_kw = {}
        for name, status in self._devices.items():
            if status and status.has_field and name in offers:
                p_kw[name] = offers[name].p_kw
            elif status and status.valid and not status.offer and "p_kw" in status.values:
                p_kw[name] = status.values["p_kw"]
        peaks = self._peaks.prices(now, held.peaks_kw) if held else []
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
            min((peak.kw for peak in peaks), default=None),
            {n: one.name for one in self._real_time.sums if one.binds(offers) for n in one.devices},
            self._supervision.distrusts,
            self._supervision.on_trial,
            self.safe_ranges(),
        )

    def _circumstances(self, now: float) -> object:
        in_reach = {name: status for name, status in self._devices.items() if status}
        down = {name for name, status in in_reach.items() if status.health is Health.ALARM}
        events = self._supervision.distrusts, self._real_time.requests.switches
        active = [active_node(self.settings.schedules, family, now) for family in Family]
        return self.islanded, self.settings, active, set(in_reach), down, events

    def _billed_kw(self, delivered_kw: float | None) -> float | None:
        """With no meter, the devices' powers are all that is known of the import."""
        if self.site.meter:
            return self._grid_meter.imbalance_kw(islanded=False)
        return None if delivered_kw is None or self.islanded else -delivered_kw

    def _supervise(
        self, now: float, seconds: float, offers: Mapping[str, Offer], limits: Limits
    ) -> None:
        meter, supervision, noise_kw = self._grid_meter, self._supervision, self._real_time.noise_kw
        slack_kw = max(self._slack_kw, 2 * noise_kw)
        self._limit_watch.observe(seconds, meter.imbalance_kw(islanded=False), limits, slack_kw)
        sums = self._real_time.sums
        is_overloaded = self._limit_watch.observe_shared(seconds, sums, offers, self._slack_kw)
        offers = moving_alone(offers, sums)
        distrusted, steering = supervision.distrusts, meter.steering(self.islanded)
        supervision.observe(now, steering, offers, self._devices, limits, noise_kw, is_overloaded)
        if supervision.distrusts and not distrusted:
            meter.means = StepMeans(self.site)
            self._real_time.forget_meter()

    def _fail(self, message: str) -> bool:
        self.failure = message
        return False

    def _counted_at(self, name: str, horizon: Horizon) -> tuple[Array, Array]:
        """What a silent controller last agreed to, and beyond that what it last measured."""
        measured = self._last_measured.get(name, {})
        p_kw, q_kvar = (
            np.full(horizon.steps, measured.get(key, 0.0)) for key in ("p_kw", "q_kvar")
        )
        if schedule := self._committed.get(name):
            for index, start in enumerate(horizon.edges[:-1]):
                if (step := schedule.step_at(start)) is not None:
                    p_kw[index], q_kvar[index] = schedule.p_kw[step], schedule.q_kvar[step]
        return p_kw, q_kvar

    def _record(self, plan: Plan, outlook: GridOutlook, unconfirmed: set[str]) -> None:
        horizon = plan.horizon
        self._committed = {n: one for n, one in self._committed.items() if n in self.site.devices}
        for name in plan.p_kw.keys() - unconfirmed - set(plan.absent):
            self._committed[name] = schedule_of(plan, name)
        self._schedule = Schedule(
            horizon.start,
            horizon.step_s,
            plan.grid_p_kw,
            plan.grid_q_kvar,
            outlook.buy_price,
            np.zeros(horizon.steps),
        )
        self._grid_meter.note_planned(horizon.start, float(plan.grid_p_kw[0]))
        if self._store.is_durable:
            devices = {name: schedule.to_json() for name, schedule in self._committed.items()}
            self._store.put("plan", {"grid": self._schedule.to_json(), "devices": devices})

    def _resume(self) -> Settings | None:
        """Take up the stored plan and settings. Returns the latter, or None if they are lost."""
        try:
            if stored := self._store.get("plan"):
                self._schedule = Schedule.from_json(stored["grid"])
                devices = stored["devices"].items()
                self._committed = {name: Schedule.from_json(one) for name, one in devices}
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            log.error("stored plan not resumed", reason=repr(error))
        try:
            if text := self._store.get("settings"):
                self.settings = Settings.from_json(text)
        except ValueError as error:
            log.error("stored settings not resumed", reason=repr(error))
            return None
        return None if self._store.has_lost_spare else self.settings


def schedule_of(plan: Plan, name: str) -> Schedule:
    powers = plan.p_kw[name], plan.q_kvar[name]
    prices = plan.price_p[name], plan.price_q[name]
    return Schedule(plan.horizon.start, plan.horizon.step_s, *powers, *prices)
