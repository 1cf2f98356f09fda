"""A path as a chain of links, and the compiled pass that builds one from first link to last.

Link k leads from node k to node k + 1:  x' = F(x, θ) + s ε,  with ε standard normal and s zero for a state without
noise. A path's cost is ½ Σ|ε|² plus the negative log-likelihood of the rows. `elimination.py` gives the factor.
"""

import math

from dynfit.core.estimators.implicit.densities import Terms, terms_of
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.stepper import (
    Stepper,
    forecast,
    initial_states,
    observe,
    set_inputs,
    set_parameters,
    state_noise,
)

# A filter's later windows start with a UNIT link, which draws standard normals, and a CARRIED one, which shapes them.
INITIAL, UNIT, CARRIED, OPENING, FORECAST = range(5)
# How a new path follows its reference. See `roll`.
PINNED, STRAIGHT, FEEDBACK = range(3)
# Where an output's spread comes from, if not from a row of the model's outputs.
STATED, SHARED = -1, -2
WORK_BETWEEN_PAUSES = 10_000_000


class Chain(Struct):
    plain: Stepper
    sloped: Stepper
    states: int
    unknowns: int
    outputs: int
    # For each link: its kind, the row that it leads towards, whether it ends there, its times, and its share of noise.
    kinds: Ints
    rows: Ints
    arrives: Ints
    starts: Floats
    ends: Floats
    scales: Floats
    # For each row: the time and inputs of the row before and then its own; its values; and their stated spreads.
    row_times: Floats
    row_inputs: Floats
    observed: Floats
    stated: Floats
    # For each output.
    families: Ints
    spread_sources: Ints
    dofs: Floats
    limits: Floats
    # The unknown behind each of the model's free parameters, in the experiment in hand.
    columns: Ints
    # Process noise added to each state while a starting path is sought.
    slack: Floats
    # The CARRIED link, as a matrix on (x, coordinates, 1).
    carried: Floats
    # The share of the Gauss-Newton step to take, and standard normal draws with the factor on them.
    step: float
    draws: Floats
    reach: float
    # Working memory.
    parameters: Floats
    noise: Floats
    noise_slopes: Floats
    sds: Floats
    values: Floats
    slopes: Floats
    gap: Floats
    kick: Floats
    deviation: Floats


class Path(Struct):
    """`point` holds the unknowns' coordinates, then their values, then each value's slope by its coordinate."""

    point: Floats
    states: Floats
    shocks: Floats
    cost: float
    # The draws used, and the sum of their squares.
    dimension: int
    drawn: float
    # Sums over the values that have a residual, and then the sum of the squared shocks.
    measured: int
    ssr: float
    chi2: float
    effort: float


class Factor(Struct):
    """The Cholesky factor of the Gauss-Newton Hessian, link by link. Matrices have `width` columns: (x, border, 1)."""

    border: int
    width: int
    maps: Floats
    roots: Floats
    gains: Floats
    # The quadratic cost of all that lies beyond the link in hand. At the end, that of the border alone.
    table: Floats
    spare: Floats
    line: Floats
    log_det: float


@inner
def prepare(chain: Chain, stepper: Stepper, path: Path) -> None:
    for index in range(stepper.run.model.parameters):
        chain.parameters[index] = path.point[chain.unknowns + chain.columns[index]]
    set_parameters(stepper, chain.parameters)
    state_noise(stepper, chain.noise, chain.noise_slopes)
    for index in range(2 * chain.states):
        sd = chain.noise[index]
        if not sd >= 0.0:
            chain.noise[index] = math.nan
        elif index < chain.states:
            chain.noise[index] = math.hypot(sd, chain.slack[index])
    stepper.work = 0


@inner
def enter_row(chain: Chain, stepper: Stepper, row: int) -> None:
    count = stepper.run.model.inputs
    before = offset(chain.row_inputs, 2 * row * count)
    set_inputs(stepper, chain.row_times[2 * row], before, chain.row_times[2 * row + 1], offset(before, count))


@inner
def follow_link(chain: Chain, stepper: Stepper, path: Path, link: int, moved: Floats) -> bool:
    """Writes F to `moved`. A differentiating stepper leaves the model's derivatives in `chain.slopes`."""
    n, kind = chain.states, chain.kinds[link]
    x = offset(path.states, link * n)
    if kind >= OPENING:
        for i in range(n):
            moved[i] = x[i]
        return forecast(stepper, chain.starts[link], chain.ends[link], kind == OPENING, moved, chain.slopes)
    if kind == INITIAL:
        initial_states(stepper, moved, chain.slopes)
        return True
    width = n + chain.unknowns + 1
    for i in range(n):
        moved[i] = 0.0
        for j in range(width if kind == CARRIED else 0):
            term = x[j] if j < n else path.point[j - n] if j < width - 1 else 1.0
            moved[i] += chain.carried[i * width + j] * term
    return True


@inner
def set_link_sds(chain: Chain, link: int) -> None:
    n, kind = chain.states, chain.kinds[link]
    for i in range(n):
        chain.sds[i] = 1.0 if kind == UNIT else chain.scales[link] * chain.noise[i + n if kind == INITIAL else i]


@inner
def observation_terms(chain: Chain, path: Path, row: int, output: int) -> Terms:
    """Of one value, given the model's outputs in `chain.values`."""
    cell, source = row * chain.outputs + output, chain.spread_sources[output]
    spread = chain.values[source] if source >= 0 else chain.stated[cell]
    if source == SHARED:
        spread = path.point[2 * chain.unknowns - 1]
    family, mean = chain.families[output], chain.values[output]
    return terms_of(family, chain.observed[cell], mean, spread, chain.dofs[output], chain.limits[output])


@entry
def roll(chain: Chain, factor: Factor, reference: Path, path: Path, mode: int, first: int, last: int) -> int:
    """Build links of `path` from `first` on, and return the first that is left. A failure makes the cost NaN.

    States without noise always follow the model. The others, by `mode`:
    PINNED    take the reference's values, or no shock where those are NaN.
    STRAIGHT  move from the reference by back-substitution in the factor: ζ = ζ* + L⁻ᵀξ.
    FEEDBACK  do the same, but with the model's own forecast in place of the linearised one at each link. The map
              from ξ stays triangular with the same diagonal, so its Jacobian is still det L⁻¹.
    """
    n, stepper, row = chain.states, chain.plain, -1
    sds, kick = chain.sds, chain.kick
    prepare(chain, stepper, path)
    for link in range(first, last):
        if chain.rows[link] != row:
            row = chain.rows[link]
            enter_row(chain, stepper, row)
        x, target = offset(path.states, (link + 1) * n), offset(reference.states, (link + 1) * n)
        shocks, before = offset(path.shocks, link * n), offset(reference.shocks, link * n)
        if not follow_link(chain, stepper, path, link, x):
            path.cost = math.nan
            return last
        set_link_sds(chain, link)
        if mode != PINNED:
            for i in range(n):
                chain.gap[i] = x[i] + sds[i] * before[i] - target[i]
            _substitute(chain, factor, reference, path, mode, link)
        effort = 0.0
        for i in range(n):
            if sds[i] != 0.0:
                if mode == FEEDBACK:
                    shocks[i] = before[i] + kick[i]
                elif mode == STRAIGHT or not math.isnan(target[i]):
                    shocks[i] = (target[i] + (chain.deviation[i] if mode == STRAIGHT else 0.0) - x[i]) / sds[i]
                x[i] += sds[i] * shocks[i]
                effort += shocks[i] * shocks[i]
                path.dimension += 1
            effort += 0.0 * x[i]
        path.effort += effort
        path.cost += 0.5 * effort
        if chain.arrives[link]:
            _add_row(chain, path, row, x)
        if not math.isfinite(path.cost):
            path.cost = math.nan
            return last
        stepper.work += 20 + 2 * n * (n + chain.unknowns)
        if stepper.work > WORK_BETWEEN_PAUSES:
            return link + 1
    return last


@inner
def _substitute(chain: Chain, factor: Factor, reference: Path, path: Path, mode: int, link: int) -> None:
    """Writes to `kick` the change in this link's shocks, given the `gap` between the forecast and the reference's."""
    n, width, gap, kick = chain.states, factor.width, chain.gap, chain.kick
    for i in range(n if mode == STRAIGHT else 0):
        slopes, total = offset(factor.maps, (link * n + i) * width), 0.0
        for j in range(width - 1):
            total += slopes[j] * (chain.deviation[j] if j < n else path.point[j - n] - reference.point[j - n])
        gap[i] = total
    used = path.dimension
    for i in range(n):
        gains = offset(factor.gains, (link * n + i) * width)
        total = -chain.step * gains[width - 1]
        if chain.sds[i] != 0.0:
            draw = chain.reach * chain.draws[used]
            total, used = total + draw, used + 1
            path.drawn += draw * draw
        for j in range(n):
            total -= gains[j] * gap[j]
        for j in range(factor.border):
            total -= gains[n + j] * (path.point[j] - reference.point[j])
        kick[i] = total
    root = offset(factor.roots, link * n * n)
    for i in range(n - 1, -1, -1):
        total = kick[i]
        for j in range(i + 1, n):
            total -= root[j * n + i] * kick[j]
        kick[i] = total * root[i * n + i]
        chain.deviation[i] = gap[i] + chain.sds[i] * kick[i]


@inner
def _add_row(chain: Chain, path: Path, row: int, x: Floats) -> None:
    observe(chain.plain, x, chain.values, chain.slopes)
    for output in range(chain.outputs):
        if not math.isnan(chain.observed[row * chain.outputs + output]):
            cost, _, _, _, _, residual, square = observation_terms(chain, path, row, output)
            path.cost += cost
            if not math.isnan(residual):
                path.measured += 1
                path.ssr += residual * residual
                path.chi2 += square
