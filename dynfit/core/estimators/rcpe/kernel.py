"""The recursion itself, for a bank of runs that all see the same rows.

At row k, for n parameters and q outputs, with z the simulated minus the measured output:

    nu_k = R phi_k                      theta holds the rows of R, and phi is the sum of earlier z
    m_k[j] = base[j] + scale[j] |nu_k[order[j]]|
    X = sum_i N_i kron(I, phi_{k-i}'),  v = sum_i N_i nu_{k-i}

and theta minimises the discounted sum of |z + X theta - v|^2 by recursive least squares. The covariance is kept as a
square root (Potter's update, one output at a time), because its condition number passes 1e12 in ordinary use.
"""

import math

from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.stepper import Stepper, forecast, initial_states, observe, set_inputs, set_parameters

IDLE, RUNNING, BLOWN_UP = 0, 1, 2
# A copy's tally: the values seen, and the sums of z^2, of z times the z before, of z times g, and of g^2, where g is
# the simulated output less the data's mean.
COUNT, SQUARES, LAGGED, ECHO, SIGNAL, TALLIES = 0, 1, 2, 3, 4, 5
# The cells of `gauges`: the largest squared value so far, and the trace of the covariance that stops forgetting.
REACH, MOST_TRACE = 0, 1
# An error of 100 times the largest value in the data, or of the largest error at the start, is a blow-up.
_BLOW_UP = 1e4
_WORK_BETWEEN_PAUSES = 10_000_000


class Bank(Struct):
    """Copies of the model. The first `runs` adapt their parameters, and the others hold theirs fixed."""

    stepper: Stepper
    external: int
    runs: int
    copies: int
    n: int
    q: int
    delays: int
    taps: Floats
    base: Floats
    upper: Floats
    logged: Ints
    output_weights: Floats
    logarithmic: Ints
    # For each run. The histories have the latest row first.
    order: Ints
    scale: Floats
    forgetting: Floats
    theta: Floats
    root: Floats
    phi: Floats
    nu: Floats
    # For each copy. `applied` moves the states up to the next row, whose outputs see `current`.
    status: Ints
    ended_at: Ints
    x: Floats
    applied: Floats
    current: Floats
    last_errors: Floats
    tallies: Floats
    sums: Floats
    # Each output's count, mean and sum of squared deviations: over all rows, then over this window.
    moments: Floats
    gauges: Floats
    # The rows in hand, and how far they have been taken.
    times: Floats
    inputs: Floats
    observed: Floats
    simulated: Floats
    inputs_before: Floats
    t_before: float
    opening: int
    first_number: int
    in_first_window: int
    row: int
    copy: int
    # Scratch.
    measured: Floats
    outputs: Floats
    regressor: Floats
    projected: Floats


@inner
def _weighted(bank: Bank, output: int, value: float) -> float:
    if bank.logarithmic[output]:
        value = math.log(value)
    return float(value * bank.output_weights[output])


@inner
def _read_row(bank: Bank, row: int) -> None:
    for output in range(bank.q):
        y = bank.measured[output] = _weighted(bank, output, bank.observed[row * bank.q + output])
        if math.isnan(y):
            continue
        bank.gauges[REACH] = max(bank.gauges[REACH], y * y)
        for span in range(2):
            moments = offset(bank.moments, 3 * (span * bank.q + output))
            moments[0] += 1
            deviation = y - moments[1]
            moments[1] += deviation / moments[0]
            moments[2] += deviation * (y - moments[1])


@inner
def _simulate(bank: Bank, copy: int, t_before: float, t_row: float, opening: bool) -> bool:
    stepper = bank.stepper
    x = offset(bank.x, copy * stepper.run.model.states)
    set_parameters(stepper, offset(bank.applied, copy * bank.n))
    if opening:
        initial_states(stepper, x, x)
    if not forecast(stepper, t_before, t_row, opening, x, x):
        return False
    if copy < bank.runs:
        set_parameters(stepper, offset(bank.current, copy * bank.n))
    observe(stepper, x, bank.outputs, x)
    return True


@inner
def _compare(bank: Bank, copy: int, outputs: Floats) -> bool:
    """Write z to `last_errors`, with 0 for what was not measured, and tally it. False if the copy has blown up."""
    errors, tally = offset(bank.last_errors, copy * bank.q), offset(bank.tallies, copy * TALLIES)
    for output in range(bank.q):
        if math.isnan(bank.measured[output]):
            errors[output] = 0.0
            continue
        g = _weighted(bank, output, outputs[output])
        z = g - bank.measured[output]
        if bank.in_first_window and copy == bank.runs - bank.external and math.isfinite(z * z):
            bank.gauges[REACH] = max(bank.gauges[REACH], z * z)
        if not math.isfinite(z * z) or (copy < bank.runs and z * z > _BLOW_UP * bank.gauges[REACH] > 0):
            return False
        g -= bank.moments[3 * output + 1]
        tally[COUNT] += 1
        tally[SQUARES] += z * z
        tally[LAGGED] += z * errors[output]
        tally[ECHO] += z * g
        tally[SIGNAL] += g * g
        errors[output] = z
    return True


@inner
def _regress(bank: Bank, run: int, output: int) -> None:
    n, q, size = bank.n, bank.q, bank.n * bank.q
    theta, root = offset(bank.theta, run * size), offset(bank.root, run * size * size)
    phi, nu = offset(bank.phi, run * (bank.delays + 1) * q), offset(bank.nu, run * (bank.delays + 1) * n)
    regressor, projected, residual = bank.regressor, bank.projected, bank.last_errors[run * q + output]
    for index in range(size):
        regressor[index] = projected[index] = 0.0
    for delay in range(1, bank.delays + 1):
        for j in range(n):
            tap = bank.taps[((delay - 1) * q + output) * n + j]
            if tap != 0.0:
                residual -= tap * nu[delay * n + j]
                for column in range(q):
                    regressor[j * q + column] += tap * phi[delay * q + column]
    for index in range(size):
        residual += regressor[index] * theta[index]
        for column in range(size):
            projected[column] += regressor[index] * root[index * size + column]
    variance = 1.0
    for index in range(size):
        variance += projected[index] * projected[index]
    step, shrink = residual / variance, 1.0 / (variance + math.sqrt(variance))
    for index in range(size):
        gain = 0.0
        for column in range(size):
            gain += root[index * size + column] * projected[column]
        theta[index] -= gain * step
        for column in range(size):
            root[index * size + column] -= shrink * gain * projected[column]


@inner
def _adapt(bank: Bank, run: int) -> bool:
    """From z_k to m_{k+1}. False, with `current` unchanged, if that is not finite."""
    n, q, size = bank.n, bank.q, bank.n * bank.q
    theta, root = offset(bank.theta, run * size), offset(bank.root, run * size * size)
    phi, nu = offset(bank.phi, run * (bank.delays + 1) * q), offset(bank.nu, run * (bank.delays + 1) * n)
    trace = 0.0
    for index in range(size * size):
        trace += root[index] * root[index]
    if trace < bank.gauges[MOST_TRACE]:
        growth = 1.0 / math.sqrt(bank.forgetting[run])
        for index in range(size * size):
            root[index] *= growth
    for output in range(q):
        if not math.isnan(bank.measured[output]):
            _regress(bank, run, output)
    for index in range(bank.delays * q - 1, -1, -1):
        phi[index + q] = phi[index]
    for index in range(bank.delays * n - 1, -1, -1):
        nu[index + n] = nu[index]
    for output in range(q):
        phi[output] += bank.last_errors[run * q + output]
    for j in range(n):
        total = 0.0
        for output in range(q):
            total += theta[j * q + output] * phi[output]
        nu[j] = total
    values = bank.regressor
    for j in range(n):
        rise = bank.scale[run * n + j] * abs(nu[bank.order[run * n + j]])
        values[j] = min(bank.base[j] * math.exp(rise) if bank.logged[j] else bank.base[j] + rise, bank.upper[j])
        if not math.isfinite(rise + values[j]):
            return False
    for j in range(n):
        cell = run * n + j
        bank.sums[cell] += bank.current[cell]
        bank.applied[cell], bank.current[cell] = bank.current[cell], values[j]
    return True


@entry
def take_rows(bank: Bank, end: int) -> bool:
    """Go on from `row` and `copy` up to the row `end`. False if it paused before that, for the work to be reported."""
    stepper, inputs = bank.stepper, bank.stepper.run.model.inputs
    work_in_a_run = 20 + (bank.n * bank.q) ** 2 * (1 + bank.q)
    while bank.row < end:
        row = bank.row
        t_before = bank.times[row - 1] if row else bank.t_before
        before = offset(bank.inputs, (row - 1) * inputs) if row else bank.inputs_before
        set_inputs(stepper, t_before, before, bank.times[row], offset(bank.inputs, row * inputs))
        if bank.copy == 0:
            _read_row(bank, row)
        while bank.copy < bank.copies:
            # Backwards, so that the copy at the base has shown how large an error may be before the runs are judged.
            copy = bank.copies - 1 - bank.copy
            bank.copy += 1
            if bank.status[copy] != RUNNING:
                continue
            outputs = offset(bank.simulated, row * bank.q) if bank.external else bank.outputs
            opening = row == 0 and bank.opening != 0
            sound = bank.external != 0 or _simulate(bank, copy, t_before, bank.times[row], opening)
            if not (sound and _compare(bank, copy, outputs) and (copy >= bank.runs or _adapt(bank, copy))):
                bank.status[copy], bank.ended_at[copy] = BLOWN_UP, bank.first_number + row + 1
            stepper.work += work_in_a_run
            if stepper.work > _WORK_BETWEEN_PAUSES:
                return False
        bank.row, bank.copy = row + 1, 0
    return True
