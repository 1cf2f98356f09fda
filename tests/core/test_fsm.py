"""Second-order and published steps, against the logistic equation's closed-form sensitivities."""

import numpy as np
import pytest
from scipy import optimize

from dynfit.core.monitor import Monitor
from dynfit.core.optimise.second_order import Curvatures
from dynfit.core.run import run_job
from dynfit.core.statistics.objective import Objective
from tests.core.support import Recorder, central_differences, estimates, faults, fit, guesses, parsed, simulate

TIMES = np.array([0.5, 1, 1.5, 2])
COLUMNS = {"t": TIMES, "z": 1 / (1 + np.exp(-TIMES))}
TIGHT = {"rtol": 1e-12}


def logistic(x0=0.6, a=0.9):
    return {
        "parameters": guesses(x0=x0, a=a),
        "states": {"x": {"initial": "x0", "rate": "a*x*(1 - x)"}},
        "outputs": {"z": "x"},
    }


def closed_form(x0, a, t=TIMES):
    growth = np.exp(a * t)
    below = 1 - x0 + x0 * growth
    w = growth * (1 - x0 - x0 * growth) / below**3
    first = np.column_stack([growth, x0 * (1 - x0) * t * growth]) / below[:, None] ** 2
    second = np.array([[2 * (growth - growth**2) / below**3, t * w], [t * w, x0 * (1 - x0) * t**2 * w]])
    return x0 * growth / below, first, second.transpose(2, 0, 1)


def one_step(model=None, **settings):
    trace = Recorder()
    settings = {"method": "fsm", "as_published": True, "max_iterations": 1, **settings}
    result = fit(model or logistic(), COLUMNS, {"t0": 0}, trace, TIGHT, **settings)
    assert not result.converged
    return estimates(result) - list(trace.entries[0].parameters.values()), trace.entries[-1].details["condition"]


def second_derivatives(model, times, **columns):
    problem = simulate(model, times, {"t0": 0}, TIGHT, **columns).problem
    return Curvatures(Objective(problem, lambda work: None)).at(problem.space.guess_values)[2]


def test_second_order_sensitivities_are_exact():
    assert second_derivatives(logistic(), TIMES)[:, 0] == pytest.approx(closed_form(0.6, 0.9)[2], abs=1e-9)


def test_second_order_sensitivities_cross_events_switches_and_inputs():
    def model(a, b):
        return {
            "parameters": guesses(a=a, b=b),
            "inputs": {"u": {"hold": "linear"}},
            "states": {"x": {"initial": "a*b", "rate": "b*u*(t > 0.7) - a*x^2"}},
            "events": [{"at": 1.2, "set": {"x": "x^2 + sqrt(b)"}}],
            "outputs": {"y": "x*a", "z": "sin(x)"},
        }

    def first(a, b):
        return simulate(model(a, b), TIMES, {"t0": 0}, TIGHT, u=TIMES**2).derivatives

    wanted = central_differences(first, [0.8, 1.5], 1e-4)
    assert second_derivatives(model(0.8, 1.5), TIMES, u=TIMES**2) == pytest.approx(wanted, abs=1e-6)


def test_the_first_order_step_is_least_squares_on_the_sensitivities():
    values, first, _ = closed_form(0.6, 0.9)
    step, condition = one_step()
    assert step == pytest.approx(np.linalg.lstsq(first, COLUMNS["z"] - values)[0], rel=1e-7)
    assert condition == pytest.approx(np.linalg.cond(first.T @ first), rel=1e-6)


def test_the_second_order_step_minimises_the_quartic():
    values, first, second = closed_form(0.6, 0.9)
    quartic = optimize.least_squares(
        lambda b: values + first @ b + 0.5 * b @ second @ b - COLUMNS["z"], [0, 0], xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    step, condition = one_step(order=2)
    assert step == pytest.approx(quartic.x, rel=1e-5)
    assert condition == pytest.approx(np.linalg.cond(quartic.jac.T @ quartic.jac), rel=1e-4)


@pytest.mark.parametrize("weight", [None, 0.1])
def test_short_rank_gives_the_shortest_or_the_tikhonov_step(weight):
    model = {"parameters": guesses(a=0.0, b=0.0), "outputs": {"z": "(a + 2*b)*t"}}
    design = np.outer(TIMES, [1, 2])
    inverse = (
        np.linalg.pinv(design) if weight is None else np.linalg.solve(design.T @ design + weight * np.eye(2), design.T)
    )
    assert one_step(model, tikhonov=weight)[0] == pytest.approx(inverse @ COLUMNS["z"])


@pytest.mark.parametrize("settings", [{"order": 2}, {"as_published": True}, {"order": 2, "as_published": True}])
def test_iterating_reaches_the_truth(settings):
    result = fit(logistic(0.3, 1.2), COLUMNS, {"t0": 0}, solver=TIGHT, method="fsm", **settings)
    assert result.converged
    assert estimates(result) == pytest.approx([0.5, 1], abs=1e-7)


def test_a_published_step_into_a_blow_up_ends_with_the_best_point():
    model = {"parameters": guesses(p=0.01), "states": {"x": {"initial": 1, "rate": "p*x^2"}}, "outputs": {"z": "x"}}
    result = fit(model, {"t": TIMES, "z": 1 / (1 - 0.49 * TIMES)}, {"t0": 0}, method="fsm", as_published=True)
    assert (result.converged, list(estimates(result))) == (False, [0.01])
    assert "blows up" in result.reason


def test_the_published_test_on_tiny_parameters_is_not_taken_for_convergence():
    model = {"parameters": guesses(k=1e-9), "outputs": {"z": "exp(-1e9*k*t)"}}
    assert not fit(
        model, {"t": TIMES, "z": np.exp(-0.2 * TIMES) + 0.01 * (-1) ** np.arange(4)}, method="fsm", as_published=True
    ).converged


def test_order_two_is_refused_where_a_jump_moves():
    model = logistic() | {"events": [{"at": "a", "set": {"x": 0.1}}]}
    assert "order 1 can" in faults(model, COLUMNS, estimator={"method": "fsm", "order": 2})["/estimator/order"]


def test_sensitivities_over_time_are_reported_on_request():
    result = run_job(*parsed(logistic(), COLUMNS, {"t0": 0}, analysis={"sensitivities": True}), Monitor())
    (curve,) = result.diagnostics["sensitivities"]
    values, first, _ = closed_form(0.5, 1, np.linspace(0, 2, 201))
    assert curve["t"] == pytest.approx(np.linspace(0, 2, 201))
    assert curve["outputs"]["z"] == pytest.approx(values, abs=1e-6)
    assert np.column_stack(list(curve["derivatives"]["z"].values())) == pytest.approx(first, abs=1e-6)


def test_minimax_finds_the_chebyshev_line():
    t = np.linspace(0, 1, 2001)
    result = fit({"parameters": guesses(a=0, b=0), "outputs": {"y": "a + b*t"}}, {"t": t, "y": t**2}, method="minimax")
    assert result.converged
    assert estimates(result) == pytest.approx([-1 / 8, 1])
    assert result.diagnostics["largest_residual"] == pytest.approx(1 / 8)
    assert result.parameters["a"].interval is None


@pytest.mark.parametrize("seed", range(4))
def test_robust_fits_of_an_ode_agree_with_a_direct_search(seed):
    t = np.linspace(0, 6, 40)
    z = closed_form(0.1, 1.0, t)[0] + np.random.default_rng(seed).uniform(-0.05, 0.05, 40)
    laplace = logistic() | {"outputs": {"z": {"value": "x", "noise": {"distribution": "laplace"}}}}
    for model, method, norm in ((logistic(), "minimax", np.inf), (laplace, "fsm", 1)):

        def size(values, norm=norm):
            return np.linalg.norm(closed_form(*values, t)[0] - z, norm)

        result = fit(model, {"t": t, "z": z}, method=method)
        search = optimize.minimize(size, [0.1, 1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12})
        assert result.converged
        assert size(estimates(result)) <= search.fun * (1 + 1e-6)


def test_minimax_refuses_what_it_cannot_weigh():
    model = logistic() | {"outputs": {"z": {"value": "x", "noise": {"distribution": "laplace"}}}}
    assert "'fsm'" in faults(model, COLUMNS, estimator={"method": "minimax"})["/model/outputs/z/noise/distribution"]
