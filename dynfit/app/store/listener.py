"""Hears from Postgres which jobs have ended."""

import logging
import threading
from collections.abc import Callable

import psycopg

from dynfit.app.store.database import ENDED_CHANNEL, Database

logger = logging.getLogger(__name__)


def listen_for_ends(database: Database, on_end: Callable[[str], None], stopping: threading.Event) -> None:
    """Call `on_end` with each job's id until `stopping` is set, on one connection outside the pool."""
    _, arguments = database.engine.dialect.create_connect_args(database.url)
    while not stopping.is_set():
        try:
            with psycopg.connect(autocommit=True, **arguments) as connection:
                connection.execute(f"LISTEN {ENDED_CHANNEL}")
                while not stopping.is_set():
                    for notice in connection.notifies(timeout=0.25):
                        on_end(notice.payload)
        except psycopg.Error as error:
            logger.warning("not hearing of ended jobs, will reconnect: %s", error)
            stopping.wait(2)
