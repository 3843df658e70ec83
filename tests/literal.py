"""The paper's formulas as it states them, in slow NumPy: the yardstick for the kernels. Ψ must be invertible."""

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import cosm, sinm


def symplectic(order):
    return np.kron([[0, 1], [-1, 0]], np.eye(order // 2))


def spectra(system, frequency):
    """G, F, Φ and Ψ."""
    G = np.linalg.inv(1j * frequency * np.eye(len(system.A)) - system.A)
    F = system.C @ G @ system.B
    return G, F, F @ F.conj().T, F @ symplectic(F.shape[1]) @ F.conj().T


def load(system, theta, frequency):
    """θ λmax(Φ tanc θΨ), for any Ψ."""
    *_, Phi, Psi = spectra(system, frequency)
    x, U = np.linalg.eigh(1j * theta * Psi)
    x = np.where(x == 0, 1e-300, x)
    return theta * np.linalg.eigvals(Phi @ (U * (np.tanh(x) / x)) @ U.conj().T).real.max()


def _corner(function, diagonal, below):
    n = len(diagonal)
    return function(np.block([[diagonal, np.zeros((n, n))], [below, diagonal]]))[n:, :n]


def integrands(system, theta, frequency):
    """−ln det Δ, and the integrand of χ."""
    G, F, Phi, Psi = spectra(system, frequency)
    (outputs, fields), inverse = F.shape, np.linalg.inv
    sinc = inverse(theta * Psi) @ sinm(theta * Psi)
    Delta = cosm(theta * Psi) - theta * Phi @ sinc
    phi, ratio = sinc @ inverse(Delta), inverse(Delta) @ Phi @ inverse(Psi)
    psi = _corner(sinm, theta * Psi, ratio) - _corner(cosm, theta * Psi, inverse(Delta)) - sinc @ ratio
    core = F.conj().T @ (phi + phi.conj().T) + symplectic(fields) @ F.conj().T @ (psi - psi.conj().T)
    chi = np.vstack([G @ system.B, np.eye(fields)]) @ core @ np.hstack([system.C @ G, np.eye(outputs)])
    chi[-fields:, -outputs:] = 0
    return -np.log(np.linalg.det(Delta).real), chi.real


def on_rule(system, theta, nodes, weights):
    """Υ and θχᵀ, on a rule for the integral from 0 to ∞."""
    values, chis = zip(*(integrands(system, theta, node) for node in nodes), strict=True)
    return np.dot(weights, values) / (2 * np.pi), theta * np.tensordot(weights, chis, 1).T / (2 * np.pi)


def rate(system, theta):
    def integrand(frequency):
        *_, Phi, Psi = spectra(system, frequency)
        sinc = np.linalg.solve(theta * Psi, sinm(theta * Psi))
        return -np.log(np.linalg.det(cosm(theta * Psi) - theta * Phi @ sinc).real)

    # Beyond this the determinant has lost its digits, and the integrand is θ ‖C B‖² / λ² to 1e-7.
    end = 3e3 * np.abs(np.linalg.eigvals(system.A)).max()
    tail = theta * np.linalg.norm(system.C @ system.B) ** 2 / end
    return (quad_vec(integrand, 0, end, epsrel=1e-9, points=end / 4.0 ** np.arange(1, 8))[0] + tail) / (
        2 * np.pi
    )


def controller_gradient(problem, transposed_chi):
    """The three blocks of K₁ᵀ (θχᵀ) K₂ᵀ."""
    plant, K, zeros = problem.plant, problem.K, np.zeros
    (n, d), (r, m) = plant.E.shape, plant.D.shape
    K1 = np.block([[zeros((n, n)), plant.E], [np.eye(n), zeros((n, d))], [zeros((len(K), n)), K]])
    K2 = np.block([[zeros((n, n)), np.eye(n), zeros((n, m))], [plant.C, zeros((r, n)), plant.D]])
    blocks = K1.T @ transposed_chi @ K2.T
    return blocks[:n, :n], blocks[:n, n:], blocks[n:, :n]
