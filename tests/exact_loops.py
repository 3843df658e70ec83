"""Closed loops in 60-digit arithmetic, by the textbook formulas, and plants that are hard for double precision."""

import mpmath
import numpy as np
from bench.experiments import particle

import qefcontrol as qef

mp = mpmath.mp.clone()
mp.dps = 60


def exact(array):
    return np.vectorize(mp.mpf, otypes=[object])(np.asarray(array, float))


def product(*factors):
    result = mp.matrix(factors[0].tolist())
    for factor in factors[1:]:
        result = result * mp.matrix(factor.tolist())
    return np.array(result.tolist())


def expm(array):
    return np.array(mp.expm(mp.matrix(array.tolist())).tolist())


def inverse(array):
    return np.array(mp.inverse(mp.matrix(array.tolist())).tolist())


def sampled_loop(plant, digital, delay):
    """Return F, Q and the command's matrix for the state (X, y, ξ, u[k − 1], …), by Van Loan's exponential."""
    (n, d), r, dt = plant.E.shape, len(plant.C), mp.mpf(digital.dt)
    m, k = n + r + d, n + r + digital.order
    A, B = (
        exact(np.zeros((m, m))),
        np.vstack([exact(plant.B), exact(plant.D) / dt, 0 * exact(plant.D[[0] * d])]),
    )
    A[:n, :n], A[:n, n + r :], A[n : n + r, :n] = exact(plant.A), exact(plant.E), exact(plant.C) / dt
    whole = expm(np.block([[-A, product(B, B.T)], [0 * A, A.T]]) * dt)
    step = whole[m:, m:].T
    F, Q = exact(np.zeros((2, k + delay * d, k + delay * d)))
    Q[: n + r, : n + r] = product(step, whole[:m, m:])[: n + r, : n + r]
    F[: n + r, :n], F[n + r : k, n:k] = step[: n + r, :n], exact(np.hstack([digital.b, digital.a]))
    K = np.hstack([np.zeros((d, n)), digital.d, digital.c, np.zeros((d, delay * d))])
    for i in range(k, len(F), d):
        F[i : i + d], K = exact(K), np.eye(d, len(F), k=i)
    F[: n + r] += product(step[: n + r, n + r :], exact(K))
    return F, Q, exact(K)


def stationary(F, Q):
    while np.abs(F).max() > 1e-30:
        F, Q = product(F, F), Q + product(F, Q, F.T)
    return Q


def spectra(plant, controller, frequencies, delay=0):
    """Return the densities of the state, the record and the command, as a dict of arrays."""
    n, r, found = len(plant.A), len(plant.C), []
    if isinstance(controller, qef.DigitalController):
        F, Q, K = sampled_loop(plant, controller, delay)
        for w in frequencies:
            G = inverse(mp.expj(mp.mpf(w) * controller.dt) * exact(np.eye(len(F))) - F)
            parts = G[:n], G[n : n + r], product(K, G)
            found.append([product(H, Q, H.conj().T) * controller.dt for H in parts])
    else:
        A, B, C, D, E = map(exact, (plant.A, plant.B, plant.C, plant.D, plant.E))
        a, b, c = map(exact, (controller.a, controller.b, controller.c))
        loop = np.block([[A, product(E, c)], [product(b, C), a]])
        for w in frequencies:
            G = product(
                inverse(mp.mpc(0, w) * exact(np.eye(len(loop))) - loop), np.vstack([B, product(b, D)])
            )
            found.append([product(H, H.conj().T) for H in (G[:n], product(C, G[:n]) + D, product(c, G[n:]))])
    names = "state", "record", "command"
    return {name: np.array(part, complex) for name, part in zip(names, zip(*found, strict=True), strict=True)}


def response(digital, angle):
    z = mp.expj(angle) * exact(np.eye(digital.order))
    H = product(exact(digital.c), inverse(z - exact(digital.a)), exact(digital.b)) + exact(digital.d)
    return H.astype(complex)


def correlation_error(found, expected):
    """Return the largest error of covariances or densities, each on the scale of its own two variables."""
    spread = np.sqrt(np.abs(np.diagonal(expected, axis1=-2, axis2=-1)))
    return (np.abs(found - expected) / spread[..., None] / spread[..., None, :]).max()


def particle_in_seconds():
    return particle(6.5e5, back_action=1.2e5, control_weight=2e-12, delay=3e-7)


def oscillator(quality, frequency=1.0, occupancy=1e5):
    """A warm mode whose position is measured so weakly that its bath matters."""
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(frequency * b.dag() * b)
    model.bath(b, rate=frequency / quality, occupancy=occupancy)
    model.homodyne(np.sqrt(frequency / quality) * b.q)
    model.actuate(b.q)
    return model.problem(b.dag() * b, control_weight=quality**1.8 / frequency**2)
