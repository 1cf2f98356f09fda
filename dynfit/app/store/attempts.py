"""Jobs as their workers see them.

A worker claims a job in one atomic update, which gives it an attempt number and a lease. Each later write names
that number, and does nothing once the job has been cancelled, deleted or given to another attempt.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from dynfit.app.store.database import Database
from dynfit.app.store.queries import has_id, storable
from dynfit.app.store.records import Progress, Status
from dynfit.app.store.tables import jobs, results, trace_entries
from dynfit.core.spec.result import Result, TraceEntry


class Attempt(NamedTuple):
    job_id: str
    number: int


class AttemptStore:
    def __init__(self, database: Database, lease_seconds: float, max_attempts: int) -> None:
        self._database = database
        self._lease_seconds = lease_seconds
        self._max_attempts = max_attempts

    def claim(self, job_id: str) -> Attempt | None:
        """None where the job is not queued, so a message that arrives twice does no harm."""
        statement = (
            update(jobs)
            .where(has_id(jobs.c.id, job_id), jobs.c.status == Status.QUEUED)
            .values(
                status=Status.RUNNING,
                attempts=jobs.c.attempts + 1,
                started_at=self._database.now(),
                lease_until=self._database.now(self._lease_seconds),
                progress=None,
            )
        )
        with self._database.write() as connection:
            number = connection.scalar(statement.returning(jobs.c.attempts))
            if number is None:
                return None
            if number > 1:
                connection.execute(delete(trace_entries).where(trace_entries.c.job_id == job_id))
        return Attempt(job_id, number)

    def heartbeat(self, attempt: Attempt, entries: Sequence[TraceEntry]) -> bool:
        """Renew the lease and extend the trace. False tells the worker to stop."""
        with self._database.write() as connection:
            return _write(connection, attempt, entries, lease_until=self._database.now(self._lease_seconds))

    def succeed(self, attempt: Attempt, entries: Sequence[TraceEntry], result: Result) -> None:
        body = result.model_dump_json()
        with self._database.write() as connection:
            if self._end(connection, attempt, entries, status=Status.SUCCEEDED):
                connection.execute(insert(results), {"job_id": attempt.job_id, "body": body})

    def fail(self, attempt: Attempt, entries: Sequence[TraceEntry], error: str) -> None:
        with self._database.write() as connection:
            self._end(connection, attempt, entries, status=Status.FAILED, error=storable(error))

    def hand_back(self, attempt: Attempt) -> None:
        """Queue the job again because its worker is being stopped, which does not count against the job."""
        with self._database.write() as connection:
            _write(connection, attempt, (), status=Status.QUEUED)

    def lose(self, attempt: Attempt, cause: str) -> Status | None:
        """The worker is gone: queue the job again, or fail it at the cap. Gives the new status, if it changed."""
        return self._lose(attempt, cause)

    def lose_expired(self) -> dict[str, Status]:
        """Lose every attempt whose lease has run out. Gives the new status by job id."""
        expired = jobs.c.lease_until < self._database.now()
        query = select(jobs.c.id, jobs.c.attempts).where(jobs.c.status == Status.RUNNING, expired)
        with self._database.read() as connection:
            attempts = [Attempt(*row) for row in connection.execute(query)]
        return {
            attempt.job_id: status
            for attempt in attempts
            if (status := self._lose(attempt, "stopped responding", expired))
        }

    def _lose(self, attempt: Attempt, cause: str, *conditions: ColumnElement[bool]) -> Status | None:
        count = update(jobs).where(_is_current(attempt), *conditions).values(lost_attempts=jobs.c.lost_attempts + 1)
        with self._database.write() as connection:
            lost = connection.scalar(count.returning(jobs.c.lost_attempts))
            if lost is None:
                return None
            if lost < self._max_attempts:
                _write(connection, attempt, (), status=Status.QUEUED)
                return Status.QUEUED
            error = (
                f"the worker running this job {cause}, and the limit of {self._max_attempts} lost attempts is reached; "
                "the job may need more memory than the worker has"
            )
            self._end(connection, attempt, (), status=Status.FAILED, error=error)
            return Status.FAILED

    def _end(self, connection: Connection, attempt: Attempt, entries: Sequence[TraceEntry], **values: Any) -> bool:
        ended = _write(connection, attempt, entries, finished_at=self._database.now(), **values)
        if ended:
            self._database.announce_end(connection, attempt.job_id)
        return ended


def _is_current(attempt: Attempt) -> ColumnElement[bool]:
    return (jobs.c.id == attempt.job_id) & (jobs.c.attempts == attempt.number) & (jobs.c.status == Status.RUNNING)


def _write(connection: Connection, attempt: Attempt, entries: Sequence[TraceEntry], **values: Any) -> bool:
    """Update the job and extend its trace, if the attempt is still the current one."""
    if entries:
        values["progress"] = entries[-1].model_dump(include=set(Progress.model_fields))
    if not connection.execute(update(jobs).where(_is_current(attempt)).values(values)).rowcount:
        return False
    if entries:
        # A heartbeat whose commit went through but was not confirmed sends its entries again.
        repeated = (trace_entries.c.job_id == attempt.job_id) & (trace_entries.c.iteration >= entries[0].iteration)
        connection.execute(delete(trace_entries).where(repeated))
        rows = [
            {"job_id": attempt.job_id, "iteration": entry.iteration, "body": entry.model_dump_json()}
            for entry in entries
        ]
        connection.execute(insert(trace_entries), rows)
    return True
