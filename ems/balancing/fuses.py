"""The current on each phase of the connection, and the limits that its fuses set."""

import math
from collections.abc import Iterator, Mapping
from itertools import product

from ems.balancing.moves import CUT_S
from ems.balancing.offer import Notice, Offer
from ems.balancing.snapshot import Metered, SumLimit
from ems.balancing.timing import Trace
from ems.grid.connection import KW_PER_A

_PHASES = range(3)
_STALE_S = 6.0
"""A register map's currents are read this rarely, so one that has not changed may be old."""
_REACTIVE_SHARE = 0.25
"""The part of the currents that the meter's power may leave unexplained."""


class Fuses:
    """Follows each phase as `ExchangeEstimate` follows the whole, in kW at the nominal voltage.

    A reading may or may not show the recent moves, so it gives a range for the load that no
    setpoint moves. The estimate goes only as far as it must to be within that.
    """

    def __init__(self, longest_s: float) -> None:
        self._span_s = 2 * longest_s
        self._moved = [Trace(self._span_s) for _ in _PHASES]
        self._load_kw = [math.nan for _ in _PHASES]
        self._read_kw, self._currents_a = [0.0 for _ in _PHASES], Metered(None, None).currents_a
        self._last: Mapping[str, Offer] = {}
        self._orders: dict[str, tuple[float, float]] = {}
        """By device: its latest order, and since when."""

    def observe(
        self,
        at: float,
        metered: Metered,
        offers: Mapping[str, Offer],
        orders_kw: Mapping[str, float],
        lag_s: float,
    ) -> None:
        """`lag_s` is how long the meter may take to show a move."""
        held = {n: one for n, one in offers.items() if one.is_held or self._was_held(n)}
        delay_s = max((one.delay_s for one in held.values()), default=0.0)
        is_new, self._currents_a = metered.currents_a != self._currents_a, metered.currents_a
        age_s = 1.5 if is_new else _STALE_S
        window_s = age_s + lag_s + delay_s
        # A cut hides a rise of the load while it may be on its way. To cut twice does less harm.
        cut_s = age_s + min(lag_s, CUT_S) + min(delay_s, CUT_S)
        dues_kw = self._dues_kw(at, held, orders_kw, window_s)
        for phase, read_kw in enumerate(_readings_kw(metered, offers)):
            moved_kw, falls_kw, rises_kw = self._moved[phase].kw, 0.0, 0.0
            for name, offer in held.items():
                last, weight = self._last.get(name, offer), offer.share_on(phase)
                # A move is foreseen before its phases are known, and measured with them.
                mover = last if offer.notice and Notice.FORESEEN in offer.notice else offer
                moved_kw += mover.share_on(phase) * offer.moved_since(last)
                falls_kw += weight * min(dues_kw.get(name, 0.0), 0.0)
                rises_kw += weight * max(dues_kw.get(name, 0.0), 0.0)
                if last.share_on(phase) and not weight:  # What was foreseen here never came.
                    self._moved[phase], self._load_kw[phase] = Trace(self._span_s), math.nan
            (moved := self._moved[phase]).add(at, moved_kw)
            if math.isfinite(read_kw):
                low, high = moved.hull(cut_s)[0], moved.hull(window_s)[1]
                low, high = min(low, moved_kw + falls_kw), max(high, moved_kw + rises_kw)
                # With no earlier estimate, the most that the reading allows.
                load_kw = min(read_kw + high, self._load_kw[phase])
                self._load_kw[phase] = max(load_kw, read_kw + low)
                self._read_kw[phase] = read_kw
        self._last = offers

    def limits(self, fuse_a: float, offers: Mapping[str, Offer]) -> Iterator[SumLimit]:
        """For each phase that has been read: the most that the devices on it may take."""
        for phase, load_kw in enumerate(self._load_kw):
            if math.isfinite(load_kw):
                weights = {n: w for n, one in offers.items() if (w := one.share_on(phase))}
                room_kw = fuse_a * KW_PER_A - (load_kw - self._moved[phase].kw)
                if self._read_kw[phase] > fuse_a * KW_PER_A:  # Whatever may explain it.
                    room_kw = min(room_kw, 0.0)
                low_kw = sum(w * offers[name].p_kw for name, w in weights.items()) - room_kw
                name, rating_kw = f"the fuse on L{phase + 1}", fuse_a * KW_PER_A
                yield SumLimit(name, [*weights], low_kw, math.inf, rating_kw, weights)

    def shares_kw(self, fuse_a: float, offers: Mapping[str, Offer]) -> dict[str, float]:
        """The most that each waiting car could take, beside those that a plan cannot tell apart.

        A plan knows only the sum of the phases. So cars on fewer than three share their phase.
        """
        cars = {n: one for n, one in offers.items() if one.is_car and one.edges_kw[0] < 0}
        shares_kw = dict.fromkeys(cars, math.inf)
        for limit in self.limits(fuse_a, offers) if cars else ():
            weights = limit.weights
            room_kw = sum(w * offers[n].p_kw for n, w in weights.items() if n not in cars)
            room_kw = max(room_kw - limit.low_kw, 0.0)
            lopsided = sum(weights.get(name, 0.0) > 0.4 for name in cars)
            for name in cars.keys() & weights.keys():
                rivals = lopsided if weights[name] > 0.4 else 1
                shares_kw[name] = min(shares_kw[name], room_kw / rivals / weights[name])
        return shares_kw

    def _dues_kw(
        self,
        at: float,
        offers: Mapping[str, Offer],
        orders_kw: Mapping[str, float],
        window_s: float,
    ) -> dict[str, float]:
        """The moves that are on their way. What a car stays under its limit for good is none."""
        before, self._orders = self._orders, {}
        for name in offers.keys() & orders_kw.keys():
            kw, last = orders_kw[name], before.get(name)
            self._orders[name] = last if last and last[0] == kw else (kw, at)
        recent = ((n, kw) for n, (kw, since) in self._orders.items() if at - since < window_s)
        # An order for three phases is beyond a car that has turned out to use one.
        return {n: max(kw, offers[n].edges_kw[0]) - offers[n].p_kw for n, kw in recent}

    def _was_held(self, name: str) -> bool:
        return name in self._last and self._last[name].is_held


def _readings_kw(metered: Metered, offers: Mapping[str, Offer]) -> list[float]:
    """Each phase's import, or NaN. With no currents, the load that no device tells is balanced."""
    if metered.kw is None or metered.age_s:
        return [math.nan for _ in _PHASES]
    if not any(map(math.isfinite, metered.currents_a)):
        each_kw = (metered.kw + sum(one.p_kw for one in offers.values())) / 3
        return [each_kw - sum(o.share_on(n) * o.p_kw for o in offers.values()) for n in _PHASES]
    sizes_kw = [amps * KW_PER_A for amps in metered.currents_a]
    return [kw * sign for kw, sign in zip(sizes_kw, signs(sizes_kw, metered.kw), strict=True)]


def signs(sizes_kw: list[float], import_kw: float) -> list[int]:
    """Of each phase's magnitude: -1 only if no likely way to add up to the import has it as 1."""
    known_kw = [kw if math.isfinite(kw) else 0.0 for kw in sizes_kw]
    misses_kw = {
        ways: abs(sum(way * kw for way, kw in zip(ways, known_kw, strict=True)) - import_kw)
        for ways in product((1, -1), repeat=3)
    }
    likely_kw = min(misses_kw.values()) + _REACTIVE_SHARE * sum(known_kw)
    return [max(ways[n] for ways, kw in misses_kw.items() if kw <= likely_kw) for n in _PHASES]
