"""The jobs that recur by the wall clock. APScheduler triggers them, and does none of the work."""

import asyncio
from datetime import UTC, datetime

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.asyncio import AsyncIOScheduler

from gateway.runtime.host import Host

_SAVE_EVERY_S = 60


class Jobs:
    """Calls for a plan as each step begins, and for a save once a minute."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self.replan_due, self.save_due = asyncio.Event(), asyncio.Event()
        # This executor runs a job in place. The usual one makes a task of it, and logs a traceback
        # if a stop cancels that.
        self._scheduler = AsyncIOScheduler(
            timezone=UTC,
            executors={"default": DebugExecutor()},
            job_defaults={"coalesce": True, "misfire_grace_time": None},
        )

    def start(self) -> None:
        self._scheduler.start()
        self.reschedule()

    def stop(self) -> None:
        self._scheduler.shutdown(wait=False)

    def reschedule(self) -> None:
        """Count every job's time from now, as after a jump of the clock."""
        site, scheduler = self._host.site, self._scheduler
        boundary = datetime.fromtimestamp(site.step_start(self._host.clock()), UTC)
        scheduler.remove_all_jobs()
        scheduler.add_job(self.replan_due.set, "interval", seconds=site.step_s, start_date=boundary)
        scheduler.add_job(self.save_due.set, "interval", seconds=_SAVE_EVERY_S)
