"""The jobs that recur by the wall clock. APScheduler triggers them, and does none of the work."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from gateway.runtime.host import Host

_SAVE_EVERY_S = 60


class Jobs:
    """Calls for a plan as each step begins, and saves what is pending once a minute."""

    def __init__(self, host: Host, call_for_plan: Callable[[], None]) -> None:
        self._host, self._call_for_plan = host, call_for_plan
        self._scheduler = AsyncIOScheduler(
            timezone=UTC, job_defaults={"coalesce": True, "misfire_grace_time": None}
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
        scheduler.add_job(self._replan, "interval", seconds=site.step_s, start_date=boundary)
        scheduler.add_job(self._save, "interval", seconds=_SAVE_EVERY_S)

    async def _replan(self) -> None:
        self._call_for_plan()  # In a coroutine, so that it runs on the event loop.

    async def _save(self) -> None:
        stores = [service.store for service in self._host.controllers.values()]
        if self._host.coordinator:
            stores.append(self._host.coordinator.store)
        for store in stores:
            await asyncio.to_thread(store.flush)
