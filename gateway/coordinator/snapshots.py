"""Freezes the controllers' statuses, the meter and the plan into each tick's snapshot."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ems.balancing.fuses import Fuses
from ems.balancing.grid_offer import FOLLOWING, GridTerms
from ems.balancing.offer import Offer
from ems.balancing.safe_range import Rank
from ems.balancing.snapshot import Limits, Metered, Snapshot, SumLimit
from ems.balancing.timing import RunningClock
from ems.balancing.voltage_support import NetworkState
from ems.network.feeder import Feeder
from gateway.coordinator.demand_peaks import DemandPeaks
from gateway.coordinator.grid_inputs import prices_at
from gateway.coordinator.in_force import InForce
from gateway.coordinator.unmetered_load import UnmeteredLoad
from gateway.measurement.quality import stale_after_s
from gateway.site import Site
from gateway.state.operator_settings import Settings
from gateway.state.status import Status


class Snapshots:
    """Keeps what a snapshot needs of earlier ticks: each offer's age, and each last power."""

    def __init__(
        self, clock: RunningClock, unmetered: UnmeteredLoad, peaks: DemandPeaks, fuses: Fuses
    ) -> None:
        self._clock, self._unmetered, self._peaks, self._fuses = clock, unmetered, peaks, fuses
        self._first_seen: dict[str, tuple[int, float]] = {}
        self._last_known: dict[str, tuple[float, float]] = {}
        """By device: when its power was last known, and that power."""

    def adopt(self, site: Site) -> None:
        self._site = site
        self._feeder = Feeder(site.network, site.grid, {n: d.bus for n, d in site.devices.items()})
        self._buses = dict(zip(site.devices, self._feeder.bus_of.tolist(), strict=True))
        self._sizes_kw = {name: device.size_kw for name, device in site.devices.items()}

    def offers(self, devices: Mapping[str, Status | None]) -> dict[str, Offer]:
        """The offers that are current. A hung controller keeps its connection and its last one."""
        offers, at, stale_s = {}, self._clock.at, stale_after_s(self._site.balancing.tick)
        for name, status in devices.items():
            if status and (offer := status.offer) and name in self._buses:
                if self._first_seen.get(name, (None,))[0] != offer.number:
                    self._first_seen[name] = offer.number, at
                if at - self._first_seen[name][1] < stale_s:
                    offers[name], self._last_known[name] = offer, (at, offer.p_kw)
            elif status and status.has_fault:
                self._last_known[name] = at, 0.0
        return offers

    def take(
        self,
        now: float,
        metered: Metered,
        devices: Mapping[str, Status | None],
        limits: Limits,
        held: InForce | None,
    ) -> Snapshot:
        """The snapshot with all but its prices."""
        site, offers, sums, network = self._site, self.offers(devices), [], None
        unseen_kw = {n: self._counted_kw(n, now, held) for n in site.devices if n not in offers}
        for name, group in site.groups.items():
            rest_kw = sum(unseen_kw.get(one, 0.0) for one in group.devices)
            seen, (low, high) = [n for n in group.devices if n in offers], group.range_kw
            rating_kw = max(group.max_deliver_kw or 0.0, group.max_take_kw or 0.0)
            sums.append(
                SumLimit(f"the group {name}", seen, low - rest_kw, high - rest_kw, rating_kw)
            )
        if site.grid.fuse_a and not limits.islanded:
            sums += self._fuses.limits(site.grid.fuse_a, offers)
        if site.network:
            network = self._network(now, offers, devices, unseen_kw)
            sums += _line_limits(network, offers) if self._feeder.rated.size else []
        measured = {
            n for n in offers if (one := devices[n]) and one.has_field and not one.is_counted
        }
        when = now, self._clock.at, self._clock.tick_s
        rules = () if limits.islanded else site.shared.rules
        weather = {name for name in offers if _is_weather(devices[name])}
        return Snapshot(
            *when, metered, offers, self._sizes_kw, limits, measured, sums, rules, network,
            weather=weather,
        )  # fmt: skip

    def priced(self, tick: Snapshot, settings: Settings, held: InForce | None) -> Snapshot:
        site, now, limits = self._site, tick.now, tick.limits
        terms, markups, peaks_kw = None, {}, {}
        if held and (step := held.plan.horizon.step_at(now)) is not None:
            markups = held.markups(site, step)
            if not held.outlook.islanded:
                terms, peaks_kw = held.grid_terms(site, step), held.peaks_kw
        if terms is None:
            buy, sell = prices_at(site, settings, now)
            terms = GridTerms(site.weights.purchase * buy, site.weights.purchase * sell)
        if site.grid.demand_charges and not limits.islanded:
            terms = replace(terms, peaks=self._peaks.prices(now, peaks_kw))
        if limits.setpoint_kw is not None:
            terms = replace(terms, planned_kw=limits.setpoint_kw, premiums=FOLLOWING)
        return replace(tick, terms=terms, markups=markups, planned_at=held.since if held else None)

    def _counted_kw(self, name: str, now: float, held: InForce | None) -> float:
        """The power of a device with no offer, which holds it a while and then follows its plan."""
        known_at, kw = self._last_known.get(name, (-math.inf, 0.0))
        is_over = self._clock.at - known_at > self._site.balancing.hold_s(self._clock.tick_s)
        if is_over and held and name in held.plan.p_kw:
            step = held.plan.horizon.step_at(now)
            return kw if step is None else float(held.plan.p_kw[name][step])
        return kw

    def _network(
        self,
        now: float,
        offers: Mapping[str, Offer],
        devices: Mapping[str, Status | None],
        unseen_kw: Mapping[str, float],
    ) -> NetworkState:
        unmetered = self._unmetered.spread_beside(sum(unseen_kw.values()))
        rest_kva, planned_kw = self._feeder.by_bus(unmetered, 1)[:, 0], []
        for name, kw in unseen_kw.items():
            rest_kva[self._buses[name]] += kw
        for name, offer in offers.items():
            status, p_kw, q_kvar = devices[name], offer.p_kw, 0.0
            assert status is not None
            if status.schedule and (step := status.schedule.step_at(now)) is not None:
                p_kw, q_kvar = status.schedule.p_kw[step], status.schedule.q_kvar[step]
            rest_kva[self._buses[name]] += 1j * status.values.get("q_kvar", q_kvar)
            planned_kw.append(min(max(p_kw, offer.edges_kw[0]), offer.edges_kw[-1]))
        buses = [self._buses[name] for name in offers]
        return NetworkState(self._feeder, buses, rest_kva, np.array(planned_kw))


def _is_weather(status: Status | None) -> bool:
    supply = status.supply if status else None
    return bool(supply and supply.rank is Rank.WEATHER and supply.most_kw)


def _line_limits(network: NetworkState, offers: Mapping[str, Offer]) -> list[SumLimit]:
    """The range of the devices beyond each rated line, at its present kvar and voltage."""
    feeder, kw = network.feeder, np.array([offer.p_kw for offer in offers.values()])
    flows, found = network.flows(kw), []
    for line, kva, name in zip(feeder.rated, feeder.rated_kva, feeder.rated_names, strict=True):
        sent, volts = flows.sent_kva[line, 0], flows.voltage_pu[feeder.parents[line], 0]
        room_kw = float(np.sqrt(max((kva * volts) ** 2 - sent.imag**2, 0.0)))
        beyond = feeder.beyond(int(line))[network.buses]
        idle_kw = float(kw[beyond].sum() + sent.real)
        names = [device for device, is_beyond in zip(offers, beyond, strict=True) if is_beyond]
        found.append(SumLimit(f"the line {name}", names, idle_kw - room_kw, idle_kw + room_kw, kva))
    return found
