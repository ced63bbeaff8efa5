"""The changes of the devices' power, summed from tick to tick."""

from collections.abc import Mapping
from dataclasses import replace

from ems.balancing.offer import Notice, Offer
from ems.balancing.snapshot import Snapshot
from ems.balancing.timing import Trace

STILL = 0.02
"""The share of a device's size that is no move."""
CUT_S = 5.0
"""How long a car may take to follow a lower limit."""
_GLITCH_S = 3.0
"""After a longer gap in a device's readings, the meter has already shown what it did."""


class Moves:
    """What the devices' readings have done lately, and what they have yet to do."""

    def __init__(self, longest_s: float) -> None:
        self._longest_s = longest_s
        self._known: dict[str, tuple[float, Offer]] = {}
        """Each device's last offer, with its time."""
        self._orders: dict[str, Trace] = {}
        self._waiting: dict[str, tuple[float, float]] = {}
        """The devices that stand still away from their orders: since when, and at which power."""
        self.ordered, self.free = Trace(2 * longest_s), Trace(2 * longest_s)
        """The changes that setpoints caused, and those of the sun and of measured loads."""
        self.reach_kw = 0.0, 0.0
        """The range of `ordered` that the orders on their way may have reached already."""
        self.size_kw = 1.0
        """The size of the largest device that can be moved."""
        self.revised_kw = 0.0
        """The sum of the changes that were late news of cars."""
        self.is_untimed = False
        """A car is rising unread, so the meter may show that long before its offer does."""

    @property
    def kw(self) -> float:
        """The sum of all changes."""
        return self.ordered.kw + self.free.kw

    def is_overdue(self, name: str) -> bool:
        """Whether a device has stood away from its order for longer than any delay explains."""
        return name in self._waiting and self.ordered.at - self._waiting[name][0] > self._longest_s

    def add(self, tick: Snapshot, orders_kw: Mapping[str, float]) -> None:
        """`orders_kw` is what the last price asked of each device."""
        ordered_kw, free_kw, dues_kw, waiting = self.ordered.kw, self.free.kw, [0.0], {}
        known = {name: (tick.at, offer) for name, offer in tick.offers.items()}
        for name, (read_at, last) in self._known.items():
            if offer := tick.offers.get(name):
                is_held, change_kw = offer.is_held or last.is_held, offer.moved_since(last)
                self.revised_kw += offer.revised_kw - last.revised_kw
                ordered_kw += change_kw * is_held
                free_kw += change_kw * (offer.is_live and not is_held)
            elif last.is_held:  # Until it is read again, it is taken to have obeyed.
                kw = orders_kw.get(name, last.p_kw)
                ordered_kw += kw - last.p_kw
                if tick.at - read_at <= _GLITCH_S:
                    known[name] = read_at, replace(last, p_kw=kw)
        self._orders = {n: self._orders.get(n) or Trace(self._longest_s) for n in tick.sizes_kw}
        self.is_untimed = False
        for name, offer in tick.offers.items():
            orders = self._orders[name]
            orders.add(tick.at, orders_kw.get(name, offer.p_kw))
            if offer.is_held and offer.notice and Notice.FORESEEN in offer.notice:
                # What a car stays under its limit is no move on its way.
                low, high = _on_their_way(orders, offer)
                kw = min(max(offer.p_kw, low), high)
                dues_kw += [low - kw, max(orders.hull(CUT_S)[1] - kw, 0.0)]
                self.is_untimed |= kw - low > STILL * tick.sizes_kw[name]
            elif offer.is_held:
                due_kw = orders.kw - offer.p_kw
                since, kw = self._waiting.get(name, (tick.at, offer.p_kw))
                if abs(offer.p_kw - kw) < STILL * tick.sizes_kw[name] < 2 * abs(due_kw):
                    waiting[name] = since, kw
                if not self.is_overdue(name):  # An earlier order may be taking effect just now.
                    low, high = _on_their_way(orders, offer)
                    dues_kw += [min(low - offer.p_kw, 0.0), max(high - offer.p_kw, 0.0)]
        falls_kw = sum(kw for kw in dues_kw if kw < 0)
        rises_kw = sum(kw for kw in dues_kw if kw > 0)
        self.reach_kw = ordered_kw + falls_kw, ordered_kw + rises_kw
        sizes_kw = (tick.sizes_kw[name] for name, offer in tick.offers.items() if offer.span_kw)
        self._known, self._waiting = known, waiting
        self.size_kw = max(sizes_kw, default=self.size_kw)
        self.ordered.add(tick.at, ordered_kw)
        self.free.add(tick.at, free_kw)


def _on_their_way(orders: Trace, offer: Offer) -> tuple[float, float]:
    """The range in kW of the orders that may be taking effect."""
    low, high = orders.hull(offer.delay_s)
    # An order for three phases is beyond a car that has turned out to use one.
    least_kw = min(offer.edges_kw[0], offer.p_kw) if offer.is_car else low
    return max(low, least_kw), max(high, least_kw)
