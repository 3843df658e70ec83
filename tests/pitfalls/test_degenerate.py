"""Problems in which something vanishes, is idle or is there twice."""

import math

import numpy as np
import pytest
import scipy.linalg
from bench.hard_problems import design_problem

import qefcontrol as qef
from problems import relative
from variations import I, J, lqg_loop, oscillator, symplectic_matrix, transformed


def with_actuators(problem, E, control_weight):
    plant = problem.plant
    return qef.Problem.regulator(qef.Plant(plant.A, plant.B, plant.C, plant.D, E), 1, control_weight)


@pytest.mark.parametrize(
    "T", [I, symplectic_matrix(0, 2), np.diag([1e-17, 1e-20])], ids=["plain", "dense", "SI"]
)
@pytest.mark.parametrize("detuning", [0.0, 1.0])
def test_an_empty_cavity_is_left_alone(detuning, T):
    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(detuning * a.dag() * a)
    model.homodyne(a, angle=0.4)
    model.actuate(a.q)
    problem, inverse = transformed(qef.Problem.regulator(model.plant(), 1, 1), T), np.linalg.inv(T)
    kalman = qef.kalman(problem.plant)
    assert np.abs(inverse @ kalman.gain).max() < 1e-14
    assert relative(inverse @ kalman.covariance @ inverse.T, I / 2) < 1e-13
    assert qef.steady_state(problem, qef.lqg(problem)).purity == pytest.approx(1, rel=1e-12, abs=0)
    assert qef.stability_margins(problem, qef.lqg(problem)).phase == math.inf
    # The vacuum is the ground state of q² + p², so no controller does better than θ/2.
    assert qef.growth_rate(problem.close(qef.leqg(problem, 0.2)), 0.2).value > 0.1 * (1 - 1e-9)
    assert qef.design(problem, 0.2).rate == pytest.approx(0.1, rel=1e-6, abs=0)
    assert qef.sweep(problem, [0.2, 2]).rates == pytest.approx([0.1, 1], rel=1e-6, abs=0)


@pytest.mark.parametrize(("B", "C"), [(0 * I, I), (I, 0 * I)], ids=["B", "C"])
def test_a_system_with_no_response(B, C):
    system = qef.System(J - I, B, C)
    assert np.allclose(qef.covariance(system), B / 2, rtol=0, atol=1e-15)
    assert qef.risk_threshold(system) == math.inf
    blocks, rate = qef.sensitivity(system, 1e6), qef.growth_rate(system, 1e6)
    zeros = [qef.lqg_cost(system), rate.value, rate.load, qef.finite_horizon(system, 1e6, 1).value]
    zeros += [blocks.A, blocks.B, blocks.C, qef.lqg_sensitivity(system).A]
    zeros += [qef.spectra(system, [0, 1]).Phi, qef.two_point(system, [0, 1]).covariance]
    assert not any(np.any(zero) for zero in zeros)


@pytest.mark.parametrize(
    "problem",
    [oscillator(probe=0), with_actuators(oscillator(), [0, 0], 1), with_actuators(oscillator(), [0, 0], 0)],
    ids=["blind", "powerless", "powerless and free"],
)
def test_feedback_that_can_do_nothing_leaves_the_open_loop(problem):
    expected = qef.growth_rate(problem.plant.open_loop(), 0.005).value
    table = qef.compare(problem, 0.005)
    rates = [table.lqg.rate, table.classical.rate, table.quantum.rate]
    rates += [qef.design(problem, 0.005, **options).rate for options in ({"order": 1}, {"starts": 2})]
    assert rates == pytest.approx([expected] * 5, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("columns", "weights"),
    [([1, 0], [0.1, 1]), ([1, 0], [0.1, 0]), ([1, 1], [0.2, 0.2]), ([1e9, 1e-9], [2e17, 2e-19])],
    ids=["idle", "idle and free", "twins", "twins in other units"],
)
def test_a_second_actuator_that_adds_nothing(columns, weights):
    single = oscillator()
    double = with_actuators(single, single.plant.E * columns, weights)
    found, expected = qef.compare(double, 0.05), qef.compare(single, 0.05)
    for name in ("lqg", "classical", "quantum"):
        assert getattr(found, name).rate == pytest.approx(getattr(expected, name).rate, rel=1e-6, abs=0)
    assert found.lqg.margins.delay == pytest.approx(expected.lqg.margins.delay, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "problem",
    [
        qef.Problem.regulator(oscillator().plant, [1, 0], 1),
        qef.Problem.regulator(
            qef.Plant.from_energy(np.diag([0, 1]), np.diag([1, 0]), [1, 0], [0, 1]), [1, 0], 1
        ),
        oscillator(actuators=[{"bandwidth": 10}]),
        oscillator(actuators=[{"bandwidth": 100, "delay": 0.2}]),
    ],
    ids=["semidefinite weight", "free mass", "bandwidth", "delay"],
)
def test_singular_weights_and_noiseless_states(problem):
    plant, S, K = problem.plant, problem.S, problem.K
    X = scipy.linalg.solve_continuous_are(plant.A, plant.E, S.T @ S, K.T @ K)
    Y = scipy.linalg.solve_continuous_are(
        plant.A.T, plant.C.T, plant.B @ plant.B.T, plant.D @ plant.D.T, s=plant.B @ plant.D.T
    )
    assert relative(qef.kalman(plant).covariance, Y) < 1e-9
    assert relative(qef.lqg(problem).c, -np.linalg.solve(K.T @ K, plant.E.T @ X)) < 1e-9
    theta = 0.8 * qef.risk_threshold(lqg_loop(problem))
    table = qef.compare(problem, theta)
    assert table.quantum.rate < table.classical.rate < table.lqg.rate
    units = 10.0 ** np.array([-9, 6, 11, -12, 3])[: len(X)]
    other = transformed(problem, units)
    assert relative(qef.leqg(other, theta).c * units, table.classical.controller.c) < 1e-8
    assert qef.design(other, theta).rate == pytest.approx(table.quantum.rate, rel=1e-6, abs=0)


def test_a_controller_of_order_zero_is_the_open_loop():
    problem = oscillator()
    none = qef.Controller(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)))
    gradient = qef.gradient(problem, none, 0.005)
    assert gradient.value == pytest.approx(
        qef.growth_rate(problem.plant.open_loop(), 0.005).value, rel=1e-9, abs=0
    )
    assert (gradient.b.shape, gradient.c.shape) == ((0, 1), (1, 0))
    # The probe heats at the rate 0.3²/2, against the damping 0.1.
    assert qef.steady_state(problem, none).occupations == pytest.approx([2.45], rel=1e-12, abs=0)
    assert qef.stability_margins(problem, none).gain == (0, math.inf)
    with pytest.raises(qef.ModelError, match="order"):
        qef.design(problem, 0.005, initial=none)


@pytest.mark.parametrize(("driven", "seen"), [(0, 0), (1, 0), (0, 1)])
def test_a_controller_with_a_spare_state(driven, seen):
    problem = oscillator()
    lqg = qef.lqg(problem)
    padded = qef.Controller(
        scipy.linalg.block_diag(lqg.a, -1), np.append(lqg.b, driven), np.append(lqg.c, seen)
    )
    found, expected = qef.gradient(problem, padded, 0.05), qef.gradient(problem, lqg, 0.05)
    assert relative(found.a[:2, :2], expected.a) < 1e-7
    margins = [qef.stability_margins(problem, controller).phase for controller in (padded, lqg)]
    assert margins[0] == pytest.approx(margins[1], rel=1e-9, abs=0)
    best = qef.design(problem, 0.05).rate
    assert qef.design(problem, 0.05, initial=padded).rate < best * (1 + 1e-6)
    assert qef.design(problem, 0.05, initial=padded, order=2).rate == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("theta", [0.005, 0.05], ids=["admissible", "inadmissible"])
def test_a_start_with_no_gain_is_not_taken_for_the_optimum(theta):
    """With b = 0 and c = 0 the gradient vanishes, but the point is a saddle."""
    problem = oscillator()
    result = qef.design(problem, theta, initial=qef.Controller(-I, [0, 0], [0, 0]))
    assert result.rate == pytest.approx(qef.design(problem, theta).rate, rel=1e-5, abs=0)


@pytest.mark.parametrize("seed", [57, 86])
def test_the_rate_never_rises_while_detectors_turn(seed):
    problem, theta = design_problem(seed)
    steps = []
    qef.design(problem, theta, optimize_angles=True, callback=steps.append)
    rates = np.array([qef.growth_rate(s.system, theta, rtol=1e-8).value for s in steps if s.theta == theta])
    assert len(rates) > 1
    assert (rates[1:] <= rates[:-1] * (1 + 1e-8)).all()


def test_a_refusal_reaches_as_far_as_a_design_does():
    """A design at θ = 0.075 exists, and is found when that θ is asked for."""
    problem, _ = design_problem(18)
    (farthest,) = qef.sweep(problem, [0.5])
    assert qef.risk_threshold(farthest.system) > 0.075
