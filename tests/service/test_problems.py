import asyncio
import json

import httpx
import pytest

from dynfit.app.api import create_app
from dynfit.app.dependencies import Service
from dynfit.app.settings import Settings
from dynfit.app.store.database import Database
from dynfit.app.store.store import Store
from tests.service.harness import decay_job

JSON = {"Content-Type": "application/json"}
GOOD = json.dumps(decay_job())


def errors_of(response, status, kind):
    assert (response.status_code, response.headers["Content-Type"]) == (status, "application/problem+json")
    problem = response.json()
    assert (problem["type"], problem["status"]) == (f"urn:dynfit:problem:{kind}", status)
    assert problem["title"]
    assert problem["errors"][0]["detail"] in problem["detail"]
    return {error["pointer"]: error["detail"] for error in problem["errors"]}


@pytest.mark.parametrize(
    ("old", "new", "pointer", "cause"),
    [
        ('"guess": 1', '"guess": NaN', "/model/parameters/k/guess", "NaN"),
        ('"guess": 1', '"guess": 1, "upper": 1e999', "/model/parameters/k/upper", "infinite"),
        ("[8, 4", "[8, -Infinity", "/data/columns/y/1", "null"),
        ('"guess": 1', '"guess": 1, "guess": 2', "/model/parameters/k/guess", "more than once"),
        ("succeed", r"a\u0000b", "/name", "NUL"),
        ("succeed", r"a\ud800", "/name", "surrogate"),
        ('"t":', r'"t\udc00":', "/data/columns", "surrogate"),
        ('"t":', r'"t\udc00": NaN, "t":', "/data/columns/t\ufffd", "NaN"),
        ('"succeed"', "[" * 40 + "]" * 40, "/name" + "/0" * 32, "nested"),
        ('"guess": 1', '"gues": 1', "/model/parameters/k/gues", "guess"),
        ("-k*x", "-kk*x", "/model/states/x/rate", "kk"),
        (GOOD, "[]", "", "object"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_content_is_refused_with_its_place(api, old, new, pointer, cause):
    response = api.post("/v1/jobs", content=GOOD.replace(old, new, 1), headers=JSON)
    assert cause in errors_of(response, 422, "invalid-content")[pointer]


@pytest.mark.parametrize(("key", "value"), [("file", "data.csv"), ("dataset", "0" * 32), ("dataset", "' OR 1=1")])
def test_data_that_the_server_does_not_hold_are_refused(api, key, value):
    response = api.post("/v1/jobs", json=decay_job() | {"data": {key: value}})
    assert list(errors_of(response, 422, "invalid-content")) == [f"/data/{key}"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "not JSON"),
        (b'{\n"a": }', "line 2"),
        (b'"\xb5"', "UTF-8"),
        (b"[" * 10**5, "nested"),
        (b"1" * 5000, "digits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "body",
)
def test_malformed_json_is_refused(api, body, cause):
    assert cause in errors_of(api.post("/v1/jobs", content=body, headers=JSON), 400, "malformed-body")[""]


def test_a_job_must_be_labelled_as_json(api):
    response = api.post("/v1/jobs", content=GOOD, headers={"Content-Type": "text/plain"})
    assert "application/json" in errors_of(response, 415, "unsupported-media-type")[""]


@pytest.mark.parametrize("path", ["/v1/jobs", "/v1/datasets"])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_over_the_limit_is_refused(api, path, chunked):
    body = b" " * 500_001
    response = api.post(path, content=iter([body]) if chunked else body, headers=JSON)
    assert "500000" in errors_of(response, 413, "body-too-large")[""]


@pytest.mark.parametrize(
    ("options", "status", "kind"),
    [
        ({"content": b""}, 422, "invalid-content"),
        ({"files": {"a": b"t\n1", "b": b"t\n1"}}, 400, "malformed-body"),
        ({"content": b"x", "headers": {"Content-Type": "multipart/form-data"}}, 400, "malformed-body"),
        ({"content": b"xyz", "headers": {"Content-Type": "multipart/form-data; boundary=b"}}, 400, "malformed-body"),
    ],
)
def test_a_bad_upload_is_refused(api, options, status, kind):
    assert errors_of(api.post("/v1/datasets", **options), status, kind)


@pytest.mark.parametrize(
    "query", ["?limit=0", "?after=x", "?after=" + "9" * 19, "?status=done", "/1?wait=nan", "/1?wait=-1"]
)
def test_a_bad_parameter_is_named(api, query):
    name = query.partition("?")[2].partition("=")[0]
    assert name in errors_of(api.get("/v1/jobs" + query), 422, "invalid-parameter")[""]


def test_a_bad_idempotency_key_is_named(api):
    response = api.post("/v1/jobs", json=decay_job(), headers={"Idempotency-Key": "k" * 256})
    assert "Idempotency-Key" in errors_of(response, 422, "invalid-parameter")[""]


@pytest.mark.parametrize(
    "path", ["/v2", "/v1/jobs/" + "0" * 32, "/v1/jobs/%00", "/v1/jobs/%ff/trace", "/v1/datasets/%00"]
)
def test_what_does_not_exist_is_a_404(api, path):
    assert "there is no" in errors_of(api.get(path), 404, "not-found")[""]


def test_a_wrong_method_lists_the_right_ones(api):
    response = api.put("/v1/jobs/1")
    assert "PUT" in errors_of(response, 405, "method-not-allowed")[""]
    assert response.headers["Allow"] == "DELETE, GET"


def list_jobs_in_process(store):
    app = create_app(Service(Settings(), store, dispatcher=None, waiters=None, streams=None))

    async def request():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app, raise_app_exceptions=False)) as client:
            return await client.get("http://dynfit/v1/jobs")

    return asyncio.run(request())


def test_an_internal_error_shows_nothing_of_the_code():
    response = list_jobs_in_process(store=None)
    assert "log" in errors_of(response, 500, "internal-error")[""]
    assert "NoneType" not in response.text


def test_a_database_that_is_down_is_a_503(dead_port):
    settings = Settings(database_url=f"postgresql://127.0.0.1:{dead_port}/none")
    response = list_jobs_in_process(Store(Database(settings.database), settings))
    assert errors_of(response, 503, "unavailable") == {"": "the database is unavailable"}
    assert response.headers["Retry-After"] == "1"
