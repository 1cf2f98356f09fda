"""The service with a fit that does what the job's name says, for outcomes that no real job gives on demand."""

import math
import os
import signal
import sys
import time
from pathlib import Path

from dynfit.core.spec.result import Result, TraceEntry
from dynfit.errors import JobCancelled, JobFailed


def result_for(job, rows):
    return Result(
        method="scripted",
        converged=True,
        reason="as scripted",
        iterations=5,
        seconds=0,
        parameters={name: {"estimate": 1, "sd": math.nan} for name in job.model.parameters},
        covariance=None,
        fit={"observations": rows},
        warnings=[],
        diagnostics={},
        provenance={"version": "0", "seed": 0},
    )


def fit(job, table, monitor):
    action, _, argument = job.name.partition(" ")
    print("a library may print", flush=True)
    for iteration in range(5):
        objective = 1 / iteration if iteration else math.inf
        monitor.record(TraceEntry(iteration=iteration, objective=objective, parameters={}, stage=str(os.getpid())))
    if action == "hold":  # Until the file that the name gives exists.
        while not (argument and Path(argument).exists()):
            if monitor.cancelled():
                raise JobCancelled
            time.sleep(0.01)
    elif action == "fail":
        raise JobFailed("the rate of 'x' is not finite\0")
    elif action == "bug":
        raise KeyError("an internal detail")
    elif action == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    return result_for(job, table.rows)


if __name__ == "__main__":
    if sys.argv[1] == "child":
        from dynfit.workers import pool_child

        pool_child.main(lambda: fit)
    else:
        from dynfit._cli import main
        from dynfit.workers import engine, pool

        engine.load_engine = lambda: fit
        pool.CHILD_COMMAND = [sys.executable, "-P", __file__, "child"]
        if sys.argv[1] == "serve":
            from dynfit.app import waiting

            waiting.RECHECK_SECONDS = 1000  # So that a wait ends only through its signal.
        sys.exit(main())
