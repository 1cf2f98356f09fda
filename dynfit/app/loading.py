"""Brings a method's compiled loops into the API's process, the first time that a stream needs them.

Compiling can take a minute, during which it would compete with every request for the interpreter's lock and could not
be stopped. So a child process fills the cache on disk, and this process only reads it.
"""

import asyncio
import contextlib
import importlib
import sys
from subprocess import DEVNULL

from threadpoolctl import threadpool_limits

from dynfit.app.problems import Kind, Refused

# Imported late, so that a server without streams never loads the engine.
_STREAMS = "dynfit.core.streaming.live"
_COMPILE = f"import sys; from {_STREAMS} import load_recursion; load_recursion(sys.argv[1])"


class Loader:
    def __init__(self) -> None:
        self.loaded: set[str] = set()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._turn = asyncio.Lock()

    async def load(self, method: str) -> None:
        if method not in self._tasks:
            self._tasks[method] = asyncio.create_task(self._load(method))
            self._tasks[method].add_done_callback(lambda _: self._tasks.pop(method))
        task = self._tasks[method]
        await asyncio.wait([task])
        if task.cancelled():
            raise Refused(Kind.UNAVAILABLE, "the server is stopping")
        task.result()

    def abandon(self) -> None:
        """Answer those who wait, so that the server can stop. Call it on the event loop."""
        for task in self._tasks.values():
            task.cancel()

    async def _load(self, method: str) -> None:
        async with self._turn:
            await asyncio.gather(_compile(method), asyncio.to_thread(importlib.import_module, _STREAMS))
            await asyncio.to_thread(_load_here, method)
            self.loaded.add(method)


async def _compile(method: str) -> None:
    """A failure is left for `_load_here` to meet and report."""
    command = [sys.executable, "-P", "-c", _COMPILE, method]
    with contextlib.suppress(OSError):
        child = await asyncio.create_subprocess_exec(*command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
        try:
            await child.wait()
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()


def _load_here(method: str) -> None:
    importlib.import_module(_STREAMS).load_recursion(method)
    threadpool_limits(1)  # As in a worker, whose arithmetic a stream must repeat.
