"""Start the embedded service, fit the influenza record through it by HTTP, and stop it again."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

DYNFIT = [sys.executable, "-m", "dynfit"]
JOB = Path(__file__).with_name("influenza.yaml")
START_SECONDS, STOP_SECONDS = 900, 30


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def becomes_ready(service: subprocess.Popen[bytes], url: str) -> bool:
    deadline = time.monotonic() + START_SECONDS
    with httpx.Client(trust_env=False) as http:
        while service.poll() is None and time.monotonic() < deadline:
            try:
                if http.get(f"{url}/readyz").is_success:
                    return True
            except httpx.TransportError:
                pass  # Not listening yet.
            time.sleep(0.25)
    return False


def stop(service: subprocess.Popen[bytes]) -> None:
    service.terminate()
    try:
        service.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        service.kill()


def main() -> int:
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    # The demo must not write to a real deployment that this shell is set up for.
    environment = {
        name: value
        for name, value in os.environ.items()
        if name == "DYNFIT_CACHE_DIR" or not name.startswith("DYNFIT_")
    }
    print(f"Starting the service at {url}. The first start compiles the engine, which can take a minute.", flush=True)
    with tempfile.TemporaryDirectory(prefix="dynfit-demo-") as folder, tempfile.TemporaryFile() as log:
        serve = [*DYNFIT, "serve", "--port", str(port), "--data-dir", folder]
        with subprocess.Popen(serve, env=environment, stdout=log, stderr=log) as service:
            try:
                if becomes_ready(service, url):
                    print(f"\n$ dynfit fit {os.path.relpath(JOB)} --url {url}\n", flush=True)
                    return subprocess.call([*DYNFIT, "fit", str(JOB), "--url", url], env=environment)
            finally:
                stop(service)
        log.seek(0)
        print("The service did not become ready. Its log:", log.read().decode(errors="replace"), sep="\n")
        return 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
