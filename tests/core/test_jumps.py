"""Events, switches and inputs, against closed forms and the differences of those."""

import numpy as np
import pytest

from dynfit.core.solve.simulator import ModelFailure
from tests.core.support import central_differences, guesses, simulate

TIMES = np.linspace(0, 10, 24)


def check(exact, parameters, rate, initial=0, events=(), times=TIMES):
    model = {
        "parameters": guesses(**parameters),
        "states": {"x": {"initial": initial, "rate": rate}},
        "events": list(events),
        "outputs": {"y": "x"},
    }
    simulator, values = simulate(model, times), list(parameters.values())
    assert simulator.outputs[:, 0] == pytest.approx(exact(*values), rel=1e-6, abs=1e-8)
    assert simulator.derivatives[:, 0] == pytest.approx(central_differences(exact, values), rel=1e-5, abs=1e-6)
    return simulator


def decayed(k, since):
    return np.where(since >= 0, np.exp(-k * np.abs(since)), 0)


def test_doses_whose_first_time_period_and_size_are_parameters():
    def exact(k, dose, lag, period):
        return sum(dose * decayed(k, TIMES - lag - n * period) for n in range(3))

    events = [{"at": "lag", "every": "period", "until": 7, "set": {"x": "x + dose"}}]
    check(exact, {"k": 0.4, "dose": 2, "lag": 0.6, "period": 2.3}, "-k*x", events=events)


def test_an_action_that_uses_the_state_and_the_moving_time():
    def exact(a, when):
        return np.where(when <= TIMES, (a * when) ** 2 * when + a * (TIMES - when), a * TIMES)

    check(exact, {"a": 0.5, "when": 3}, "a", events=[{"at": "when", "set": {"x": "x^2*t"}}])


def test_a_row_sees_every_repeat_at_its_time_despite_rounding():
    times, events = np.round(np.arange(31) * 0.1, 10), [{"at": -1, "every": 0.1, "until": 2.3, "set": {"x": "x + d"}}]
    check(lambda d: d * np.minimum(np.arange(1, 32), 24), {"d": 1}, 0, events=events, times=times)


def test_events_at_one_time_apply_in_their_order():
    events = [{"at": [2, 20], "set": {"x": "x + d"}}, {"at": 2, "set": {"x": "3*x"}}]
    check(lambda d: np.where(TIMES >= 2, 3 * (1 + d), 1), {"d": 2}, 0, initial=1, events=events)


@pytest.mark.parametrize("k", [0.5, 1e6])
def test_an_infusion_whose_start_and_length_are_parameters(k):
    def exact(k, start, length):
        return sum(
            sign * (1 - np.exp(-k * np.maximum(TIMES - at, 0))) for sign, at in ((1, start), (-1, start + length))
        )

    simulator = check(exact, {"k": k, "start": 1.1, "length": 3}, "k*((start <= t < start + length) - x)")
    assert (simulator.stiff_steps > 0) == (k > 1)


def test_a_switch_at_the_very_start_still_has_its_derivative():
    model = {"parameters": guesses(lag=0), "states": {"x": {"initial": 0, "rate": "t >= lag"}}, "outputs": {"y": "x"}}
    assert simulate(model, [0, 1]).derivatives[1, 0, 0] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("1 if 31 <= t < 31.0001 else 0", 1e-4),
        ("abs(t - 40) < 1e-4", 2e-4),
        ("t % 24 < 1e-4", 5e-4),
        ("(t - 40)^2 < 1e-8", 2e-4),
        ("t*t - 80*t + 1600 < 1e-4", 2e-2),
        ("exp(-(t - 40)^2) > exp(-1e-6)", 2e-3),
        ("sin(t) > cos(1e-3)", 16 * 2e-3),
        ("max(0, 1 - abs(t - 40)/1e-3)", 1e-3),
        ("floor(t/50)", 50),
        ("sign(cos(pi*t/80))", -20),
    ],
)
def test_no_pulse_is_stepped_over(pulse, area):
    check(lambda q: np.array([0, q * area]), {"q": 1e3}, f"q*({pulse})", times=[0, 100])


def test_a_switch_on_a_state():
    def exact(fast, slow, level):
        return np.where(level / fast > TIMES, fast * TIMES, level + slow * (TIMES - level / fast))

    check(exact, {"fast": 2, "slow": 0.3, "level": 5}, "fast if x < level else slow")


def test_an_event_on_a_condition_fires_each_time():
    def exact(k, low):
        return np.exp(-k * (TIMES % (-np.log(low) / k)))

    check(exact, {"k": 0.5, "low": 0.3}, "-k*x", initial=1, events=[{"when": "x < low", "set": {"x": 1}}])


def test_a_bouncing_ball():
    times = np.linspace(0, 3, 14)

    def exact(g, e):
        start, height, speed, heights = 0, 2, 0, np.zeros(len(times))
        for _ in range(8):
            since = times - start
            heights = np.where(since >= 0, height + speed * since - g * since**2 / 2, heights)
            impact = np.sqrt(speed**2 + 2 * g * height)
            start, height, speed = start + (speed + impact) / g, 0, e * impact
        return heights

    model = {
        "parameters": guesses(g=9.8, e=0.8),
        "states": {"h": {"initial": 2, "rate": "v"}, "v": {"initial": 0, "rate": "-g"}},
        "events": [{"when": "h <= 0", "set": {"v": "-e*v"}}],
        "outputs": {"y": "h"},
    }
    simulator = simulate(model, times)
    assert simulator.outputs[:, 0] == pytest.approx(exact(9.8, 0.8), abs=1e-8)
    assert simulator.derivatives[:, 0] == pytest.approx(central_differences(exact, [9.8, 0.8]), abs=1e-6)


def test_events_that_trigger_each_other_for_ever_are_a_failure():
    events = [{"when": "x > 1", "set": {"x": -2}}, {"when": "x < -1", "set": {"x": 2}}]
    with pytest.raises(ModelFailure, match="without end"):
        check(None, {"a": 1}, "a", events=events)


@pytest.mark.parametrize(("hold", "areas"), [("previous", [2, 4, 6, 6, 11, 12]), ("linear", [2, 4.5, 8, 8, 11, 12])])
def test_inputs_are_held_over_gaps_and_jump_at_a_repeated_time(hold, areas):
    model = {
        "parameters": guesses(a=1),
        "inputs": {"u": {"hold": hold}},
        "states": {"x": {"initial": 0, "rate": "a*u"}},
        "outputs": {"area": "x", "seen": "u"},
    }
    simulator = simulate(model, [1, 2, 3, 3, 4, 5], {"t0": 0}, u=[2, None, 4, 5, 1, None])
    assert simulator.outputs[:, 0] == pytest.approx(areas)
    assert simulator.outputs[:, 1].tolist() == [2, 2 if hold == "previous" else 3, 4, 5, 1, 1]


def test_experiments_have_their_own_start_constants_and_events():
    model = {
        "constants": {"dose": 1},
        "parameters": guesses(a=2),
        "states": {"x": {"initial": "dose", "rate": "a"}},
        "events": [{"at": 1.5, "set": {"x": "x + dose"}}],
        "outputs": {"y": "x"},
    }
    experiments = {
        "b": {"constants": {"dose": 10}, "t0": 0},
        "c": {"events": [{"at": 1.75, "set": {"x": 0}}, {"when": "x > 1.5", "set": {"x": "x + 100"}}]},
    }
    simulator = simulate(model, [2, 1, 1, 2, 1, 2], {"experiments": experiments}, experiment=list("aabbcc"))
    assert simulator.outputs[:, 0] == pytest.approx([1, 4, 12, 24, 1, 0.5])
