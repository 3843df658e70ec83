import math

import numpy as np
import pytest

import qefcontrol as qef
from problems import random_problem


def rescaled(problem, time, state):
    """The same problem with the rates times `time`, and the variables times `state`."""
    plant, T, root = problem.plant, np.array(state, float)[:, None], np.sqrt(time)
    matrices = time * plant.A * T / T.T, root * plant.B * T, root * plant.C / T.T, plant.D, time * plant.E * T
    return qef.Problem(qef.Plant(*matrices, plant.ccr * T * T.T), problem.S / T.T, problem.K)


def test_state_agrees_with_the_model_beside_classical_states():
    model = qef.Model()
    b, a = model.mode("mirror"), model.mode("cavity")
    model.hamiltonian(b.dag() * b + 0.6 * a.q * b.q + 0.1 * a.dag() * a + 0.04 * (a**2 + a.dag() ** 2))
    model.bath(b, 1e-3, 20)
    model.homodyne(2 * a, angle=1.5, efficiency=0.8)
    model.actuate(b.q, bandwidth=5.0)
    problem = model.problem(b.dag() * b, control_weight=0.1)
    state = qef.steady_state(problem, qef.lqg(problem))
    expected = [model.expect(mode.dag() * mode, state.covariance) for mode in (b, a)]
    assert state.occupations == pytest.approx(expected, rel=1e-12, abs=0)
    assert state.purity == pytest.approx(np.linalg.det(2 * state.covariance[:4, :4]) ** -0.5, rel=1e-6, abs=0)


def test_impedance_can_be_given():
    problem = qef.examples.cooled_oscillator()
    state = qef.steady_state(problem, qef.lqg(problem), impedance=4)
    assert state.occupations == pytest.approx(
        [(np.diag(state.covariance) @ [4, 1 / 4] - 1) / 2], rel=1e-6, abs=0
    )
    with pytest.raises(qef.ModelError, match="impedance"):
        qef.steady_state(problem, qef.lqg(problem), impedance=[1, 1])


def test_mixed_variables_have_a_purity_and_no_modes():
    problem = random_problem(0)
    plant, T = problem.plant, np.random.default_rng(0).normal(size=(4, 4))
    inverse, controller = np.linalg.inv(T), qef.lqg(problem)
    matrices = T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse, plant.D, T @ plant.E
    mixed = qef.Problem(qef.Plant(*matrices, T @ plant.ccr @ T.T), problem.S @ inverse, problem.K)
    state = qef.steady_state(mixed, controller)
    assert state.occupations.shape == (0,)
    assert state.purity == pytest.approx(qef.steady_state(problem, controller).purity, rel=1e-6, abs=0)


def figures(column, time=1.0):
    margins, state = column.margins, column.state
    rates = np.array([column.rate, column.threshold, column.tail_bound.value, margins.decay_rate]) / time
    plain = column.mean_square, column.worst_case.value, state.purity, margins.phase, margins.delay * time
    return [*rates, *plain, *state.occupations, *margins.gain]


@pytest.mark.parametrize(
    ("time", "state"), [(1e12, [1e-12, 1e12]), (1e-12, [1e12, 1]), (6e6, [4e-15, 3e-20])]
)
def test_comparison_does_not_depend_on_units(time, state):
    problem = qef.examples.cooled_oscillator()
    usual, other = qef.compare(problem, 0.45), qef.compare(rescaled(problem, time, state), 0.45 * time)
    for name in ("lqg", "classical", "quantum"):
        assert figures(getattr(other, name), time) == pytest.approx(
            figures(getattr(usual, name)), rel=1e-4, abs=0
        )


def test_each_controller_wins_on_its_own_figure():
    table = qef.compare(qef.examples.cooled_oscillator(), 0.45)
    assert table.lqg.mean_square < min(table.classical.mean_square, table.quantum.mean_square)
    for rival in (table.lqg, table.classical):
        assert table.quantum.rate < rival.rate
        assert table.quantum.tail_bound.value < rival.tail_bound.value
        assert table.quantum.worst_case.value < rival.worst_case.value
    assert table.quantum.tail_bound.theta == pytest.approx(0.45, rel=1e-5, abs=0)
    assert table.quantum.worst_case.theta == pytest.approx(0.45, rel=1e-5, abs=0)


def test_missing_controllers_are_shown():
    problem = qef.examples.cooled_oscillator()
    table = qef.compare(problem, 1.1, level=5, entropy_rate=0)
    assert (table.lqg.rate, table.classical, list(table.systems)) == (math.inf, None, ["LQG", "quantum"])
    assert table.quantum.worst_case.value == table.quantum.mean_square
    for text in (repr(table), table._repr_html_()):
        assert all(part in text for part in ("inadmissible", "does not exist", "level 5"))
    plant = qef.Plant.from_energy(np.eye(2), [[1, 0], [0, 0]], [1, 0], [0, 1])
    assert "none found" in repr(qef.compare(qef.Problem.regulator(plant, 1, 10), 50.0))


def test_theta_zero_compares_lqg_with_itself():
    table = qef.compare(qef.examples.entangled_pair(), 0)
    assert figures(table.quantum) == pytest.approx(figures(table.lqg), rel=1e-6, abs=0)


def test_a_given_design_is_used_and_checked():
    problem = qef.examples.cooled_oscillator()
    design = qef.design(problem, 0.2, rtol=1e-2)
    assert qef.compare(problem, 0.2, design=design).quantum.controller == design.controller
    with pytest.raises(qef.ModelError, match=r"theta=0\.2,"):
        qef.compare(problem, 0.3, design=design)
    with pytest.raises(qef.ModelError, match="another problem"):
        qef.compare(qef.examples.cooled_oscillator(occupancy=1), 0.2, design=design)


def test_a_design_with_turned_detectors_keeps_its_plant():
    problem = qef.examples.parametric_amplifier()
    design = qef.design(problem, 0.1, optimize_angles=True)
    assert qef.compare(problem, 0.1, design=design).quantum.rate == pytest.approx(
        design.rate, rel=1e-6, abs=0
    )
