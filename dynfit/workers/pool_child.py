"""A process of the local pool. It talks with its parent in lines, on its standard input and output.

parent: the settings, as JSON
child:  "ready"
parent: a job id
child:  the attempt's number, if it claimed the job
child:  "ready"
"""

import json
import os
import queue
import threading
from collections.abc import Callable
from typing import TextIO

from dynfit.app.settings import Settings
from dynfit.app.store.database import Database
from dynfit.app.store.store import Store
from dynfit.workers.engine import Fit, load_engine
from dynfit.workers.logs import configure_logging
from dynfit.workers.runner import run_attempt

READY = "ready"


def main(load: Callable[[], Fit] = load_engine) -> None:
    from_parent, to_parent = _take_standard_streams()
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_read_until_orphaned, args=(from_parent, lines), daemon=True).start()
    settings = Settings(**json.loads(lines.get()))
    configure_logging(settings.log_level)
    store = Store(Database(settings.database), settings)
    fit = load()
    while True:
        print(READY, file=to_parent, flush=True)
        if attempt := store.attempts.claim(lines.get()):
            print(attempt.number, file=to_parent, flush=True)
            run_attempt(store, attempt, fit)


def _take_standard_streams() -> tuple[TextIO, TextIO]:
    """Move the pipes aside, so that a library that prints cannot disturb the conversation."""
    streams = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", encoding="utf-8")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return streams


def _read_until_orphaned(from_parent: TextIO, lines: queue.SimpleQueue[str]) -> None:
    for line in from_parent:
        lines.put(line.strip())
    os._exit(0)  # The parent is gone, however it died. A fit in progress must not outlive it.


if __name__ == "__main__":
    main()
