"""Logging to standard error, for people or as JSON lines."""

import logging
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click
import structlog

_Command = TypeVar("_Command", bound=Callable[..., Any])
_LEVELS = ("debug", "info", "warning", "error")


class _CurrentStderr:
    """Follows `sys.stderr`, which a progress bar replaces to keep its line whole."""

    def write(self, text: str) -> int:
        return sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def configure_logs(style: str = "text", level: str = "warning") -> None:
    """Send our logs, and the warnings of libraries, through one renderer."""
    stamped: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    renderer: structlog.typing.Processor = (
        structlog.processors.JSONRenderer()
        if style == "json"
        else structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False)
    )
    handler = logging.StreamHandler(_CurrentStderr())
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=stamped,
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,
                renderer,
            ],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    own = logging.getLogger("dergate")
    own.setLevel(level.upper())
    structlog.configure(
        processors=[*stamped, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=lambda *_: own,
        wrapper_class=structlog.make_filtering_bound_logger(own.level),
    )


def log_options(default_level: str) -> Callable[[_Command], _Command]:
    """Add `--log-format` and `--log-level` to a command."""
    style = click.option(
        "--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True
    )
    level = click.option(
        "--log-level", type=click.Choice(_LEVELS), default=default_level, show_default=True
    )
    return lambda command: style(level(command))
