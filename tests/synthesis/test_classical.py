"""LQG and the classical risk-sensitive controller."""

import control
import numpy as np
import pytest

import qefcontrol as qef
from problems import CASES, case_controller, case_problem, random_problem, relative


def classical_loop(problem, controller):
    system = problem.close(controller)
    return qef.System.classical(system.A, system.B, system.C)


@pytest.mark.parametrize("name", CASES)
def test_stored_controllers(name):
    problem, stored = case_problem(name), CASES[name]["design"]
    found, expected = qef.lqg(problem), case_controller(name)
    assert max(relative(getattr(found, block), getattr(expected, block)) for block in "abc") < 1e-9
    if stored["leqg_rate"] is not None:
        loop = problem.close(qef.leqg(problem, stored["theta"]))
        assert qef.growth_rate(loop, stored["theta"]).value == pytest.approx(stored["leqg_rate"], rel=1e-9)
        return
    with pytest.raises(qef.InadmissibleError, match="classical risk-sensitive") as caught:
        qef.leqg(problem, stored["theta"])
    below = 0.999 * caught.value.threshold
    assert qef.risk_threshold(classical_loop(problem, qef.leqg(problem, below))) == pytest.approx(
        below, rel=1e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_lqg_is_h2syn(seed):
    problem = random_problem(seed, n=6, m=6, r=2, d=2)
    plant, outputs = problem.plant, len(problem.S)
    feedthrough = np.block([[np.zeros((outputs, 6)), problem.K], [plant.D, np.zeros((2, 2))]])
    whole = control.ss(plant.A, np.hstack([plant.B, plant.E]), np.vstack([problem.S, plant.C]), feedthrough)
    expected, found = control.h2syn(whole, 2, 2), qef.lqg(problem).to_control()
    for frequency in (0, 0.7, 1.1, 5):
        assert relative(found(1j * frequency), expected(1j * frequency)) < 1e-8


def test_lqg_meets_the_optimality_conditions_with_chi_0():
    problem = random_problem(1)
    plant, n = problem.plant, 4
    chi = qef.lqg_sensitivity(problem.close(qef.lqg(problem)))
    blocks = (
        chi.A[n:, n:],
        chi.A[n:, :n] @ plant.C.T + chi.B[n:] @ plant.D.T,
        plant.E.T @ chi.A[:n, n:] + problem.K.T @ chi.C[:, n:],
    )
    assert max(np.linalg.norm(block) for block in blocks) < 1e-10 * np.linalg.norm(chi.A)


@pytest.mark.parametrize("seed", range(3))
def test_leqg_is_stationary_for_the_classical_rate(seed):
    problem = random_problem(seed)
    theta = 0.9 * qef.risk_threshold(classical_loop(problem, qef.lqg(problem)))
    found = qef.sensitivity(classical_loop(problem, qef.leqg(problem, theta)), theta)
    assert np.linalg.norm(found.A[4:, 4:]) < 1e-8 * np.linalg.norm(found.A)


def test_an_actuator_that_costs_nothing_is_refused():
    with pytest.raises(qef.ModelError, match="free of cost"):
        qef.lqg(qef.Problem.regulator(random_problem(0).plant, 1.0, 0.0))
