"""The compiled loops that evaluate a path: each link's defect and each row's outputs, with their derivatives.

With x0 and x1 the states at the ends of a link of length h, and f0 and f1 their rates, the defect is

    trapezoidal        x1 - x0 - h (f0 + f1) / 2
    Hermite-Simpson    x1 - x0 - h (f0 + 4 f(xm) + f1) / 6,    xm = (x0 + x1) / 2 + h (f0 - f1) / 8
    any other link     x1 - map(x0),    for the initial values, a discrete step or an event.

A link's derivatives form a block with a row for each state, and columns for x0, x1 and the free parameters.
"""

from dynfit.core.estimators.bock.grid import FLOW, NEXT, START
from dynfit.core.model.compiled import Kernels
from dynfit.core.model.machine_code import Map
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import call, offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.switches import differs


class Links(Struct):
    model: Kernels
    simpson: int
    differentiate: int

    times: Floats
    kinds: Ints
    experiments: Ints
    pieces: Ints
    input_pieces: Floats
    row_nodes: Ints
    row_inputs: Floats

    # One context for each experiment, which begins with its parameters.
    contexts: Floats
    context_size: int
    states: Floats

    defects: Floats
    blocks: Floats
    # h f0 and h f1 of each link, which with x0 and x1 define a cubic.
    tangents: Floats
    outputs: Floats
    # For each row and output: the derivatives by the states, then by the free parameters.
    output_slopes: Floats

    # What the rates wrote at three points of the latest link; and xm, with its block of derivatives.
    at_left: Floats
    at_right: Floats
    at_middle: Floats
    middle: Floats
    middle_block: Floats


@inner
def clear(values: Floats, count: int) -> None:
    for index in range(count):
        values[index] = 0.0


@inner
def _add_slopes(compiled: Map, written: Floats, block: Floats, width: int, x_at: int, p_at: int, share: float) -> None:
    for row in range(compiled.size):
        for item in range(compiled.row_starts[row], compiled.row_starts[row + 1]):
            block[row * width + x_at + compiled.columns[item]] += share * written[compiled.size + item]
    for item in range(compiled.parameter_entries):
        place = compiled.parameter_rows[item] * width + p_at + compiled.parameter_columns[item]
        block[place] += share * written[compiled.parameter_start + item]


@inner
def link_context(links: Links, node: int) -> Floats:
    """The context of the node's experiment, set for its link."""
    model, width = links.model, 2 * links.model.inputs + 1
    context: Floats = offset(links.contexts, links.experiments[node] * links.context_size)
    if links.kinds[node] == START:
        call(model.prepare.values, 0.0, links.states, context, offset(context, model.prepared_at))
    for index in range(width):
        context[model.pieces_at + index] = links.input_pieces[links.pieces[node] * width + index]
    # Switches can be nested, so one pass may not settle them.
    for _ in range(model.wanted.size if links.kinds[node] == FLOW else 0):
        halfway, changed = 0.5 * (links.times[node - 1] + links.times[node]), False
        call(model.wanted.values, halfway, links.states, context, links.at_middle)
        for switch in range(model.wanted.size):
            if differs(context[model.modes_at + switch], links.at_middle[switch]):
                context[model.modes_at + switch], changed = links.at_middle[switch], True
        if not changed:
            break
    return context


@inner
def row_context(links: Links, row: int) -> Floats:
    model = links.model
    context: Floats = offset(links.contexts, links.experiments[links.row_nodes[row]] * links.context_size)
    for index in range(model.inputs):
        context[model.row_inputs_at + index] = links.row_inputs[row * model.inputs + index]
    return context


@inner
def flow(links: Links, node: int, context: Floats, continues: bool) -> None:
    """With `continues`, the latest link's rates at its right end serve for this one's left."""
    rates, n = links.model.rates, links.model.states
    function = rates.derivatives if links.differentiate else rates.values
    t0, t1 = links.times[node - 1], links.times[node]
    h, x0, x1 = t1 - t0, offset(links.states, (node - 1) * n), offset(links.states, node * n)
    if continues:
        links.at_left, links.at_right = links.at_right, links.at_left
    else:
        call(function, t0, x0, context, links.at_left)
    f0, f1, fm = links.at_left, links.at_right, links.at_middle
    call(function, t1, x1, context, f1)
    defect, end_share = offset(links.defects, node * n), h / 6 if links.simpson else h / 2
    for k in range(n):
        defect[k] = x1[k] - x0[k] - end_share * (f0[k] + f1[k])
        links.tangents[2 * node * n + k], links.tangents[(2 * node + 1) * n + k] = h * f0[k], h * f1[k]
        links.middle[k] = 0.5 * (x0[k] + x1[k]) + h / 8 * (f0[k] - f1[k])
    if links.simpson:
        call(function, t0 + h / 2, links.middle, context, fm)
        for k in range(n):
            defect[k] -= 4 * end_share * fm[k]
    if links.differentiate:
        _differentiate_flow(links, node, h, end_share)


@inner
def _differentiate_flow(links: Links, node: int, h: float, end_share: float) -> None:
    rates, n = links.model.rates, links.model.states
    width = 2 * n + links.model.parameters
    block, by_ends = offset(links.blocks, node * n * width), links.middle_block
    clear(block, n * width)
    for k in range(n):
        block[k * width + k], block[k * width + n + k] = -1.0, 1.0
    _add_slopes(rates, links.at_left, block, width, 0, 2 * n, -end_share)
    _add_slopes(rates, links.at_right, block, width, n, 2 * n, -end_share)
    if not links.simpson:
        return
    clear(by_ends, n * width)
    for k in range(n):
        by_ends[k * width + k] = by_ends[k * width + n + k] = 0.5
    _add_slopes(rates, links.at_left, by_ends, width, 0, 2 * n, h / 8)
    _add_slopes(rates, links.at_right, by_ends, width, n, 2 * n, -h / 8)
    for k in range(n):
        for item in range(rates.row_starts[k], rates.row_starts[k + 1]):
            share, source = 4 * end_share * links.at_middle[n + item], offset(by_ends, rates.columns[item] * width)
            for column in range(width):
                block[k * width + column] -= share * source[column]
    for item in range(rates.parameter_entries):
        place = rates.parameter_rows[item] * width + 2 * n + rates.parameter_columns[item]
        block[place] -= 4 * end_share * links.at_middle[rates.parameter_start + item]


@inner
def _jump(links: Links, node: int, context: Floats) -> None:
    model, n, kind, written = links.model, links.model.states, links.kinds[node], links.at_middle
    compiled = model.initial if kind == START else model.rates if kind == NEXT else model.actions[kind]
    before = node if kind == START else node - 1
    function = compiled.derivatives if links.differentiate else compiled.values
    call(function, links.times[before], offset(links.states, before * n), context, written)
    for k in range(n):
        links.defects[node * n + k] = links.states[node * n + k] - written[k]
    if links.differentiate:
        width = 2 * n + model.parameters
        block = offset(links.blocks, node * n * width)
        clear(block, n * width)
        for k in range(n):
            block[k * width + n + k] = 1.0
        _add_slopes(compiled, written, block, width, 0, 2 * n, -1.0)


@entry
def evaluate_links(links: Links, first: int, last: int) -> None:
    for node in range(first, last):
        context = link_context(links, node)
        if links.kinds[node] == FLOW:
            smooth = links.kinds[node - 1] == FLOW and links.pieces[node - 1] == links.pieces[node]
            flow(links, node, context, smooth and node > first and links.model.wanted.size == 0)
        else:
            _jump(links, node, context)


@entry
def evaluate_rows(links: Links, first: int, last: int) -> None:
    """After the links, which prepare the contexts."""
    outputs, n, written = links.model.outputs, links.model.states, links.at_middle
    function, width = outputs.derivatives if links.differentiate else outputs.values, n + links.model.parameters
    for row in range(first, last):
        node = links.row_nodes[row]
        call(function, links.times[node], offset(links.states, node * n), row_context(links, row), written)
        for index in range(outputs.size):
            links.outputs[row * outputs.size + index] = written[index]
        if links.differentiate:
            slopes = offset(links.output_slopes, row * outputs.size * width)
            clear(slopes, outputs.size * width)
            _add_slopes(outputs, written, slopes, width, 0, n, 1.0)
