"""Requests that wait for a job to end. They hold no thread and no database connection."""

import asyncio
from contextlib import suppress

from starlette.concurrency import run_in_threadpool

from dynfit.app.store.jobs import JobStore
from dynfit.app.store.records import UNFINISHED, Job

RECHECK_SECONDS = 5.0
"""A signal can be missed, such as while the listener reconnects, so a waiting request also looks for itself."""


class Waiters:
    def __init__(self, jobs: JobStore) -> None:
        self._jobs = jobs
        self._events: dict[str, set[asyncio.Event]] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        self._released = False

    async def wait(self, job_id: str, seconds: float) -> Job:
        """The job once it has ended, or as it is after `seconds`."""
        self._loop = loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        # Registered before the first read, so that an end between the two is not missed.
        event = asyncio.Event()
        self._events.setdefault(job_id, set()).add(event)
        try:
            while True:
                event.clear()
                job = await run_in_threadpool(self._jobs.get, job_id)
                remaining = deadline - loop.time()
                if job.status not in UNFINISHED or remaining <= 0 or self._released:
                    return job
                with suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), min(remaining, RECHECK_SECONDS))
        finally:
            self._events[job_id].remove(event)
            if not self._events[job_id]:
                del self._events[job_id]

    def wake(self, job_id: str) -> None:
        """Have those who wait for this job look again. Call it from any thread, after the commit."""
        if self._loop is not None and job_id in self._events:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._set_events, job_id)

    def release_all(self) -> None:
        """Answer everybody now, so that the server can stop. Call it on the event loop."""
        self._released = True
        for job_id in self._events:
            self._set_events(job_id)

    def _set_events(self, job_id: str) -> None:
        for event in self._events.get(job_id, ()):
            event.set()
