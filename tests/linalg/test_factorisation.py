"""The modal factorisation, on matrices that defeat an eigendecomposition, against mpmath."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from bench.hard_problems import hard_system

import qefcontrol as qef
from problems import relative


def exact_covariance(A, B):
    with mpmath.workdps(60):
        n, A, B = len(A), mpmath.matrix(A.tolist()), mpmath.matrix(B.tolist())
        operator = mpmath.zeros(n * n)
        for i, j, k in np.ndindex(n, n, n):
            operator[i * n + j, k * n + j] += A[i, k]
            operator[i * n + j, i * n + k] += A[j, k]
        solution = mpmath.lu_solve(operator, [-entry for row in (B * B.T).tolist() for entry in row])
        return np.array([float(entry) for entry in solution]).reshape(n, n)


def line(frequency, width):
    return np.array([[-width, frequency], [-frequency, -width]])


MATRICES = {
    "narrow": scipy.linalg.block_diag(line(1, 1e-9), line(1.7, 1e-11)),
    "repeated and narrow": scipy.linalg.block_diag(line(1, 1e-9), line(1, 1e-9)),
    "defective and narrow": np.kron(np.eye(2), line(1, 1e-9)) + 2e-9 * np.eye(4, k=2),
    "defective and real": -np.eye(4) + np.eye(4, k=1),
    "stiff": scipy.linalg.block_diag(line(1e9, 3e8), line(1, 1e-2)),
    "critically damped": scipy.linalg.block_diag([[0, 1], [-1, -2]], [[0, 1], [-1, -2 + 1e-9]]),
}


@pytest.mark.parametrize("spread", [0, 8])
@pytest.mark.parametrize("name", MATRICES)
def test_the_covariance_is_that_of_the_matrix_as_given(name, spread):
    rng = np.random.default_rng(5)
    Q, units = np.linalg.qr(rng.normal(size=(4, 4)))[0], 10 ** rng.uniform(-spread, spread, (4, 1))
    A, B = units * (Q @ MATRICES[name] @ Q.T) / units.T, units * rng.normal(size=(4, 2))
    found = qef.covariance(qef.System(A, B, np.eye(4) / units.T))
    assert relative(found / (units * units.T), exact_covariance(A, B) / (units * units.T)) < 1e-12


@pytest.mark.parametrize("link", [1e-20, 1e20])
def test_a_cascade_whose_stages_are_in_very_different_units(link):
    system = qef.System.classical([[-1, 0], [link, -1]], [1, 0], [0, 1 / link])
    assert qef.lqg_cost(system) == pytest.approx(1 / 8, rel=1e-13, abs=0)
    assert qef.risk_threshold(system) == pytest.approx(1, rel=1e-12, abs=0)


def test_a_skew_basis_costs_no_accuracy():
    T = np.array([[40.0, 39], [41, 40]])
    inverse = np.array([[40.0, -39], [-41, 40]])
    system = qef.System(T @ line(6, 1) @ inverse, T, inverse)
    assert qef.lqg_cost(system) == pytest.approx(0.5, rel=1e-10, abs=0)
    assert system._resolvent.attempt == 2  # the loosest limit, which separates the two poles


def test_cavities_in_series_need_the_strictest_limit():
    # Which of them do depends on the processor's rounding.
    resolvents = [hard_system(seed)[1]._resolvent for seed in (5, *range(103, 200, 7))]
    assert any(resolvent.attempt == 1 for resolvent in resolvents)
    assert all(resolvent.noise < 1e-11 * np.sqrt(resolvent.energy) for resolvent in resolvents)


def test_a_long_one_way_chain_is_solved_as_one_block():
    n = 60
    system = qef.System.classical(
        -np.diag(np.linspace(1, 1.5, n)) + 1.2 * np.eye(n, k=-1), np.eye(n)[0], np.eye(n)[-1]
    )
    theta = 0.5 * qef.risk_threshold(system)
    B = system.B[:, :1]
    X = scipy.linalg.solve_continuous_are(system.A, B, system.C.T @ system.C, [[-1 / theta]])
    P = scipy.linalg.solve_continuous_lyapunov(system.A + theta * B @ B.T @ X, -B @ B.T)
    found = qef.sensitivity(system, theta)
    assert found.value == pytest.approx(theta / 2 * X[0, 0], rel=1e-9, abs=0)
    assert relative(found.A, theta * X @ P) < 1e-8
