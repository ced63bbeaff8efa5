"""When a vehicle will come and go, from its past visits and the site file's clock times."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ems.devices.capabilities import UNKNOWN_STAY_S
from ems.devices.inputs import EARLY_S, Visit
from ems.forecast.clock import DAY_S, DayClock, is_weekend
from ems.horizon import Horizon

_HISTORY_DAYS = 28
_MOST_VISITS = 200
_SHORTEST_VISIT_S = 120
_SAME_SOC = 0.01
_LEAST_SHARE_OF_DAYS = 0.4
_MOST_SIGMAS, _UNSEEN_SPREAD = 2.5, 0.5
"""A car may need this many deviations above its usual kWh, on a logarithmic scale."""
_LEAST_VISITS = 5
"""With no timetable in the site file, fewer like visits than this predict nothing."""
_DEPARTURE_QUANTILE, _NEED_QUANTILE = 0.1, 0.75
"""Leaving before the charge is complete costs more than a charge that is complete too soon."""


class VisitPredictor:
    """A forecast of one vehicle's arrivals and departures.

    The site file's stay counts as one more visit, so the history soon outweighs it.
    """

    history_days = _HISTORY_DAYS

    def __init__(self, zone: ZoneInfo) -> None:
        self._clock = DayClock(zone, follows_summer_time=True)
        self._past: deque[Visit] = deque(maxlen=_MOST_VISITS)
        self._usual: Visit | None = None

    def observe(self, visit: Visit) -> None:
        """Learn a finished stay. A plug that was pulled again at once is not one."""
        lasted = visit.departure - visit.arrival >= _SHORTEST_VISIT_S
        if lasted and all(visit.arrival != known.arrival for known in self._past):
            self._past.append(visit)

    def predict(
        self, horizon: Horizon, now: float, usual: Sequence[Visit], current: Visit | None
    ) -> list[Visit]:
        """The stays to plan for, in order. Only `current` can have begun by `now`.

        `usual` holds the stays that the site file gives. `current` is the stay under way, whose
        departure is ignored and estimated, and whose `kwh` is what it has taken so far.
        """
        self._usual = usual[0] if usual else self._usual
        past = [v for v in self._past if now - _HISTORY_DAYS * DAY_S < v.arrival <= now]
        priors = self._priors(horizon, now, usual, past)
        stays = []
        if current is not None:
            departure = self._departure(horizon, now, current, priors)
            stays.append(_with_need(replace(current, departure=departure), past))
        for prior in priors:
            if past:
                stay = self._expected(prior, horizon, now, past, current)
            else:
                stay = prior if prior in usual else None
            free_from = stays[-1].departure if stays else now
            free_from = free_from if math.isfinite(free_from) else now + UNKNOWN_STAY_S
            if stay and now < stay.arrival < horizon.end and stay.arrival >= free_from:
                stays.append(_with_need(replace(stay, kwh=None), past))
        return stays

    def _priors(
        self, horizon: Horizon, now: float, usual: Sequence[Visit], past: list[Visit]
    ) -> list[Visit]:
        """The usual stay of each day, also of those next to the horizon, where habits may spill."""
        pattern = self._usual or (past[-1] if len(past) >= _LEAST_VISITS else None)
        if pattern is None:
            return []
        first, last = (_days(pattern.arrival, when) for when in (now, horizon.end))
        given = {_days(pattern.arrival, stay.arrival) for stay in usual}
        others = (
            self._moved(pattern, day) for day in range(first - 1, last + 2) if day not in given
        )
        return sorted([*usual, *others], key=lambda stay: stay.arrival)

    def _expected(
        self, prior: Visit, horizon: Horizon, now: float, past: list[Visit], current: Visit | None
    ) -> Visit | None:
        """One day's stay, from the longest stay of each like day. None if it is unlikely."""
        by_age: dict[int, Visit] = {}
        for visit in sorted(past, key=lambda v: v.departure - v.arrival):
            by_age[_days(visit.arrival, prior.arrival)] = visit
        if 0 in by_age and by_age[0].departure > prior.arrival - EARLY_S:
            return None  # It has come and gone.
        if current is not None and _days(current.arrival, prior.arrival) == 0:
            return None
        day = int((prior.arrival + self._clock.offset(prior.arrival)) // DAY_S)
        youngest = max(_days(now, prior.arrival), 0) + 1
        ages = [
            age
            for age in range(youngest, max(by_age) + 1)
            if is_weekend(day - age) == is_weekend(day)
        ]
        absences = sum(age not in by_age for age in ages)
        visits = [self._moved(by_age[age], age) for age in ages or by_age if age in by_age]
        to_come = [visit for visit in (*visits, prior) if visit.arrival > now]
        if not to_come or len(to_come) < _LEAST_SHARE_OF_DAYS * (len(to_come) + absences):
            return None
        arrival, departure, soc = np.median([(v.arrival, v.departure, v.soc) for v in to_come], 0)
        stay = Visit(
            _kept(arrival, prior.arrival, horizon.step_s),
            _kept(departure, prior.departure, horizon.step_s),
            _kept(soc, prior.soc, _SAME_SOC),
        )
        return stay if now < stay.arrival < stay.departure else None

    def _departure(
        self, horizon: Horizon, now: float, current: Visit, priors: list[Visit]
    ) -> float:
        """Among the like stays that lasted this long, an early departure. Infinite with none."""

        def distance(stay: Visit) -> float:
            return abs(stay.arrival - current.arrival)

        due = [stay for stay in priors if stay.admits(current.arrival) and stay.departure > now]
        prior = min(due, key=distance, default=None) if self._usual else None
        moved = (self._moved(v, _days(v.arrival, current.arrival)) for v in self._past)
        like = [stay for stay in moved if stay.admits(current.arrival)]
        if not prior and len(like) < _LEAST_VISITS:
            return math.inf
        like += [prior] if prior else []
        departures = np.array([stay.departure for stay in like])
        if len(like) > 2:
            # Some drivers leave at a set time, and others stay for a set time.
            delays = current.arrival - np.array([stay.arrival for stay in like])
            departures = min((departures + share * delays for share in (0, 0.5, 1)), key=np.std)
        departures = departures[departures > now]
        end_of_step = now + horizon.step_s - (now - horizon.start) % horizon.step_s
        if not len(departures):
            return prior.departure if prior else math.inf
        early = float(np.quantile(departures, _DEPARTURE_QUANTILE))
        if prior and abs(early - prior.departure) <= horizon.step_s:
            return prior.departure
        return max(early, end_of_step)

    def _moved(self, visit: Visit, days: int) -> Visit:
        """The same clock times, some days later."""
        arrival, departure = (
            (datetime.fromtimestamp(when, self._clock.zone) + timedelta(days=days)).timestamp()
            for when in (visit.arrival, visit.departure)
        )
        return Visit(arrival, departure, visit.soc)


def _with_need(stay: Visit, past: Sequence[Visit]) -> Visit:
    """Its need is the upper quartile of the visits that took more than it has so far."""
    taken_kwh = np.array([visit.kwh for visit in past if visit.kwh])
    if taken_kwh.size < _LEAST_VISITS:
        return replace(stay, kwh=None)
    more_kwh = taken_kwh[taken_kwh > (stay.kwh or 0.0)]
    kwh = float(np.quantile(more_kwh, _NEED_QUANTILE)) if more_kwh.size else 0.0
    logs = np.log(taken_kwh[taken_kwh > np.median(taken_kwh) / 4])  # Not those that came full.
    # One more visit, far off, stands for the days that have not been seen.
    spread = math.sqrt((logs.var() * logs.size + _UNSEEN_SPREAD**2) / logs.size)
    most_kwh = max(math.exp(logs.mean() + _MOST_SIGMAS * spread), float(taken_kwh.max()))
    return replace(stay, kwh=kwh, most_kwh=most_kwh)


def _days(earlier: float, later: float) -> int:
    return round((later - earlier) / DAY_S)


def _kept(learnt: float, usual: float, tolerance: float) -> float:
    """A difference as small as the delay in noticing a plug does not overrule the site file."""
    return usual if abs(learnt - usual) <= tolerance else float(learnt)
