"""Loads the numerical engine in a worker process."""

import gc
import os
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from dynfit.core.data.table import Table
from dynfit.core.monitor import Monitor
from dynfit.core.spec.job import JobDocument
from dynfit.core.spec.result import Result

Fit = Callable[[JobDocument, Table, Monitor], Result]

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def load_engine() -> Fit:
    """Compile or load the engine, on one BLAS thread, since the cores are shared out among processes."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # For the libraries that load from here on.
    threadpool_limits(1)  # For those already loaded.

    from dynfit.core.run import run_job, warm_up

    warm_up()
    # The compiler's many objects live for ever; a collection that scans them would take longer than a small fit.
    gc.collect()
    gc.freeze()
    return run_job
