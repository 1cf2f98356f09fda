"""The experiments of the RCPE paper, as printed and with dynfit's defaults.

The paper's atmosphere is GITM. The reduced thermosphere here is a stand-in, and verifies no result about GITM.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import dynfit
from benchmarks.harness import print_table
from benchmarks.rcpe import EXAMPLES, MODEL, PUBLISHED, TRUTH, largest_error
from dynfit._job_file import read_job_file
from dynfit.core.spec.job import parse_part
from dynfit.core.spec.stream import StreamDocument, StreamStep
from dynfit.core.streaming.live import LiveStream
from examples import thermosphere
from examples.simulate_rcpe import burgers, rational

HEADER = ["Rows", "The paper", "Largest error", "Outcome"]


def trial(model: Any, interval: float, y: np.ndarray, truth: np.ndarray, paper: str, **settings: Any) -> list[object]:
    job = {"model": model, "estimator": {"method": "rcpe", **settings}}
    result = dynfit.fit(job, {"t": interval * np.arange(len(y)), "y": y})
    return [f"{len(y):,}", paper, largest_error(result, truth), result["reason"]]


def rational_rows() -> Iterator[list[object]]:
    y, printed = rational(1_000_000), PUBLISHED | {"as_published": True}
    for order in itertools.permutations([1, 2, 3]):
        paper, settings = "converges" if order == (2, 1, 3) else "diverges", printed | {"permutation": order}
        yield [f"As printed, permutation {order}", *trial(MODEL, 1, y[:250_000], TRUTH, paper, **settings)]
    yield ["As printed, (2, 1, 3), run on", *trial(MODEL, 1, y, TRUTH, "", **printed)]
    yield ["The same settings with safeguards", *trial(MODEL, 1, y, TRUTH, "", **PUBLISHED)]
    yield ["Defaults", *trial(MODEL, 1, y[:40_000], TRUTH, "")]


def burgers_rows() -> Iterator[list[object]]:
    model, truth = read_job_file(EXAMPLES / "burgers.yaml")["model"], np.array([1.4, 0.3])
    uncapped = model | {"parameters": {name: {"lower": one["lower"]} for name, one in model["parameters"].items()}}
    y = burgers(150_000, steps_between_rows=1)
    for order, paper in (((2, 1), "converges"), ((1, 2), "")):
        settings = PUBLISHED | {"as_published": True, "permutation": order}
        yield [f"As printed, permutation {order}", *trial(uncapped, 1e-4, y, truth, paper, **settings)]
    yield ["Defaults, upper bounds, every hundredth step", *trial(model, 0.01, y[::100], truth, "")]


def thermosphere_rows(days: int = 14) -> Iterator[list[object]]:
    nature = thermosphere.Thermosphere()
    simulator, stream = copy.copy(nature), LiveStream(parse_part(StreamDocument, thermosphere.STREAM))
    for minute in range(days * thermosphere.STEPS_IN_A_DAY):
        columns, simulated = ({name: [value] for name, value in one.outputs().items()} for one in (nature, simulator))
        nature.advance(thermosphere.TRUTH)
        simulator.advance(stream.to_apply() or {})
        stream.take(StreamStep(rows_before=minute, columns={"t": [minute], **columns}, simulated=simulated))
        if stream.rows % (2 * thermosphere.STEPS_IN_A_DAY) == 0:
            found = stream.result().parameters
            errors = (100 * (one.estimate / thermosphere.TRUTH[name] - 1) for name, one in found.items())
            yield [stream.rows // thermosphere.STEPS_IN_A_DAY, *errors]


def main() -> None:
    print_table(["Rational equation", *HEADER], rational_rows())
    print_table(["Burgers equation", *HEADER], burgers_rows())
    header = ["Reduced thermosphere (not GITM): day", "Error in the atomic coefficient, %", "Error in the exponent, %"]
    print_table(header, thermosphere_rows())


if __name__ == "__main__":
    main()
