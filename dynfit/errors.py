"""The errors that dynfit raises. Only the standard library is imported, so the client can share them."""

from collections.abc import Iterable
from typing import NamedTuple


class Fault(NamedTuple):
    """One thing wrong with a request: a JSON Pointer to the place, and the cause."""

    pointer: str
    detail: str


class DynfitError(Exception):
    """The base of every error that dynfit raises on purpose. Its text is meant for the user."""


class InvalidJob(DynfitError):
    """The job or its data were refused before any fitting."""

    def __init__(self, errors: Iterable[Fault]) -> None:
        self.errors = list(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(f"{pointer}: {detail}" if pointer else detail for pointer, detail in self.errors)


class JobFailed(DynfitError):
    """The job was accepted but gave no result."""


class JobCancelled(DynfitError):
    """The job was cancelled before it gave a result."""


class ServiceError(DynfitError):
    """The service could not do what was asked. `status` is its HTTP status, or None where it gave no answer."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
