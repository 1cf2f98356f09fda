"""Reading the user's own files, with refusals that name them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dynfit.errors import Fault, InvalidJob


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error.strerror or str(error)) from None
    except ValueError:
        raise unreadable(path, "not a valid file name") from None


def unreadable(path: Path, cause: str) -> InvalidJob:
    return InvalidJob([Fault("", f"cannot read {path}: {cause}")])


@contextmanager
def faults_of_data_file(name: str) -> Iterator[None]:
    """Readdress a table reader's faults, which know neither the file's name nor its place in the job."""
    try:
        yield
    except InvalidJob as error:
        raise InvalidJob(Fault("/data/file", f"{name}: {detail}") for _, detail in error.errors) from None
