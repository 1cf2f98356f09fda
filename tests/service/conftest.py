import os
import socket
from contextlib import ExitStack

import pytest

from dynfit.app.settings import Settings
from dynfit.app.store.migrate import open_database
from dynfit.app.store.store import Store
from tests.service.harness import Deployment, own_postgres_database, own_settings

KINDS = ["embedded", "celery"]


@pytest.fixture(autouse=True)
def _no_developer_settings(monkeypatch):
    for name in Settings.model_fields:
        monkeypatch.delitem(os.environ, f"DYNFIT_{name.upper()}", raising=False)


@pytest.fixture(scope="session", params=KINDS)
def shared_deployment(request, tmp_path_factory):
    limits = {"DYNFIT_MAX_BODY_BYTES": "500000", "DYNFIT_LEASE_SECONDS": "4", "DYNFIT_MAX_ATTEMPTS": "2"}
    folder = tmp_path_factory.mktemp(request.param)
    with own_settings(request.param) as settings, Deployment(folder, settings | limits) as deployment:
        yield deployment.start()


@pytest.fixture
def api(shared_deployment):
    """A client of each kind of service, with the scripted fit. Tests share it, so each leaves no job running."""
    yield shared_deployment.api
    for status in ("queued", "running"):
        for job in shared_deployment.api.items("/v1/jobs", status=status):
            shared_deployment.api.post(f"/v1/jobs/{job['id']}/cancel")


@pytest.fixture
def deploy(tmp_path):
    """Gives a deployment of the test's own, not yet started."""
    with ExitStack() as stack:

        def deployment(kind, scripted=True, **settings):
            settings = stack.enter_context(own_settings(kind)) | {"DYNFIT_CONCURRENCY": "1"} | settings
            return stack.enter_context(Deployment(tmp_path, settings, scripted))

        yield deployment


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=["sqlite", "postgres"])
def settings(request, tmp_path):
    """Settings that name an empty database."""
    with ExitStack() as stack:
        url = stack.enter_context(own_postgres_database()) if request.param == "postgres" else None
        yield Settings(data_dir=tmp_path / "new folder?", database_url=url, max_attempts=2)


@pytest.fixture
def store(settings):
    database = open_database(settings.database)
    yield Store(database, settings)
    database.close()


@pytest.fixture
def dead_port():
    """A loopback port that this test holds, and on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]
