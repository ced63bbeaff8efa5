"""One HTML file with its style, scripts and plotting library inside."""

import base64
import hashlib
import html
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from string import Template
from typing import Any, Literal

from gateway.dashboard.charts import report_document
from gateway.errors import WorkError

_STATIC = Path(__file__).with_name("static")
_COMMON = ("dom", "format", "axes", "chart", "series", "panels", "devices", "account")
_LIVE = ("answers", "period", "estimates", "itemised", "history", "lists", "present", "live")
_SCRIPTS = {"live": (*_COMMON, *_LIVE), "report": (*_COMMON, "report")}
_Mode = Literal["live", "report"]


def render_report(result: Mapping[str, Any]) -> str:
    """A plan or a study as one HTML file that needs no network."""
    return _render("report", report_document(result))


def render_live(site: str) -> str:
    return _render("live", {"site": site})


def content_policy(mode: _Mode) -> str:
    """Allow the page's own style and script, by their hashes, and nothing else."""
    style, script = (
        base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in _assets(mode)
    )
    connect = "'self'" if mode == "live" else "'none'"
    return (
        f"default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; "
        f"connect-src {connect}; img-src data:; base-uri 'none'; form-action 'none'"
    )


def _render(mode: _Mode, document: Mapping[str, Any]) -> str:
    style, script = _assets(mode)
    data = json.dumps(document, allow_nan=False, separators=(",", ":"))
    return Template(_read(_STATIC / "page.html")).substitute(
        mode=mode,
        site=html.escape(document["site"]),
        policy=content_policy(mode),
        style=style,
        script=script,
        data=data.replace("<", "\\u003c"),  # no name can close the element that holds it
    )


def require_chart_library() -> Path:
    """Its folder, which the build fills."""
    library = _STATIC / "uplot"
    if not (library / "uPlot.iife.js").is_file():
        raise WorkError(f"{library} lacks the chart library; install dergate again with pip")
    return library


@cache
def _assets(mode: _Mode) -> tuple[str, str]:
    library = require_chart_library()
    styles = [library / "uPlot.min.css", _STATIC / "style.css"]
    scripts = [library / "uPlot.iife.js", *(_STATIC / f"{name}.js" for name in _SCRIPTS[mode])]
    return "\n".join(map(_read, styles)), '"use strict";\n' + "\n".join(map(_read, scripts))


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")
