"""Plants whose actuator states are far faster than the mode, and nearly redundant."""

import mpmath
import numpy as np
import pytest
from bench import reference

import qefcontrol as qef

LAGS = [
    {"bandwidth": 1e5, "delay": 1e-7},
    {"bandwidth": 1e5, "delay": 1e-6},
    {"bandwidth": 2e6},
    {"delay": 1e-6},
]


def oscillator(**lag):
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(b.dag() * b)
    model.bath(b, rate=1e-3, occupancy=10)
    model.homodyne(0.5 * b.q, efficiency=0.5)
    model.actuate(b.q, **lag)
    return model.problem(b.dag() * b, control_weight=0.3)


def loop_at_the_actuator(problem):
    controller, E = qef.lqg(problem), problem.plant.E
    return problem.close(controller).A, np.vstack([E, 0 * E]), np.hstack([0 * controller.c, controller.c])


@pytest.mark.parametrize("lag", LAGS[:2], ids=str)
def test_a_negligible_lag_leaves_the_optimum(lag):
    for theta in np.linspace(0.05, 0.3, 11):
        found = qef.design(oscillator(**lag), theta)
        assert found.converged
        # The states that the lag adds to the controller are put to use.
        ideal = qef.design(oscillator(), theta, order=found.controller.order)
        assert found.rate == pytest.approx(ideal.rate, rel=1e-5, abs=0)


@pytest.mark.parametrize("lag", LAGS, ids=str)
def test_a_negligible_lag_leaves_the_margins(lag):
    found, ideal = (qef.stability_margins(p, qef.lqg(p)) for p in (oscillator(**lag), oscillator()))
    assert (found.phase, found.delay) == pytest.approx((ideal.phase, ideal.delay), rel=1e-3, abs=0)


@pytest.mark.parametrize("lag", [{"bandwidth": 10, "delay": 1e-4}, *LAGS], ids=str)
@pytest.mark.parametrize("decades", [0, 6])
def test_a_loop_seen_through_its_fast_states(lag, decades):
    A, B, C = loop_at_the_actuator(oscillator(**lag))
    with mpmath.workdps(80):
        poles, V = mpmath.eig(mpmath.matrix(A.tolist()))
        inputs, outputs = mpmath.inverse(V) * mpmath.matrix(B.tolist()), mpmath.matrix(C.tolist()) * V
        terms = [(pole, inputs[k] * outputs[k]) for k, pole in enumerate(poles)]
        expected = float(sum(-r * s / (p + q) for p, r in terms for q, s in terms).real) / 2
    units = 2.0 ** np.round(np.random.default_rng(0).uniform(-3.3, 3.3, (len(A), 1)) * decades)
    system = qef.System.classical(A * units / units.T, B * units, C / units.T)
    assert qef.lqg_cost(system) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.skipif(not reference.AVAILABLE, reason="needs a long double")
@pytest.mark.parametrize("seed", range(4))
def test_the_error_of_the_gradient_in_a_basis_that_mixes_fast_and_slow(seed):
    A, B, C = loop_at_the_actuator(oscillator(bandwidth=5, delay=1e-7))
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    system = qef.System.classical(Q @ A @ Q.T, Q @ B, C @ Q.T)
    theta, step = 0.5 * qef.risk_threshold(system), rng.normal(size=A.shape)
    found = qef.sensitivity(system, theta)
    truth = reference.integrate((system.A, system.B, system.C), theta, (step, 0 * system.B, 0 * system.C))
    allowed = found.A_error * np.linalg.norm(step) + truth.errors[1]
    assert abs(np.vdot(found.A, step) - truth.derivative) <= allowed


def test_an_unstable_loop_is_still_refused():
    problem = oscillator(bandwidth=10, delay=1e-4)
    good = qef.lqg(problem)
    system = problem.close(qef.Controller(good.a, -3 * good.b, good.c))
    assert np.linalg.eigvals(system.A).real.max() > 0.01
    with pytest.raises(qef.UnstableError):
        qef.lqg_cost(system)
