"""The operator's page, its exports, the health endpoint and the metrics.

    html = render_report(result)                   # a plan or a study, as one file

    view = LiveView("campus", "Europe/Berlin", "EUR", step_s=900)
    server = DashboardServer(view, history, ("127.0.0.1", 0))
    await server.start()                           # then server.url
    view.record_plan(result, seconds_taken, now)   # from any thread
    view.record_tick(situation)
    await server.stop()

`result` is the document that `--json` writes.
"""

from typing import TYPE_CHECKING

from gateway.dashboard.page import render_report
from gateway.dashboard.view import LiveView

if TYPE_CHECKING:
    from gateway.dashboard.server import DashboardServer

__all__ = ["DashboardServer", "LiveView", "render_report"]


def __getattr__(name: str) -> object:
    # A report needs no web server, and aiohttp is slow to import.
    if name == "DashboardServer":
        from gateway.dashboard.server import DashboardServer

        return DashboardServer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
