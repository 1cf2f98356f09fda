"""The banded and bordered Cholesky factorisation of the Gauss-Newton Hessian, from the last link to the first.

In the path the Hessian is block tridiagonal, and the parameters add a dense border. The blocks are eliminated in
terms of each link's shocks, which needs no division by the noise and so admits states that have none. With T the
quadratic cost of all beyond a link, on (x', border, 1), and S the link's sds:

    I + S T_xx S = L Lᵀ,     W = L⁻¹ (S T_x· + [0 0 ε]),     T ← T − WᵀW,

and then x' = Z (x, border, 1) is substituted. Time and memory are linear in the links.
"""

import math

from dynfit.core.estimators.implicit.chain import (
    CARRIED,
    FORECAST,
    INITIAL,
    SHARED,
    UNIT,
    WORK_BETWEEN_PAUSES,
    Chain,
    Factor,
    Path,
    enter_row,
    follow_link,
    observation_terms,
    prepare,
    set_link_sds,
)
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import call, offset
from dynfit.core.native.struct import Floats
from dynfit.core.solve.stepper import forecast, observe


@entry
def eliminate(chain: Chain, factor: Factor, path: Path, mend: bool, first: int, last: int) -> int:
    """Eliminate links from `last - 1` down, and return the end of those left. A failure makes `log_det` NaN.

    With `mend` the path was made with other sds. Its shocks are worked out anew, and where a state has no noise left
    to explain its jump, the step will close the gap.
    """
    n, width, stepper, row = chain.states, factor.width, chain.sloped, -1
    prepare(chain, chain.plain, path)
    prepare(chain, stepper, path)
    for link in range(last - 1, first - 1, -1):
        if chain.rows[link] != row:
            row = chain.rows[link]
            enter_row(chain, chain.plain, row)
            enter_row(chain, stepper, row)
        x, shocks = offset(path.states, (link + 1) * n), offset(path.shocks, link * n)
        slopes = offset(factor.maps, link * n * width)
        if chain.arrives[link]:
            _add_row(chain, factor, path, row, x)
        if not _linearise(chain, factor, path, link, slopes):
            factor.log_det = math.nan
            return first
        set_link_sds(chain, link)
        for i in range(n if mend else 0):
            jump = x[i] - chain.gap[i]
            shocks[i] = jump / chain.sds[i] if chain.sds[i] else 0.0
            slopes[(i + 1) * width - 1] = 0.0 if chain.sds[i] else -jump
        if factor.border and chain.kinds[link] != UNIT:
            for i in range(n):
                noise = offset(chain.noise_slopes, (i + n * (chain.kinds[link] == INITIAL)) * _columns(chain))
                _add_slopes(chain, factor, path, noise, chain.scales[link] * shocks[i], offset(slopes, i * width))
        _eliminate_shocks(chain, factor, link, shocks)
        _substitute_link(factor, n, slopes)
        stepper.work += 50 + 3 * n * width * width
        if stepper.work > WORK_BETWEEN_PAUSES:
            return link
    return first


@inner
def _columns(chain: Chain) -> int:
    return chain.states + chain.plain.run.model.parameters


@inner
def _add_slopes(chain: Chain, factor: Factor, path: Path, slopes: Floats, weight: float, line: Floats) -> None:
    """Adds a row of the stepper's derivatives, by states and parameters, to one by states and coordinates."""
    n = chain.states
    for j in range(n):
        line[j] += weight * slopes[j]
    for j in range(_columns(chain) - n if factor.border else 0):
        unknown = chain.columns[j]
        line[n + unknown] += weight * slopes[n + j] * path.point[2 * chain.unknowns + unknown]


@inner
def _linearise(chain: Chain, factor: Factor, path: Path, link: int, slopes: Floats) -> bool:
    """Writes Z to `slopes`, and F to `chain.gap`."""
    n, width, kind = chain.states, factor.width, chain.kinds[link]
    for cell in range(n * width):
        slopes[cell] = 0.0
    run, start = chain.plain.run, chain.starts[link]
    if kind == FORECAST and chain.plain.plain_steps and 0.5 < (chain.ends[link] - start) / run.model.step < 1.5:
        # One step of a map needs no sensitivity equations. The empty forecast only loads the inputs.
        x, rates, written = offset(path.states, link * n), run.model.rates, run.scratch
        if run.model.inputs:
            forecast(chain.plain, start, start, False, x, chain.slopes)
        call(rates.derivatives, start, x, run.context, written)
        for i in range(n):
            chain.gap[i] = written[i]
            for item in range(rates.row_starts[i], rates.row_starts[i + 1]):
                slopes[i * width + rates.columns[item]] = written[n + item]
        for item in range(rates.parameter_entries if factor.border else 0):
            unknown = chain.columns[rates.parameter_columns[item]]
            slope = written[rates.parameter_start + item] * path.point[2 * chain.unknowns + unknown]
            slopes[rates.parameter_rows[item] * width + n + unknown] = slope
        chain.sloped.work += rates.length
        return True
    if not follow_link(chain, chain.sloped, path, link, chain.gap):
        return False
    for i in range(n):
        if kind == CARRIED:
            for j in range(width - 1):
                slopes[i * width + j] = chain.carried[i * (n + chain.unknowns + 1) + j]
        elif kind != UNIT:
            _add_slopes(chain, factor, path, offset(chain.slopes, i * _columns(chain)), 1.0, offset(slopes, i * width))
    return True


@inner
def _add_row(chain: Chain, factor: Factor, path: Path, row: int, x: Floats) -> None:
    observe(chain.sloped, x, chain.values, chain.slopes)
    for output in range(chain.outputs):
        if not math.isnan(chain.observed[row * chain.outputs + output]):
            _, slope, curvature, spread_slope, spread_curvature, _, _ = observation_terms(chain, path, row, output)
            _add_term(chain, factor, path, output, slope, curvature)
            source = chain.spread_sources[output]
            if source >= 0 or (source == SHARED and factor.border):
                _add_term(chain, factor, path, source, spread_slope, spread_curvature)


@inner
def _add_term(chain: Chain, factor: Factor, path: Path, source: int, slope: float, curvature: float) -> None:
    """Adds to the table a cost with this slope and curvature in one of the model's outputs, or in the shared sd."""
    width, line, table = factor.width, factor.line, factor.table
    for j in range(width):
        line[j] = 0.0
    if source == SHARED:
        line[width - 2] = path.point[3 * chain.unknowns - 1]
    else:
        _add_slopes(chain, factor, path, offset(chain.slopes, source * _columns(chain)), 1.0, line)
    for i in range(width - 1):
        if line[i] != 0.0:
            for j in range(width - 1):
                table[i * width + j] += curvature * line[i] * line[j]
            table[i * width + width - 1] += slope * line[i]
            table[(width - 1) * width + i] += slope * line[i]


@inner
def _eliminate_shocks(chain: Chain, factor: Factor, link: int, shocks: Floats) -> None:
    """The roots keep the reciprocals of their diagonals."""
    n, width, table, sds = chain.states, factor.width, factor.table, chain.sds
    root, gains = offset(factor.roots, link * n * n), offset(factor.gains, link * n * width)
    for i in range(n):
        pivot = 1.0 + sds[i] * sds[i] * table[i * width + i]
        for j in range(i):
            total = sds[i] * sds[j] * table[i * width + j]
            for k in range(j):
                total -= root[i * n + k] * root[j * n + k]
            total = root[i * n + j] = total * root[j * n + j]
            pivot -= total * total
        # A pivot is at least 1, but for rounding.
        if pivot < 1.0:
            pivot = 1.0
        reciprocal = root[i * n + i] = 1.0 / math.sqrt(pivot)
        factor.log_det += 0.5 * math.log(pivot)
        for j in range(width):
            total = sds[i] * table[i * width + j] + (shocks[i] if j == width - 1 else 0.0)
            for k in range(i):
                total -= root[i * n + k] * gains[k * width + j]
            gains[i * width + j] = total * reciprocal
    for i in range(width):
        for j in range(i + 1):
            total = table[i * width + j]
            for k in range(n):
                total -= gains[k * width + i] * gains[k * width + j]
            table[i * width + j] = table[j * width + i] = total


@inner
def _substitute_link(factor: Factor, n: int, slopes: Floats) -> None:
    """T ← MᵀTM, where M is the identity with Z for its first rows."""
    width, table, product = factor.width, factor.table, factor.spare
    for i in range(width):
        for j in range(width):
            total = table[i * width + j] if j >= n else 0.0
            for k in range(n):
                total += table[i * width + k] * slopes[k * width + j]
            product[i * width + j] = total
    for i in range(width):
        for j in range(i + 1):
            total = product[i * width + j] if i >= n else 0.0
            for k in range(n):
                total += slopes[k * width + i] * product[k * width + j]
            table[i * width + j] = table[j * width + i] = total
