"""Estimate the parameters of dynamical models from measured time series.

The names exported here are the whole public interface. Every submodule is internal and may change.
"""

from dynfit._client import Client
from dynfit._local import fit
from dynfit._stream import Stream
from dynfit._types import Job, Result, StreamStatus, TraceEntry
from dynfit.errors import DynfitError, InvalidJob, JobCancelled, JobFailed, ServiceError

__version__ = "0.1.0"

__all__ = [
    "Client",
    "DynfitError",
    "InvalidJob",
    "Job",
    "JobCancelled",
    "JobFailed",
    "Result",
    "ServiceError",
    "Stream",
    "StreamStatus",
    "TraceEntry",
    "__version__",
    "fit",
]
