"""The feeds of one process: each of them once, however many series use it."""

import asyncio
import threading
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable
from contextlib import closing, suppress
from pathlib import Path

import structlog

from gateway.series.feeds.feed import Feed
from gateway.series.feeds.quota import Quota
from gateway.series.feeds.series import FeedSeries
from gateway.series.series import Series

_LOOK_EVERY_S = 1.0
_FURTHEST_AHEAD_S = 14 * 86400

log = structlog.get_logger()


class FeedPool:
    """Shares feeds between series, keeps them in `state_dir`, and asks each when it is due."""

    def __init__(self, state_dir: Path | None) -> None:
        self._folder = state_dir and state_dir / "feeds"
        self._feeds: dict[str, Feed] = {}
        self._quotas: dict[tuple[str, str], Quota] = {}

    def follow(self, series: Iterable[Series]) -> None:
        """Give these series their feeds, and drop all others. A feed that stays loses nothing."""
        feeds: dict[str, Feed] = {}
        for one in series:
            if isinstance(one, FeedSeries):
                identity = one.feed.identity
                if identity not in feeds:
                    feeds[identity] = self._feeds.get(identity) or self._resumed(one.feed)
                one.feed = feeds[identity]
        self._feeds = feeds
        for service, count in Counter(map(_service, feeds.values())).items():
            self._quotas[service].feeds = count

    async def poll(
        self, clock: Callable[[], float], horizon_s: float, on_news: Callable[[], None]
    ) -> None:
        """Until cancelled. Each feed is asked on a thread of its own, so none waits for another."""
        asking: set[Feed] = set()

        async def ask(feed: Feed) -> None:
            now, before = clock(), feed.curve
            ahead_s = max(feed.provider.ahead_s, min(horizon_s, _FURTHEST_AHEAD_S))
            await _in_own_loop(feed.fetch(clock, now, now + ahead_s))
            asking.remove(feed)
            if feed.curve is not before:
                log.info("new values from a feed", feed=feed.provider.feed)
                on_news()

        async with asyncio.TaskGroup() as group:
            while True:
                for feed in self._feeds.values():
                    if feed not in asking and feed.is_due(clock()):
                        asking.add(feed)
                        group.create_task(ask(feed))
                await asyncio.sleep(_LOOK_EVERY_S)

    def _resumed(self, feed: Feed) -> Feed:
        quota = self._quotas.setdefault(_service(feed), Quota(feed.provider, self._folder))
        feed.resume(self._folder, quota)
        return feed


async def _in_own_loop(work: Coroutine[object, object, object]) -> None:
    """A name server that hangs would otherwise use up the threads that plans are made on."""
    ours, own, ended = asyncio.get_running_loop(), asyncio.new_event_loop(), asyncio.Event()
    task = own.create_task(work)

    def run() -> None:
        try:
            with closing(own), suppress(asyncio.CancelledError):
                own.run_until_complete(task)
        finally:
            with suppress(RuntimeError):  # The other loop is closed.
                ours.call_soon_threadsafe(ended.set)

    threading.Thread(target=run, name="dergate-feed").start()
    try:
        await ended.wait()
    finally:
        with suppress(RuntimeError):
            own.call_soon_threadsafe(task.cancel)


def _service(feed: Feed) -> tuple[str, str]:
    return feed.provider.feed, feed.provider.origin
