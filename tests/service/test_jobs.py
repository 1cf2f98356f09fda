import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest

from tests.service.harness import decay_job

JSON = {"Content-Type": "application/json"}


def test_a_job_runs_to_its_result(api):
    response = api.post("/v1/jobs", json=decay_job())
    assert response.status_code == 202
    queued = response.json()
    assert response.headers["Location"] == f"/v1/jobs/{queued['id']}"
    assert (queued["status"], queued["attempts"], queued["progress"], queued["error"]) == ("queued", 0, None, None)

    job = api.finish(queued["id"])
    assert (job["status"], job["attempts"], job["method"], job["error"]) == ("succeeded", 1, "auto", None)
    assert (job["progress"]["iteration"], job["progress"]["objective"]) == (4, 0.25)
    times = [datetime.fromisoformat(job[name]) for name in ("created_at", "started_at", "finished_at")]
    assert times == sorted(times)
    assert {time.utcoffset() for time in times} == {timedelta(0)}

    result = api.get(f"/v1/jobs/{job['id']}/result").json()
    assert list(result["parameters"]) == ["k", "a"]
    assert result["parameters"]["k"]["sd"] is None


def test_the_document_comes_back_as_posted(api):
    text = json.dumps(decay_job("succeed µ'; --"), indent=3, ensure_ascii=False)
    job = api.post("/v1/jobs", content=text.encode("utf-8-sig"), headers=JSON).json()
    assert job["name"] == "succeed µ'; --"
    assert api.get(f"/v1/jobs/{job['id']}/document").text == text


def test_the_trace_is_paged_and_readable_while_the_job_runs(api):
    job_id = api.submit(decay_job("hold"))
    api.progress(job_id)
    trace = api.items(f"/v1/jobs/{job_id}/trace", limit=2)
    assert [entry["iteration"] for entry in trace] == [0, 1, 2, 3, 4]
    assert trace[0]["objective"] is None
    assert api.job(job_id, wait=0.05)["status"] == "running"
    assert api.get(f"/v1/jobs/{job_id}/result").status_code == 409


@pytest.mark.parametrize(("name", "cause"), [("fail", "the rate of 'x' is not finite"), ("bug", "error of its own")])
def test_a_failed_job_says_why_and_keeps_its_trace(api, name, cause):
    job = api.finish(api.submit(decay_job(name)))
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert cause in job["error"]
    assert "internal detail" not in job["error"]
    assert len(api.items(f"/v1/jobs/{job['id']}/trace")) == 5
    response = api.get(f"/v1/jobs/{job['id']}/result")
    assert response.status_code == 409
    assert cause in response.json()["detail"]


@pytest.mark.parametrize(("ending", "answer"), [("finish", "succeeded"), ("cancel", "cancelled"), ("delete", 404)])
def test_every_waiting_request_is_woken_by_the_end(api, tmp_path, ending, answer):
    path = "/v1/jobs/" + (job_id := api.submit(decay_job(f"hold {tmp_path / 'gate'}")))
    with ThreadPoolExecutor(50) as threads:
        # More than there are threads or connections, and for longer than the client waits: only a signal ends these.
        waits = [threads.submit(api.get, path, params={"wait": 300}) for _ in range(50)]
        api.progress(job_id)
        assert not any(wait.done() for wait in waits)
        if ending == "finish":
            (tmp_path / "gate").touch()
        elif ending == "cancel":
            api.post(f"{path}/cancel")
        else:
            api.delete(path)
        assert {wait.result().json()["status"] for wait in waits} == {answer}


def test_cancelling_frees_the_worker_and_spares_a_queued_job_its_run(api):
    running = [api.submit(decay_job("hold")) for _ in range(2)]
    for job_id in running:
        api.progress(job_id)
    queued, last = api.submit(decay_job()), api.submit(decay_job())
    assert api.get("/readyz").status_code == 200
    for job_id in (queued, running[0]):
        assert api.post(f"/v1/jobs/{job_id}/cancel").json()["status"] == "cancelled"
    assert api.finish(last)["status"] == "succeeded"
    assert api.job(queued)["attempts"] == 0
    assert api.job(running[0])["status"] == "cancelled"
    assert len(api.items(f"/v1/jobs/{running[0]}/trace")) == 5


def test_cancelling_a_finished_job_changes_nothing(api):
    job = api.finish(api.submit(decay_job()))
    assert api.post(f"/v1/jobs/{job['id']}/cancel").json() == job


def test_a_deleted_job_is_gone(api):
    path = "/v1/jobs/" + api.finish(api.submit(decay_job()))["id"]
    assert api.delete(path).status_code == 204
    assert {api.get(path + part).status_code for part in ("", "/document", "/result", "/trace")} == {404}
    assert api.delete(path).status_code == 404


def test_the_list_is_newest_first_paged_and_filtered(api):
    ids = [api.finish(api.submit(decay_job(name)))["id"] for name in ("succeed", "fail", "succeed")]
    listed = [job["id"] for job in api.items("/v1/jobs", limit=2)]
    assert listed[:3] == ids[::-1]
    assert listed == [job["id"] for job in api.items("/v1/jobs", limit=10**30)]
    failed = api.items("/v1/jobs", status="failed")
    assert failed[0]["id"] == ids[1]
    assert {job["status"] for job in failed} == {"failed"}


def test_one_idempotency_key_makes_one_job(api):
    headers = {"Idempotency-Key": str(uuid.uuid4())}
    with ThreadPoolExecutor(8) as threads:
        (job_id,) = set(threads.map(lambda _: api.submit(decay_job(), headers=headers), range(8)))
    assert api.finish(job_id)["attempts"] == 1
    respaced = api.post("/v1/jobs", content=json.dumps(decay_job(), indent=1), headers=headers | JSON)
    assert respaced.json()["id"] == job_id

    other = api.post("/v1/jobs", json=decay_job("another"), headers=headers)
    assert (other.status_code, other.json()["type"]) == (422, "urn:dynfit:problem:idempotency-key-reused")
