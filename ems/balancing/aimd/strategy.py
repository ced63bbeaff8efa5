"""One-bit balancing as a strategy of the coordinator's pipeline."""

from ems.balancing.aimd.balancer import Balancer
from ems.balancing.command import Command, Reason
from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot


class OneBit:
    """Sends every device the same signal, which drives the exchange to zero."""

    at_rest = False

    def __init__(self, settings: Balancing) -> None:
        self._balancer = Balancer(settings, 0.0)

    def steer(self, tick: Snapshot, estimate: ExchangeEstimate) -> dict[str, Command]:
        kw, self._balancer.total_size_kw = tick.metered.kw, sum(tick.sizes_kw.values())
        if kw is not None and (estimate.lag_s or tick.metered.age_s):
            kw = estimate.kw
        signal = self._balancer.update(tick.seconds, kw)
        return dict.fromkeys(tick.sizes_kw, Command(signal, Reason.SIGNAL))

    def hold(self, tick: Snapshot) -> dict[str, Command]:
        signal = self._balancer.interrupt(rests=False)
        return dict.fromkeys(tick.sizes_kw, Command(signal, Reason.HELD_FOR_TEST))

    def rest(self) -> None:
        self._balancer.interrupt(rests=True)
