import math

import numpy as np
import pandas as pd
import pytest

import dynfit
from tests.rcpe.support import LAG, lag_data

EXTERNAL = {
    "model": {"kind": "external", "parameters": {"b": {"lower": 0, "upper": math.inf}}, "outputs": {"y": {}}},
    "estimator": {"method": "rcpe"},
}


@pytest.fixture
def client(service_url):
    with dynfit.Client(service_url) as client:
        yield client


def test_the_loop_that_steers_a_simulator(client):
    stream, x = client.open_stream(EXTERNAL), np.float64(0)
    for t, u, y in zip(*lag_data(800).values(), strict=True):
        simulated, x = x, 0.7 * x + stream.apply["b"] * u
        stream.step({"t": t, "y": y}, {"y": simulated})
    assert stream.rows == 800
    assert stream.parameters["b"]["estimate"] == pytest.approx(1.5, rel=0.01)
    assert stream.trace()[-1]["details"]["apply"] == stream.apply

    for broken in (math.nan, math.inf):
        with pytest.raises(dynfit.InvalidJob, match=r"/simulated/y/0.*not a finite number"):
            stream.step({"t": 800, "y": 1}, {"y": broken})
    assert client.stream(stream.id).status == stream.status


def test_a_job_document_opens_a_stream_that_takes_frames(client):
    frame = pd.DataFrame(lag_data(400)).rename(columns={"t": "day"})
    job = {"model": LAG, "estimator": {"method": "rcpe"}, "data": {"file": "later.csv", "time_column": "day"}}
    stream = client.open_stream(job)
    stale = client.stream(stream.id)
    stream.step(frame[:150].set_index("day"))
    stream.step(frame.iloc[150])
    client.stream(stream.id).step(frame[151:])
    assert stream.result()["parameters"] == dynfit.fit(job, frame)["parameters"]
    with pytest.raises(dynfit.ServiceError, match="accepted 400 rows") as caught:
        stale.step(frame[:1])
    assert caught.value.status == 409
    with pytest.raises(dynfit.DynfitError, match="external"):
        _ = stream.apply

    assert stream.id in {one["id"] for one in client.streams()}
    stream.delete()
    assert stream.id not in {one["id"] for one in client.streams()}
