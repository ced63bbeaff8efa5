"""The calls that one service has had from this site, so that its limit holds across restarts."""

from pathlib import Path

from gateway.series.feeds.provider import DAY_S, Provider
from gateway.series.feeds.stored import Record, Stored

_REGULAR_SHARE = 0.8
"""Of the limit. The rest is left for `check`, and for trying again."""


class _Calls(Record):
    times: list[float] = []  # noqa: RUF012 (pydantic copies it)
    barred_at: float = 0.0
    barred_s: float = 0.0


class Quota:
    """One service's limit, shared by every feed of it and every process with this `state_dir`."""

    def __init__(self, provider: Provider, folder: Path | None) -> None:
        self._limit = provider.limit
        self._calls = Stored(_Calls(), folder, f"{provider.feed}-calls", provider.origin)
        self.feeds = 1
        """How many share it."""

    @property
    def regular_s(self) -> float:
        """The least time between one feed's regular calls."""
        return self.feeds * self._limit.seconds / (_REGULAR_SHARE * self._limit.calls)

    def take(self, now: float, is_next_page: bool = False) -> float:
        """Count a call before it is made, and return 0. Or else return how long to wait for one."""
        calls, seconds = self._limit
        with self._calls.changing() as record:
            # After the clock has gone back, what lies ahead has only just happened.
            record.times = sorted(min(at, now) for at in record.times if at > now - seconds)
            record.barred_at = min(record.barred_at, now)
            wait_s = max(record.barred_at + record.barred_s - now, 0.0)
            if len(record.times) >= calls and not is_next_page:
                wait_s = max(wait_s, record.times[-calls] + seconds - now)
            if not wait_s:
                record.times.append(now)
        return wait_s

    def give_back(self, taken_at: float) -> None:
        """For a call that never reached the service."""
        with self._calls.changing() as record:
            if taken_at in record.times:
                record.times.remove(taken_at)

    def bar(self, now: float, seconds: float) -> None:
        with self._calls.changing() as record:
            record.barred_at, record.barred_s = now, min(seconds, DAY_S)
