"""Steady states of continuous, sampled and open loops, against closed forms and 60-digit arithmetic."""

import pickle

import numpy as np
import pytest
from bench.experiments import integrators, membrane, particle

import exact_loops as exact
import qefcontrol as qef
from problems import random_problem


def test_the_sampled_particle():
    problem = particle()
    controller = qef.lqg(problem)
    state = qef.steady_state(problem, controller.discretize(0.1), delay=2)
    assert state.occupations[0] == pytest.approx(0.79977168, rel=0, abs=5e-9)
    fast, continuous = (qef.steady_state(problem, k) for k in (controller.discretize(1e-9), controller))
    np.testing.assert_allclose(fast.occupations, continuous.occupations, rtol=1e-6)
    np.testing.assert_allclose(fast.commands, continuous.commands, rtol=1e-6)


LOOPS = {
    "seconds": (exact.particle_in_seconds, 32e-9, "tustin", 1),
    "Q of 1e9 at 125 MHz": (lambda: exact.oscillator(1e9, 6.5e5), 8e-9, "zoh", 2),
    "stiff": (lambda: particle(bandwidth=600.0), 0.05, "tustin", 0),
    "several channels": (lambda: random_problem(1, n=2, m=4, r=2, d=2), 0.01, "tustin", 2),
}


@pytest.mark.parametrize("name", LOOPS)
def test_sampled_loops_against_extended_precision(name):
    make, dt, method, delay = LOOPS[name]
    problem = make()
    digital, n = qef.lqg(problem).discretize(dt, method=method), len(problem.plant.A)
    F, Q, K = exact.sampled_loop(problem.plant, digital, delay)
    Sigma, state = exact.stationary(F, Q), qef.steady_state(problem, digital, delay=delay)
    assert exact.correlation_error(state.covariance, Sigma[:n, :n].astype(float)) < 1e-13
    np.testing.assert_allclose(
        state.commands**2, exact.product(K, Sigma, K.T).diagonal().astype(float), 1e-13
    )


@pytest.mark.parametrize("dt", [1e-6, 1.0, 1e12])
def test_sampling_leaves_an_open_loop_as_it_is(dt):
    problem = exact.oscillator(1e12)
    idle = qef.DigitalController([], [], [], 0.0, dt)
    # The measurement heats by half a quantum.
    for state in qef.steady_state(problem, None), qef.steady_state(problem, idle, delay=1):
        assert state.occupations[0] == pytest.approx(1e5 + 0.5, rel=1e-9, abs=0)
        assert state.commands.tolist() == [0]


def test_commands_whose_terms_cancel():
    problem = integrators()
    controller = qef.lqg(problem)
    state = qef.steady_state(problem, controller)
    assert state.covariance[-1, -1] == pytest.approx(22.6405, rel=3e-6, abs=0)
    # Twice the cost, 9.76785e16, is the first variance plus 1e18 times the command's.
    assert state.covariance[0, 0] + 1e18 * state.commands[0] ** 2 == pytest.approx(
        1.95357e17, rel=2e-6, abs=0
    )


def test_the_purity_of_a_cold_direction_between_hot_modes():
    """Two vacuum cavities get the same classical force, which leaves their difference pure."""
    force = 2.0**22 * np.array([[0, 0, 1, 1.0]]).T
    J, unused = np.kron([[0, 1], [-1, 0]], np.eye(2)), np.zeros((4, 1))
    B = np.hstack([np.eye(4)[:, :2], force, np.eye(4)[:, 2:], unused])
    plant = qef.Plant(-np.eye(4), B, [-2, 0, 0, 0], np.eye(6)[0], unused, J / 2)
    state = qef.steady_state(qef.Problem.regulator(plant, 1, 1), None)
    assert state.purity == pytest.approx((1 + 2.0**45) ** -0.5, rel=1e-10, abs=0)


def test_modes_are_shown_by_name():
    state = pickle.loads(pickle.dumps(qef.steady_state(membrane(1), None)))
    assert state.names == ("cooled", "spectator 0", "cavity")
    assert f"occupation of spectator 0  {state.occupations[1]:.6g}" in repr(state)
    assert "4 more modes" in repr(qef.steady_state(membrane(14), None))


def test_refusals():
    problem = particle()
    controller = qef.lqg(problem)
    with pytest.raises(qef.UnstableError, match="delay=25 has a mode that grows"):
        qef.steady_state(problem, controller.discretize(0.1), delay=25)
    with pytest.raises(qef.UnstableError, match="does not decay"):
        qef.steady_state(problem, qef.DigitalController([], [], [], 0.0, 0.1))
    with pytest.raises(qef.UnstableError, match="does not decay"):
        qef.steady_state(problem, None)
    with pytest.raises(qef.ModelError, match="controller is not digital"):
        qef.steady_state(problem, controller, delay=2)
    with pytest.raises(qef.ModelError, match="controller must be a Controller"):
        qef.steady_state(problem, "lqg")
