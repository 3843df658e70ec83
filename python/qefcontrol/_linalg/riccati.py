"""The stabilising solution of an algebraic Riccati equation, for stiff, high-Q and badly scaled data.

SciPy's `solve_continuous_are` stops at the stable subspace of the Hamiltonian pencil. A line of quality Q puts
eigenvalues within 1/Q of the axis, so that subspace loses a factor Q or more of accuracy, or is refused, and
nothing tells the caller how much. Here such a solution is only a guess. Newton's method corrects it on residuals
in twice the working precision, proves on the way that it stabilises, and measures what error is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.checks import EPSILON, Array
from .._base.native import core
from .lyapunov import entrywise
from .refinement import TARGET, Refined, largest_share, refine, rounded_sum
from .resolvent import Resolvent, if_stable
from .twofold import Twofold

_MAX_NEWTON_STEPS = 100
# After a step this small the loop no longer changes, and its factorisation serves for all further corrections.
_LAST_STEP = 1e-7


@dataclass(slots=True)
class Riccati:
    """Aᵀ X + X A − X G X + Cᵀ C = 0, with G = B diag(signs) Bᵀ. The solution sought makes A − G X Hurwitz."""

    A: Array
    B: Array
    signs: Array
    C: Array

    def solve(self, start: Callable[[], Array] | None = None) -> Refined | None:
        """Return the solution and its error, relative to √(Xᵢᵢ Xⱼⱼ), or None if none is found.

        If a sign is negative, `start` gives the last guess: the solution without those columns of B.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            for make in (self.estimate, self._by_schur, start or self._overweighted):
                if (guess := make()) is not None and (solution := self._newton(guess)) is not None:
                    return solution
        return None

    def estimate(self) -> Array | None:
        """Return a semidefinite solution, unchecked. It loses digits to stiffness and to Q."""
        return core.riccati_estimate(self.A, self.B, self.signs, self.C)

    def _by_schur(self) -> Array | None:
        """Doubling can settle on a gain that does not stabilise, if cheap control meets a very fast actuator."""
        scale = core.balance_system(self.A, self.B, self.C, False)
        return core.riccati_by_schur(self.A, self.B, self.signs, self.C, scale)

    def _overweighted(self) -> Array | None:
        """Solve with a heavy weight on every state, for an optimum whose damping is lost in the round-off of A.

        With G ⪰ 0, Newton's method converges from any stabilising guess, however poor.
        """
        scale = core.balance_system(self.A, self.B, self.C, False)
        rate = np.abs(self.A * (scale / scale[:, None])).max() or 1.0
        weight = max(np.abs(self.C * scale).max(), rate / (np.abs(self.B / scale[:, None]).max() or np.inf))
        return core.riccati_estimate(self.A, self.B, self.signs, np.vstack([self.C, np.diag(weight / scale)]))

    def _newton(self, guess: Array) -> Refined | None:
        A, B, C, X = self.A, self.B, self.C, Twofold(guess)
        signed = B * self.signs
        for _ in range(_MAX_NEWTON_STEPS):
            loop = if_stable(A - signed @ rounded_sum((B.T, X)), np.hstack([B, B]), C)
            if loop is None:
                return None
            step = self._correction(loop, X)
            if not np.isfinite(step).all():
                return None
            X = X + step
            # The step must be small beside X, and beside each decay rate: towards a solution that leaves a
            # mode undamped, the method converges linearly.
            shifts = ((loop.left_basis @ signed) * (B.T @ step @ loop.right_basis).T).sum(axis=1)
            weights = np.outer(loop.scale, loop.scale)
            small = np.abs(step * weights).max() <= _LAST_STEP * np.abs(X.high * weights).max()
            if (small or not C.any()) and (np.abs(shifts.real) <= 100 * _LAST_STEP * -loop.poles.real).all():
                if (error := self._measure(loop, step, X)) <= TARGET:
                    return Refined(X, error, step)
                return refine(X, partial(self._correction, loop), partial(self._measure, loop))
        return None

    def _correction(self, loop: Resolvent, X: Twofold) -> Array:
        """Solve the Lyapunov equation of the loop for the residual at X."""
        A, B, C = self.A, self.B, self.C
        high = rounded_sum((B.T, X))
        gain = Twofold(high, rounded_sum((B.T, X), (-np.eye(len(high)), high)))
        residual = rounded_sum((X, A), (A.T, X), (gain.T, gain.scaled(-self.signs[:, None])), (C.T, C))
        V = loop.right_basis
        return loop.from_modal(loop.form.lyapunov(V.conj().T @ (residual + residual.T) @ V / 2, True), True)

    def _measure(self, loop: Resolvent, step: Array, X: Twofold) -> float:
        """Return the relative size of a step, in X and in the gain Bᵀ X, whose terms can cancel."""
        scale = loop.scale
        change, gain, terms = (
            np.abs(product * scale).max(axis=1)
            for product in (self.B.T @ step, self.B.T @ X.high, np.abs(self.B.T) @ np.abs(X.high))
        )
        weights = np.outer(scale, scale)
        in_gain = largest_share(change, gain + EPSILON * terms.max())
        return max(entrywise(step * weights, X.scaled(weights)), in_gain)
