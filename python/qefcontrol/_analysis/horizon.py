"""The quadratic-exponential cost over a finite horizon.

With x = iθL, the operator formula reads −2 ln Ξ = ln det(x coth x − θP) + Tr ln(sinh x / x). Cut off after
`depth` terms, the continued fraction x coth x = 1 + x²/(3 + x²/(5 + …)) is the Schur complement of a
tridiagonal matrix that is linear in x, so the first term becomes the determinant of an operator with an
exponential kernel. The same fraction is a Gauss rule for Σ_k ln(1 + x²/k²π²), which makes the second term a
sum of such determinants. Odd depths overestimate ln Ξ and even ones underestimate it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base import checks
from .._base.checks import EPSILON, Array
from .._base.display import Rows, Tabular
from .._base.errors import InadmissibleError, ModelError, warn_accuracy
from .._base.native import core
from .._base.progress import advance, counting
from .._base.resources import require_memory, serial_blas
from .._cost.moments import lqg_cost_with_error, well_conditioned
from .._linalg.discrete import balanced
from .._linalg.refinement import rounded_sum
from .._models.system import System

# Odd and even in turn. The last reaches round-off wherever 1 − tanh x is above it.
_DEPTHS = (1, 2, 3, 4, 5, 6, 7, 10, 13, 18, 25, 32)
# The matrices that the core holds at once.
_MATRICES = 60
# Where the load is nearer to one than this, the count of negative eigenvalues is not to be trusted.
_LEAST_MARGIN = 1e-7
# A basis in which the kernels lose more than this is exchanged for a better one.
_KERNEL_ERROR = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class FiniteHorizon(Tabular):
    """The logarithm of the cost over a finite time.

    Attributes:
        value: ln Ξ_T.
        error: An estimate of its absolute error.
        theta: The risk sensitivity θ.
        horizon: T.
    """

    value: float
    error: float
    theta: float
    horizon: float

    def __float__(self) -> float:
        return self.value

    def _rows(self) -> Rows:
        value = f"{self.value:.12g} ± {self.error:.1e}"
        return [("value", value), ("theta", self.theta), ("horizon", self.horizon)]


@counting("determinant")
def finite_horizon(
    system: System, theta: float, horizon: float, *, rtol: float = 1e-8, progress: bool | None = None
) -> FiniteHorizon:
    """Return ln Ξ_T = ln E exp(θ/2 ∫₀ᵀ VᵀV dt) = −½ Tr(ln cos θL + ln(I − θ P tanc θL)) in the steady state.

    P and L are the integral operators on [0, T] whose kernels `two_point` gives. The work grows with ln T
    only, and with the cube of the number of states.

    Args:
        system: A stable system.
        theta: The risk sensitivity θ ≥ 0. It may exceed `risk_threshold` if the horizon is short enough.
        horizon: T ≥ 0, in the reciprocal of the unit of the rates.
        rtol: The relative tolerance. An `AccuracyWarning` says what was reached if it was not, as happens
            when a line of very high Q rings through very many periods.
        progress: Whether to show a progress bar, as for `design`.

    Raises:
        UnstableError: If A is not Hurwitz.
        InadmissibleError: Unless θ λmax(P tanc θL) < 1. `threshold` is this horizon's, to four digits.
        MemoryError: If the matrices would not fit, before they are made.

    Example:
        >>> system = qef.System.classical(-1, 1, 1)
        >>> early, late = (qef.finite_horizon(system, 0.75, T).value for T in (30, 31))
        >>> round(late - early, 9)  # the growth rate
        0.25
    """
    checks.instance("system", system, System)
    theta = checks.number("theta", theta, 0)
    horizon = checks.number("horizon", horizon, 0)
    rtol = checks.tolerance("rtol", rtol)
    _require_memory(system, _DEPTHS[1])
    linear, error = (theta * horizon * part for part in lqg_cost_with_error(system))
    if not linear < 1e290:
        raise ModelError(f"theta={theta:g} times horizon={horizon:g} overflows the cost. Check their units.")
    error += 4 * EPSILON * linear
    # The terms beyond the first are smaller than it by a factor of its own size, or more.
    value = linear
    if linear >= EPSILON:
        with serial_blas(_DEPTHS[-1] * len(system.A)):
            operators = _Operators(system, horizon)
            if (found := operators.excess(theta, linear, rtol)) is None:
                raise operators.refusal(theta, theta / (4 * linear))
        value, error = linear + found[0], error + found[1]
    if not error <= rtol * value:
        warn_accuracy(
            f"The relative error of the finite-horizon cost is about {error / (value or error):.1e}, above "
            f"rtol={rtol:g}: round-off is amplified by very many oscillations, a theta near its limit, a "
            "nearly pure state or an ill-conditioned basis."
        )
    return FiniteHorizon(value, error, theta, horizon)


class _Determinant(NamedTuple):
    log_det: float
    crossings: int


class _Operators:
    """P and L on one horizon."""

    def __init__(self, system: System, horizon: float) -> None:
        self._system, self._horizon = system, horizon
        equations, error = well_conditioned(system, horizon, _KERNEL_ERROR)
        self._A, self._C = equations.A, equations.C
        self._P, self._L = (
            rounded_sum((found.solution, self._C.T))
            for found in (equations.gramian(), equations.commutator())
        )
        # The relative round-off of the kernels: that of the basis, and the drift of each mode in the doubling.
        self._noise = 16 * EPSILON + error + 2 * equations.phase_drift(horizon)
        # Doubling compounds the round-off of a skew basis. A balanced Schur form takes the skew out.
        S, Q = scipy.linalg.schur(self._A)
        S, inner = balanced(S)
        if np.abs(S).max() < np.abs(self._A).max() / 4:
            self._A, self._C = S, self._C @ Q * inner
            self._P, self._L = (Q.T @ G / inner[:, None] for G in (self._P, self._L))

    def excess(self, theta: float, linear: float, rtol: float) -> tuple[float, float] | None:
        """Return ln Ξ less its `linear` term, and its error; or None unless θ is seen to be admissible."""
        previous = change = math.inf
        for depth in _DEPTHS:
            value, size = self._excess(theta, depth)
            if value == math.inf and depth % 2 == 0:
                return None
            earlier, change, previous = change, abs(value - previous), value
            if change <= max(rtol * (linear + value) / 2, self._noise * size) < math.inf:
                break
            if earlier / 2 < change < 1e-5 * size:
                break
        if not change < math.inf:
            return None
        # Round-off is measured: by other intervals, and a change in P as large as its uncertainty. Where it
        # is amplified, one sample could be small by accident.
        plain, spread = self._noise * size, 0.0
        for parts in (3, 5, 7):
            spread = max(spread, abs(self._excess(theta, depth, 1 + self._noise, parts)[0] - value))
            if spread < 30 * plain:
                break
        return (value, change + 5 * spread + plain) if spread < math.inf else None

    def refusal(self, theta: float, low: float) -> InadmissibleError:
        """Return the error for θ, given a θ that is admissible."""
        high = theta
        while high > low * (1 + 1e-4):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if self._admits(middle) else (low, middle)
        if self._admits(high * 1.1) is False:
            cause = (
                f"theta={theta:.8g} is too large for horizon={self._horizon:.6g}, over which the cost is "
                f"finite up to about theta={low:.4g}. Lower theta."
            )
        else:
            cause = (
                f"theta={theta:.8g} is beyond double precision for this nearly pure state or "
                f"ill-conditioned basis: the cost over horizon={self._horizon:.6g} is known to be finite "
                f"only up to theta={low:.4g}. Lower theta."
            )
        return InadmissibleError(cause, low)

    def _admits(self, theta: float) -> bool | None:
        """Return whether θ is admissible, or None if round-off decides that."""
        slack = _LEAST_MARGIN + 16 * self._noise
        for depth in _DEPTHS:
            odd = depth % 2 == 1
            whole = self._determinant(theta, _rungs(depth), 1 + slack if odd else 1 - slack)
            if whole is not None and (whole.crossings == 0) == odd:
                return odd
        return None

    def _excess(self, theta: float, depth: int, weight: float = 1.0, parts: int = 1) -> tuple[float, float]:
        """Return the approximant of ln Ξ less its linear term, and the size of the terms in it."""
        rungs = _rungs(depth)
        whole = self._determinant(theta, rungs, weight, parts)
        if whole is None or whole.crossings:
            return math.inf, 0.0
        terms = [whole.log_det]
        if depth > 1:
            # Below its first row the tridiagonal matrix has the determinant Π √(1 + t²x²), over the
            # eigenvalues ±t of its rungs. That is divided out, and ln(sinh x / x) ≈ Σ v² ln(1 + t²x²)/6t²
            # is put in. A tiny t stands in for the limit at zero.
            nodes, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(depth - 1), rungs[1:])
            for node, v in zip(nodes[(depth - 1) // 2 :], vectors[0, (depth - 1) // 2 :], strict=True):
                t, copies = (node, 2) if node > 1e-10 else (1e-10, 1)
                factor = self._determinant(theta, np.array([t]), 0.0, parts)
                if factor is None:
                    return math.inf, 0.0
                terms.append(copies * float(v**2 / (6 * t**2) - 0.5) * factor.log_det)
        return -sum(terms) / 2, sum(map(abs, terms)) / 2

    def _determinant(self, theta: float, rungs: Array, weight: float, parts: int = 1) -> _Determinant | None:
        """Sum up diag(1, −1, 1, …) − θ (weight · e₁e₁ᵀ ⊗ P + (U − Uᵀ) ⊗ L), where U holds the rungs."""
        depth = len(rungs) + 1
        _require_memory(self._system, depth)
        advance("determinant")
        upper = np.diag(rungs, 1)
        G = np.kron(upper - upper.T, self._L)
        G[: len(self._A), : len(self._C)] = weight * self._P
        signs = np.repeat((-1.0) ** np.arange(depth), len(self._C))
        A, C = (scipy.linalg.block_diag(*[matrix] * depth) for matrix in (self._A, self._C))
        with np.errstate(over="ignore", invalid="ignore"):
            found = core.interval_determinant(A, theta * G, C, signs, self._horizon, parts)
        return found and _Determinant(*found)


def _rungs(depth: int) -> Array:
    return 1 / np.sqrt(4.0 * np.arange(1, depth) ** 2 - 1)


def _require_memory(system: System, depth: int) -> None:
    outputs, states = system.C.shape
    size = 8.0 * depth**2 * states * (_MATRICES * states + 6 * outputs)
    require_memory(size, f"The finite-horizon cost of a system of {states} states")
