"""What each path answers."""

import asyncio
import gzip
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from gateway.dashboard.export import as_csv, as_document
from gateway.dashboard.metrics import render_metrics
from gateway.dashboard.page import render_live
from gateway.dashboard.table import Table
from gateway.dashboard.view import LiveView

_JSON = "application/json"
_CSV = "text/csv; charset=utf-8"
_REST_RATIO = 20
"""A costly answer is reused for this many times the processor time that it took."""
_COSTLY_S = 0.02


@dataclass(frozen=True)
class Answer:
    """One HTTP response."""

    body: bytes
    content_type: str
    status: int = 200

    @cached_property
    def compressed(self) -> bytes:
        return gzip.compress(self.body, 1)


class _RateLimited:
    """Builds an answer off the event loop, one at a time, so that viewers cannot starve control."""

    def __init__(self, build: Callable[[], Answer]) -> None:
        self._build = build
        self._turn = asyncio.Lock()
        self._kept: Answer | None = None
        self._kept_until = 0.0

    async def __call__(self) -> Answer:
        async with self._turn:
            if self._kept is not None and time.monotonic() < self._kept_until:
                return self._kept
            answer, cost_s = await asyncio.to_thread(self._timed)
            self._kept = answer if cost_s > _COSTLY_S else None
            self._kept_until = time.monotonic() + _REST_RATIO * cost_s
            return answer

    def _timed(self) -> tuple[Answer, float]:
        began = time.thread_time()
        answer = self._build()
        _ = answer.compressed
        return answer, time.thread_time() - began


class Routes:
    """The server's paths, each answered from the live view."""

    def __init__(self, view: LiveView) -> None:
        self._view = view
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
        self._rate_limited = {path: _RateLimited(build) for path, build in builders.items()}

    async def answer(self, path: str) -> Answer | None:
        if path == "/":
            return self._page
        if path == "/health":
            problems = self._view.state().problems()
            return _json({"healthy": not problems, "problems": problems}, 503 if problems else 200)
        return await self._rate_limited[path]() if path in self._rate_limited else None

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
