"""Quadratic forms in the states at all nodes and the parameters, and the Gauss-Newton form of the data."""

import numpy as np

from dynfit.core.estimators.bock.links import Links
from dynfit.core.estimators.bock.transcription import Transcription
from dynfit.core.native.jit import entry, inner
from dynfit.core.native.memory import offset
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.banded import pieces_of


class Quadratic(Struct):
    """`blocks` has the shape of the links': each node's states against the node before, itself and the parameters.

    `corners` holds each experiment's parameters against themselves.
    """

    blocks: Floats
    corners: Floats
    by_states: Floats
    by_parameters: Floats


class Pulls(Struct):
    """The objective's first and second derivatives by each row's outputs. `cross` pairs an output with its spread."""

    scores: Floats
    weights: Floats
    cross: Floats
    partners: Ints


class _Directions(Struct):
    count: int
    states: Floats
    parameters: Floats
    products: Floats


def new_quadratic(transcription: Transcription) -> Quadratic:
    blocks, (experiments, p) = transcription.links.blocks, transcription.problem.space.columns.shape
    return Quadratic(
        blocks=np.zeros(blocks.shape),
        corners=np.zeros((experiments, p, p)),
        by_states=np.zeros(blocks.shape[:2]),
        by_parameters=np.zeros((experiments, p)),
    )


def weigh(transcription: Transcription, pulls: Pulls, form: Quadratic) -> None:
    """Fills the form with the gradient and the Gauss-Newton Hessian, at the point last differentiated."""
    for part in (form.blocks, form.corners, form.by_states, form.by_parameters):
        part.fill(0.0)
    rows, outputs, width = transcription.links.output_slopes.shape
    for first, last in pieces_of(rows, 4 * outputs * width, transcription.report_work):
        _weigh_rows(transcription.links, pulls, form, first, last)


def project(transcription: Transcription, form: Quadratic, states: Floats, parameters: Floats) -> Floats:
    """D'HD for each experiment, given directions in `states[node, state, k]` and `parameters[experiment, j, k]`."""
    count, grid = states.shape[2], transcription.grid
    products = parameters.transpose(0, 2, 1) @ form.corners @ parameters
    directions = _Directions(count=count, states=states, parameters=parameters, products=products)
    for first, last in pieces_of(len(grid), count * form.blocks[0].size, transcription.report_work):
        _project_nodes(transcription.links, form, directions, first, last)
    return np.asarray(0.5 * (products + products.transpose(0, 2, 1)))


@inner
def _add_outer(links: Links, form: Quadratic, node: int, left: Floats, right: Floats, weight: float) -> None:
    n, p = links.model.states, links.model.parameters
    for a in range(n + p):
        if left[a] != 0.0:
            share = weight * left[a]
            if a < n:
                target = offset(form.blocks, (node * n + a) * (2 * n + p) + n)
                for b in range(n + p):
                    target[b] += share * right[b]
            else:
                target = offset(form.corners, (links.experiments[node] * p + a - n) * p)
                for b in range(p):
                    target[b] += share * right[n + b]


@entry
def _weigh_rows(links: Links, pulls: Pulls, form: Quadratic, first: int, last: int) -> None:
    n, p, outputs = links.model.states, links.model.parameters, links.model.outputs.size
    for row in range(first, last):
        node = links.row_nodes[row]
        for output in range(outputs):
            cell = row * outputs + output
            slopes = offset(links.output_slopes, cell * (n + p))
            # An output that was not measured in this row may well be undefined there.
            if pulls.scores[cell] != 0.0:
                for k in range(n):
                    form.by_states[node * n + k] += pulls.scores[cell] * slopes[k]
                for j in range(p):
                    form.by_parameters[links.experiments[node] * p + j] += pulls.scores[cell] * slopes[n + j]
            if pulls.weights[cell] != 0.0:
                _add_outer(links, form, node, slopes, slopes, pulls.weights[cell])
            if pulls.cross[cell] != 0.0:
                partner = offset(links.output_slopes, (row * outputs + pulls.partners[output]) * (n + p))
                _add_outer(links, form, node, slopes, partner, pulls.cross[cell])
                _add_outer(links, form, node, partner, slopes, pulls.cross[cell])


@entry
def _project_nodes(links: Links, form: Quadratic, directions: _Directions, first: int, last: int) -> None:
    """The entries off the diagonal blocks are stored once and so count double. The caller makes it symmetric."""
    n, p, count = links.model.states, links.model.parameters, directions.count
    for node in range(first, last):
        own = offset(directions.states, node * n * count)
        before = offset(directions.states, max(node - 1, 0) * n * count)
        parameters = offset(directions.parameters, links.experiments[node] * p * count)
        products = offset(directions.products, links.experiments[node] * count * count)
        for k in range(n):
            row = offset(form.blocks, (node * n + k) * (2 * n + p))
            for b in range(count):
                pull = 0.0
                for l in range(n):
                    pull += 2 * row[l] * before[l * count + b] + row[n + l] * own[l * count + b]
                for j in range(p):
                    pull += 2 * row[2 * n + j] * parameters[j * count + b]
                for a in range(count):
                    products[b * count + a] += own[k * count + a] * pull
