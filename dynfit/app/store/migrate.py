"""Brings a database up to date. Any number of processes may do so at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from filelock import FileLock
from sqlalchemy import URL, Connection, exc, func, select

from dynfit.app.store.database import Database
from dynfit.errors import DynfitError

_ADVISORY_LOCK = int.from_bytes(b"dynfit")


def open_database(url: URL) -> Database:
    """Connect, creating or upgrading the schema as needed."""
    database = Database(url)
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    place = url.set(drivername="postgresql", query={}).render_as_string() if database.is_postgres else url.database
    try:
        with migration_transaction(database) as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except (exc.DBAPIError, OSError) as error:
        cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
        raise DynfitError(f"cannot open the database {place}: {cause}") from error
    except CommandError as error:
        raise DynfitError(f"the database {place} is from a newer dynfit or another program: {error}") from error
    finally:
        database.close()
    return database


@contextmanager
def migration_transaction(database: Database) -> Iterator[Connection]:
    """A transaction that one process holds at a time. Close the database afterwards."""
    if database.is_postgres:
        with database.write() as connection:
            connection.execute(select(func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
            yield connection
        return
    path = Path(database.url.database or "")
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # SQLite's own lock will not do: a change of journal mode fails instead of waiting for it.
    with FileLock(path.with_suffix(".lock")), database.engine.begin() as connection:
        connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        # SQLite alters a table by copying and dropping it, which would cascade to the rows that refer to it.
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        yield connection
