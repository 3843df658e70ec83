"""The rate and its gradient as an expert would write them in NumPy, batched or under `quad_vec`.

All forms start from one factorisation of A. They differ in how they get the spectra at the nodes.
"""

import math
import time

import numpy as np
from scipy.integrate import quad_vec

from .numpy_modes import Modes

Blocks = tuple[np.ndarray, ...]


def forms(fields: int, outputs: int) -> list[type["Direct"]]:
    """Return the forms that may be the fastest for a system of this shape."""
    return [Sylvester, Reduced] if outputs > fields else [Gramian, Direct] if fields > outputs else [Direct]


class Direct:
    """F = C (iλ − A)⁻¹ B at each node, and stacked `eigh` of the order of the outputs."""

    # Whether the form gives up digits for its speed.
    cancels = False

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, blocks: bool = False) -> None:
        self.modes = Modes(A, blocks)
        self.poles, self.V, self.W = self.modes.poles, self.modes.V, self.modes.W
        self.B, self.C = self.W @ B + 0j, C @ self.V + 0j

    def integrand(self, theta: float, F: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return f = −ln det Δ for a stack of F, and the weighted X in df = Re Tr(X dF)."""
        half = F.shape[-1] // 2
        cross = (1j * theta * F[..., :half]) @ _adjoint(F[..., half:])
        x, U = np.linalg.eigh(cross + _adjoint(cross))
        U = _adjoint(U)
        Z = U @ F
        Z_adjoint = _adjoint(Z)
        values, inverse, Gamma = _kernel(x, (-theta * Z) @ Z_adjoint)
        core, turned = Z_adjoint @ inverse, Z_adjoint @ Gamma
        core[:, :half] += 1j * turned[:, half:]
        core[:, half:] -= 1j * turned[:, :half]
        return values, core @ (2 * theta * weights[:, None, None] * U)

    def terms(self, theta: float, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, Blocks]:
        """Return the weighted sum of the integrand, and the sums from which `gradient` follows."""
        (states, m), outputs, count = self.B.shape, len(self.C), len(nodes)
        r = 1 / (1j * nodes[:, None] - self.poles)
        k = self.modes.simple
        R = self.modes.block_resolvent(r) if k < states else None
        # One large product serves all nodes, and the thinner of B and C is the one that is scaled.
        if m <= outputs:
            GB = r.T[:, :, None] * self.B[:, None, :]
            if R is not None:
                GB[k:] = (R @ self.B[k:]).swapaxes(0, 1)
            F = (self.C @ GB.reshape(states, -1)).reshape(outputs, count, m).swapaxes(0, 1)
        else:
            CG = self.C * r[:, None, :]
            if R is not None:
                CG[..., k:] = self.C[:, k:] @ R
            F = (CG.reshape(-1, states) @ self.B).reshape(count, outputs, m)
        values, core = self.integrand(theta, F, weights)
        if m <= outputs:
            GB, flat = GB.reshape(states, -1), core.reshape(-1, outputs)
            right = (flat @ self.C).reshape(count, m, states)
            right[..., :k] *= r[:, None, :k]
            if R is not None:
                right[..., k:] = right[..., k:] @ R
            return weights @ values, (GB @ right.reshape(-1, states), right.sum(axis=0), GB @ flat)
        CG, flat = CG.reshape(-1, states), core.swapaxes(0, 1).reshape(m, -1)
        left = (self.B @ flat).reshape(states, count, outputs)
        left[:k] *= r.T[:k, :, None]
        if R is not None:
            left[k:] = (R @ left[k:].swapaxes(0, 1)).swapaxes(0, 1)
        return weights @ values, (left.reshape(states, -1) @ CG, flat @ CG, left.sum(axis=1))

    def gradient(self, chi: Blocks) -> Blocks:
        return (self.V @ chi[0] @ self.W).real.T, (chi[1] @ self.W).real.T, (self.V @ chi[2]).real.T

    def sums(self, theta: float, nodes: np.ndarray, weights: np.ndarray, batch: int) -> tuple[float, Blocks]:
        """Add up the `terms` of given nodes, `batch` at a time."""
        weights = weights / (2 * np.pi)
        value, totals = self.terms(theta, nodes[:batch], weights[:batch])
        for k in range(batch, len(nodes), batch):
            part, blocks = self.terms(theta, nodes[k : k + batch], weights[k : k + batch])
            value += part
            for total, block in zip(totals, blocks, strict=True):
                total += block
        return value, totals

    def on_rule(
        self, theta: float, nodes: np.ndarray, weights: np.ndarray, batch: int
    ) -> tuple[float, Blocks]:
        """Return the rate and its gradient on given nodes."""
        value, totals = self.sums(theta, nodes, weights, batch)
        return value, self.gradient(totals)

    def adaptive(self, theta: float, rtol: float, limit: float = math.inf) -> tuple[float, Blocks]:
        """Return the rate and its gradient by `quad_vec`, split at the poles. After `limit` seconds, time out."""
        weight, deadline, shapes = np.array([1 / (2 * np.pi)]), time.perf_counter() + limit, []

        def flat(node: float) -> np.ndarray:
            if time.perf_counter() > deadline:
                raise TimeoutError
            value, blocks = self.terms(theta, np.array([node]), weight)
            if not shapes:
                shapes.extend(block.shape for block in blocks)
            return np.concatenate([[value], *(block.ravel() for block in blocks)])

        points = np.unique(self.poles.imag[self.poles.imag > 0])
        total, _ = quad_vec(flat, 0, np.inf, epsabs=0, epsrel=rtol, points=points, limit=100_000)
        parts = np.split(total[1:], np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
        return total[0].real, self.gradient(tuple(p.reshape(s) for p, s in zip(parts, shapes, strict=True)))


class Sylvester(Direct):
    """det(I + F M F*) = det(I + M F* F), so a Cholesky factor of F* F, of the fields' order, stands in for F."""

    cancels = True

    def integrand(self, theta: float, F: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        adjoint = _adjoint(F)
        L = np.linalg.cholesky(adjoint @ F)
        values, core = super().integrand(theta, _adjoint(L), weights)
        # core L⁻¹ is twice the derivative in F* F, so it is Hermitian, and one solve gives it.
        return values, np.linalg.solve(_adjoint(L), _adjoint(core)) @ adjoint


class Reduced(Direct):
    """The same identity through F = Q R, which also serves where F* F is singular."""

    def integrand(self, theta: float, F: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        Q, R = np.linalg.qr(F)
        values, core = super().integrand(theta, R, weights)
        return values, core @ _adjoint(Q)


class Gramian(Direct):
    """For many fields. With G = (iλ − A)⁻¹ and A P + P A* + N = 0, G N G* = G P + P G*.

    N = B B* gives Φ and N = i B J B* gives iΨ, at a cost for each node that does not depend on the fields.
    The nodes leave only sums of the derivatives in Φ and iΨ times G, and partial fractions give the gradient.
    """

    cancels = True

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, blocks: bool = False) -> None:
        super().__init__(A, B, C, blocks)
        poles, groups, N, half = self.poles, self.modes.groups, self.modes.N, B.shape[1] // 2
        self._sources = np.stack([self.B, 1j * np.hstack([-self.B[:, half:], self.B[:, :half]])])
        self._decays = -(poles[:, None] + poles.conj())
        self._P = self.modes.solve(self._sources @ _adjoint(self.B), self._decays, N, _adjoint(N))
        self._PC = self._P @ _adjoint(self.C)
        # The entries of G that are not zero, row by row.
        self._rows, self._columns = rows, columns = np.nonzero(np.triu(groups[:, None] == groups))
        self._in_blocks = tuple(index[self.modes.simple :] - self.modes.simple for index in (rows, columns))
        residues = np.einsum("af,sfb->fsab", self.C[:, rows], self._PC[:, columns])
        self._residues = residues.reshape(len(rows), -1)
        # Partial fractions would cancel for poles this close, so those products are summed at the nodes.
        centres = poles[np.searchsorted(groups, groups)]
        close = np.abs(centres[:, None] - centres) < -1e-2 * centres.real
        self._pairs = np.nonzero(close[np.ix_(rows, rows)])
        self._gaps = np.where(close, np.inf, poles[:, None] - poles)

    def terms(self, theta: float, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, Blocks]:
        count, outputs, k = len(nodes), len(self.C), self.modes.simple
        r = 1 / (1j * nodes[:, None] - self.poles)
        if k < len(self.poles):
            r = np.hstack([r[:, :k], self.modes.block_resolvent(r)[:, *self._in_blocks]])
        halves = theta * (r @ self._residues).reshape(count, 2, outputs, outputs)
        spectra = halves + _adjoint(halves)
        x, U = np.linalg.eigh(spectra[:, 1])
        values, inverse, Gamma = _kernel(x, -_adjoint(U) @ spectra[:, 0] @ U)
        slopes = U[:, None] @ np.stack([inverse, Gamma], axis=1) @ _adjoint(U)[:, None]
        slopes = (2 * theta * weights[:, None] * slopes.reshape(count, -1)).T
        return weights @ values, (slopes @ r, slopes @ (r[:, self._pairs[0]] * r[:, self._pairs[1]]))

    def gradient(self, chi: Blocks) -> Blocks:
        C, P, PC, N, (f, g) = self.C, self._P, self._PC, self.modes.N, self._pairs
        rows, columns = self._rows, self._columns
        single, double = (block.reshape(2, len(C), len(C), -1) for block in chi)
        # With M for the weighted derivative in a spectrum, these are Σ M C G and Σ G P C* M.
        right, left = np.zeros((2, *C.shape), complex), np.zeros(C.T.shape, complex)
        np.add.at(right, (..., columns), np.einsum("sabf,bf->saf", single, C[:, rows]))
        np.add.at(left, rows, np.einsum("sfa,sabf->fb", PC[:, columns], single))
        # Σ G* C* M C G solves a Lyapunov equation, and Σ G P C* M C G a Sylvester equation.
        half = _adjoint(C) @ right
        dual = self.modes.solve(half + _adjoint(half), self._decays.conj(), _adjoint(N), N)
        through = self.modes.solve(left @ C - (PC @ right).sum(axis=0), self._gaps, -N, N)
        products = np.einsum("spa,sabp,bp->p", PC[:, columns[f]], double, C[:, rows[g]])
        np.add.at(through, (rows[f], columns[g]), products)
        in_A, in_C = through + (P @ dual).sum(axis=0), left + (P @ _adjoint(right)).sum(axis=0)
        return super().gradient((in_A, (_adjoint(self._sources) @ dual).sum(axis=0), in_C))


def _adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)


def _kernel(x: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return −ln det Δ and its derivatives in θΦ and iθΨ, where iθΨ is diag(x) and Y, overwritten, is −θΦ."""
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1.0, x)
    langevin = np.where(small, x / 3 - x**3 / 45, 1 / np.tanh(safe) - 1 / safe)
    excess = x * langevin
    index = np.arange(x.shape[-1])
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
    return values, inverse, Gamma
