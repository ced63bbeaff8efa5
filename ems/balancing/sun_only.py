"""Cars that charge on sun alone: they share what the site would otherwise export or curtail."""

from collections.abc import Callable
from dataclasses import replace

from ems.balancing.auction import Trial
from ems.balancing.car_switching import PAUSE_S
from ems.balancing.command import Reason
from ems.balancing.offer import BLOCKS, USUAL_MARGINS, Notice
from ems.balancing.rules import Ranges
from ems.balancing.snapshot import Snapshot


class SunOnly:
    """Gives each such car its minimum, and its share of the surplus."""

    def __init__(self) -> None:
        self._short_since: dict[str, float] = {}
        """The charging cars that the surplus does not serve, and since when."""

    @property
    def is_pending(self) -> bool:
        return bool(self._short_since)

    def allot(self, tick: Snapshot, ranges: Ranges, clear: Callable[[Ranges], Trial]) -> None:
        """Cut those cars' offers to their shares, at a price that only a limit or a peak passes."""
        before, self._short_since = self._short_since, {}
        cars = {
            name: one
            for name, one in ranges.offers.items()
            if one.notice and Notice.SUN_ONLY in one.notice and one.span_kw
        }
        if not cars:
            return
        terms = tick.terms
        usual = max(USUAL_MARGINS * terms.tie_margin, abs(terms.buy_price))
        price = max(terms.buy_price, 0.0) + usual
        prices = tuple(price + step * terms.tie_margin for step in range(2 * BLOCKS))
        # Its first block is what it takes beyond its minimum.
        taken_kw = {name: -one.edges_kw[1] for name, one in cars.items()}
        without = ranges.copy()
        for name, one in cars.items():
            ranges.offers[name] = replace(one, prices=prices)
            without.offers[name] = one.fixed_at(-taken_kw[name])
        spare_kw = _spare_kw(tick, clear(without))
        charging = {name for name, one in cars.items() if -one.p_kw > one.least_kw / 2}
        sharing = [name for name in cars if taken_kw[name]]
        for name in sorted(cars.keys() - sharing, key=lambda n: (n not in charging, n)):
            if cars[name].least_kw <= spare_kw:
                sharing.append(name)
            elif name in charging:
                self._short_since[name] = before.get(name, tick.at)
                if tick.at - self._short_since[name] >= PAUSE_S:
                    continue
            else:
                continue
            taken_kw[name] = cars[name].least_kw
            spare_kw = max(spare_kw - taken_kw[name], 0.0)
        rooms_kw = {name: max(-cars[name].edges_kw[0] - taken_kw[name], 0.0) for name in sharing}
        share = min(spare_kw / (sum(rooms_kw.values()) or 1.0), 1.0)
        for name, kw in taken_kw.items():
            ranges.cut(name, -kw - share * rooms_kw.get(name, 0.0), -1, Reason.SUN_ONLY)


def _spare_kw(tick: Snapshot, trial: Trial) -> float:
    """What sun and wind would export or give up, beyond what stores and generators deliver."""
    spare_kw = -trial.import_kw
    for name, kw in trial.kw.items():
        is_weather = name in tick.weather
        spare_kw += trial.ranges.offers[name].end_kw(1) - kw if is_weather else -max(kw, 0.0)
    return max(spare_kw, 0.0)
