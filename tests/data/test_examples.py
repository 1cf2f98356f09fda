import json

import pytest

import dynfit
from dynfit.core.examples import list_examples

SIMULATED_WITH = {
    "heated_block": {"capacity": 400, "loss": 0.8, "lag": 25, "room": 21},
    "logistic": {"x0": 0.5, "alpha": 1},
    "repeated_doses": {
        "absorption": 1.2,
        "volume": 30,
        "clearance@A": 2.4,
        "clearance@B": 3.0,
        "clearance@C": 3.9,
        "noise_sd": 0.08,
    },
    "yearly_counts": {"growth": 1.5, "capacity": 240, "founders": 6},
}


def test_examples_are_plain_json_with_their_data_inline():
    examples = list_examples()
    assert set(examples) > {"influenza", *SIMULATED_WITH}
    assert json.loads(json.dumps(examples, allow_nan=False)) == examples
    assert all("columns" in job["data"] and "file" not in job["data"] for job in examples.values())


@pytest.mark.parametrize("name", list_examples())
def test_every_example_converges(name):
    assert dynfit.fit(list_examples()[name])["converged"]


@pytest.mark.parametrize("name", SIMULATED_WITH)
def test_a_fit_recovers_what_was_simulated(name):
    result = dynfit.fit(list_examples()[name])
    assert result["converged"]
    assert set(result["parameters"]) == set(SIMULATED_WITH[name])
    for parameter, truth in SIMULATED_WITH[name].items():
        found = result["parameters"][parameter]
        assert abs(found["estimate"] - truth) < 3 * found["sd"] < truth, parameter
