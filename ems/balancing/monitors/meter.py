"""Whether a meter follows the devices' moves.

In closed loop, a load that keeps rising looks just like a meter that is blind to the battery. So
ordinary moves can only confirm a meter, or raise a doubt. A step test settles the doubt.
"""

import math
from enum import Enum, auto

from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.monitors.delay import Delay
from ems.balancing.monitors.gains import (
    OrdinaryMoves,
    Sample,
    are_too_large,
    is_right,
    is_unseen,
    wrong_like_the_last,
)
from ems.balancing.monitors.routine import Routine
from ems.balancing.monitors.step_test import Finding, StepTest, first_that_fits
from ems.balancing.offer import Notice
from ems.balancing.rules import moving_alone
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Limits, Snapshot
from ems.balancing.timing import Backoff, Timer, Trace

_NOTICEABLE, _NOISE_SIGMAS = 0.04, 8
"""A move can be judged past this share of the largest device, and past so much noise."""
_WAIT_S, _PATIENCE_S = 10.0, 60.0
"""The least time that a meter gets to show a move, and the most that a doubt waits for a test."""


class Trust(Enum):
    """What is known of a meter."""

    TRUSTED = auto()
    DOUBTED = auto()
    """A test is due. It waits for room within the limits, and gives way to them."""
    CORNERED = auto()
    """Its reading is odd, and has long been, or shows a breach that the devices cannot mend."""
    CONTRADICTED = auto()
    """Several moves have shown backwards or too large, so a test gives way to no reading."""
    WRONG = auto()
    """It steers nothing, until a later test finds it right."""


class MeterMonitor:
    """Watches one meter. While `test` is set, the devices must hold as it says."""

    def __init__(self, settings: Balancing, delay: Delay, poll_s: float) -> None:
        self.delay, self._settings, self._poll_s = delay, settings, poll_s
        self._readings, self._changed_at, self._moves = Trace(_WAIT_S), 0.0, OrdinaryMoves()
        self._seen_kw, self._unseen = (0.0, 0.0), Timer(settings.longest_delay_s + poll_s)
        """The range of moves that the present reading may show, and the time outside that."""
        self._exporting, self._is_export_known = Timer(2 * _WAIT_S + poll_s), False
        self._routine, self._not_before, self._quiet_until = Routine(), 0.0, 0.0
        self._retry, self._quiet = Backoff(30.0, 900.0), Backoff(300.0, 900.0)
        self._doubted, self._is_unmended = Timer(_PATIENCE_S, leak=0.05), False
        self._began: tuple[Limits, float, Trust] | None = None
        """The limits, the load and the trust with which the test began."""
        self._tried_at: dict[str, float] = {}
        self.trust, self.is_right_at = Trust.TRUSTED, math.nan
        """The second is the reading at the end of the last test that found the meter right."""
        self.test: StepTest | None = None
        self.fault: Finding | None = None

    def observe(self, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        at, kw, moves = tick.at, tick.metered.plausible_kw, estimate.moves
        if at - self._readings.at > _WAIT_S + self._poll_s + tick.seconds:  # It has missed moves.
            self.test, self._moves = None, OrdinaryMoves()
        if kw is None:
            return
        sample = Sample(at, kw, *estimate.shown_kw)
        if kw != self._readings.kw:
            self._moves.tally(sample)
            self._changed_at, self._seen_kw = at, moves.reach_kw
            if self.fault and self.fault.is_frozen:
                self._end(at, self.fault._replace(gain=1.0))
        self._readings.add(at, kw)
        least_kw = max(_NOTICEABLE * moves.size_kw, _NOISE_SIGMAS * estimate.noise_kw)
        grace_s = min(self.delay.window_s - (self.delay.seconds or 0.0), _WAIT_S)
        has_shown = self._moves.confirm(sample, least_kw, grace_s, self._changed_at)
        if moves.is_untimed:
            self._moves.skip()
        if has_shown and not self._routine.needs_test:
            self._confirm(at)
            self._began = self._began and (*self._began[:2], Trust.DOUBTED)
        unseen_kw = max(self._seen_kw[0] - moves.ordered.kw, moves.ordered.kw - self._seen_kw[1])
        is_overdue = self._unseen.count(unseen_kw > least_kw, tick.seconds)
        if is_overdue and tick.metered.was_lively and not self.fault:
            mover = max(tick.offers, key=lambda name: tick.offers[name].is_held, default="a device")
            self._end(at, Finding(mover, 0.0, is_frozen=True))
        self.trust = Trust.WRONG if self.fault else self._weigh(tick, estimate, least_kw)
        if self.test:
            self._go_on(self.test, tick, estimate)
        elif self.trust is not Trust.TRUSTED and at >= self._not_before:
            self._begin(tick, estimate)

    def _confirm(self, at: float) -> None:
        self._is_export_known = self._exporting.seconds > 0
        self._routine.confirm(at)
        self.delay.keep()

    def _weigh(self, tick: Snapshot, estimate: ExchangeEstimate, least_kw: float) -> Trust:
        at, gains, kw = tick.at, self._moves.gains, self._readings.kw
        low, high = self._readings.hull(_WAIT_S)
        is_run = sum(wrong_like_the_last(gains[-3:])) == 3
        is_calm, has_shown = high - low <= 3 * least_kw, bool(self.test) or not estimate.is_moving
        backwards_kw = self._moves.backwards_kw * has_shown
        # A reversed meter looks slow, so its moves would be awaited long after it has come to rest.
        is_far_back = self._moves.backwards_kw > estimate.moves.size_kw / 2
        is_backwards = is_far_back and (has_shown or is_calm)
        if (is_run and not is_unseen(gains[-1])) or are_too_large(gains) or is_backwards:
            return Trust.CONTRADICTED
        is_still = at - self._changed_at > _WAIT_S + 2 * max(estimate.renewal_s, self._poll_s)
        if (is_stuck := is_still and self._unseen.seconds > 0) and tick.metered.was_lively:
            return Trust.TRUSTED  # Time alone will tell.
        is_exporting = -kw > least_kw + _most_delivered_kw(tick)
        self._is_export_known &= is_exporting and at < self._routine.due_at
        is_odd = self._exporting.count(is_exporting, tick.seconds) and not self._is_export_known
        is_odd |= backwards_kw > 5 * least_kw
        # A wrong meter can drive the devices flat out in one move, and leave them there.
        is_suspect = is_odd or is_stuck or (is_calm and not all(map(is_unseen, gains)))
        is_unmended = self._excess_kw(tick, estimate) > least_kw and not estimate.is_moving
        # In the first tick of a breach, the devices have yet to be asked to mend it.
        was_unmended, self._is_unmended = self._is_unmended, is_unmended
        if is_suspect and is_unmended and was_unmended:
            return Trust.CORNERED
        last = gains[-1] if gains and is_calm else 1.0
        is_odd |= is_right(-last) or (is_still and tick.metered.was_lively)
        is_odd |= at >= self._quiet_until and (is_run or len(gains) > 3 or is_stuck or last < -0.5)
        # However long a tick is, the devices get two in which to make room for a test.
        if self._doubted.count(is_odd, min(tick.seconds, _PATIENCE_S / 3)):
            return Trust.CORNERED
        is_odd |= self._routine.is_due(tick, bool(self.test) or at < self._not_before)
        return Trust.DOUBTED if is_odd else Trust.TRUSTED

    def _begin(self, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        is_patient, kw, limits = self.trust is Trust.DOUBTED, self._readings.kw, tick.limits
        if is_patient and (estimate.is_moving or self._is_over_limit(tick, estimate)):
            return
        true_kw = kw / self.fault.gain if self.fault and abs(self.fault.gain) > 0.1 else kw
        rooms_kw = {1: min(kw, true_kw) + limits.export_kw, -1: limits.import_kw - max(kw, true_kw)}
        if is_patient:  # The load may take the other half.
            rooms_kw = {way: room_kw / 2 for way, room_kw in rooms_kw.items()}
        else:  # This much more can be delivered whatever the load.
            rooms_kw[1] = max(rooms_kw[1], limits.export_kw - _most_delivered_kw(tick))
        offers, suspect = moving_alone(tick), self.fault and self.fault.device

        def rank(name: str) -> tuple[bool, bool, bool, float]:
            is_minor = tick.sizes_kw[name] < estimate.moves.size_kw / 20
            tried_at = self._tried_at.get(name, 0.0)
            return is_minor, name != suspect, not offers[name].is_battery, tried_at

        names = sorted((name for name in offers if name in tick.measured), key=rank)
        candidates = ((name, offers[name], tick.sizes_kw[name]) for name in names)
        least_kw = _NOISE_SIGMAS * estimate.noise_kw
        self.test = first_that_fits(candidates, rooms_kw, least_kw, is_patient)
        self._began = limits, kw + estimate.moves.ordered.kw, self.trust
        self._not_before = tick.at + _WAIT_S
        if self.test:
            self._tried_at[self.test.device] = tick.at

    def _go_on(self, test: StepTest, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        assert self._began is not None
        (limits, load_kw, trust), kw, moves = self._began, self._readings.kw, estimate.moves
        step_kw = abs(kw + moves.ordered.kw - load_kw)
        must_yield = step_kw > 2.5 * test.largest_move_kw + 4 * estimate.noise_kw
        if trust is Trust.DOUBTED and self._changed_at == tick.at:
            must_yield |= self._is_over_limit(tick, estimate)
        if {trust, self.trust} & {Trust.CONTRADICTED, Trust.WRONG}:
            must_yield = False
            self.delay.revert()
        if must_yield or tick.limits[1:] != limits[1:]:
            self.test, self._not_before = None, tick.at + _WAIT_S
            return
        is_paced = (offer := tick.offers.get(test.device)) and Notice.PACED in offer.notice
        device_s = math.inf if is_paced else self._settings.longest_delay_s
        window_s = self.delay.window_s if self.delay.learnt else 0.0
        meter_s = window_s + max(estimate.renewal_s, self._poll_s)
        meter_s = max(meter_s, _WAIT_S, 2 * self._settings.tick)
        sample = Sample(tick.at, kw, moves.kw, moves.ordered.kw)
        lag_s = 2 * estimate.lag_s + bool(estimate.lag_s) * estimate.renewal_s
        if self._routine.needs_test:  # A reversed meter that is one move late would look right.
            lag_s = _WAIT_S
        test.observe(sample, device_s, min(lag_s, _WAIT_S), meter_s)
        if test.is_over:
            self._end(tick.at, test.finding)

    def _excess_kw(self, tick: Snapshot, estimate: ExchangeEstimate) -> float:
        """How far past a limit both the reading and the estimate are."""
        kw = self._readings.kw
        return min(map(tick.limits.excess_kw, (kw, kw if estimate.kw is None else estimate.kw)))

    def _is_over_limit(self, tick: Snapshot, estimate: ExchangeEstimate) -> bool:
        shared_kw = (abs(one.excess_kw(tick.offers)) for one in tick.sums)
        slack_kw = max(_NOTICEABLE / 4 * estimate.moves.size_kw, 4 * estimate.noise_kw)
        return max([self._excess_kw(tick, estimate), *shared_kw]) > slack_kw

    def _end(self, at: float, finding: Finding | None) -> None:
        """Tests that keep finding a fault, or nothing, or a right meter, come ever more rarely."""
        self.test, self._moves = None, OrdinaryMoves() if finding else self._moves
        if finding and is_right(finding.gain):
            self._quiet_until = at + (0.0 if self.fault else self._quiet.next_s())
            self.fault, self.is_right_at = None, self._readings.kw
            self._confirm(at)
            self._retry.reset()
            self._doubted.seconds = 0.0
        elif finding:
            self.fault = finding
            self.delay.revert()
            self._quiet.reset()
        else:  # The doubt stays.
            self._routine.due_at = at
        self._not_before = at + self._retry.next_s() * (2 if self.fault else 1)
        self.trust = Trust.WRONG if self.fault else Trust.TRUSTED


def _most_delivered_kw(tick: Snapshot) -> float:
    """What the sources give together. One that is not measured may give all its size."""
    giving = ((name, offer.p_kw) for name, offer in tick.offers.items() if offer.p_kw > 0)
    return sum(kw if name in tick.measured else tick.sizes_kw[name] for name, kw in giving)
