"""Runs one claimed job to its end. Both kinds of worker do this."""

import json
import logging
import threading
from collections.abc import Callable
from typing import Self

from dynfit.app.store.attempts import Attempt, AttemptStore
from dynfit.app.store.database import UNAVAILABLE
from dynfit.app.store.records import NotFound
from dynfit.app.store.store import Store
from dynfit.core.monitor import Monitor
from dynfit.core.spec.job import parse_job
from dynfit.core.spec.result import TraceEntry
from dynfit.errors import DynfitError, JobCancelled
from dynfit.workers.engine import Fit

HEARTBEAT_SECONDS = 0.25

logger = logging.getLogger(__name__)


class Heartbeat(Monitor):
    """Does the fit's I/O on a thread of its own: stores the trace, renews the lease and learns when to stop."""

    def __init__(self, attempts: AttemptStore, attempt: Attempt, worker_stopping: Callable[[], bool]) -> None:
        self.unstored: list[TraceEntry] = []
        self._attempts = attempts
        self._attempt = attempt
        self._worker_stopping = worker_stopping
        self._superseded = False
        self._fit_ended = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._fit_ended.set()
        self._thread.join()

    def record(self, entry: TraceEntry) -> None:
        self.unstored.append(entry)

    def cancelled(self) -> bool:
        return self._superseded or self._worker_stopping()

    def _beat(self) -> None:
        failing = False
        while not self._superseded and not self._fit_ended.wait(HEARTBEAT_SECONDS):
            entries = self.unstored[:]
            try:
                self._superseded = not self._attempts.heartbeat(self._attempt, entries)
            except UNAVAILABLE as error:
                if not failing:
                    logger.warning("job %s goes on without the database: %s", self._attempt.job_id, error)
                failing = True
            else:
                del self.unstored[: len(entries)]
                failing = False


def run_attempt(store: Store, attempt: Attempt, fit: Fit, worker_stopping: Callable[[], bool] = lambda: False) -> None:
    """Raises only where the database is unavailable. The lease then runs out, and the sweeper queues the job again."""
    heartbeat = Heartbeat(store.attempts, attempt, worker_stopping)
    try:
        with heartbeat:
            job = parse_job(json.loads(store.jobs.document(attempt.job_id)))
            result = fit(job, store.datasets.table_for(job), heartbeat)
        store.attempts.succeed(attempt, heartbeat.unstored, result)
        outcome = "gave a result"
    except (JobCancelled, NotFound):
        store.attempts.hand_back(attempt)  # Does nothing where the job was cancelled, deleted or taken over.
        outcome = "was stopped"
    except UNAVAILABLE:
        raise
    except Exception as error:
        store.attempts.fail(attempt, heartbeat.unstored, _explain(error, attempt))
        outcome = "failed"
    logger.info("job %s: attempt %d %s", attempt.job_id, attempt.number, outcome)


def _explain(error: Exception, attempt: Attempt) -> str:
    if isinstance(error, DynfitError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the job needs more memory than the worker has"
    logger.error("job %s met an internal error", attempt.job_id, exc_info=error)
    return "dynfit met an error of its own; the worker's log has the details under this job's id"
