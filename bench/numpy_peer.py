"""The rate and its gradient as an expert would write them in NumPy, batched or under `quad_vec`."""

import numpy as np
from scipy.integrate import quad_vec

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray]


def _adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)


class Modal:
    """One eigendecomposition of A, and then stacked `eigh` and products at the nodes."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        self.poles, self.V = np.linalg.eig(A)
        self.W = np.linalg.inv(self.V)
        self.B, self.C = self.W @ B + 0j, C @ self.V + 0j

    def terms(self, theta: float, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, Blocks]:
        """Return the weighted sums of the integrand and of χ in the modal basis."""
        (states, m), outputs, count = self.B.shape, len(self.C), len(nodes)
        r = 1 / (1j * nodes[:, None] - self.poles)
        # One large product serves all nodes, and the thinner of B and C is the one that is scaled.
        if m <= outputs:
            GB = r.T[:, :, None] * self.B[:, None, :]
            F = (self.C @ GB.reshape(states, -1)).reshape(outputs, count, m).swapaxes(0, 1)
        else:
            CG = self.C * r[:, None, :]
            F = (CG.reshape(-1, states) @ self.B).reshape(count, outputs, m)
        Q, F = np.linalg.qr(F) if outputs > m else (None, F)
        values, core = _integrand(theta, F)
        core *= weights[:, None, None]
        if Q is not None:
            core = core @ _adjoint(Q)
        if m <= outputs:
            GB, flat = GB.reshape(states, -1), core.reshape(-1, outputs)
            right = (flat @ self.C).reshape(count, m, states) * r[:, None, :]
            return weights @ values, (GB @ right.reshape(-1, states), right.sum(axis=0), GB @ flat)
        CG, flat = CG.reshape(-1, states), core.swapaxes(0, 1).reshape(m, -1)
        left = (self.B @ flat).reshape(states, count, outputs) * r.T[:, :, None]
        return weights @ values, (left.reshape(states, -1) @ CG, flat @ CG, left.sum(axis=1))

    def gradient(self, chi: Blocks) -> Blocks:
        return (self.V @ chi[0] @ self.W).real.T, (chi[1] @ self.W).real.T, (self.V @ chi[2]).real.T

    def on_rule(
        self, theta: float, nodes: np.ndarray, weights: np.ndarray, batch: int
    ) -> tuple[float, Blocks]:
        """The rate and its gradient on given nodes, `batch` at a time."""
        value, chi = 0.0, (0, 0, 0)
        for k in range(0, len(nodes), batch):
            part, blocks = self.terms(theta, nodes[k : k + batch], weights[k : k + batch] / (2 * np.pi))
            value, chi = value + part, tuple(a + b for a, b in zip(chi, blocks, strict=True))
        return value, self.gradient(chi)

    def adaptive(self, theta: float, rtol: float) -> tuple[float, Blocks]:
        """The rate and its gradient by `quad_vec`, split at the poles."""
        weight = np.array([1 / (2 * np.pi)])
        states = len(self.poles)
        shapes = (states, states), self.B.T.shape, self.C.T.shape

        def flat(node: float) -> np.ndarray:
            value, chi = self.terms(theta, np.array([node]), weight)
            return np.concatenate([[value], *(block.ravel() for block in chi)])

        points = np.unique(self.poles.imag[self.poles.imag > 0])
        total, _ = quad_vec(flat, 0, np.inf, epsabs=0, epsrel=rtol, points=points, limit=100_000)
        parts = np.split(total[1:], np.cumsum([rows * columns for rows, columns in shapes[:2]]))
        return total[0].real, self.gradient(tuple(p.reshape(s) for p, s in zip(parts, shapes, strict=True)))


def _integrand(theta: float, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return −ln det Δ and θ(F*(φ + φ*) + J F*(ψ − ψ*)) for a stack of F."""
    half = F.shape[-1] // 2
    cross = (1j * theta * F[..., :half]) @ _adjoint(F[..., half:])
    x, U = np.linalg.eigh(cross + _adjoint(cross))
    U = _adjoint(U)
    Z = U @ F
    Z_adjoint = _adjoint(Z)
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1.0, x)
    langevin = np.where(small, x / 3 - x**3 / 45, 1 / np.tanh(safe) - 1 / safe)
    excess = x * langevin
    index = np.arange(x.shape[-1])
    Y = (-theta * Z) @ Z_adjoint
    diagonal = Y[:, index, index].real + excess
    Y[:, index, index] = 1 + diagonal
    L = np.linalg.cholesky(Y)
    L[:, index, index] = 0
    # Pivots less one, so that the tails of the integrand keep their digits.
    pivots = diagonal - np.einsum("kij,kij->ki", L.view(float), L.view(float))
    log_sinhc = np.where(small, x**2 / 6 - x**4 / 180, np.log(np.sinh(safe) / safe))
    values = -(np.log1p(pivots) + log_sinhc).sum(axis=1)

    inverse = np.linalg.inv(Y)
    gaps = x[:, :, None] - x[:, None, :]
    close = np.abs(gaps) < 1e-6
    slopes = np.where(small, 2 * x / 3, 1 / np.tanh(safe) - safe / np.sinh(safe) ** 2)
    differences = (excess[:, :, None] - excess[:, None, :]) / np.where(close, 1.0, gaps)
    Gamma = -np.where(close, (slopes[:, :, None] + slopes[:, None, :]) / 2, differences) * inverse
    Gamma[:, index, index] -= langevin
    core, turned = Z_adjoint @ inverse, Z_adjoint @ Gamma
    core[:, :half] += 1j * turned[:, half:]
    core[:, half:] -= 1j * turned[:, :half]
    return values, core @ (2 * theta * U)
