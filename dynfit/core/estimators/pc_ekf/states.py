"""What both modes need to know of a model's random states, and the size of the basis that follows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynfit.core.data.record import Floats
from dynfit.core.estimators.pc_ekf.basis import HERMITE, Collocation, Family, collocation_for
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.problem import Problem
from dynfit.core.solve.ensemble import Ensemble
from dynfit.core.spec.pc_ekf import PcEkfSettings


class RandomStates(NamedTuple):
    """The indices of the states that have a `process_sd`, and of those that have an `initial_sd`."""

    driven: NDArray[np.intp]
    uncertain: NDArray[np.intp]

    @classmethod
    def of(cls, problem: Problem) -> "RandomStates":
        with SYMBOLIC_LOCK:
            sds = problem.model.equations.state_noise
            stated = np.array([not sds[index].is_zero() for index in range(sds.numel())], bool).reshape(2, -1)
        return cls(np.flatnonzero(stated[0]), np.flatnonzero(stated[1]))

    def initial(self, ensemble: Ensemble, parameters: Floats, deviates: Floats) -> Floats:
        """The states at t0, given a standard normal deviate for each uncertain one."""
        states = ensemble.initial_states(parameters)
        if len(self.uncertain):
            sds = ensemble.state_noise(parameters)[:, states.shape[1] + self.uncertain]
            states[:, self.uncertain] += sds * deviates
        return states


def collocation_of(settings: PcEkfSettings, families: tuple[Family, ...], states: int, noisy: bool) -> Collocation:
    """Over the unknowns' families and further normal variables."""
    dimensions = len(families) + states
    return collocation_for(families + (HERMITE,) * states, *settings.order_and_points(dimensions, noisy), settings.seed)
