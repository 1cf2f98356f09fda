"""The models that this process has built, by everything that shapes their code."""

import json
from collections import OrderedDict
from collections.abc import Mapping

from dynfit.core.model.compiled import CompiledModel
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.model.lowering import lower
from dynfit.core.spec.job import Experiment
from dynfit.core.spec.model import Model

MOST_MODELS = 64
# A large model is worth many small ones, so the total of their numbers is bounded too.
MOST_ENTRIES = 200_000

_built: OrderedDict[str, CompiledModel] = OrderedDict()


def build_model(model: Model, experiments: Mapping[str, Experiment]) -> CompiledModel:
    key = _structure(model, experiments)
    with SYMBOLIC_LOCK:
        compiled = _built.pop(key, None) or CompiledModel(lower(model, experiments))
        while len(_built) >= MOST_MODELS or sum(kept.scratch_size for kept in _built.values()) > MOST_ENTRIES:
            _built.popitem(last=False)
        _built[key] = compiled
    return compiled


def _structure(model: Model, experiments: Mapping[str, Experiment]) -> str:
    """Guesses, bounds, priors and the data are left out: a change in those needs no new code."""
    parameters = [(name, parameter.fixed) for name, parameter in model.parameters.items()]
    setups = [(label, list(setup.constants), repr(setup.events)) for label, setup in experiments.items()]
    return json.dumps([parameters, setups, repr([value for key, value in model if key != "parameters"])])
