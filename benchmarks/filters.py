"""The filters on Lorenz-63: ukf's speed beside FilterPy, enkf's twin experiment, and the coverage of intervals."""

from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.harness import median_times, print_table, seconds_of
from dynfit.core.data.table import Table
from dynfit.core.monitor import Monitor
from dynfit.core.run import run_job
from dynfit.core.spec.job import parse_job
from dynfit.core.spec.result import Result

STEP, TRUTH, START = 0.01, (10.0, 28.0, 8 / 3), (1.509, -1.531, 25.46)
RATES = {"x": "sigma*({y} - {x})", "y": "{x}*(rho - {z}) - {y}", "z": "{x}*{y} - beta*{z}"}
NOISE_SD = 2**0.5


def runner(model: dict[str, Any], columns: dict[str, Any], **estimator: Any) -> Any:
    job = parse_job({"model": model, "data": {"columns": columns, "t0": 0}, "estimator": estimator})
    table = Table.from_columns(columns)
    return lambda: run_job(job, table, Monitor())


def normal(mean: float, sd: float) -> dict[str, Any]:
    return {"prior": {"distribution": "normal", "mean": mean, "sd": sd}}


def runge_kutta(state: Any, parameters: Any) -> Any:
    sigma, rho, beta = parameters

    def rates(point: Any) -> Any:
        x, y, z = point
        return np.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    first = rates(state)
    second = rates(state + STEP / 2 * first)
    third = rates(state + STEP / 2 * second)
    return state + STEP / 6 * (first + 2 * second + 2 * third + rates(state + STEP * third))


def lorenz(parameters: dict[str, Any], process_sd: float) -> dict[str, Any]:
    """The same Runge-Kutta step, as a discrete model."""
    definitions = {}
    for stage, share in enumerate((0, 0.5, 0.5, 1)):
        point = {name: f"({name} + {share * STEP}*d{name}{stage - 1})" if stage else name for name in RATES}
        definitions |= {f"d{name}{stage}": rate.format(**point) for name, rate in RATES.items()}
    states = {
        name: {
            "initial": initial,
            "initial_sd": NOISE_SD,
            "process_sd": process_sd,
            "next": f"{name} + {STEP / 6}*(d{name}0 + 2*d{name}1 + 2*d{name}2 + d{name}3)",
        }
        for name, initial in zip(RATES, START, strict=True)
    }
    outputs = {name: {"value": name, "noise": {"sd": NOISE_SD}} for name in RATES}
    parts = {"parameters": parameters, "definitions": definitions, "states": states, "outputs": outputs}
    return {"kind": "discrete", "step": STEP, **parts}


def twin(rows: int, steps: int, seed: int) -> tuple[Any, dict[str, Any]]:
    random = np.random.default_rng(seed)
    state, path = START + NOISE_SD * random.normal(size=3), np.empty((rows, 3))
    for row in range(rows):
        for _ in range(steps):
            state = runge_kutta(state, TRUTH)
        path[row] = state
    seen = path + NOISE_SD * random.normal(size=path.shape)
    return path, {"t": STEP * steps * np.arange(1, rows + 1), **dict(zip(RATES, seen.T, strict=True))}


def speed(rows: int = 30_000, peer_rows: int = 1500) -> None:
    """dynfit's time is the whole job's, with its trace and history. FilterPy's is its loop's."""
    _, columns = twin(rows, 1, seed=0)
    means, sds, process_sd = (8.0, 24.0, 2.0), (2.0, 4.0, 1.0), 0.01
    model = lorenz(dict(zip(("sigma", "rho", "beta"), map(normal, means, sds), strict=True)), process_sd)
    seen = np.column_stack([columns[name] for name in RATES])[:peer_rows]

    def peer() -> Any:
        ukf = UnscentedKalmanFilter(
            dim_x=6,
            dim_z=3,
            dt=STEP,
            hx=lambda point: point[3:],
            fx=lambda point, dt: np.concatenate([point[:3], runge_kutta(point[3:], point[:3])]),
            points=MerweScaledSigmaPoints(6, alpha=1, beta=1, kappa=-3),
        )
        ukf.x, ukf.P = np.array([*means, *START]), np.diag([*sds, *[NOISE_SD] * 3]) ** 2
        ukf.Q, ukf.R = np.diag([0, 0, 0, *[process_sd**2] * 3]), NOISE_SD**2 * np.eye(3)
        for values in seen:
            ukf.predict()
            ukf.update(values)
        return ukf

    job = runner(model, columns, method="ukf")
    ours, theirs = median_times(lambda: seconds_of(job) / rows, lambda: seconds_of(peer) / peer_rows, rounds=7)
    short, other = runner(model, {name: values[:peer_rows] for name, values in columns.items()}, method="ukf")(), peer()
    gap = max(abs(one.estimate - x) / one.sd for one, x in zip(short.parameters.values(), other.x, strict=False))
    header = ["ukf, µs a row", "FilterPy, µs a row", "Times faster", "Largest difference, in sds"]
    print_table(header, [[1e6 * ours, 1e6 * theirs, theirs / ours, gap]])


def twin_experiment(rows: int = 1000, burn_in: int = 64, seeds: int = 5) -> None:
    """The parameters are known. A job needs a free one, so rho has a prior too narrow to matter."""
    fixed = {"sigma": {"guess": TRUTH[0], "fixed": True}, "beta": {"guess": TRUTH[2], "fixed": True}}
    model, twins = lorenz({"rho": normal(TRUTH[1], 1e-12), **fixed}, 0), [twin(rows, 25, seed) for seed in range(seeds)]

    def rmse(result: Result, path: Any) -> float:
        found = np.column_stack([result.diagnostics["history"]["states"][name]["estimate"] for name in RATES])
        return float(np.sqrt(np.mean((found - path) ** 2, axis=1))[burn_in:].mean())

    table = []
    for inflation in (1.0, 1.02, 1.04):
        jobs = [runner(model, columns, method="enkf", particles=10, inflation=inflation) for _, columns in twins]
        scores = [rmse(job(), path) for job, (path, _) in zip(jobs, twins, strict=True)]
        table.append([inflation, float(np.mean(scores)), min(scores), max(scores)])
    print_table(["enkf's inflation, 10 members", f"Analysis RMSE, mean of {seeds} records", "Best", "Worst"], table)


def coverage(truths: int = 100, rows: int = 60) -> None:
    """x' = gain u - decay x with process noise, at uneven times, with each truth drawn from the prior."""
    model = {
        "parameters": {
            "gain": normal(2, 0.5),
            "decay": {"prior": {"distribution": "lognormal", "median": 1, "sd": 0.3}},
        },
        "inputs": {"u": {}},
        "states": {"x": {"initial": 0, "rate": "gain*u - decay*x", "process_sd": 0.3}},
        "outputs": {"y": {"value": "x", "noise": {"sd": 0.2}}},
    }
    covered = {method: np.zeros(2, int) for method in ("ekf", "ukf", "enkf", "particle_filter", "prediction_error")}
    for seed in range(truths):
        random = np.random.default_rng([1, seed])
        gain, decay = random.normal(2, 0.5), random.lognormal(0, 0.3)
        gaps, u, x = random.exponential(0.5, rows - 1), random.normal(size=rows), [0.0]
        for kept, drive in zip(np.exp(-decay * gaps), u, strict=False):
            spread = 0.3 * np.sqrt((1 - kept**2) / (2 * decay))
            x.append(kept * x[-1] + (1 - kept) * gain * drive / decay + spread * random.normal())
        columns = {"t": np.cumsum([0, *gaps]), "u": u, "y": x + 0.2 * random.normal(size=rows)}
        for method, counts in covered.items():
            intervals = [one.interval for one in runner(model, columns, method=method, seed=seed)().parameters.values()]
            counts += [low < truth < high for (low, high), truth in zip(intervals, (gain, decay), strict=True)]
    header = ["Method", f"Gain covered, of {truths}", "Decay covered"]
    print_table(header, [[method, *counts] for method, counts in covered.items()])


def main() -> None:
    speed()
    twin_experiment()
    coverage()


if __name__ == "__main__":
    main()
