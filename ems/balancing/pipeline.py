"""The coordinator's tick: a snapshot goes past the monitors to a strategy, which gives commands."""

from collections.abc import Mapping
from typing import Protocol

from ems.balancing.aimd.signals import Signal
from ems.balancing.command import Command, Reason, command_for
from ems.balancing.exchange_estimate import ExchangeEstimate
from ems.balancing.monitors.meter import MeterMonitor
from ems.balancing.settings import Balancing
from ems.balancing.snapshot import Snapshot
from ems.balancing.timing import Timer


class Strategy(Protocol):
    """A way to share the site's imbalance among its devices."""

    at_rest: bool
    """The last commands moved nothing, so a study may take long ticks."""

    def steer(self, tick: Snapshot, estimate: ExchangeEstimate) -> dict[str, Command]:
        """The commands that balance the site."""
        ...

    def hold(self, tick: Snapshot) -> dict[str, Command]:
        """The commands that keep every device where it is."""
        ...

    def rest(self) -> None:
        """Drop all that rests on the meter, since every device is sent back to its schedule."""
        ...


class Pipeline:
    """Each tick is `observe`, and then `commands`."""

    def __init__(
        self, settings: Balancing, strategy: Strategy, monitors: Mapping[str | None, MeterMonitor]
    ) -> None:
        """`monitors` has one for each `Metered.key`."""
        self._settings, self.strategy, self._monitors = settings, strategy, monitors
        self._blind, self._has_given_up = Timer(float("inf")), False
        self._ordered_kw: dict[str, float] = {}
        self._was_blind = False
        self.estimate, self.monitor = ExchangeEstimate(settings), monitors[None]
        """The monitor is that of the meter that steers."""

    def observe(self, tick: Snapshot, is_blind: bool) -> None:
        """A meter that `is_blind` has been silent or distrusted for longer than a glitch lasts."""
        monitor = self._monitors[tick.metered.key]
        if is_blind or monitor is not self.monitor:
            monitor.delay.interrupt()
        if self._was_blind and not is_blind:  # The devices are not where their orders put them.
            self.estimate.forget()
        self._blind.count(tick.metered.kw is None, tick.seconds)
        self._has_given_up = self._blind.seconds > self._settings.hold_s(tick.seconds)
        self.monitor, self._was_blind, was_right = monitor, is_blind, not monitor.fault
        self.estimate.update(tick, self._ordered_kw, monitor.delay)
        if tick.metered.key:
            monitor.observe(tick, self.estimate)
        if self._has_given_up or (monitor.fault and was_right):
            self.estimate.forget()

    def commands(self, tick: Snapshot) -> dict[str, Command]:
        monitor, offers = self.monitor, tick.offers
        is_unseen = tick.metered.key is None and self.estimate.kw is None
        if monitor.fault or self._has_given_up or is_unseen:
            self.strategy.rest()
            reason = Reason.METER_WRONG if monitor.fault else Reason.NO_METER
            commands = dict.fromkeys(tick.sizes_kw, Command(Signal.REST, reason))
            # All that a plan knows of the load came from the meter. An island needs its batteries.
            if monitor.fault and not tick.limits.islanded:
                batteries = (name for name, offer in offers.items() if offer.is_battery)
                commands |= {name: command_for(offers[name], 0.0, reason) for name in batteries}
        elif monitor.test:
            commands = self.strategy.hold(tick)
        else:
            commands = self.strategy.steer(tick, self.estimate)
        if (test := monitor.test) and test.device in offers:
            commands[test.device] = command_for(
                offers[test.device], test.order_kw, Reason.METER_TEST
            )
        self._ordered_kw = {n: one.p_kw for n, one in commands.items() if one.p_kw is not None}
        return commands
