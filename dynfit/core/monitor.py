"""How a running fit talks to whoever started it."""

from dynfit.core.spec.result import TraceEntry


class Monitor:
    """Receives the trace and may cancel. This base does neither.

    Both methods are called from the fitting thread, very often, so they must not wait for I/O.
    """

    def record(self, entry: TraceEntry) -> None:
        """Take the next entry of the trace, which arrives already thinned to a bounded length."""

    def cancelled(self) -> bool:
        return False
