"""Where, between two rows, a filter stops to add process noise and drift, and how much it adds.

A discrete model takes its noise after every step. In a differential equation, noise that enters at time s reaches
the row at T through the flow Phi, so its covariance is the integral of Phi(T, s) Sigma Phi(T, s)' over s. Adding the
noise at the nodes of Gauss's three-point rule, in the amounts of its weights, computes that integral to sixth order
with forecasts alone. A panel is one time constant of the fastest mode long. Where that would need too many, panels
shrink towards the row instead, since a fast mode remembers only the noise that came last.
"""

import math

import numpy as np

from dynfit.core.filtering.forecaster import Forecaster, move_on
from dynfit.core.filtering.roots import fill, transfer
from dynfit.core.filtering.source import on_step
from dynfit.core.native.jit import inner
from dynfit.core.native.memory import call
from dynfit.core.native.struct import Floats, Struct
from dynfit.core.solve.stepper import Stepper

_PLACES = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
_WEIGHTS = np.array([5 / 18, 8 / 18, 5 / 18])
_MOST_EVEN_PANELS = 256
_SHORTEST_PANEL = 1e-9
_POWERS = 4


class Nodes(Struct):
    """After `next_node`, forecast to `time` and add `weight` times each variance, until `last` is set."""

    time: float
    weight: float
    last: int

    start: float
    end: float
    noisy: int
    panel_start: float
    panel_end: float
    place: int

    probe: Floats
    vector: Floats
    product: Floats


def new_nodes(states: int) -> Nodes:
    nodes = Nodes()
    nodes.allocate(dict.fromkeys(("probe", "vector", "product"), states))
    return nodes


@inner
def begin_gap(nodes: Nodes, start: float, end: float, noisy: bool) -> None:
    nodes.time = nodes.start = nodes.panel_end = start
    nodes.end, nodes.noisy, nodes.place, nodes.last = end, noisy, len(_PLACES), end <= start


@inner
def needs_pace(nodes: Nodes, stepper: Stepper) -> bool:
    model = stepper.run.model
    planning = nodes.place == len(_PLACES) and nodes.panel_end < nodes.end
    return bool(planning and nodes.noisy != 0 and model.states != 0 and model.step == 0.0)


@inner
def next_node(nodes: Nodes, stepper: Stepper, pace: float) -> None:
    """`pace` is the rate of the fastest mode. It is read only where `needs_pace` says so."""
    model, gap = stepper.run.model, nodes.end - nodes.start
    if not nodes.noisy or model.states == 0:
        nodes.time, nodes.weight = nodes.end, nodes.noisy * gap / (model.step if model.step else 1.0)
        nodes.last = True
    elif model.step:
        nodes.time, nodes.weight = on_step(nodes.time + model.step, stepper.run.course.t0, model.step), 1.0
        nodes.last = nodes.time >= nodes.end
    elif nodes.place == len(_PLACES) and nodes.panel_end >= nodes.end:
        nodes.time, nodes.weight, nodes.last = nodes.end, 0.0, True
    else:
        if nodes.place == len(_PLACES):
            left = nodes.end - nodes.panel_end
            shortest = max(min(gap / _MOST_EVEN_PANELS, left / 3), _SHORTEST_PANEL * gap, 1e-14 * abs(nodes.end))
            nodes.panel_start, nodes.place = nodes.panel_end, 0
            nodes.panel_end = min(nodes.end, nodes.panel_start + max(1.0 / pace, shortest))
        length = nodes.panel_end - nodes.panel_start
        nodes.time = nodes.panel_start + _PLACES[nodes.place] * length
        nodes.weight = _WEIGHTS[nodes.place] * length
        nodes.place += 1


@inner
def pace_at(nodes: Nodes, forecaster: Forecaster, x: Floats, process_sds: Floats, derivatives: Floats) -> float:
    """The faster of the rates at x and at where one panel's noise may take it, for the parameters last set."""
    stepper = forecaster.stepper
    states = stepper.run.model.states
    transfer(x, nodes.probe, states)
    # A forecast of no length sets the inputs and the switches.
    move_on(forecaster, nodes.time, nodes.time, False, nodes.probe, derivatives)
    pace = _spectral_radius(nodes, stepper)
    reach = math.sqrt(min(1.0 / pace, nodes.end - nodes.time))
    for state in range(states):
        nodes.probe[state] = x[state] + math.copysign(reach * process_sds[state], x[state])
    return max(pace, _spectral_radius(nodes, stepper))


@inner
def _spectral_radius(nodes: Nodes, stepper: Stepper) -> float:
    """Of the Jacobian's absolute values, by the power method. A norm would depend on the units of the states."""
    run, rates = stepper.run, stepper.run.model.rates
    call(rates.derivatives, nodes.time, nodes.probe, run.context, run.scratch)
    fill(nodes.vector, 1.0, rates.size)
    growth = 1.0
    for power in range(2 * _POWERS):
        largest = 0.0
        for row in range(rates.size):
            value = 0.0
            for item in range(rates.row_starts[row], rates.row_starts[row + 1]):
                value += abs(run.scratch[rates.size + item]) * nodes.vector[rates.columns[item]]
            nodes.product[row], largest = value, max(largest, value)
        if not 0.0 < largest < math.inf:
            return 0.0
        for row in range(rates.size):
            nodes.vector[row] = nodes.product[row] / largest
        growth *= largest if power >= _POWERS else 1.0
    return float(growth ** (1.0 / _POWERS))
