"""What each path answers."""

import asyncio
import gzip
import json
import time
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from gateway.dashboard.export import as_csv, as_document
from gateway.dashboard.history import history_document
from gateway.dashboard.history_csv import history_csv
from gateway.dashboard.metrics import render_metrics
from gateway.dashboard.page import render_live
from gateway.dashboard.table import Table
from gateway.dashboard.view import LiveView
from gateway.errors import InputError
from gateway.history.recorder import HistoryRecorder
from gateway.history.spans import Span

_JSON = "application/json"
_CSV = "text/csv; charset=utf-8"
_REST_RATIO = 20
"""A costly answer is reused for this many times the processor time that it took."""
_COSTLY_S = 0.02


@dataclass(frozen=True)
class Answer:
    """One HTTP response. One with `more` is a download that goes on after its body."""

    body: bytes
    content_type: str
    status: int = 200
    more: AsyncIterator[bytes] | None = None

    @cached_property
    def compressed(self) -> bytes:
        return gzip.compress(self.body, 1)


class _RateLimited:
    """Builds answers off the event loop, one at a time, so that viewers cannot starve control."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._kept: tuple[object, Answer] | None = None
        self._kept_until = self._rests_until = 0.0

    async def __call__(self, build: Callable[[], Answer], subject: object = None) -> Answer:
        """A costly answer on another subject waits for as long as the last one took."""
        async with self._turn:
            if self._kept and self._kept[0] == subject and time.monotonic() < self._kept_until:
                return self._kept[1]
            await asyncio.sleep(self._rests_until - time.monotonic())
            answer, cost_s = await asyncio.to_thread(self._timed, build)
            self._kept = (subject, answer) if cost_s > _COSTLY_S else None
            self._kept_until = time.monotonic() + _REST_RATIO * cost_s
            self._rests_until = time.monotonic() + cost_s * (cost_s > _COSTLY_S)
            return answer

    @staticmethod
    def _timed(build: Callable[[], Answer]) -> tuple[Answer, float]:
        began = time.thread_time()
        answer = build()
        _ = answer.compressed
        return answer, time.thread_time() - began


class Routes:
    """The server's paths, each answered from the live view or from the history."""

    def __init__(self, view: LiveView, history: HistoryRecorder) -> None:
        self._view, self._history = view, history
        self._page = Answer(render_live(view.site).encode(), "text/html; charset=utf-8")
        builders: dict[str, Callable[[], Answer]] = {
            "/status.json": lambda: _json({**view.status(), "revision": view.revision}),
            # The revision is read first: a page then asks again rather than miss a change.
            "/charts.json": lambda: _json({"revision": view.revision, **view.charts()}),
            "/alarms.json": self._alarm_log,
            "/export.json": self._export,
            "/plan.csv": lambda: _csv(self._plan()),
            "/measurements.csv": lambda: _csv(view.measured()),
            "/metrics": lambda: Answer(render_metrics(view), CONTENT_TYPE_PLAIN_0_0_4),
        }
        self._live = {path: partial(_RateLimited(), build) for path, build in builders.items()}
        self._accounts, self._download_turn = _RateLimited(), asyncio.Lock()

    async def answer(self, path: str, query: Mapping[str, str]) -> Answer | None:
        """Raises `InputError` for a query that makes no sense."""
        if path == "/":
            return self._page
        if path == "/health":
            problems = self._view.state().problems()
            return _json({"healthy": not problems, "problems": problems}, 503 if problems else 200)
        if path not in ("/history.json", "/history.csv"):
            return await self._live[path]() if path in self._live else None
        history = self._history
        if path == "/history.csv":
            rest = dict(query)
            if (layout := rest.pop("layout", "plain")) not in ("plain", "sheet"):
                raise InputError("layout: give plain or sheet")
            span = Span.asked(history.site, rest, history.now)
            return Answer(b"", _CSV, more=self._download(span, layout == "sheet"))
        span = Span.asked(history.site, query, history.now)
        return await self._accounts(
            lambda: _json(history_document(history, span)), (span.start, span.end)
        )

    async def _download(self, span: Span, as_sheet: bool) -> AsyncIterator[bytes]:
        """All downloads together take one thread, for half of the time."""
        pieces = history_csv(self._history, span, as_sheet)
        while True:
            async with self._download_turn:
                began = time.monotonic()
                if (piece := await asyncio.to_thread(next, pieces, None)) is None:
                    return
                await asyncio.sleep(time.monotonic() - began)
            yield piece.encode()

    def _alarm_log(self) -> Answer:
        return _json({"events": [event._asdict() for event in self._view.state().alarm_events]})

    def _plan(self) -> Table:
        plan = self._view.state().plan
        return plan.table if plan else Table([], {})

    def _export(self) -> Answer:
        plan = self._view.state().plan
        planned = plan and {
            **as_document(plan.table),
            **{key: plan.summary[key] for key in ("rounds", "converged", "residuals", "warnings")},
        }
        measured = as_document(self._view.measured())
        return _json({**self._view.status(), "plan": planned, "measured": measured})


def _json(document: object, status: int = 200) -> Answer:
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    return Answer(text.encode(), _JSON, status)


def _csv(table: Table) -> Answer:
    return Answer(as_csv(table).encode(), _CSV)
