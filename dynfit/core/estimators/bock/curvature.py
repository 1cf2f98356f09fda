"""What Gauss-Newton leaves out of the Hessian: the second derivatives of the links, weighted by their multipliers,
and those of the outputs, weighted by their scores.

In a Hermite-Simpson link with multiplier m the rates at the middle have the weight w = -2 h m / 3. Those at the ends
have -h m / 6, plus or minus h F(xm)' w / 8 for their part in xm.
"""

import math
import weakref
from dataclasses import replace

import casadi as ca
import numpy as np

from dynfit.core.estimators.bock.grid import FLOW, NEXT, START
from dynfit.core.estimators.bock.links import Links, clear, flow, link_context, row_context
from dynfit.core.estimators.bock.quadratic import Pulls, Quadratic, new_quadratic
from dynfit.core.estimators.bock.transcription import Point
from dynfit.core.model.compiled import CompiledModel
from dynfit.core.model.equations import SYMBOLIC_LOCK
from dynfit.core.model.machine_code import Library, Map
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import call, offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.banded import pieces_of

_INITIAL, _RATES, _OUTPUTS, _FIRST_ACTION = range(4)


class _Hessian(Struct):
    """One triangle of the Hessian, by states and parameters, of a weighted sum of one model function's values."""

    code: Map
    rows: Ints
    columns: Ints


_compiled: weakref.WeakKeyDictionary[CompiledModel, tuple[Library, list[_Hessian]]] = weakref.WeakKeyDictionary()


class _Bends(Struct):
    hessians: list[_Hessian]
    # The model's context, followed by those weights.
    context: Floats
    written: Floats
    multipliers: Floats
    scores: Floats
    form: Quadratic
    # The Hessian of one link or row, with the columns of a link's block for both rows and columns.
    local: Floats


def _second_derivatives(model: CompiledModel) -> tuple[Library, list[_Hessian]]:
    with SYMBOLIC_LOCK:
        if model not in _compiled:
            equations, symbols = model.equations, model.equations.symbols
            functions = [equations.initial, equations.rates, equations.outputs, *equations.actions]
            weights = ca.SX.sym("weight", max(function.numel() for function in functions))
            library = Library(replace(symbols, modes=ca.vertcat(symbols.modes, weights)))
            unknowns, hessians = ca.vertcat(symbols.x, symbols.free), []
            for function in functions:
                triangle = ca.triu(ca.hessian(ca.dot(weights[: function.numel()], function), unknowns)[0])
                rows, columns = (np.array(indices, np.int64) for indices in triangle.sparsity().get_triplet())
                code = library.add_values(triangle.nz[:]) if len(rows) else Map()
                hessians.append(_Hessian(code=code, rows=rows, columns=columns))
            library.compile(hoist=False)
            _compiled[model] = library, hessians
        return _compiled[model]


def curvature_at(point: Point, multipliers: Floats, pulls: Pulls) -> Quadratic:
    transcription = point.transcription
    library, hessians = _second_derivatives(transcription.problem.model)
    form, links = new_quadratic(transcription), transcription.links
    width, longest = links.blocks.shape[2], max(hessian.code.size for hessian in hessians)
    bends = _Bends(
        hessians=hessians,
        context=np.zeros(library.context_size),
        written=np.empty(longest),
        multipliers=multipliers,
        scores=pulls.scores,
        form=form,
        local=np.zeros((width, width)),
    )
    transcription.select(point, differentiate=True)
    work = transcription.link_work + 10 * longest + width * width
    for loop, count in ((_bend_links, len(multipliers)), (_bend_rows, len(point.outputs))):
        for first, last in pieces_of(count, work, transcription.report_work):
            loop(links, bends, first, last)
    return form


@inner
def _add_entry(links: Links, local: Floats, a: int, b: int, value: float, x_at: int) -> None:
    """`x_at` is the column at which the states begin, or -1 for those at the middle of the link."""
    n, width = links.model.states, 2 * links.model.states + links.model.parameters
    if x_at >= 0 or (a >= n and b >= n):
        local[(a + (x_at if a < n else n)) * width + b + (x_at if b < n else n)] += value
        return
    for row in range(width):
        share = links.middle_block[a * width + row] if a < n else 1.0 * (row == a + n)
        if share != 0.0 and b >= n:
            local[row * width + b + n] += share * value
        elif share != 0.0:
            for column in range(width):
                local[row * width + column] += share * value * links.middle_block[b * width + column]


@inner
def _add_hessian(links: Links, bends: _Bends, number: int, t: float, x: Floats, x_at: int) -> None:
    hessian = bends.hessians[number]
    if hessian.code.size:
        call(hessian.code.values, t, x, bends.context, bends.written)
    for item in range(hessian.code.size):
        a, b, value = hessian.rows[item], hessian.columns[item], bends.written[item]
        # One that is not finite belongs to an instant, such as sqrt(x) as x leaves 0, or to an output not measured.
        if 0.0 < abs(value) < math.inf:
            _add_entry(links, bends.local, a, b, value, x_at)
            if a != b:
                _add_entry(links, bends.local, b, a, value, x_at)


@inner
def _weights_after(links: Links, bends: _Bends, context: Floats) -> Floats:
    for index in range(links.model.prepared_at):
        bends.context[index] = context[index]
    weights: Floats = offset(bends.context, links.model.prepared_at)
    return weights


@inner
def _hand_over(links: Links, bends: _Bends, node: int) -> None:
    n, p, local = links.model.states, links.model.parameters, bends.local
    width = 2 * n + p
    own = offset(bends.form.blocks, node * n * width)
    before = offset(bends.form.blocks, max(node - 1, 0) * n * width)
    for k in range(n):
        for column in range(width):
            own[k * width + column] += local[(n + k) * width + column]
        for l in range(n):
            before[k * width + n + l] += local[k * width + l]
        for j in range(p):
            before[k * width + 2 * n + j] += local[k * width + 2 * n + j]
    corner = offset(bends.form.corners, links.experiments[node] * p * p)
    for i in range(p):
        for j in range(p):
            corner[i * p + j] += local[(2 * n + i) * width + 2 * n + j]
    clear(local, width * width)


@inner
def _bend_flow(links: Links, bends: _Bends, node: int, weights: Floats) -> None:
    n, rates, multiplier = links.model.states, links.model.rates, offset(bends.multipliers, node * links.model.states)
    h = links.times[node] - links.times[node - 1]
    for end in range(2):
        for k in range(n):
            weights[k] = -multiplier[k] * (h / 6 if links.simpson else h / 2)
        for k in range(n if links.simpson else 0):
            for item in range(rates.row_starts[k], rates.row_starts[k + 1]):
                weights[rates.columns[item]] += (2 * end - 1) * h * h / 12 * links.at_middle[n + item] * multiplier[k]
        at = node - 1 + end
        _add_hessian(links, bends, _RATES, links.times[at], offset(links.states, at * n), end * n)
    if links.simpson:
        for k in range(n):
            weights[k] = -2 * h / 3 * multiplier[k]
        _add_hessian(links, bends, _RATES, links.times[node] - h / 2, links.middle, -1)


@entry
def _bend_links(links: Links, bends: _Bends, first: int, last: int) -> None:
    n = links.model.states
    for node in range(first, last):
        context, kind = link_context(links, node), links.kinds[node]
        weights = _weights_after(links, bends, context)
        if kind == FLOW:
            if links.simpson:
                flow(links, node, context, False)
            _bend_flow(links, bends, node, weights)
        else:
            for k in range(n):
                weights[k] = -bends.multipliers[node * n + k]
            number = _INITIAL if kind == START else _RATES if kind == NEXT else _FIRST_ACTION + kind
            before = node if kind == START else node - 1
            _add_hessian(links, bends, number, links.times[before], offset(links.states, before * n), 0)
        _hand_over(links, bends, node)


@entry
def _bend_rows(links: Links, bends: _Bends, first: int, last: int) -> None:
    n, outputs = links.model.states, links.model.outputs.size
    for row in range(first, last if bends.hessians[_OUTPUTS].code.size else first):
        node, weights = links.row_nodes[row], _weights_after(links, bends, row_context(links, row))
        for output in range(outputs):
            weights[output] = bends.scores[row * outputs + output]
        _add_hessian(links, bends, _OUTPUTS, links.times[node], offset(links.states, node * n), n)
        _hand_over(links, bends, node)
