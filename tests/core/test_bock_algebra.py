"""The simultaneous method's derivatives against differences, and its linear algebra against dense matrices."""

import numpy as np
import pytest
from scipy import optimize

from dynfit.core.estimators.bock.border import Border
from dynfit.core.estimators.bock.criteria import FullLikelihood
from dynfit.core.estimators.bock.curvature import curvature_at
from dynfit.core.estimators.bock.grid import coarsest_grid
from dynfit.core.estimators.bock.system import System
from dynfit.core.estimators.bock.transcription import Transcription
from dynfit.core.run import compile_problem
from dynfit.core.solve import banded
from tests.core.support import guesses, parsed

MODEL = {
    "parameters": guesses(a=0.7, b=1.3) | {"c": {"guess": 0.4, "per_experiment": True}},
    "states": {"x": {"initial": "a*c", "rate": "sin(a*x*z) - b*t"}, "z": {"initial": "b^2", "rate": "c*x^2 - a*b*z"}},
    "events": [{"at": 0.5, "set": {"x": "x*z + a*b"}}],
    "outputs": {"y": {"value": "c*x*z", "noise": {"sd": 1}}, "w": {"value": "z^2", "noise": {"sd": 2}}},
}
COLUMNS = {
    "t": [0, 0.3, 0.9] * 2,
    "experiment": [1, 1, 1, 2, 2, 2],
    "y": [1, 2, 1, 0, 1, 2],
    "w": [2, 1, None, 1, 2, 3],
}


def ignore(work):
    pass


def differences(function, at, step):
    return np.column_stack(
        [(function(at + shift) - function(at - shift)) / (2 * step) for shift in step * np.eye(len(at))]
    )


@pytest.mark.parametrize(("size", "reach"), [(1, 1), (40, 1), (40, 5), (9, 11)])
def test_the_band_is_solved_although_its_diagonal_is_zero(size, reach, monkeypatch):
    monkeypatch.setattr(banded, "_WORK_BETWEEN_PAUSES", 100)
    random = np.random.default_rng(0)
    rows, columns = np.nonzero(np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= reach)
    matrix, sides = np.zeros((size, size)), random.normal(size=(size, 8))
    matrix[rows, columns] = random.normal(size=len(rows)) * ((rows != columns) | (size == 1))
    band = banded.new_band(size, reach)
    band.entries[:], band.weights[:] = 0, random.uniform(0.5, 2, size)
    band.entries[rows * band.stride + reach + columns - rows] = matrix[rows, columns]
    band.ends[:] = np.minimum(np.arange(size) + reach, size - 1)
    expected = np.linalg.solve(matrix, sides)
    assert banded.factorise(band, ignore)
    banded.solve(band, sides, ignore)
    np.testing.assert_allclose(sides, expected, rtol=1e-8)


def test_a_singular_band_is_noticed():
    band = banded.new_band(2, 1)
    band.entries[:], band.weights[:], band.ends[:] = 0, 1, 1
    band.entries[[1, 2, band.stride, band.stride + 1]] = 1
    assert not banded.factorise(band, ignore)


@pytest.mark.parametrize("seed", range(5))
def test_the_border_keeps_to_its_bounds_as_bounded_least_squares_does(seed):
    random = np.random.default_rng(seed)
    rows, targets = random.normal(size=(9, 6)), random.normal(0, 3, 9)
    lowest, highest = -random.uniform(0, 1, 6) * [0, 0, 1, 1, 1, 1], random.uniform(0.1, 1, 6)
    matrix = rows.T @ rows
    step = Border(matrix, matrix.diagonal()).minimise(-targets @ rows, lowest, highest)
    np.testing.assert_allclose(step, optimize.lsq_linear(rows, targets, (lowest, highest), "bvls").x, atol=1e-9)


@pytest.mark.parametrize("simpson", [False, True])
def test_the_exact_step_is_newtons_on_the_lagrangian(simpson):
    problem, random = compile_problem(*parsed(MODEL, COLUMNS)), np.random.default_rng(0)
    transcription = Transcription(problem, coarsest_grid(problem, problem.space.guess, ignore), simpson, ignore)
    criterion, count = FullLikelihood(problem), problem.space.size
    states, multipliers = random.uniform(0.5, 1, (2, len(transcription.grid), 2))
    here = np.concatenate([problem.space.guess, states.ravel()])

    def point_at(unknowns):
        return transcription.evaluate(unknowns[:count], unknowns[count:].reshape(-1, 2))

    def gradient(unknowns, weight):
        def lagrangian(at):
            return criterion.value(point_at(at)) + weight * np.vdot(multipliers, point_at(at).defects)

        return differences(lagrangian, unknowns, 1e-4)[0]

    hessian = differences(lambda at: gradient(at, 1), here, 1e-4)
    links, point = differences(lambda at: point_at(at).defects.ravel(), here, 1e-6), point_at(here)
    matrix = np.block([[hessian, links.T], [links, np.zeros((len(links),) * 2)]])
    expected = -np.linalg.solve(matrix, np.concatenate([gradient(here, 0), point.defects.ravel()]))

    system = System(transcription, criterion, np.ones(2))
    system.linearise(point)
    system.factorise(0.0, curvature=curvature_at(point, multipliers, criterion.pulls))
    step = system.step(np.full(count, -np.inf), np.full(count, np.inf))
    np.testing.assert_allclose(np.concatenate([part.ravel() for part in step]), expected, rtol=1e-4, atol=1e-4)

    correction = system.correction(multipliers)
    moved = links @ np.concatenate([correction.coordinates, correction.states.ravel()])
    np.testing.assert_allclose(moved, -multipliers.ravel(), atol=1e-6)
