import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from dynfit.core.spec.result import Result


@pytest.fixture
def influenza():
    return Path(__file__).parents[2] / "examples" / "influenza.yaml"


@pytest.fixture
def decay():
    """A job whose data halve at each step, so that k is log 2."""
    return {
        "model": {
            "parameters": {"k": {"guess": 0.1}},
            "states": {"x": {"initial": 8, "rate": "-k*x"}},
            "outputs": {"y": {"value": "x", "noise": {"sd": 0.1}}},
        },
        "data": {"columns": {"t": [0, 1, 2, 3], "y": [8, 4, 2, 1]}},
    }


@pytest.fixture
def result():
    return Result(
        method="fsm",
        converged=True,
        reason="step below tolerance",
        iterations=7,
        seconds=0.004,
        parameters={"beta": {"estimate": 1.66923, "sd": 0.0257, "interval": (1.6132, 1.7252), "identifiable": True}},
        covariance=None,
        fit={"observations": 14, "ssr": 4121.9},
        warnings=[],
        diagnostics={},
        provenance={"version": "0.1.0", "seed": 0},
    ).model_dump(mode="json")


class ScriptedService(HTTPServer):
    """Gives the queued answers in turn, for what a real service cannot be made to do on cue."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), ScriptedHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answers, self.requests = [], []

    def answer(self, body, status=200, media_type="application/json"):
        self.answers.append((status, media_type, body if isinstance(body, bytes) else json.dumps(body).encode()))


class ScriptedHandler(BaseHTTPRequestHandler):
    def respond(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(f"{self.command} {self.path}")
        status, media_type, content = self.server.answers.pop(0)
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_DELETE = respond

    def log_message(self, *arguments):
        """Keep standard error for what the tests read."""


@pytest.fixture
def scripted():
    with ScriptedService() as service:
        thread = threading.Thread(target=service.serve_forever, args=(0.01,))
        thread.start()
        yield service
        service.shutdown()
        thread.join()


@pytest.fixture
def slow_job(decay):
    """Thousands of starts on a fast oscillation: it runs until it is cancelled."""
    decay["model"]["states"]["x"]["rate"] = "-k*x + 1000*sin(5000*t)"
    return {**decay, "estimator": {"method": "fsm", "starts": 1000}}
