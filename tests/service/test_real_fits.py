import math

import pytest

from tests.service.harness import decay_job


def test_the_engine_fits_through_each_deployment(deploy, kind):
    api = deploy(kind, scripted=False).start().api
    job = api.finish(api.submit(decay_job()))
    assert job["status"] == "succeeded", job["error"]
    result = api.get(f"/v1/jobs/{job['id']}/result").json()
    estimates = {name: parameter["estimate"] for name, parameter in result["parameters"].items()}
    assert estimates == pytest.approx({"k": math.log(2), "a": 8}, rel=1e-5)
    assert api.items(f"/v1/jobs/{job['id']}/trace")[-1]["iteration"] == job["progress"]["iteration"]

    hopeless = decay_job()
    hopeless["model"]["states"]["x"]["rate"] = "sqrt(-1 - k^2 - x^2)"
    job = api.finish(api.submit(hopeless))
    assert job["status"] == "failed"
    assert "error of its own" not in job["error"]
