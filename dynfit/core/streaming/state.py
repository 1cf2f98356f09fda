"""A stream's state as bytes: the format's line, a line of JSON that lists the arrays, and their numbers."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynfit.errors import DynfitError

# Stored states outlive releases: give a new layout a new number, and go on reading the old ones.
_FORMAT_1 = b"dynfit-stream 1\n"


class UnreadableState(DynfitError):
    """The stored state is not what this version of the method keeps."""


class StateCodec:
    """Reads and writes the arrays in place."""

    def __init__(self, method: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._arrays = [(arrays[name], arrays[name].dtype.newbyteorder("<")) for name in sorted(arrays)]
        layout = [
            [name, kind.str, array.shape] for name, (array, kind) in zip(sorted(arrays), self._arrays, strict=True)
        ]
        if any(kind.kind not in "fiub" for _, kind in self._arrays):
            raise TypeError(f"the state of method {method!r} must hold numbers only")
        self._header = (
            _FORMAT_1 + json.dumps({"method": method, "arrays": layout}, separators=(",", ":")).encode() + b"\n"
        )
        self.size = len(self._header) + sum(array.nbytes for array, _ in self._arrays)

    def save(self) -> bytes:
        return b"".join([self._header, *(np.asarray(array, kind).tobytes() for array, kind in self._arrays)])

    def restore(self, content: bytes) -> None:
        if not content.startswith(self._header) or len(content) != self.size:
            raise UnreadableState(
                "this version of dynfit cannot go on from the stream's stored state; "
                "its last answer and its trace can still be read"
            )
        start = len(self._header)
        for array, kind in self._arrays:
            array[...] = np.frombuffer(content, kind, array.size, start).reshape(array.shape)
            start += array.nbytes
