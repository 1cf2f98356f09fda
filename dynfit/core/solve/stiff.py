"""Numerical differentiation formulas of orders 1 to 5, in backward differences, for stiff equations.

Shampine and Reichelt, The MATLAB ODE Suite (1997). With d the correction to the predicted point, a step solves

    d = c f(t + h, predicted + d) - history,    c = h / alpha,    history = sum of gamma_j difference_j / alpha.

Every step factorises I - c J at its new point. The sensitivities' equation is linear, so that one factorisation
solves it exactly for all parameters, and the error test then covers them too.
"""

import math

import numpy as np

from dynfit.core.native.jit import inner
from dynfit.core.native.memory import LANES, call, load, offset, splat, store
from dynfit.core.native.struct import Floats
from dynfit.core.solve.explicit import CURRENT_RATES
from dynfit.core.solve.run import Run
from dynfit.core.solve.sensitivity import chain, copy, error_norm, set_weights, state_norm
from dynfit.core.solve.sparse_lu import factorise, solve, solve_block

HIGHEST_ORDER = 5
DIFFERENCES = HIGHEST_ORDER + 3

_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0, 0])
_GAMMA = np.concatenate([[0], np.cumsum(1 / np.arange(1, HIGHEST_ORDER + 2))])
_ALPHA = (1 - _KAPPA) * _GAMMA
_ERROR_CONSTANT = _KAPPA * _GAMMA + 1 / np.arange(1, HIGHEST_ORDER + 3)
# Signed binomial coefficients, which turn values at equal spacing into backward differences.
_DIFFERENCING = np.array([[(-1) ** j * math.comb(k, j) for j in range(6)] for k in range(6)], np.float64)
_NEWTON_ITERATIONS = 5
_NEWTON_TOLERANCE = 0.05
# Aim well below the tolerance: the global error of these formulas is many times the local one.
_SAFETY = 0.75


@inner
def start_stiff(run: Run) -> None:
    """Take over from the explicit method, at order 1."""
    size, differences = run.size, run.differences
    run.h_taken = run.h
    copy(run.y, differences, size)
    for index in range(0, size, LANES):
        store(differences, size + index, run.h * load(run.stages, CURRENT_RATES * size + index))
        store(differences, 2 * size + index, 0.0)
    call(run.model.rates.derivatives, run.t, run.y, run.context, run.jacobian)
    run.stiff, run.order, run.next_order, run.equal_steps, run.factorised_for = 1, 1, 1, 0, 0.0


@inner
def try_stiff_step(run: Run) -> None:
    """Move `run.t` on by one step, or else shorten `run.h`. The differences are spaced by `run.h_taken`."""
    size, differences, t = run.size, run.differences, run.t
    cut_short = t + 1.01 * run.h >= run.t_stop
    h, t_new = (run.t_stop - t, run.t_stop) if cut_short else (run.h, t + run.h)
    order = run.order = run.next_order
    if h != run.h_taken:
        _respace(run, h / run.h_taken)
        run.h_taken = h

    predicted, history, correction = run.stages, offset(run.stages, size), offset(run.stages, 2 * size)
    for index in range(0, size, LANES):
        point, weighted = load(differences, index), splat(0.0)
        for j in range(1, order + 1):
            difference = load(differences, j * size + index)
            point += difference
            weighted += _GAMMA[j] * difference
        store(predicted, index, point)
        store(history, index, weighted * (1.0 / _ALPHA[order]))
    set_weights(run, run.y, predicted, size)
    c = h / _ALPHA[order]
    if not _correct_states(run, t_new, c):
        call(run.model.rates.derivatives, t, run.y, run.context, run.jacobian)
        run.h, run.factorised_for = 0.25 * h, 0.0
        return
    if run.blocks:
        _correct_sensitivities(run, c)
    error = _ERROR_CONSTANT[order] * error_norm(run, correction)
    if error > 1.0:
        run.h = h * max(0.1, _SAFETY * error ** (-1.0 / (order + 1)))
        return

    y = run.y
    for index in range(0, size, LANES):
        difference = load(correction, index)
        store(differences, (order + 2) * size + index, difference - load(differences, (order + 1) * size + index))
        store(differences, (order + 1) * size + index, difference)
        for j in range(order, -1, -1):
            difference += load(differences, j * size + index)
            store(differences, j * size + index, difference)
        store(y, index, difference)
    run.t_before, run.t = t, t_new
    run.stiff_steps += 1
    run.equal_steps += 1
    if run.equal_steps > order:
        _choose_order_and_step(run, error)


@inner
def _correct_states(run: Run, t: float, c: float) -> bool:
    """Newton's method. The first iteration reuses the last step's Jacobian, and each later one takes a new one."""
    rates, plan, states = run.model.rates, run.model.elimination, run.model.states
    predicted, history, correction = run.stages, offset(run.stages, run.size), offset(run.stages, 2 * run.size)
    point, update = run.trial, run.spare
    for index in range(0, run.first_block, LANES):
        store(point, index, load(predicted, index))
        store(correction, index, 0.0)
        store(update, index, 0.0)
    for iteration in range(_NEWTON_ITERATIONS):
        written = run.jacobian if iteration else run.scratch
        call(rates.derivatives if iteration else rates.values, t, point, run.context, written)
        if iteration or c != run.factorised_for:
            factorise(plan, offset(run.jacobian, states), c, run.factors, update)
            run.factorised_for = c
        for state in range(states):
            update[state] = c * written[state] - history[state] - correction[state]
        solve(plan, run.factors, update)
        for state in range(states):
            correction[state] += update[state]
            point[state] += update[state]
        if iteration and state_norm(run, update) < _NEWTON_TOLERANCE:
            return True
    return False


@inner
def _correct_sensitivities(run: Run, c: float) -> None:
    first, size = run.first_block, run.size
    predicted, history, correction = run.stages, offset(run.stages, size), offset(run.stages, 2 * size)
    chain(run, run.model.rates, run.jacobian, predicted, offset(correction, first))
    for index in range(first, size, LANES):
        store(correction, index, c * load(correction, index) - load(history, index))
    for start in range(first, size, LANES * run.model.states):
        solve_block(run.model.elimination, run.factors, offset(correction, start))


@inner
def _choose_order_and_step(run: Run, error: float) -> None:
    order = run.order
    best = error ** (-1.0 / (order + 1))
    for other in range(order - 1, order + 2, 2):
        if 1 <= other <= HIGHEST_ORDER:
            other_error = _ERROR_CONSTANT[other] * error_norm(run, offset(run.differences, (other + 1) * run.size))
            growth = other_error ** (-1.0 / (other + 1))
            if growth > best:
                best, run.next_order = growth, other
    growth = min(10.0, _SAFETY * best)
    run.equal_steps = 0
    if not 0.95 < growth < 1.1:
        run.h = run.h_taken * growth


@inner
def _respace(run: Run, ratio: float) -> None:
    """Restate the differences for a step `ratio` times as long: sample their polynomial anew and difference that."""
    order, size, differences = run.order, run.size, run.differences
    mixing = run.mixing
    for entry in range(36):
        mixing[entry] = 0.0
    for back in range(1, order + 1):
        weight = 1.0
        for j in range(1, order + 1):
            weight *= (j - 1 - back * ratio) / j
            for k in range(back, j + 1):
                mixing[6 * k + j] += _DIFFERENCING[k, back] * weight
    # A difference draws only on those of its own order and above, so they can be replaced from the lowest up.
    for k in range(1, order + 1):
        for index in range(0, size, LANES):
            value = splat(0.0)
            for j in range(k, order + 1):
                value += mixing[6 * k + j] * load(differences, j * size + index)
            store(differences, k * size + index, value)
    run.equal_steps = 0


@inner
def interpolate_stiff(run: Run, t: float, out: Floats, size: int) -> None:
    back, weight = (t - run.t) / run.h_taken, 1.0
    copy(run.differences, out, size)
    for j in range(1, run.order + 1):
        weight *= (back + j - 1) / j
        for index in range(0, size, LANES):
            store(out, index, load(out, index) + weight * load(run.differences, j * run.size + index))
