import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.core.support import fit
from tests.rcpe.support import LAG, lag_data
from tests.service.harness import Api

DOCUMENT = {"name": "lag", "model": LAG, "estimator": {"method": "rcpe"}}
DATA = {name: values.tolist() for name, values in lag_data(600).items()}


def rows(first, end):
    return {"rows_before": first, "columns": {name: values[first:end] for name, values in DATA.items()}}


def create(api, document=DOCUMENT):
    response = api.post("/v1/streams", json=document, timeout=900)  # The first may compile the engine.
    assert response.status_code == 201, response.text
    return response.headers["Location"]


def step(api, path, body):
    return api.post(f"{path}/steps", json=body, timeout=900).raise_for_status().json()


def answer_of_job(end=600):
    result = fit(LAG, rows(0, end)["columns"], method="rcpe")
    return result.model_dump(mode="json")["parameters"]


def test_a_stream_from_creation_to_deletion(api):
    path, newer = create(api), create(api)
    assert api.get(path).json()["rows"] == 0
    assert api.get(f"{path}/document").json() == DOCUMENT
    step(api, path, rows(0, 250))
    answer = step(api, path, rows(250, 600))
    assert (answer["name"], answer["rows"], answer["apply"]) == ("lag", 600, None)
    assert answer["parameters"] == answer_of_job()
    assert api.get(path).json() == answer
    result = api.get(f"{path}/result").json()
    assert result["parameters"] == answer["parameters"]
    assert result["diagnostics"]["settings"]["permutation"]
    assert [entry["iteration"] for entry in api.items(f"{path}/trace", limit=2)] == [0, 250, 600]
    assert [f"/v1/streams/{one['id']}" for one in api.items("/v1/streams", limit=1)][:2] == [newer, path]

    assert api.delete(path).status_code == 204
    gone = [api.get(path + end) for end in ("", "/trace", "/result", "/document")]
    gone += [api.delete(path), api.post(f"{path}/steps", json=rows(600, 600)), api.get("/v1/streams/%00")]
    assert {response.status_code for response in gone} == {404}


def test_only_the_very_same_step_may_be_repeated(api):
    path = create(api)
    step(api, path, rows(0, 5))
    assert step(api, path, rows(5, 9)) == step(api, path, rows(5, 9))
    for wrong in (rows(5, 8), rows(0, 5), rows(10, 12)):
        problem = api.post(f"{path}/steps", json=wrong).json()
        assert (problem["status"], problem["type"]) == (409, "urn:dynfit:problem:wrong-rows-before")
        assert problem["errors"][0]["pointer"] == "/rows_before"
        assert "accepted 9 rows" in problem["detail"]


def test_a_refused_step_leaves_the_stream_as_it_was(api):
    path = create(api)
    before = step(api, path, rows(0, 300))
    backwards, incomplete = rows(0, 300) | {"rows_before": 300}, {"rows_before": 300, "columns": {"t": [300]}}
    for body in (backwards, incomplete, {"columns": {}}, []):
        assert api.post(f"{path}/steps", json=body).status_code == 422
    assert api.get(path).json() == before
    assert step(api, path, rows(300, 600))["parameters"] == answer_of_job()


def test_a_step_that_runs_out_of_time_is_undone(api):
    path = create(api, DOCUMENT | {"estimator": {"method": "rcpe", "time_limit": 1e-9}})
    before = api.get(f"{path}/result").json()
    assert "fewer rows" in api.post(f"{path}/steps", json=rows(0, 600)).json()["detail"]
    assert api.get(f"{path}/result").json() == before


def test_the_trace_is_thinned_and_ends_with_the_last_step(api):
    path = create(api)
    for first in range(301):
        answer = step(api, path, rows(first, first + 1))
    trace = api.items(f"{path}/trace", limit=31)
    assert [entry["iteration"] for entry in trace] == [*range(256), *range(256, 301, 2), 301]
    assert trace[-1]["parameters"] == {name: one["estimate"] for name, one in answer["parameters"].items()}


def test_streams_survive_a_kill_and_are_shared_by_servers(deploy, kind):
    deployment = deploy(kind)
    deployment.start_server()
    api = deployment.api
    path = create(api)
    last = step(api, path, rows(0, 100))
    deployment.server.stop(signal.SIGKILL)
    deployment.start_server()
    assert step(api, path, rows(0, 100)) == last
    with Api(base_url=deployment.url, timeout=900, trust_env=False) as other, ThreadPoolExecutor(4) as threads:
        if kind == "celery":
            deployment.start_server()
        count = 100
        for _ in range(10):
            racing = [(client, rows(count, count + length)) for length, client in enumerate([api, other] * 2, 1)]
            responses = list(threads.map(lambda one: one[0].post(f"{path}/steps", json=one[1], timeout=900), racing))
            assert sorted(response.status_code for response in responses) == [200, 409, 409, 409]
            count = next(response.json()["rows"] for response in responses if response.is_success)
        step(other, path, rows(count, 400))
    assert step(api, path, rows(400, 600))["parameters"] == answer_of_job()


@pytest.mark.parametrize("estimator", [{}, {"method": "fsm"}])
def test_a_method_that_needs_the_whole_record_is_refused(api, estimator):
    problem = api.post("/v1/streams", json=DOCUMENT | {"estimator": estimator}).json()
    assert (problem["status"], problem["errors"][0]["pointer"]) == (422, "/estimator/method")
