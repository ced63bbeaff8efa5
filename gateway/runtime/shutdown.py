"""Ending a service in order on Ctrl-C and SIGTERM."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run_until_stopped(work: Coroutine[Any, Any, _Result]) -> _Result | None:
    """The first signal cancels the work, and gives None. More do not cut its clean-up short."""
    stopped = False

    async def main() -> _Result:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()

        def stop(*_: object) -> None:
            nonlocal stopped
            if not stopped and not task.done():
                stopped = True
                loop.call_soon_threadsafe(task.cancel)

        # Not the loop's own handlers, which it takes away before the process has ended.
        for number in _SIGNALS:
            signal.signal(number, stop)
        return await task

    before = {number: signal.getsignal(number) for number in _SIGNALS}
    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        return None
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_IGN if stopped else handler)
