"""Lyapunov equations, solved so that each variance is accurate however small it is beside the others.

A factorisation, SciPy's included, gives a solution whose error is ε times its largest entry, times a condition
number. Here it only serves to solve for corrections, from residuals in twice the working precision.
"""

from collections.abc import Callable

import numpy as np

from .._base.checks import EPSILON, Array
from .._base.errors import warn_accuracy
from .graph import downstream
from .refinement import TARGET, Refined, largest_share, refine, rounded_sum
from .resolvent import Resolvent
from .twofold import Twofold

# The relative error above which a result without a tolerance of its own warns.
TOLERANCE = 1e-8
# A variance this far below the largest, in a balanced state, may be a zero that twice the precision cannot resolve.
_LEAST_VARIANCE = 1e-20


def warn_if_inaccurate(what: str, error: float, cause: str = "") -> None:
    """Warn if a relative error is above the tolerance."""
    if not error <= TOLERANCE:
        cause = cause or "its terms cancel in this basis of the state, which is far from orthogonal"
        warn_accuracy(f"The relative error of {what} is about {error:.1e}, above {TOLERANCE:g}: {cause}.")


def deviations(covariance: Array) -> Array:
    """Return the standard deviations against which the errors of a covariance, in a balanced state, are judged."""
    variances = np.abs(covariance.diagonal())
    return np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances.max()))


def entrywise(change: Array, covariance: Twofold) -> float:
    """Return the largest |δΣᵢⱼ| / √(Σᵢᵢ Σⱼⱼ)."""
    sizes = deviations(covariance.high)
    return largest_share(change, np.outer(sizes, sizes))


class Lyapunov:
    """The Lyapunov equations of a stable system, in the balanced state of its resolvent.

    Attributes:
        A, B, C: The system in that state, to which scaling by powers of two takes it exactly.
    """

    def __init__(self, A: Array, B: Array, C: Array, resolvent: Resolvent) -> None:
        self.resolvent, scale = resolvent, resolvent.scale
        self.A, self.B, self.C = A * (scale / scale[:, None]), B / scale[:, None], C * scale

    def gramian(
        self,
        dual: bool = False,
        measure: Callable[[Array, Twofold], float] = entrywise,
        target: float = TARGET,
    ) -> Refined:
        """Solve A P + P Aᵀ + B Bᵀ = 0 or, if `dual`, Aᵀ Q + Q A + Cᵀ C = 0. The options are those of `refine`."""
        form = self.resolvent.form
        A, B = (self.A.T, self.C.T) if dual else (self.A, self.B)
        basis, kept = form.V.conj().T if dual else form.W, _driven_pairs(A, B)

        def correction(X: Twofold) -> Array:
            residual = rounded_sum((A, X), (X, A.T), (B, B.T))
            modal = basis @ (residual + residual.T) @ basis.conj().T / 2
            return kept * form.from_modal(form.lyapunov(modal, dual), dual)

        return refine(kept * form.from_modal(form.modal_gramian(dual), dual), correction, measure, target)

    def output_covariance(self) -> tuple[Array, Array]:
        """Return C P Cᵀ, and an estimate of the error of each variance in it."""
        C = self.C

        def measure(change: Array, P: Twofold) -> float:
            variances = np.abs(((C @ P) @ C.T).high.diagonal())
            return max(entrywise(change, P), largest_share(((C @ change) * C).sum(axis=1), variances + least))

        # An output can vanish only to within the precision of its terms.
        rough = self.resolvent.form.from_modal(self.resolvent.form.modal_gramian(False), False)
        driven = deviations(rough) * downstream(self.A, self.B.any(axis=1))
        least = _LEAST_VARIANCE * (np.abs(C) @ driven) ** 2
        found = self.gramian(measure=measure)
        covariance = ((C @ found.solution) @ C.T).high
        return covariance, found.error * (np.abs(covariance.diagonal()) + least)

    def commutator(self) -> Refined:
        """Solve A Γ + Γ Aᵀ + B J Bᵀ = 0."""
        form, A, kept = self.resolvent.form, self.A, _driven_pairs(self.A, self.B)
        first, second = np.hsplit(self.B, 2)
        # |Γᵢⱼ| ≤ √(Σᵢᵢ Σⱼⱼ), which gives Γ its units. A warm state is far from that bound.
        sizes = deviations(form.from_modal(form.modal_gramian(False), False))
        bounds = np.outer(sizes, sizes)

        def correction(X: Twofold) -> Array:
            residual = rounded_sum((A, X), (X, A.T), (first, second.T), (-second, first.T))
            modal = form.lyapunov(form.W @ (residual - residual.T) @ form.W.conj().T, False)
            change = (form.V @ modal @ form.V.conj().T).real
            return kept * (change - change.T) / 4

        def measure(change: Array, X: Twofold) -> float:
            return largest_share(change, bounds) / max(largest_share(X.high, bounds), EPSILON)

        return refine(np.zeros_like(A), correction, measure, EPSILON)

    def phase_drift(self, time: float) -> float:
        """Return how far a mode can drift in this time, or in its life, if each entry of A is off in its last place."""
        V, W = np.abs(self.resolvent.form.V), np.abs(self.resolvent.form.W)
        shifts = EPSILON * (W @ np.abs(self.A) * V.T).sum(axis=1)
        return float((shifts * np.minimum(time, -1 / self.resolvent.poles.real)).max())

    def unbalanced(self, X: Array) -> Array:
        """Take a covariance or a commutator to the system's own state."""
        return X * self.resolvent.scale * self.resolvent.scale[:, None]


def _driven_pairs(A: Array, B: Array) -> np.ndarray:
    driven = downstream(A, B.any(axis=1))
    return np.outer(driven, driven)
