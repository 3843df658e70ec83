"""Modes that do not decay are named, with the cause, in any basis and units."""

import re

import numpy as np
import pytest
import scipy.linalg

import qefcontrol as qef
from problems import relative
from variations import (
    SYNTHESIS_ENTRIES,
    SYSTEM_ENTRIES,
    I,
    J,
    oscillator,
    symplectic_matrix,
    transformed,
)

# The second mode's frequency and gain, what is measured and driven, and the cause.
HIDDEN = {
    "growing, undriven": (2.5, 0.3, lambda a, b: ([a, b], [a]), "no actuator"),
    "undamped, undriven": (2.5, 0.0, lambda a, b: ([a, b], [a]), "no actuator"),
    "growing, unseen": (2.5, 0.3, lambda a, b: ([a], [a, b]), "no measurement"),
    "twins, one sensor": (1.0, 0.0, lambda a, b: ([a + 0.7 * b], [a, b]), "no measurement"),
    "twins, one actuator": (1.0, 0.0, lambda a, b: ([a, b], [a + 0.7 * b]), "no actuator"),
}
FRAMES = {
    "plain": (np.eye(4), 1.0),
    "dense": (symplectic_matrix(0, 4), 1.0),
    "units": (np.array([[1e-9], [1e4], [1e-12], [1e7]]) * symplectic_matrix(1, 4), 1e6),
}


def two_modes(frequency, gain, ports):
    model = qef.Model()
    a, b = model.mode("a"), model.mode("b")
    model.hamiltonian(a.dag() * a + frequency * b.dag() * b)
    if gain:
        model.dissipate(gain * b.dag())
    measured, driven = ports(a.q, b.q)
    for operator in measured:
        model.homodyne(operator)
    for operator in driven:
        model.actuate(operator)
    return model.plant()


def named_frequency(caught):
    return float(re.search(r"angular frequency (\S+)", str(caught.value))[1])


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("name", HIDDEN)
def test_a_mode_that_feedback_cannot_reach(name, frame):
    frequency, gain, ports, cause = HIDDEN[name]
    T, time = FRAMES[frame]
    problem = transformed(qef.Problem.regulator(two_modes(frequency, gain, ports), 1, 1), T, time)
    entries = list(SYNTHESIS_ENTRIES.values())
    if cause == "no measurement":
        entries.append(lambda problem, theta: qef.kalman(problem.plant))
    for entry in entries:
        with pytest.raises(qef.UnstableError, match=cause) as caught:
            entry(problem, 1e-3 * time)
        assert named_frequency(caught) == pytest.approx(frequency * time, rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(12))
def test_an_undamped_mode_that_costs_nothing(seed):
    rng = np.random.default_rng(seed)
    problem = qef.Problem.regulator(two_modes(2.5, 0, lambda a, b: ([a, b], [a, b])), [1, 0, 1, 0], 1)
    time, cost = 10 ** rng.uniform(-9, 9, 2)
    with pytest.raises(qef.UnstableError, match="weight in S") as caught:
        qef.lqg(transformed(problem, 10 ** rng.uniform(-12, 12, 4), time, cost))
    assert named_frequency(caught) == pytest.approx(2.5 * time, rel=1e-4, abs=0)


@pytest.mark.parametrize("name", SYSTEM_ENTRIES)
def test_a_system_without_a_steady_state(name):
    T = symplectic_matrix(2, 4)
    drifts = [
        (3 * J + 0.1 * I, 3),
        (3 * J + 1e-9 * I, 3),
        (3 * J, 3),
        (np.eye(2, k=1), 0),
        (T @ scipy.linalg.block_diag(J - I, 3 * J) @ np.linalg.inv(T), 3),
    ]
    for A, frequency in drifts:
        for size, theta in ((1, 0.01), (1, 0), (0, 0.01)):
            system = qef.System(A, size * np.eye(len(A)), np.eye(len(A)))
            with pytest.raises(qef.UnstableError) as caught:
                SYSTEM_ENTRIES[name](system, theta)
            assert named_frequency(caught) == pytest.approx(frequency, rel=1e-6, abs=0)


def test_feedback_of_the_wrong_sign():
    problem = oscillator()
    right = qef.lqg(problem)
    wrong = qef.Controller(right.a, right.b, -right.c)
    assert np.linalg.eigvals(problem.close(wrong).A).real.max() > 0
    for entry in (
        lambda: qef.gradient(problem, wrong, 0.01),
        lambda: qef.steady_state(problem, wrong),
        lambda: qef.stability_margins(problem, wrong),
        lambda: qef.design(problem, 0.01, initial=wrong),
    ):
        with pytest.raises(qef.UnstableError, match="grows"):
            entry()


def test_the_riccati_solution_zero_is_not_taken_where_it_does_not_stabilise():
    plant = oscillator().plant
    problem = qef.Problem(qef.Plant(plant.A, plant.B, plant.C, plant.D, -I), I, I)
    # u = −x would cost nothing, but leaves A + I. The optimum mirrors its poles.
    X = scipy.linalg.solve_continuous_are(plant.A, -I, I, I, s=I)
    assert np.linalg.eigvalsh(X).min() > 1
    assert relative(qef.lqg(problem).c, X - I) < 1e-10
    for controller in (qef.leqg(problem, 0.03), qef.design(problem, 0.03).controller):
        assert np.linalg.eigvals(problem.close(controller).A).real.max() < 0
