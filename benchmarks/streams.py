"""What a one-row step costs on a real server, beside an empty request and a commit, as the stream grows older.

It runs on SQLite, and on Postgres too where the tests' server is there (see docs/deployment.md).
"""

import contextlib
import http.client
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from benchmarks.harness import median_times, print_table, seconds_of
from benchmarks.rcpe import MODEL, PUBLISHED
from dynfit.app.settings import Settings
from dynfit.app.store.database import Database
from dynfit.app.store.streams import StreamStore
from examples.simulate_rcpe import rational
from tests.service.harness import Deployment, own_postgres_database

ROUNDS, AGES = 301, (0, 100_000)
OUTPUTS = rational(AGES[-1] + 2 * ROUNDS).tolist()
EXTERNAL = {"kind": "external", "parameters": MODEL["parameters"], "outputs": {"y": {}}}
WITH_PRIORS = MODEL | {
    "parameters": {name: {"prior": {"distribution": "normal", "mean": 0.7, "sd": 0.2}} for name in MODEL["parameters"]},
    "states": {name: state | {"initial": 10} for name, state in MODEL["states"].items()},
    "outputs": {"y": {"value": "x1", "noise": {"sd": 0.1}}},
}
STREAMS = {
    "rcpe, external": {"model": EXTERNAL, "estimator": PUBLISHED},
    "rcpe, searching": {"model": MODEL, "estimator": {"method": "rcpe"}},
    "ekf": {"model": WITH_PRIORS, "estimator": {"method": "ekf"}},
}


class Feeder:
    """It uses the standard library's client on one connection, so that little of the time is the client's own."""

    def __init__(self, connection: http.client.HTTPConnection, document: dict[str, Any]) -> None:
        self._connection, self._external, self.rows = connection, document["model"] is EXTERNAL, 0
        self.id = self.request("POST", "/v1/streams", document)["id"]

    def request(self, method: str, path: str, body: Any = None) -> Any:
        self._connection.request(method, path, body and json.dumps(body).encode(), {"Content-Type": "application/json"})
        response = self._connection.getresponse()
        answer = json.loads(response.read())
        assert response.status < 300, answer
        return answer

    def step(self, rows: int = 1) -> None:
        y = OUTPUTS[self.rows : self.rows + rows]
        step = {"rows_before": self.rows, "columns": {"t": list(range(self.rows, self.rows + rows)), "y": y}}
        step |= {"simulated": {"y": y}} if self._external else {}
        self.rows = self.request("POST", f"/v1/streams/{self.id}/steps", step)["rows"]


def measure(feeder: Feeder, database: Database) -> list[object]:
    def commit() -> None:
        with database.write() as connection:
            connection.exec_driver_sql("UPDATE counter SET value = value + 1")

    step, empty, committed = median_times(
        lambda: seconds_of(feeder.step),
        lambda: seconds_of(lambda: feeder.request("GET", "/healthz")),
        lambda: seconds_of(commit),
        rounds=ROUNDS,
    )
    size = len(StreamStore(database).checkpoint(feeder.id).state)
    return [1e3 * step, 1e3 * empty, 1e3 * committed, step / (empty + committed), size]


def rows_on(label: str, url: str | None) -> Iterator[list[object]]:
    variables = {"DYNFIT_CONCURRENCY": "1", "DYNFIT_DATABASE_URL": url or ""}
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), variables) as deployment:
        address = deployment.start().api.base_url
        database = Database(Settings(data_dir=Path(folder, "data"), database_url=url, broker_url=None).database)
        with database.write() as transaction:
            transaction.exec_driver_sql("CREATE TABLE counter AS SELECT 0 AS value")
        with contextlib.closing(http.client.HTTPConnection(address.host, address.port)) as connection:
            for name, document in STREAMS.items():
                feeder = Feeder(connection, document)
                for age in AGES:
                    while feeder.rows < age:
                        feeder.step(min(20_000, age - feeder.rows))
                    yield [label, name, f"{age:,}", *measure(feeder, database)]
        database.close()


def main() -> None:
    with contextlib.redirect_stdout(None):  # The servers' logs.
        rows = list(rows_on("SQLite", None))
        with contextlib.suppress(pytest.skip.Exception), own_postgres_database() as url:
            rows += rows_on("Postgres", url)
    times = ["Step, ms", "Empty request, ms", "Commit, ms", "Step over their sum (target: 3)"]
    print_table(["Database", "Stream", "Rows before", *times, "Stored state, bytes"], rows)


if __name__ == "__main__":
    main()
