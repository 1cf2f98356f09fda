"""The influenza fit beside lmfit over SciPy's LSODA: in process, and as a new model through a warm service."""

import copy
import itertools
import subprocess
import tempfile
from typing import Any

import lmfit
import numpy as np
import psutil
from scipy.integrate import solve_ivp

import dynfit
from benchmarks.harness import median_times, print_table, seconds_of
from dynfit.core.examples import list_examples
from examples.demo import DYNFIT, becomes_ready, free_port, stop

JOB = list_examples()["influenza"]
DAYS, IN_BED = (np.array(JOB["data"]["columns"][name]) for name in ("day", "in_bed"))


def fit_with_lmfit() -> list[float]:
    def residuals(parameters: Any) -> Any:
        beta, gamma = parameters["beta"].value, parameters["gamma"].value

        def rates(t: float, x: Any) -> list[float]:
            infections = beta * x[0] * x[1] / 763
            return [-infections, infections - gamma * x[1]]

        return solve_ivp(rates, (0, DAYS[-1]), [762, 1], "LSODA", DAYS, rtol=1e-8, atol=1e-10).y[1] - IN_BED

    guesses = lmfit.create_params(beta={"value": 1, "min": 0}, gamma={"value": 0.5, "min": 0})
    return [parameter.value for parameter in lmfit.minimize(residuals, guesses).params.values()]


def lmfit_seconds() -> float:
    return seconds_of(fit_with_lmfit)


def in_process(label: str, estimator: dict[str, Any]) -> list[object]:
    job = JOB | {"estimator": estimator}
    found = [parameter["estimate"] for parameter in dynfit.fit(job)["parameters"].values()]
    ours, peer = median_times(lambda: dynfit.fit(job)["seconds"], lmfit_seconds)
    return [label, ours * 1e3, peer * 1e3, peer / ours, float(np.abs(np.divide(found, fit_with_lmfit()) - 1).max())]


def through_the_service(url: str, service: psutil.Process) -> None:
    client, count = dynfit.Client(url), itertools.count(1)

    def fit_new_model() -> None:
        # The population is built into the code, so a change in its last digits makes a model never seen before.
        job = copy.deepcopy(JOB)
        job["model"]["constants"]["N"] += 1e-9 * next(count)
        client.fit(job)

    ours, peer = median_times(lambda: seconds_of(fit_new_model), lmfit_seconds)
    worker = max(child.memory_info().rss for child in service.children(recursive=True))
    header = ["New model, POST to result, ms", "lmfit, ms", "In lmfit fits", "Idle worker, MB"]
    print_table(header, [[ours * 1e3, peer * 1e3, ours / peer, worker / 1e6]])


def main() -> None:
    runs = {"`fsm`": {"method": "fsm"}, "`auto`": {}, "`auto`, 5 starts": {"starts": 5}}
    header = ["Method", "dynfit, ms", "lmfit, ms", "Times faster", "Estimates differ by"]
    print_table(header, [in_process(label, estimator) for label, estimator in runs.items()])
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [*DYNFIT, "serve", "--port", str(port), "--data-dir", folder]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as service:
            try:
                if not becomes_ready(service, f"http://127.0.0.1:{port}"):
                    raise SystemExit("the service did not start")
                through_the_service(f"http://127.0.0.1:{port}", psutil.Process(service.pid))
            finally:
                stop(service)


if __name__ == "__main__":
    main()
