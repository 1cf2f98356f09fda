"""A Postgres database and a prefix of Redis keys for one CI run, on servers that others may be using.

Usage: servers.py create|remove NAME POSTGRES_URL REDIS_URL. `create` prints the new database's URL.
"""

import sys

import psycopg
import redis
import sqlalchemy
from psycopg import sql


def create(name: str, postgres_url: str, redis_url: str) -> None:
    with redis.Redis.from_url(redis_url) as broker:
        broker.ping()
    _execute(postgres_url, sql.SQL("CREATE DATABASE {}").format(sql.Identifier(name)))
    print(sqlalchemy.make_url(postgres_url).set(database=name).render_as_string(hide_password=False))


def remove(name: str, postgres_url: str, redis_url: str) -> None:
    _execute(postgres_url, sql.SQL("DROP DATABASE IF EXISTS {} WITH (FORCE)").format(sql.Identifier(name)))
    with redis.Redis.from_url(redis_url) as broker:
        for key in broker.scan_iter(f"{name}:*"):
            broker.delete(key)


def _execute(postgres_url: str, statement: sql.Composed) -> None:
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        connection.execute(statement)


if __name__ == "__main__":
    {"create": create, "remove": remove}[sys.argv[1]](*sys.argv[2:])
