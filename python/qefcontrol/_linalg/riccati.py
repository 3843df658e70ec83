"""The stabilising solution of an algebraic Riccati equation, for stiff, high-Q and badly scaled data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._checks import Array
from .._errors import UnstableError
from .._native import core
from .resolvent import Resolvent, real_schur

_MAX_NEWTON_STEPS = 100
# Newton's method converges quadratically: after a step this small, the error is at round-off.
_LAST_STEP = 1e-7


@dataclass(slots=True)
class Riccati:
    """Aᵀ X + X A − X G X + Cᵀ C = 0, with G = B diag(signs) Bᵀ. The solution sought makes A − G X Hurwitz."""

    A: Array
    B: Array
    signs: Array
    C: Array

    def solve(self, start: Array | None = None) -> Array | None:
        """Return the solution to working accuracy, or None if there is none. `start` is one more guess."""
        for guess in self._guesses(start):
            if guess is not None and (solution := self._newton(guess)) is not None:
                return solution
        return None

    def estimate(self, rescaled: bool = False, inflation: float = 0.0, shift: float = 0.0) -> Array | None:
        """Return the solution from the Hamiltonian's Schur form, unchecked. It loses digits to stiffness and Q."""
        n = len(self.A)
        scale = core.balance_system(self.A, self.B, self.C, rescaled)
        column = scale[:, None]
        A, B, C = self.A * (scale / column), self.B / column, self.C * scale
        G, Q = (B * self.signs) @ B.T, C.T @ C
        rate, g, q = (float(np.abs(block).max()) for block in (A, G, Q))
        if inflation or shift:
            q = max(q, inflation * rate**2 / (g or 1.0))
            Q += inflation * q * np.eye(n)
            A -= shift * rate * np.eye(n)
        # X is found as `unit` times the solution of an equation whose G and Q are of one size.
        unit = math.sqrt(q / g) if g and q else (rate or 1.0) / g if g else q / (rate or 1.0) or 1.0
        H = np.empty((2 * n, 2 * n))
        H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, -unit * G, Q / -unit, -A.T
        inner = core.balance(H)
        S, U, real_parts = real_schur(H * (inner / inner[:, None]))
        _, U, _, _, stable, _, _, info = lapack.dtrsen(
            real_parts < 0, S, U, job="N", overwrite_t=1, overwrite_q=1
        )
        if info or stable != n:
            return None
        *_, transposed, info = lapack.dgesv(U[:n, :n].T, U[n:, :n].T)
        if info or not np.abs(transposed).max() < 1e15:
            return None
        X = transposed * (unit / 2 * inner[n:] / scale) / (inner[:n] * scale)[:, None]
        return X + X.T

    def _guesses(self, start: Array | None) -> Iterator[Array | None]:
        yield self.estimate()
        yield self.estimate(rescaled=True)
        yield start
        if (self.signs > 0).all():
            # With G ⪰ 0, Newton's method converges from any stabilising guess, however poor.
            yield np.zeros_like(self.A)
            for rescaled in (False, True):
                yield self.estimate(rescaled, inflation=1.0)
                yield self.estimate(rescaled, inflation=1e-6)
                yield self.estimate(rescaled, shift=1e-6)

    def _newton(self, X: Array) -> Array | None:
        A, B, C = self.A, self.B, self.C
        padded = np.hstack([B, B]), C
        for _ in range(_MAX_NEWTON_STEPS):
            gain = core.accurate_product(B.T, X)
            signed = self.signs[:, None] * gain
            try:
                loop = Resolvent(A - B @ signed, *padded, tolerance=1e-8)
            except UnstableError:
                return None
            residual = core.accurate_product(np.hstack([X, A.T, gain.T, C.T]), np.vstack([A, X, -signed, C]))
            step = loop.solve_dual(residual)
            step = (step + step.T) / 2
            X = X + step
            if not np.isfinite(X).all():
                return None
            # The step must be small beside X, and beside each decay rate: towards a solution that leaves a mode
            # undamped, the method converges linearly.
            shifts = ((loop.left_basis @ B) * (self.signs[:, None] * (B.T @ step) @ loop.right_basis).T).sum(
                axis=1
            )
            weights = np.outer(loop.scale, loop.scale)
            small = np.abs(step * weights).max() <= _LAST_STEP * np.abs(X * weights).max()
            if (small or not C.any()) and (np.abs(shifts.real) <= 100 * _LAST_STEP * -loop.poles.real).all():
                return X
        return None
