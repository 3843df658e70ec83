"""Second moments of a system in its steady state."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import EPSILON, Array
from .._base.errors import warn_accuracy
from .._base.native import core
from .._base.resources import require_memory, serial_blas, thread_count
from .._linalg.lyapunov import TOLERANCE, Lyapunov, warn_if_inaccurate
from .._linalg.modal_sum import responses
from .._linalg.refinement import largest_share, rounded_sum
from .._linalg.whitening import whitened
from .._models.system import System
from .results import LqgSensitivity, Spectra, TwoPoint

# The discrepancy at lag zero is only one sample of the error, so it must be well below the tolerance.
_SAFETY = 30


def covariance(system: System) -> Array:
    """Return Σ = Re E[𝒳 𝒳ᵀ], (N, N), the solution of A Σ + Σ Aᵀ + B Bᵀ = 0.

    Each Σᵢⱼ is within 1e-8 √(Σᵢᵢ Σⱼⱼ), or an `AccuracyWarning` says what was reached.

    Example:
        >>> qef.covariance(qef.System.classical(-2, 2, 1))
        array([[1.]])
    """
    equations = _equations(system)
    with serial_blas(len(system.A)):
        found = equations.gramian()
    warn_if_inaccurate("the covariance", found.error)
    return equations.unbalanced(found.solution.high)


def lqg_cost(system: System) -> float:
    """Return ½ E[VᵀV] = ½ Tr(C Σ Cᵀ), the limit of Υ/θ as θ → 0.

    It is accurate to 1e-8, or an `AccuracyWarning` says what was reached.

    Example:
        >>> qef.lqg_cost(qef.System.classical(-2, 2, 1))
        0.5
    """
    cost, error = lqg_cost_with_error(system)
    if not error <= TOLERANCE * cost:
        warn_accuracy(f"Cancellation limits the LQG cost {cost:.6g} to ± {error:.1e}.")
    return cost


def lqg_cost_with_error(system: System) -> tuple[float, float]:
    """Return the LQG cost and an estimate of its absolute error. It never warns."""
    equations = _equations(system)
    with serial_blas(len(system.A)):
        outputs, errors = equations.output_covariance()
    return max(float(outputs.trace()), 0.0) / 2, float(errors.sum()) / 2


def lqg_sensitivity(system: System) -> LqgSensitivity:
    """Return the LQG cost and χ₀ᵀ = [[Q P, Q B], [C P, 0]], the limit of `sensitivity` divided by θ as θ → 0.

    Each block is accurate to 1e-8 of its norm in a balanced state, or an `AccuracyWarning` says what was reached.

    Example:
        >>> qef.lqg_sensitivity(qef.System.classical(-2, 2, 1)).A
        array([[0.25]])
    """
    equations = _equations(system)
    B, C = equations.B, equations.C
    with serial_blas(len(system.A)):
        # The products can cancel by as much as the Gramians are ill-conditioned, so those get all their digits.
        (P, _, dP), (Q, _, dQ) = (equations.gramian(dual, target=EPSILON**1.5) for dual in (False, True))
        blocks = rounded_sum((Q, P)), rounded_sum((Q, B)), rounded_sum((C, P))
        changes = dQ @ P.high + Q.high @ dP, dQ @ B, C @ dP
    pairs = zip(changes, blocks, strict=True)
    error = max(largest_share(change, np.abs(block).max()) for change, block in pairs)
    warn_if_inaccurate("the derivatives of the LQG cost", 10 * error)
    return LqgSensitivity(lqg_cost(system), *equations.resolvent.unbalance(*blocks))


def spectra(
    system: System, frequencies: ArrayLike, *, threads: int | None = None, hertz: bool = False
) -> Spectra:
    """Return Φ = F F* and Ψ = F J F* at the angular frequencies λ, where F = C (iλ − A)⁻¹ B.

    At each frequency, entry (i, j) of both is within 1e-8 √(Φᵢᵢ Φⱼⱼ), or an `AccuracyWarning` says what was reached.
    With `hertz`, the frequencies that are given and those in the table are λ/2π.

    Example:
        >>> qef.spectra(qef.System.classical(-1, 1, 1), [0, 1]).Phi.real.ravel()
        array([1. , 0.5])
    """
    equations = _equations(system)
    points = checks.frequencies(frequencies, hertz)
    outputs, fields = len(system.C), system.B.shape[1]
    require_memory(16.0 * len(points) * outputs * (4 * outputs + 2 * fields), f"{len(points)} frequencies")
    with serial_blas(len(system.A)):
        F, error = responses(equations, points, thread_count(threads))
    warn_if_inaccurate("the spectra", 2 * error)
    plus, minus = (half @ half.conj().swapaxes(1, 2) for half in np.split(F, 2, axis=2))
    return Spectra(points, plus + minus, -1j * (plus - minus), bool(hertz))


def two_point(system: System, lags: ArrayLike) -> TwoPoint:
    """Return P(τ) = C exp(τA) Σ Cᵀ and ℧(τ) = C exp(τA) Γ Cᵀ, with P(−τ) = P(τ)ᵀ and ℧(−τ) = −℧(τ)ᵀ.

    With C = I, ℧ is the two-point commutator Λ of the system's own variables. Entry (i, j) of both is within
    1e-8 √(Pᵢᵢ(0) Pⱼⱼ(0)), or an `AccuracyWarning` says what was reached.

    Example:
        >>> qef.two_point(qef.System.classical(-2, 2, 1), [0, 1]).covariance.ravel()
        array([1.        , 0.13533528])
    """
    checks.instance("system", system, System)
    points = checks.vector("lags", lags)
    require_memory(24.0 * len(points) * len(system.C) ** 2, f"{len(points)} lags")
    with serial_blas(len(system.A)):
        equations, error = well_conditioned(system, float(np.abs(points).max(initial=0.0)))
        both = core.correlations(equations.resolvent.form, np.abs(points))
    P, mho = (half.reshape(-1, *[len(system.C)] * 2).copy() for half in np.hsplit(both, 2))
    warn_if_inaccurate("the two-point functions", error)
    past = points < 0
    P[past], mho[past] = P[past].swapaxes(1, 2), -mho[past].swapaxes(1, 2)
    return TwoPoint(points, P, mho)


def well_conditioned(system: System, time: float, tolerance: float = TOLERANCE) -> tuple[Lyapunov, float]:
    """Return a system with the same outputs, and the relative error of its modal form's correlations over `time`.

    It is the system itself unless that misses the tolerance, and its whitened form does better.
    """
    given = _equations(system)
    outputs, errors = given.output_covariance()
    # An output that cannot be told from zero has no size of its own to be judged by.
    sizes = np.sqrt(np.where(outputs.diagonal() > errors, outputs.diagonal(), max(outputs.trace(), 0.0)))
    sizes[sizes == 0] = np.inf

    def discrepancy(equations: Lyapunov) -> float:
        modal = core.correlations(equations.resolvent.form, np.zeros(1))[:, : len(outputs)]
        return _SAFETY * largest_share(modal - outputs, np.outer(sizes, sizes))

    if (error := discrepancy(given)) <= tolerance or (found := whitened(given)) is None:
        return given, error
    other = found.equations
    other_error = discrepancy(other) + other.phase_drift(time)
    return (other, other_error) if other_error < error else (given, error)


def _equations(system: System) -> Lyapunov:
    resolvent = checks.instance("system", system, System)._resolvent
    return Lyapunov(system.A, system.B, system.C, resolvent)
