"""Starting, stopping and losing the service's processes."""

import os
import signal
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import redis

from dynfit.app.settings import Settings
from dynfit.errors import DynfitError
from dynfit.workers.broker import create_celery
from dynfit.workers.launch import serve, work
from tests.service.harness import REDIS_URL, decay_job, eventually, is_alive


def test_a_job_that_crashes_its_process_fails_and_harms_no_other(api, tmp_path):
    bystander = api.submit(decay_job(f"hold {tmp_path / 'gate'}"))
    api.progress(bystander)
    job = api.finish(api.submit(decay_job("crash")))
    assert (job["status"], job["attempts"]) == ("failed", 2)
    assert "the worker running this job" in job["error"]

    assert api.finish(api.submit(decay_job()))["status"] == "succeeded"
    (tmp_path / "gate").touch()
    job = api.finish(bystander)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)


def test_a_job_whose_process_is_killed_runs_again(api, tmp_path):
    job_id = api.submit(decay_job(f"hold {tmp_path / 'gate'}"))
    os.kill(int(api.progress(job_id)["stage"]), signal.SIGKILL)
    (tmp_path / "gate").touch()
    job = api.finish(job_id)
    assert (job["status"], job["attempts"]) == ("succeeded", 2)
    assert len(api.items(f"/v1/jobs/{job_id}/trace")) == 5


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_a_stop_leaves_no_process_and_loses_no_job(deploy, kind, number, tmp_path):
    graceful = number != signal.SIGKILL
    # With one attempt allowed, the job survives only if it was handed back rather than lost.
    deployment = deploy(kind, DYNFIT_LEASE_SECONDS="4", DYNFIT_MAX_ATTEMPTS="1" if graceful else "2").start()
    api, stopped = deployment.api, deployment.worker
    running = api.submit(decay_job(f"hold {tmp_path / 'gate'}"))
    api.progress(running)
    queued = api.submit(decay_job())

    children = stopped.children()
    assert len(children) == 1
    assert stopped.stop(number) == (0 if graceful else -number)
    if not graceful:
        eventually(lambda: not is_alive(children[0]))
    assert not is_alive(children[0])
    assert "Traceback" not in stopped.log()

    (tmp_path / "gate").touch()
    deployment.restart_worker()
    jobs = [api.finish(job_id) for job_id in (running, queued)]
    assert [(job["status"], job["attempts"]) for job in jobs] == [("succeeded", 2), ("succeeded", 1)]


def test_a_stopping_server_answers_those_who_wait(deploy):
    deployment = deploy("embedded").start()
    job_id = deployment.api.submit(decay_job("hold"))
    with ThreadPoolExecutor(1) as threads:
        wait = threads.submit(deployment.api.job, job_id, wait=300)
        deployment.api.progress(job_id)
        deployment.server.stop()
        assert wait.result()["status"] == "running"


def test_an_idle_child_that_dies_is_replaced(deploy):
    deployment = deploy("embedded", DYNFIT_MAX_ATTEMPTS="1").start()
    deployment.server.children()[0].kill()
    assert deployment.api.finish(deployment.api.submit(decay_job()))["status"] == "succeeded"


def test_jobs_outlast_a_missing_worker_an_emptied_queue_and_cut_connections(deploy):
    deployment = deploy("celery")
    deployment.start_server()
    api = deployment.api
    answer = api.get("/readyz")
    assert answer.status_code == 503
    assert "no worker" in answer.json()["detail"]

    job_id = api.submit(decay_job())
    with redis.Redis.from_url(REDIS_URL) as broker:
        assert broker.delete(f"{deployment.settings['DYNFIT_QUEUE_NAME']}:jobs") == 1
    others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    with psycopg.connect(deployment.settings["DYNFIT_DATABASE_URL"], autocommit=True) as database:
        database.execute(f"SELECT pg_terminate_backend(pid) {others} AND backend_type = 'client backend'")
        deployment.server.await_line("will reconnect")
        eventually(lambda: database.execute(f"SELECT 1 {others} AND query LIKE 'LISTEN%'").fetchone())

    deployment.start_worker()
    assert api.finish(job_id)["status"] == "succeeded"


def test_a_job_is_accepted_while_the_broker_is_down(deploy, dead_port):
    deployment = deploy("celery", DYNFIT_BROKER_URL=f"redis://127.0.0.1:{dead_port}/0")
    deployment.start_server()
    job_id = deployment.api.submit(decay_job())
    assert deployment.api.get("/readyz").json()["detail"] == "the broker is unavailable"
    deployment.server.stop()

    deployment.settings["DYNFIT_BROKER_URL"] = REDIS_URL
    assert deployment.start().api.finish(job_id)["status"] == "succeeded"


def test_a_tls_broker_must_show_a_valid_certificate(dead_port):
    address = f"127.0.0.1:{dead_port}"
    app = create_celery(Settings(database_url=f"postgresql://{address}/db", broker_url=f"rediss://{address}/0"))
    assert app.connection_for_write().ssl == {"ssl_cert_reqs": ssl.CERT_REQUIRED}


def test_the_api_does_not_load_the_engine_or_know_the_workers():
    def imported_by(module):
        program = f"import sys, {module}; print(*sys.modules)"
        return subprocess.run(
            [sys.executable, "-c", program], check=True, capture_output=True, text=True
        ).stdout.split()

    assert not {"numba", "dynfit.core.run"} & set(imported_by("dynfit.workers.server"))
    assert not {"celery", "dynfit.workers"} & set(imported_by("dynfit.app.api"))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("DYNFIT_DATABASE_URL", "mysql://me:hunter2@127.0.0.1/db", "DYNFIT_DATABASE_URL: expected postgresql://"),
        ("DYNFIT_DATABASE_URL", "hunter2", "DYNFIT_DATABASE_URL: expected postgresql://"),
        ("DYNFIT_DATABASE_URL", "postgres://me:hunter2@127.0.0.1:{port}/db", "cannot open the database"),
        ("DYNFIT_BROKER_URL", "redis://:hunter2@127.0.0.1:port", "DYNFIT_BROKER_URL: expected redis://"),
        ("DYNFIT_BROKER_URL", "redis://127.0.0.1:{port}", "needs DYNFIT_DATABASE_URL"),
        ("DYNFIT_CONCURRENCY", "0", "DYNFIT_CONCURRENCY"),
        ("DYNFIT_LOG_LEVEL", "loud", "INFO"),
        ("DYNFIT_DATA_DIR", __file__, "cannot open the database"),
    ],
)
def test_bad_settings_are_explained_without_their_secrets(monkeypatch, dead_port, name, value, cause):
    monkeypatch.setenv(name, value.replace("{port}", str(dead_port)))
    with pytest.raises(DynfitError, match=cause) as raised:
        serve(None, 0, None)
    assert "hunter2" not in str(raised.value)


def test_a_port_in_use_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(DynfitError, match=r"127\.0\.0\.1.*in use"):
        serve(None, other.getsockname()[1], tmp_path)


def test_a_worker_without_a_broker_is_explained():
    with pytest.raises(DynfitError, match="DYNFIT_BROKER_URL"):
        work(None)
