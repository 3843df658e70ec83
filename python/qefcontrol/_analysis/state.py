"""The Gaussian state of a plant's modes under feedback."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._cost.moments import covariance
from .._display import Rows, Tabular
from .._errors import ModelError
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.realizability import mode_indices
from .._models.sampled_loop import SampledLoop
from .feedback import checked_feedback, sampled_covariance

_SHOWN_MODES = 12


@dataclass(frozen=True, repr=False, eq=False)
class SteadyState(Tabular):
    """The state of the plant, averaged over the measurement record.

    Attributes:
        covariance: That of the plant's variables, (n, n).
        mode_covariances: That of each mode's √(Z/ħ) q and p/√(Zħ), (modes, 2, 2). The vacuum has I/2.
        impedances: Z of each mode, (modes,).
        purity: Tr ρ² of all the modes together, or NaN if Θ does not set them apart from classical states.
        names: Those of the modes, or () if the plant has none.
        commands: The root mean square of each command U, (actuators,).
    """

    covariance: Array
    mode_covariances: Array
    impedances: Array
    purity: float
    names: tuple[str, ...] = ()
    commands: Array | None = None

    @property
    def occupations(self) -> Array:
        """⟨a†a⟩ of each mode, (modes,)."""
        return np.maximum(np.trace(self.mode_covariances, axis1=1, axis2=2) - 1, 0.0) / 2

    def _rows(self) -> Rows:
        rows: list[Sequence[object]] = [("occupations", self.occupations)]
        if self.names:
            named = zip(self.names, self.occupations, strict=True)
            rows = [(f"occupation of {name}", f"{value:.6g}") for name, value in named]
            if len(rows) > _SHOWN_MODES + 1:
                rest = self.occupations[_SHOWN_MODES:]
                rows[_SHOWN_MODES:] = [(f"{len(rest)} more modes", f"{rest.min():.6g} to {rest.max():.6g}")]
        rows += [*self._impedance_rows(), ("purity", f"{self.purity:.6g}")]
        return rows if self.commands is None else [*rows, ("rms commands", self.commands)]

    def _impedance_rows(self) -> Rows:
        """Say so where the quanta are not those of (q + i p)/√(2ħ)."""
        return [] if np.allclose(self.impedances, 1) else [("counted at impedance", self.impedances)]


def steady_state(
    problem: Problem, controller: object, *, impedance: ArrayLike | None = None, delay: int = 0
) -> SteadyState:
    """Return the occupations ⟨a†a⟩, a = (Z q + i p)/√(2Zħ), and the purity √(det Θ / det Σ) in closed loop.

    A mode is a pair of variables with [q, p] = iħ that commute with all others; ħ is read from the plant's
    `ccr`. Modes are in the order of their q, and classical states are left out.

    Args:
        problem: The plant and its weights.
        controller: A stabilising `Controller`, a `DigitalController`, or None for the open loop. With a digital
            one the state is the exact one at the sampling instants, for averaged samples.
        impedance: Z, for all modes or for each. By default, a mode that oscillates faster than it decays has
            the Z = mω of its own terms p²/2m + mω²q²/2 in the Hamiltonian, so that the units of q and p do
            not matter. That is 1 for ω a†a. Any other mode has Z = 1.
        delay: The whole periods by which a digital controller's output is late.

    Raises:
        UnstableError: If the loop has no steady state.

    Example:
        >>> problem = qef.examples.cavity(bath_rate=0.25, occupancy=5.0)
        >>> state = qef.steady_state(problem, None)
        >>> state.occupations.round(9), round(state.purity, 6)
        (array([1.]), 0.333333)
    """
    feedback = checked_feedback(problem, controller, delay)
    plant, n = problem.plant, len(problem.plant.A)
    q, p = mode_indices(plant.ccr)
    Z = _own_impedances(plant, q, p) if impedance is None else _checked_impedances(impedance, len(q))
    if isinstance(feedback, SampledLoop):
        whole, K = sampled_covariance(feedback)[0], feedback.closed[2]
        Sigma, squares = whole.high[:n, :n], np.diagonal((K @ whole @ K.T).high)
    else:
        joint = covariance(problem.close(feedback))
        Sigma, squares = joint[:n, :n], np.diagonal(feedback.c @ joint[n:, n:] @ feedback.c.T)
    pairs = np.column_stack([q, p])
    units = np.sqrt(np.column_stack([Z, 1 / Z]) / (2 * plant.ccr[q, p, None]))
    blocks = Sigma[pairs[:, :, None], pairs[:, None, :]] * units[:, :, None] * units[:, None, :]
    return SteadyState(Sigma, blocks, Z, _purity(Sigma, plant.ccr), plant.names, np.sqrt(np.abs(squares)))


def _own_impedances(plant: Plant, q: np.ndarray, p: np.ndarray) -> Array:
    A = plant.A
    oscillates = -A[q, p] * A[p, q] > np.maximum(A[q, q] ** 2, A[p, p] ** 2)
    return np.sqrt(np.divide(-A[p, q], A[q, p], out=np.ones(len(q)), where=oscillates))


def _checked_impedances(impedance: ArrayLike, modes: int) -> Array:
    values = _checks.vector("impedance", impedance)
    if len(values) not in (1, modes) or (values <= 0).any():
        raise ModelError(f"impedance must be one positive number, or {modes}, one a mode, but is {values}.")
    return values * np.ones(modes)


def _purity(Sigma: Array, ccr: Array) -> float:
    quantum = np.flatnonzero(ccr.any(axis=1))
    if not len(quantum):
        return math.nan
    spread = np.sqrt(np.diagonal(Sigma)[quantum])
    Sigma, ccr = (matrix[np.ix_(quantum, quantum)] / np.outer(spread, spread) for matrix in (Sigma, ccr))
    # A hot mode's rows of Θ are small on this scale, which must not pass for a loss of rank.
    size = np.sqrt(np.abs(ccr).max(axis=1))
    if np.linalg.matrix_rank(ccr / np.outer(size, size), tol=1e-12) < len(ccr):
        return math.nan
    return math.exp((np.linalg.slogdet(ccr)[1] - np.linalg.slogdet(Sigma)[1]) / 2)
