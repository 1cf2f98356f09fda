"""Alembic's entry point, for the service's own start and for the `alembic` command."""

from contextlib import closing

from alembic import context
from sqlalchemy import Connection

from dynfit.app.settings import load_settings
from dynfit.app.store.database import Database
from dynfit.app.store.migrate import migration_transaction
from dynfit.app.store.tables import metadata


def run_migrations(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True, transactional_ddl=True)
    context.run_migrations()


if "connection" in context.config.attributes:
    run_migrations(context.config.attributes["connection"])
else:
    with closing(Database(load_settings().database)) as database, migration_transaction(database) as own_connection:
        run_migrations(own_connection)
