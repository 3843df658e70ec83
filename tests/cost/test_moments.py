"""Covariances, commutators and spectra."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import literal
import qefcontrol as qef
from problems import CASES, case_controller, case_problem, case_system, relative


@pytest.mark.parametrize("name", CASES)
def test_stored_lqg_costs(name):
    assert qef.lqg_cost(case_system(name)) == pytest.approx(CASES[name]["lqg"]["cost"], rel=1e-10, abs=0)


@pytest.mark.parametrize("name", ["cascade", "singular_psi", "observer"])
def test_covariance_and_spectra(name):
    system, frequencies = case_system(name), [-1.3, 0, 0.4, 1, 7]
    expected = scipy.linalg.solve_continuous_lyapunov(system.A, -system.B @ system.B.T)
    assert relative(qef.covariance(system), expected) < 1e-11
    found = qef.spectra(system, frequencies)
    for k, frequency in enumerate(frequencies):
        *_, Phi, Psi = literal.spectra(system, frequency)
        assert np.linalg.norm([found.Phi[k] - Phi, found.Psi[k] - Psi]) < 1e-11 * np.linalg.norm(Phi)


def test_the_controller_commutes_with_the_plant():
    problem = case_problem("invertible_psi")
    system = problem.close(case_controller("invertible_psi"))
    np.testing.assert_allclose(
        system.ccr, scipy.linalg.block_diag(problem.plant.ccr, np.zeros((4, 4))), atol=1e-12
    )
    # The plant's future commutes with the controller's past, but not the other way round.
    whole = qef.two_point(qef.System(system.A, system.B, np.eye(8)), [0.7]).commutator[0]
    np.testing.assert_allclose(whole[:, 4:], 0, atol=1e-12)
    assert np.abs(whole[4:, :4]).max() > 0.01


def test_the_spectra_are_the_fourier_transforms_of_the_kernels():
    system, lags = case_system("amplifier"), np.linspace(0, 120, 3001)
    spectra, total = qef.spectra(system, 0.8), 0
    for sign in (1, -1):
        kernels = qef.two_point(system, sign * lags)
        phase = np.exp(-0.8j * sign * lags)[:, None, None]
        total += scipy.integrate.simpson(
            phase * np.array([kernels.covariance, kernels.commutator]), x=lags, axis=1
        )
    assert relative(total[0], spectra.Phi[0]) < 1e-5
    assert relative(total[1], spectra.Psi[0]) < 1e-5
