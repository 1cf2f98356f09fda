import numpy as np
import pytest

from dynfit.core.spec.pc_ekf import PcEkfSettings
from dynfit.errors import InvalidJob, JobFailed
from tests.core.support import faults
from tests.pc_ekf.cases import decay, line, measured, normal, pc_fit


def refused(model, columns, **settings):
    return faults(model, columns, estimator={"method": "pc_ekf", **settings})


def test_too_large_a_basis_is_refused_with_its_count():
    model, columns = line()
    model["parameters"] |= {f"p{index}": normal(0, 1) for index in range(10)}
    assert "needs 18564 terms" in refused(model, columns, order=6)["/estimator/order"]
    assert "needs over 1e99 terms" in refused(model, columns, order=10**9)["/estimator/order"]
    assert not refused(model, columns)


def test_experiments_that_multiply_the_unknowns_are_counted():
    model, _ = line()
    model["parameters"]["a"]["per_experiment"] = True
    with pytest.raises(InvalidJob, match="1891 terms"):
        pc_fit(model, {"t": np.zeros(59), "y": np.zeros(59), "experiment": np.arange(59)})


def test_only_the_published_method_can_do_without_spare_points():
    assert "at least 16 points" in refused(*line(), order=4, points=15)["/estimator/points"]
    assert not refused(*line(), order=4, points=15, as_published=True)


@pytest.mark.parametrize("settings", [{"mode": "sequential"}, {"as_published": True}])
def test_a_single_update_refuses_to_estimate_the_noise(settings):
    model, columns = line()
    assert set(refused(model | {"outputs": {"y": "a + b*t"}}, columns, **settings)) == {"/model/outputs/y"}
    model |= {"definitions": {"spread": "abs(b)"}, "outputs": {"y": measured("a", "spread")}}
    assert set(refused(model, columns, **settings)) == {"/model/parameters/b"}
    assert not refused(model, columns)


def test_what_cannot_be_honoured_is_refused():
    model, columns = decay(normal(1, 0.3))
    assert set(refused(model, columns, mode="sequential", max_iterations=3)) == {"/estimator/max_iterations"}
    assert set(refused(model, columns, as_published=True, max_iterations=3)) == {"/estimator/max_iterations"}
    model["states"]["x"]["process_sd"] = 0.1
    for settings in ({"mode": "batch"}, {"as_published": True}):
        assert set(refused(model, columns, **settings)) == {"/model/states/x/process_sd"}
    model["outputs"]["y"]["noise"] |= {"distribution": "laplace", "detection_limit": 0}
    assert set(refused(model, columns)) == {
        f"/model/outputs/y/noise/{key}" for key in ("distribution", "detection_limit")
    }


def test_only_the_sequential_mode_streams():
    assert PcEkfSettings(method="pc_ekf").stream_refusal().pointer == "/estimator/mode"
    assert PcEkfSettings(method="pc_ekf", mode="sequential").stream_refusal() is None


@pytest.mark.parametrize("settings", [{}, {"as_published": True}])
def test_a_model_that_fails_everywhere_fails_the_job_with_the_cause(settings):
    model, columns = decay(normal(-10, 0.1))
    model["states"]["x"]["rate"] = "-sqrt(k)*x"
    with pytest.raises(JobFailed, match="the rate of 'x' is not finite"):
        pc_fit(model, columns, **settings)
