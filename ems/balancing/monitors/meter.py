"""Whether a meter follows the devices' moves.

In closed loop, a load that keeps rising looks just like a meter that is blind to the battery. So
ordinary moves can only confirm a meter, or raise a doubt. A step test settles the doubt.
"""

import math
from collections import deque
from enum import Enum, auto
from statistics import median

from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.monitors.delay import Delay
from ems.balancing.monitors.step_test import (
    Finding,
    Sample,
    StepTest,
    are_wrong_alike,
    is_right,
    is_unseen,
)
from ems.balancing.offer import Notice
from ems.balancing.rules import moving_alone
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot
from ems.balancing.timing import Backoff, Timer

_NOTICEABLE, _SMALL_MOVE, _LARGE_MOVE, _FLAT_OUT = 0.04, 0.1, 0.4, 0.03
"""As shares of a device's size."""
_NOISE_SIGMAS = 8
_AFTER_START_S, _UNDER_LIMIT_S, _ROUTINE_S = 600.0, 3600.0, 86400.0
"""How long a meter may go unconfirmed. Under a limit, a low reading would hide a breach."""
_WAIT_S, _REST_S = 10.0, 30.0
"""The least time that a meter gets to show a move, and the least between two tests."""


class Trust(Enum):
    """What is known of a meter."""

    TRUSTED = auto()
    DOUBTED = auto()
    """A test is due. It waits for room within the limits, and gives way to them."""
    CONTRADICTED = auto()
    """Moves have shown backwards or too large, so its reading is no reason to put off a test."""
    WRONG = auto()
    """It steers nothing, until a later test finds it right."""


class MeterMonitor:
    """Watches one meter. While `test` is set, the devices must hold as it says."""

    def __init__(self, settings: Balancing, delay: Delay, poll_s: float) -> None:
        self.delay, self._settings, self._poll_s = delay, settings, poll_s
        self._last = self._changed = Sample(0.0, math.nan, 0.0, 0.0)
        self._gaps_s = deque([settings.longest_delay_s], maxlen=9)
        self._anchor: Sample | None = None
        self._moving_since = math.inf
        self._gains: list[float] = []
        self._exporting, self._is_export_known = Timer(2 * _WAIT_S + poll_s), False
        self._due_at, self._not_before, self._quiet_until = _AFTER_START_S, 0.0, 0.0
        self._retry, self._quiet = Backoff(_REST_S, 900.0), Backoff(300.0, _UNDER_LIMIT_S)
        self._began: tuple[Snapshot, float] | None = None
        self._is_patient, self._is_amplified = True, False
        self._tried_at: dict[str, float] = {}
        self.trust = Trust.TRUSTED
        self.test: StepTest | None = None
        self.fault: Finding | None = None
        self.is_right_at = math.nan
        """The reading at the end of the last test, if that found the meter right."""

    @property
    def _renewal_s(self) -> float:
        """The usual time between two different readings."""
        return max(min(median(self._gaps_s), 2 * _WAIT_S), self._poll_s)

    def observe(self, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        if (kw := tick.metered.plausible_kw) is None or tick.at - self._last.at > 5 * _REST_S:
            self._anchor = None
            if tick.at - self._last.at > _WAIT_S + self._poll_s:  # It cannot have seen the moves.
                self.test, self._gains = None, []
            if kw is None:
                return
        self._last = sample = Sample(tick.at, kw, estimate.delivered_kw, estimate.moved_kw)
        least_kw = max(_NOTICEABLE * estimate.size_kw, _NOISE_SIGMAS * estimate.noise_kw)
        if kw != self._changed.metered_kw:
            self._gaps_s.append(tick.at - self._changed.at)
            self._changed = sample
            self._compare(tick, Sample(tick.at, kw, *estimate.shown_kw), least_kw)
            if self.fault and self.fault.is_frozen:
                self._end(tick, self.fault._replace(gain=1.0))
        self.trust = Trust.WRONG if self.fault else self._weigh(tick, least_kw)
        if self.test:
            self._go_on(self.test, tick, estimate)
        elif self.trust is not Trust.TRUSTED and tick.at >= self._not_before:
            self._begin(tick, estimate)

    def _compare(self, tick: Snapshot, shown: Sample, least_kw: float) -> None:
        """Note the gain of each ordinary move, once it has had time to show."""
        anchor = self._anchor or shown
        moves_kw = shown.moved_kw - anchor.moved_kw, shown.delivered_kw - anchor.delivered_kw
        if (kw := min(map(abs, moves_kw))) < least_kw:
            self._anchor, self._moving_since = shown if kw < least_kw / 4 else anchor, math.inf
            return
        gain, self._moving_since = shown.gain_since(anchor), min(self._moving_since, tick.at)
        grace_s = min(self.delay.window_s - self.delay.seconds, _WAIT_S)
        if is_right(gain):
            self._confirm(tick)
        elif is_unseen(gain) and tick.at - self._moving_since < grace_s:
            return
        else:
            self._gains = [*self._gains[-2:], gain]
        self._anchor, self._moving_since = shown, math.inf

    def _confirm(self, tick: Snapshot) -> None:
        self._gains, self._due_at = [], tick.at + _ROUTINE_S
        self._is_export_known = self._exporting.seconds > 0

    def _weigh(self, tick: Snapshot, least_kw: float) -> Trust:
        at, gains, offers, changed = tick.at, self._gains, tick.offers, self._changed
        if math.isfinite(tick.limits.excess_kw(0.0)):
            self._due_at = min(self._due_at, at + _UNDER_LIMIT_S)
        is_due = at >= self._due_at and any(offer.is_battery for offer in offers.values())
        is_run = len(gains) == 3 and are_wrong_alike(gains)
        is_backwards = bool(gains) and not is_unseen(gains[-1])
        self._is_amplified = is_run and is_backwards
        if self._is_amplified or ((is_backwards or is_due) and self._has_run_away(tick)):
            return Trust.CONTRADICTED
        sources_kw = sum(
            max(offer.p_kw, 0.0)
            if name in tick.measured
            else (offer.p_kw > 0) * tick.sizes_kw[name]
            for name, offer in offers.items()
        )
        exports = -self._last.metered_kw > sources_kw + least_kw
        self._is_export_known &= exports
        exports = self._exporting.count(exports, tick.seconds) and not self._is_export_known
        is_still = at - changed.at > _WAIT_S + 2 * self._renewal_s
        is_odd = is_run or (is_still and abs(self._last.moved_kw - changed.moved_kw) > least_kw)
        is_odd = (is_odd and at >= self._quiet_until) or (is_still and tick.metered.was_lively)
        return Trust.DOUBTED if is_odd or exports or is_due else Trust.TRUSTED

    def _has_run_away(self, tick: Snapshot) -> bool:
        """Whether the devices are flat out, which is where a reversed meter drives them."""
        end = -1 if self._last.metered_kw > 0 else 0
        movable = [one for one in tick.offers.values() if one.edges_kw[-1] > one.edges_kw[0]]
        return any(one.is_held for one in movable) and all(
            abs(one.edges_kw[end] - one.p_kw) <= _FLAT_OUT * (one.edges_kw[-1] - one.edges_kw[0])
            for one in movable
            if one.is_held
        )

    def _begin(self, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        is_patient, kw, limits = self.trust is Trust.DOUBTED, self._last.metered_kw, tick.limits
        if is_patient and (estimate.is_moving or self._is_over_limit(tick, estimate)):
            return
        imports_kw = (
            [kw, kw / self.fault.gain] if self.fault and abs(self.fault.gain) > 0.1 else [kw]
        )
        unloaded_kw = limits.export_kw - sum(max(one.p_kw, 0.0) for one in tick.offers.values())
        rooms_kw = {1: min(imports_kw) + limits.export_kw, -1: limits.import_kw - max(imports_kw)}
        if not is_patient:  # This much can be delivered whatever the load.
            rooms_kw[1] = max(rooms_kw[1], unloaded_kw)
        offers = {n: one for n, one in moving_alone(tick).items() if n in tick.measured}

        def rank(name: str) -> tuple[bool, bool, bool, float]:
            is_minor = tick.sizes_kw[name] < estimate.size_kw / 20
            is_suspect = bool(self.fault and self.fault.device == name)
            return (
                is_minor,
                not is_suspect,
                not offers[name].is_battery,
                self._tried_at.get(name, 0),
            )

        for name in sorted(offers, key=rank):
            offer, size_kw = offers[name], tick.sizes_kw[name]
            small_kw = max(_SMALL_MOVE * size_kw, _NOISE_SIGMAS * estimate.noise_kw)
            for way in sorted(rooms_kw, key=lambda way: -rooms_kw[way]):
                most_kw = way * (offer.edges_kw[-1 if way > 0 else 0] - offer.p_kw)
                safe_kw = rooms_kw[way] if is_patient else max(rooms_kw[way], 2 * small_kw)
                large_kw = min(max(_LARGE_MOVE * size_kw, 2 * small_kw), most_kw, safe_kw)
                if large_kw >= 2 * small_kw:
                    self.test = StepTest(name, offer.p_kw, (way * small_kw, way * large_kw))
                    self._began, self._tried_at[name] = (tick, kw + self._last.moved_kw), tick.at
                    self._is_patient = is_patient
                    return
        self._not_before = tick.at + _WAIT_S

    def _go_on(self, test: StepTest, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        assert self._began is not None
        began, unmoved_kw = self._began
        self._is_patient &= self.trust in (Trust.TRUSTED, Trust.DOUBTED)
        load_kw = self._last.metered_kw + self._last.moved_kw - unmoved_kw
        is_step = abs(load_kw) > 2.5 * test.largest_move_kw + 4 * estimate.noise_kw
        is_needed = (
            self._is_patient and self._changed.at == tick.at and self._is_over_limit(tick, estimate)
        )
        # A meter that shows moves too large makes each of them look like a step.
        is_needed |= is_step and not (self.fault or self._is_amplified)
        if is_needed or tick.limits[1:] != began.limits[1:]:
            self.test, self._not_before = None, tick.at + _REST_S
            return
        offer = tick.offers.get(test.device)
        is_paced = offer is not None and Notice.PACED in offer.notice
        shows_s = self.delay.window_s if self.delay.learnt else 0.0
        meter_s = max(shows_s + self._renewal_s, _WAIT_S, 2 * self._settings.tick)
        test.observe(self._last, self._settings.longest_delay_s * (1 + 9 * is_paced), meter_s)
        if test.is_over:
            self._end(tick, test.finding)

    def _is_over_limit(self, tick: Snapshot, estimate: ExchangeEstimate) -> bool:
        slack_kw = max(_NOTICEABLE / 4 * estimate.size_kw, 4 * estimate.noise_kw)
        is_over = tick.limits.excess_kw(estimate.kw or 0.0) > slack_kw
        return is_over or any(abs(one.excess_kw(tick.offers)) > slack_kw for one in tick.sums)

    def _end(self, tick: Snapshot, finding: Finding | None) -> None:
        """Tests that keep finding a fault, or nothing, or a right meter, come ever more rarely."""
        self.test, self._gains = None, []
        if finding and is_right(finding.gain):
            self._quiet_until = tick.at + (0.0 if self.fault else self._quiet.next_s())
            self.fault, self.is_right_at = None, self._last.metered_kw
            self._confirm(tick)
            self._retry.reset()
        elif finding:
            self.fault = finding
            self._quiet.reset()
        self._not_before = tick.at + self._retry.next_s() * (2 if self.fault else 1)
        self.trust = Trust.WRONG if self.fault else Trust.TRUSTED
