"""Second moments of a system in its steady state."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import warn_accuracy
from .._linalg.lyapunov import Lyapunov, deviations, warn_if_inaccurate
from .._linalg.resolvent import Resolvent
from .._linalg.twofold import Twofold
from .._models.system import System
from .._resources import require_memory, serial_blas, thread_count
from .results import LqgSensitivity, Spectra, TwoPoint

_TOLERANCE = 1e-8


def covariance(system: System) -> Array:
    """Return Σ = Re E[𝒳 𝒳ᵀ], (N, N), the solution of A Σ + Σ Aᵀ + B Bᵀ = 0.

    Each Σᵢⱼ is within 1e-8 √(Σᵢᵢ Σⱼⱼ), or an `AccuracyWarning` says what was reached.

    Example:
        >>> qef.covariance(qef.System.classical(-2, 2, 1))
        array([[1.]])
    """
    value, _, error = covariance_with_errors(system)
    warn_if_inaccurate("the covariance", error)
    return value.high


def covariance_with_errors(system: System) -> tuple[Twofold, Array, float]:
    """Return Σ, an estimate of the error of each entry, and that estimate relative to √(Σᵢᵢ Σⱼⱼ). It never warns."""
    equations = _equations(system)
    with serial_blas(len(system.A)):
        found = equations.gramian()
    sizes, scale = deviations(found.solution.high), equations.resolvent.scale
    value = found.solution.scaled(scale).scaled(scale[:, None])
    return value, equations.unbalanced(found.error * np.outer(sizes, sizes)), found.error


def lqg_cost(system: System) -> float:
    """Return ½ E[VᵀV] = ½ Tr(C Σ Cᵀ), the limit of Υ/θ as θ → 0.

    Example:
        >>> qef.lqg_cost(qef.System.classical(-2, 2, 1))
        0.5
    """
    resolvent = _resolvent(system)
    error = resolvent.energy_error
    if error > _TOLERANCE * resolvent.energy:
        warn_accuracy(f"Cancellation limits the LQG cost {resolvent.energy / 2:.6g} to ± {error / 2:.1e}.")
    return resolvent.energy / 2


def lqg_sensitivity(system: System) -> LqgSensitivity:
    """Return the LQG cost and χ₀ᵀ = [[Q P, Q B], [C P, 0]], the limit of `sensitivity` divided by θ as θ → 0.

    Example:
        >>> qef.lqg_sensitivity(qef.System.classical(-2, 2, 1)).A
        array([[0.25]])
    """
    resolvent = _resolvent(system)
    with serial_blas(len(system.A)):
        return LqgSensitivity(lqg_cost(system), *lqg_blocks(resolvent))


def lqg_blocks(resolvent: Resolvent) -> tuple[Array, Array, Array]:
    """Return Q P, Q B and C P. They are multiplied in the modal basis, where the terms do not cancel."""
    left = resolvent.left_basis.conj().T @ resolvent.form.modal_gramian(True)
    right = resolvent.form.modal_gramian(False) @ resolvent.right_basis.conj().T
    return (left @ right).real, (left @ resolvent.form.inputs).real, (resolvent.form.outputs @ right).real


def spectra(system: System, frequencies: ArrayLike, *, threads: int | None = None) -> Spectra:
    """Return Φ = F F* and Ψ = F J F* at the angular frequencies λ, where F = C (iλ − A)⁻¹ B.

    Example:
        >>> qef.spectra(qef.System.classical(-1, 1, 1), [0, 1]).Phi.real.ravel()
        array([1. , 0.5])
    """
    resolvent = _resolvent(system)
    points = _checks.vector("frequencies", frequencies)
    outputs, fields = len(system.C), system.B.shape[1]
    require_memory(16.0 * len(points) * outputs * (4 * outputs + 2 * fields), f"{len(points)} frequencies")
    nodes = np.zeros((len(points), 3))
    nodes[:, 0] = points
    F = resolvent.transfer.responses(nodes, thread_count(threads)).reshape(-1, outputs, fields)
    plus, minus = (half @ half.conj().swapaxes(1, 2) for half in np.split(F, 2, axis=2))
    return Spectra(points, plus + minus, -1j * (plus - minus))


def two_point(system: System, lags: ArrayLike) -> TwoPoint:
    """Return P(τ) = C exp(τA) Σ Cᵀ and ℧(τ) = C exp(τA) Γ Cᵀ, with P(−τ) = P(τ)ᵀ and ℧(−τ) = −℧(τ)ᵀ.

    With C = I, ℧ is the two-point commutator Λ of the system's own variables.

    Example:
        >>> qef.two_point(qef.System.classical(-2, 2, 1), [0, 1]).covariance.ravel()
        array([1.        , 0.13533528])
    """
    resolvent = _resolvent(system)
    points = _checks.vector("lags", lags)
    require_memory(24.0 * len(points) * len(system.C) ** 2, f"{len(points)} lags")
    with serial_blas(len(system.A)):
        P = resolvent.correlations(resolvent.form.modal_gramian(False), np.abs(points))
        mho = resolvent.correlations(resolvent.modal_commutator(), np.abs(points))
    past = points < 0
    P[past], mho[past] = P[past].swapaxes(1, 2), -mho[past].swapaxes(1, 2)
    return TwoPoint(points, P, mho)


def _resolvent(system: System) -> Resolvent:
    return _checks.instance("system", system, System)._resolvent


def _equations(system: System) -> Lyapunov:
    resolvent = _resolvent(system)
    return Lyapunov(system.A, system.B, system.C, resolvent)
