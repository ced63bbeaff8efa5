"""Whether a meter follows the devices' moves.

In closed loop, a load that keeps rising looks just like a meter that is blind to the battery. So
ordinary moves can only confirm a meter, or raise a doubt. A step test settles the doubt.
"""

import math
from collections import deque
from enum import Enum, auto
from itertools import product

from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.monitors.delay import LEAD_S, Delay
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
from ems.balancing.snapshot import Limits, Snapshot
from ems.balancing.timing import Backoff, Timer, Trace

_NOTICEABLE, _SMALL_MOVE, _LARGE_MOVE = 0.04, 0.1, 0.4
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
    CORNERED = auto()
    """A test is due, and the reading shows a limit broken that the devices cannot mend."""
    CONTRADICTED = auto()
    """Three moves in a row have shown backwards or too large, so a test gives way to no reading."""
    WRONG = auto()
    """It steers nothing, until a later test finds it right."""


class MeterMonitor:
    """Watches one meter. While `test` is set, the devices must hold as it says."""

    def __init__(self, settings: Balancing, delay: Delay, poll_s: float) -> None:
        self.delay, self._settings, self._poll_s = delay, settings, poll_s
        self._readings, self._changed_at, self._seen_kw = Trace(_WAIT_S), 0.0, (0.0, 0.0)
        """The last is the range of the devices' moves that the present reading may show."""
        self._unseen = Timer(settings.longest_delay_s + poll_s)
        self._anchors: deque[Sample] = deque()
        """The samples just before a move began to show. A meter may be ahead of a device."""
        self._moving_since, self._gains = math.inf, list[float]()
        self._exporting, self._is_export_known = Timer(2 * _WAIT_S + poll_s), False
        self._due_at, self._not_before, self._quiet_until = _AFTER_START_S, 0.0, 0.0
        self._retry, self._quiet = Backoff(_REST_S, 900.0), Backoff(300.0, _UNDER_LIMIT_S)
        self._began: tuple[Limits, float, bool] | None = None
        """The limits and the load as the test began, and whether it keeps within the limits."""
        self._tried_at: dict[str, float] = {}
        self.trust = Trust.TRUSTED
        self.test: StepTest | None = None
        self.fault: Finding | None = None
        self.is_right_at = math.nan
        """The reading at the end of the last test, if that found the meter right."""

    def observe(self, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        at, kw, moved_kw = tick.at, tick.metered.plausible_kw, estimate.moved_kw
        if at - self._readings.at > _WAIT_S + self._poll_s + tick.seconds:  # It has missed moves.
            self.test, self._gains, self._anchors = None, [], deque()
        if kw is None:
            return
        if kw != self._readings.kw:
            self._changed_at = at
            self._seen_kw = moved_kw + estimate.due_kw[0], moved_kw + estimate.due_kw[1]
            if self.fault and self.fault.is_frozen:
                self._end(tick, self.fault._replace(gain=1.0))
        self._readings.add(at, kw)
        least_kw = max(_NOTICEABLE * estimate.size_kw, _NOISE_SIGMAS * estimate.noise_kw)
        self._compare(tick, Sample(at, kw, *estimate.shown_kw), least_kw)
        is_unseen_move = max(self._seen_kw[0] - moved_kw, moved_kw - self._seen_kw[1]) > least_kw
        if self._unseen.count(is_unseen_move, tick.seconds) and tick.metered.was_lively:
            mover = max(tick.offers, key=lambda name: tick.offers[name].is_held, default="a device")
            if not self.fault:
                self._end(tick, Finding(mover, 0.0, is_frozen=True))
        self.trust = Trust.WRONG if self.fault else self._weigh(tick, estimate, least_kw)
        if self.test:
            self._go_on(self.test, tick, estimate)
        elif self.trust is not Trust.TRUSTED and at >= self._not_before:
            self._begin(tick, estimate)

    def _compare(self, tick: Snapshot, shown: Sample, least_kw: float) -> None:
        """Note the gain of each ordinary move, once it has had time to show."""
        anchors = self._anchors
        anchor = anchors[-1] if anchors else shown
        moves_kw = shown.moved_kw - anchor.moved_kw, shown.delivered_kw - anchor.delivered_kw
        if (kw := min(map(abs, moves_kw))) >= least_kw:
            gain, self._moving_since = shown.gain_since(anchor), min(self._moving_since, tick.at)
            grace_s = min(self.delay.window_s - (self.delay.seconds or 0.0), _WAIT_S)
            is_early = is_unseen(gain) and tick.at - self._moving_since < grace_s
            level = (one for one in anchors if abs(one.delivered_kw - anchor.delivered_kw) < kw / 4)
            if any(is_right(shown.gain_since(one)) for one in level):
                self._confirm(tick)
            elif is_early or self._changed_at < self._moving_since:
                return
            else:
                self._gains = [*self._gains[-19:], gain]
            anchors.clear()
        elif kw >= least_kw / 4:
            return
        self._moving_since = math.inf
        anchors.append(shown)
        while anchors[0].at < tick.at - LEAD_S - 1:
            anchors.popleft()

    def _confirm(self, tick: Snapshot) -> None:
        self._gains, self._due_at = [], tick.at + _ROUTINE_S
        self._is_export_known = self._exporting.seconds > 0

    def _weigh(self, tick: Snapshot, estimate: ExchangeEstimate, least_kw: float) -> Trust:
        at, gains, offers, kw = tick.at, self._gains, tick.offers, self._readings.kw
        is_run = len(gains) >= 3 and are_wrong_alike(gains[-3:])
        if is_run and not is_unseen(gains[-1]):
            return Trust.CONTRADICTED
        if math.isfinite(tick.limits.excess_kw(0.0)):
            self._due_at = min(self._due_at, at + _UNDER_LIMIT_S)
        is_due = at >= self._due_at and any(offer.is_battery for offer in offers.values())
        low, high = self._readings.hull(_WAIT_S)
        is_backwards = not all(map(is_unseen, gains)) and high - low <= 3 * least_kw
        is_still = at - self._changed_at > _WAIT_S + 2 * max(estimate.renewal_s, self._poll_s)
        is_stuck = is_still and self._unseen.seconds > 0
        if is_stuck and tick.metered.was_lively:  # Time alone will tell.
            return Trust.TRUSTED
        # A wrong meter can drive the devices flat out in one move, and leave them there.
        is_cornered = tick.limits.excess_kw(min(kw, estimate.kw or 0.0, key=abs)) > least_kw
        if (is_backwards or is_stuck or is_due) and is_cornered and not estimate.is_moving:
            return Trust.CORNERED
        sizes_kw = {
            n: one.p_kw if n in tick.measured else tick.sizes_kw[n] for n, one in offers.items()
        }
        exports = -kw > least_kw + sum(sizes_kw[n] for n, one in offers.items() if one.p_kw > 0)
        self._is_export_known &= exports
        is_odd = self._exporting.count(exports, tick.seconds) and not self._is_export_known
        is_odd |= (
            is_run or is_stuck or (is_backwards and gains[-1] < -0.5)
        ) and at >= self._quiet_until
        is_odd |= (is_still and tick.metered.was_lively) or (is_backwards and is_right(-gains[-1]))
        return Trust.DOUBTED if is_odd or is_due else Trust.TRUSTED

    def _begin(self, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        is_patient, kw, limits = self.trust is Trust.DOUBTED, self._readings.kw, tick.limits
        if is_patient and (estimate.is_moving or self._is_over_limit(tick, estimate)):
            return
        imports_kw = (
            [kw, kw / self.fault.gain] if self.fault and abs(self.fault.gain) > 0.1 else [kw]
        )
        rooms_kw = {1: min(imports_kw) + limits.export_kw, -1: limits.import_kw - max(imports_kw)}
        if not is_patient:  # This much more can be delivered whatever the load.
            delivered_kw = sum(max(one.p_kw, 0.0) for one in tick.offers.values())
            rooms_kw[1] = max(rooms_kw[1], limits.export_kw - delivered_kw)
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

        for name, way in product(
            sorted(offers, key=rank), sorted(rooms_kw, key=lambda way: -rooms_kw[way])
        ):
            offer, size_kw = offers[name], tick.sizes_kw[name]
            small_kw = max(_SMALL_MOVE * size_kw, _NOISE_SIGMAS * estimate.noise_kw)
            room_kw = rooms_kw[way] / 2 if is_patient else max(rooms_kw[way], 2 * small_kw)
            room_kw = min(room_kw, way * (offer.end_kw(way) - offer.p_kw))
            if room_kw >= 2 * small_kw:
                large_kw = min(max(_LARGE_MOVE * size_kw, 2 * small_kw), room_kw)
                self.test, self._tried_at[name] = (
                    StepTest(name, offer.p_kw, (way * small_kw, way * large_kw)),
                    tick.at,
                )
                self._began = limits, kw + estimate.moved_kw, is_patient
                return
        self._not_before = tick.at + _WAIT_S

    def _go_on(self, test: StepTest, tick: Snapshot, estimate: ExchangeEstimate) -> None:
        assert self._began is not None
        (limits, load_kw, is_patient), kw, settings = self._began, self._readings.kw, self._settings
        step_kw = abs(kw + estimate.moved_kw - load_kw)
        is_needed = step_kw > 2.5 * test.largest_move_kw + 4 * estimate.noise_kw
        is_needed |= (
            is_patient and self._changed_at == tick.at and self._is_over_limit(tick, estimate)
        )
        is_needed &= self.trust not in (Trust.CONTRADICTED, Trust.WRONG)
        if is_needed or tick.limits[1:] != limits[1:]:
            self.test, self._not_before = None, tick.at + _WAIT_S
            return
        is_paced = (offer := tick.offers.get(test.device)) and Notice.PACED in offer.notice
        shows_s = self.delay.window_s if self.delay.learnt else 0.0
        meter_s = max(shows_s + max(estimate.renewal_s, self._poll_s), _WAIT_S, 2 * settings.tick)
        sample = Sample(tick.at, kw, estimate.delivered_kw, estimate.moved_kw)
        test.observe(sample, math.inf if is_paced else settings.longest_delay_s, meter_s)
        if test.is_over:
            self._end(tick, test.finding)

    def _is_over_limit(self, tick: Snapshot, estimate: ExchangeEstimate) -> bool:
        slack_kw = max(_NOTICEABLE / 4 * estimate.size_kw, 4 * estimate.noise_kw)
        excesses_kw = [abs(one.excess_kw(tick.offers)) for one in tick.sums]
        excesses_kw.append(min(map(tick.limits.excess_kw, (estimate.kw or 0.0, self._readings.kw))))
        return max(excesses_kw) > slack_kw

    def _end(self, tick: Snapshot, finding: Finding | None) -> None:
        """Tests that keep finding a fault, or nothing, or a right meter, come ever more rarely."""
        self.test, self._gains = None, []
        if finding and is_right(finding.gain):
            self._quiet_until = tick.at + (0.0 if self.fault else self._quiet.next_s())
            self.fault, self.is_right_at = None, self._readings.kw
            self._confirm(tick)
            self._retry.reset()
        elif finding:
            self.fault = finding
            self._quiet.reset()
        self._not_before = tick.at + self._retry.next_s() * (2 if self.fault else 1)
        self.trust = Trust.WRONG if self.fault else Trust.TRUSTED
