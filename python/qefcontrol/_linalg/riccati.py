"""The stabilising solution of an algebraic Riccati equation, for stiff, high-Q and badly scaled data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._errors import ModelError, UnstableError
from .._native import core
from .resolvent import Resolvent

_MAX_NEWTON_STEPS = 100
# Newton's method converges quadratically: after a step this small, the error is at round-off.
_LAST_STEP = 1e-7


def hurwitz_loop(A: Array, B: Array, C: Array) -> Resolvent | None:
    """Factorise a trial loop. Return None if it is unstable, or if a wild gain has taken it out of range."""
    try:
        return Resolvent(A, np.hstack([B, B]) if B.size else np.zeros((len(A), 2)), C, tolerance=1e-8)
    except (UnstableError, ModelError):
        return None


@dataclass(slots=True)
class Riccati:
    """Aᵀ X + X A − X G X + Cᵀ C = 0, with G = B diag(signs) Bᵀ. The solution sought makes A − G X Hurwitz."""

    A: Array
    B: Array
    signs: Array
    C: Array

    def solve(self, start: Array | None = None) -> Array | None:
        """Return the solution to working accuracy, or None if there is none. `start` is one more guess."""
        with np.errstate(over="ignore", invalid="ignore"):
            for guess in self._guesses(start):
                if guess is not None and (solution := self._newton(guess)) is not None:
                    return solution
        return None

    def estimate(self, rescaled: bool = False, inflation: float = 0.0, shift: float = 0.0) -> Array | None:
        """Solve by the Hamiltonian's Schur form, unchecked. That loses digits to stiffness and Q."""
        return core.riccati_estimate(self.A, self.B, self.signs, self.C, rescaled, inflation, shift)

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
        for _ in range(_MAX_NEWTON_STEPS):
            gain = core.accurate_product(B.T, X)
            signed = self.signs[:, None] * gain
            if (loop := hurwitz_loop(A - B @ signed, B, C)) is None:
                return None
            residual = core.accurate_product(np.hstack([X, A.T, gain.T, C.T]), np.vstack([A, X, -signed, C]))
            step = loop.solve_dual((residual + residual.T) / 2)
            X = X + step
            if not np.isfinite(X).all():
                return None
            # The step must be small beside X, and beside each decay rate: towards a solution that leaves a
            # mode undamped, the method converges linearly.
            shifts = ((loop.left_basis @ B) * (self.signs[:, None] * (B.T @ step) @ loop.right_basis).T).sum(
                axis=1
            )
            weights = np.outer(loop.scale, loop.scale)
            small = np.abs(step * weights).max() <= _LAST_STEP * np.abs(X * weights).max()
            if (small or not C.any()) and (np.abs(shifts.real) <= 100 * _LAST_STEP * -loop.poles.real).all():
                return X
        return None
