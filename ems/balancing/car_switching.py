"""Which cars charge in a tick, where each takes its least power or nothing.

The tick is first cleared as if there were no least power. The cars that fall below theirs then pool
what they got, and as many as that serves charge. That choice, the same with one car more, and the
present one are each cleared, and the cheapest is wanted. It is taken once it has been wanted for a
while, so that a cloud works no contactor. A limit, a peak and a new plan do not wait.
"""

from collections.abc import Callable, Mapping

from ems.balancing.auction import Trial
from ems.balancing.command import Reason
from ems.balancing.offer import USUAL_MARGINS
from ems.balancing.rules import Ranges
from ems.balancing.snapshot import Snapshot

START_S, PAUSE_S = 60.0, 180.0
_NEW_PLAN_S = 15.0
_URGENT_PRICES = 3
"""A choice that loses this many usual prices on each kWh of a car's least power does not wait."""


class CarSwitching:
    """Keeps every car out of the gap between zero and its least power."""

    def __init__(self) -> None:
        self._since: float | None = None
        self._plan: tuple[float | None, float] = None, 0.0
        """The plan in force, by its time, and when it was first seen."""
        self._switched: set[str] = set()

    @property
    def is_pending(self) -> bool:
        return self._since is not None

    def choose(
        self,
        tick: Snapshot,
        ranges: Ranges,
        clear: Callable[[Ranges], Trial],
        ordered_kw: Mapping[str, float],
    ) -> Trial:
        """The clearing to act on. `ordered_kw` is what the last tick asked of each device."""
        if tick.planned_at != self._plan[0]:
            self._plan, self._switched = (tick.planned_at, tick.at), set()
        relaxed, since, self._since = clear(ranges), self._since, None
        least_kw = {
            name: one.least_kw
            for name, one in ranges.offers.items()
            if one.least_kw and one.span_kw and -one.edges_kw[-1] < one.least_kw / 2
        }
        if not least_kw:
            return relaxed
        able = {n for n, kw in least_kw.items() if -ranges.offers[n].edges_kw[0] > 0.999 * kw}
        present = frozenset(
            n for n in able if -ordered_kw.get(n, tick.offers[n].p_kw) > least_kw[n] / 2
        )
        shares = {n: max(-relaxed.kw[n], 0.0) / kw for n, kw in least_kw.items()}
        if all(shares[n] > 0.999 if n in present else shares[n] < 1e-6 for n in least_kw):
            return relaxed

        trials: dict[frozenset[str], Trial] = {}

        def tried(charging: frozenset[str]) -> float:
            if charging not in trials:
                trials[charging] = clear(_switched(ranges, least_kw, charging))
            return trials[charging].cost

        queue = sorted(able, key=lambda n: (shares[n] < 0.999, n not in present, -shares[n], n))
        served = self._served(queue, shares, least_kw, tick, trials, tried)
        more = [n for n in queue if n not in served and shares[n] > 1e-6][:1]
        best = min(served, served.union(more), key=tried)
        gain, margin = tried(present) - tried(best), tick.terms.tie_margin
        smallest_kw = min(least_kw.values())
        if gain <= margin * smallest_kw / 10:
            return trials[present]
        usual = max(USUAL_MARGINS * margin, abs(tick.terms.buy_price))
        is_pause = bool(present - best)
        is_urgent = is_pause and gain > _URGENT_PRICES * usual * smallest_kw
        is_new = tick.at - self._plan[1] < _NEW_PLAN_S and not self._switched & (present ^ best)
        since = tick.at if since is None else since
        if is_urgent or is_new or tick.at - since >= (START_S if best - present else PAUSE_S):
            self._switched |= present ^ best
            return trials[best]
        self._since = since
        return trials[present]

    @staticmethod
    def _served(
        queue: list[str],
        shares: Mapping[str, float],
        least_kw: Mapping[str, float],
        tick: Snapshot,
        trials: Mapping[frozenset[str], Trial],
        tried: Callable[[frozenset[str]], float],
    ) -> frozenset[str]:
        """The first cars of the queue that the pool serves, less those that a limit cannot hold."""
        pool_kw, served = sum(min(shares[n], 1.0) * least_kw[n] for n in queue), []
        for name in queue:
            if shares[name] > 1e-6 and least_kw[name] < pool_kw * 1.001:
                served.append(name)
                pool_kw -= least_kw[name]
        while True:
            tried(chosen := frozenset(served))
            overloaded = trials[chosen].overloaded
            last = next((n for n in served[::-1] if n in overloaded and shares[n] < 0.999), None)
            if last is None:
                return chosen
            served.remove(last)


def _switched(ranges: Ranges, least_kw: Mapping[str, float], charging: frozenset[str]) -> Ranges:
    switched = ranges.copy()
    for name, kw in least_kw.items():
        end_kw, way = (-kw, 1) if name in charging else (0.0, -1)
        switched.cut(name, end_kw, way, Reason.LEAST_CURRENT)
    return switched
