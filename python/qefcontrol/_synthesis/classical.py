"""The controllers that Riccati equations give: LQG, and the classical risk-sensitive one."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .. import _checks
from .._checks import Array
from .._display import Rows, Tabular
from .._errors import InadmissibleError, ModelError
from .._linalg.riccati import Riccati, hurwitz_loop
from .._models.controller import Controller
from .._models.plant import Plant
from .._models.problem import Problem
from .._resources import require_memory, serial_blas
from .diagnosis import unstabilisable


@dataclass(frozen=True, repr=False, eq=False)
class Kalman(Tabular):
    """The steady-state filter dX̂ = (A X̂ + E U) dt + gain (dZ − C X̂ dt).

    Attributes:
        gain: (n, r).
        covariance: The conditional covariance of X, given the record so far, (n, n).
    """

    gain: Array
    covariance: Array

    def _rows(self) -> Rows:
        return [("gain", self.gain), ("covariance", self.covariance)]


class Gains(NamedTuple):
    """A controller's matrices, without the cost of checking them."""

    a: Array
    b: Array
    c: Array


def kalman(plant: Plant) -> Kalman:
    """Solve A Y + Y Aᵀ + B Bᵀ = L D Dᵀ Lᵀ, with the gain L = (Y Cᵀ + B Dᵀ)(D Dᵀ)⁻¹.

    Raises:
        UnstableError: If a mode that does not decay is hidden from the measurement.

    Example:
        >>> plant = qef.Plant.from_energy(np.eye(2), [[0.5, 0], [0, 0]], [1, 0], [0, 1])
        >>> round(float(np.linalg.det(qef.kalman(plant).covariance)), 9)  # a pure state
        0.25
    """
    estimator = _estimator(_checks.instance("plant", plant, Plant))
    with serial_blas(len(plant.A)):
        return Kalman(estimator.gain(estimator.solution).T, estimator.solution)


def lqg(problem: Problem) -> Controller:
    """Return the controller that minimises E[VᵀV]. Its state is the Kalman estimate of X.

    The cross terms SᵀK and BDᵀ are taken into account.

    Raises:
        UnstableError: If no optimal controller stabilises the plant. It names the mode and the cause.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> qef.lqg(problem).order
        2
    """
    synthesis = Synthesis(_checks.instance("problem", problem, Problem))
    with serial_blas(len(problem.plant.A)):
        return Controller(*synthesis.lqg())


def leqg(problem: Problem, theta: float) -> Controller:
    """Return the classical risk-sensitive controller, which minimises the rate with Ψ taken as zero.

    This is the minimum-entropy H∞ controller for the bound θ^(−1/2). Where it exists, it is admissible.

    Raises:
        InadmissibleError: If it does not exist at this θ. `threshold` is the largest θ at which it was found.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> qef.risk_threshold(problem.close(qef.leqg(problem, 0.3))) > 0.3
        True
    """
    synthesis = Synthesis(_checks.instance("problem", problem, Problem))
    theta = _checks.number("theta", theta, 0)
    with serial_blas(len(problem.plant.A)):
        gains = synthesis.leqg(theta)
        if gains is None:
            limit = synthesis.leqg_limit(theta, 1e-4)
            raise InadmissibleError(
                f"theta={theta:.8g} is too large for a classical risk-sensitive controller, which exists "
                f"up to about {limit:.4g}. Lower theta, or call design(): the quantum problem can be "
                "feasible beyond.",
                limit,
            )
    return Controller(*gains)


class _Regulator:
    """Minimise |S x + K u|² for dx = (A x + E u) dt + B dw. The estimator is its transpose.

    u = `basis` v, where K `basis` has orthonormal columns and leaves out the inputs that do nothing.
    """

    def __init__(self, A: Array, E: Array, S: Array, K: Array, dual: bool) -> None:
        require_memory(600.0 * len(A) ** 2, f"A Riccati equation of order {len(A)}")
        self.basis, orthonormal = _effective_inputs(E, K)
        self.A, self.E, self.cross, self.dual = A, E @ self.basis, orthonormal.T @ S, dual
        self.S = S - orthonormal @ self.cross
        # What K can cancel, it cancels exactly: round-off must not pass for a cost.
        self.S[:, np.abs(self.S).max(axis=0) <= 1e-14 * np.abs(S).max(axis=0)] = 0.0
        self.drift = A - self.E @ self.cross

    def equation(self, disturbance: Array | None = None) -> Riccati:
        B = self.E if disturbance is None else np.concatenate([self.E, disturbance], axis=1)
        if B.shape[1] == 0:
            B = np.zeros((len(B), 1))
        signs = np.ones(B.shape[1])
        if disturbance is not None:
            signs[self.E.shape[1] :] = -1
        return Riccati(self.drift, B, signs, self.S)

    @cached_property
    def solution(self) -> Array:
        if (X := self.equation().solve()) is None:
            raise unstabilisable(self.A, self.E, self.drift, self.S, self.dual)
        return X

    def gain(self, X: Array) -> Array:
        """Return the matrix of u = −gain x."""
        return self.basis @ (self.E.T @ X + self.cross)

    def is_semidefinite(self, X: Array) -> bool:
        """Return whether X ⪰ 0, for the stabilising solution of an equation with a disturbance."""
        if lapack.dpotrf(X)[1] == 0:
            return True
        # Where X vanishes it holds round-off of either sign, and no tolerance for that suits all units. But
        # X ⪰ 0 exactly if its gain stabilises the plant without the help of the disturbance.
        return hurwitz_loop(self.drift - self.E @ (self.E.T @ X), self.E, self.S) is not None


class Synthesis:
    """The two Riccati equations of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, plant = problem, problem.plant
        self.regulator = _Regulator(plant.A, plant.E, problem.S, problem.K, dual=False)
        self.estimator = _estimator(plant)

    def lqg(self) -> Gains:
        return self._assemble(0.0, self.regulator.solution, self.estimator.solution)

    def leqg(self, theta: float, quick: bool = False) -> Gains | None:
        """Return the central H∞ controller if it exists. If `quick`, only a guess at it, to be tried."""
        if theta == 0 and not quick:
            return self.lqg()
        root = math.sqrt(theta)
        solutions = []
        for side, disturbance in ((self.regulator, self.problem.plant.B), (self.estimator, self.problem.S.T)):
            equation = side.equation(root * disturbance)
            X = equation.estimate() if quick else equation.solve(side.solution)
            if X is None or not side.is_semidefinite(X):
                return None
            solutions.append(X)
        X, Y = solutions
        with np.errstate(over="ignore", invalid="ignore"):
            coupling = theta * (Y @ X)
        if not np.isfinite(coupling).all():
            return None
        real_parts, *_ = lapack.dgeev(coupling, compute_vl=0, compute_vr=0)
        return self._assemble(theta, X, Y) if real_parts.max() < 1 else None

    def leqg_limit(self, high: float, rtol: float, quick: bool = False) -> float:
        """Return the largest θ below `high` at which the central controller is found."""
        factor, low = 2.0, high / 2
        while low > 1e-290 and self.leqg(low, quick) is None:
            factor = min(factor**2, 1e16)
            high, low = low, low / factor
        while low > 1e-290 and high > low * (1 + rtol):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (low, middle) if self.leqg(middle, quick) is None else (middle, high)
        return low

    def _assemble(self, theta: float, X: Array, Y: Array) -> Gains:
        plant = self.problem.plant
        b, c = self.estimator.gain(Y).T, -self.regulator.gain(X)
        if self.regulator.basis.shape[1] < len(c) and np.array_equal(self.problem.S, -self.problem.K):
            # A filter estimates all of X, whatever its weight leaves out.
            c = c if plant.E.any() else np.eye(len(c))
        A, C = plant.A, plant.C
        if theta:
            *_, b, _ = lapack.dgesv(np.eye(len(A)) - theta * Y @ X, b) if b.size else (b, 0)
            worst = theta * plant.B.T @ X
            A, C = A + plant.B @ worst, C + plant.D @ worst
        return Gains(A + plant.E @ c - b @ C, b, c)


def _estimator(plant: Plant) -> _Regulator:
    return _Regulator(plant.A.T, plant.C.T, plant.B.T, plant.D.T, dual=True)


def _effective_inputs(E: Array, K: Array) -> tuple[Array, Array]:
    """Return T and K T, which has orthonormal columns. Raise if an input outside T acts and costs nothing."""
    if K.shape[1] == 0:
        return np.zeros((0, 0)), K
    norms = np.sqrt((K * K).sum(axis=0))
    norms[norms == 0] = 1.0
    left, values, right, _ = lapack.dgesvd(K / norms, full_matrices=K.shape[1] > len(K))
    rank = int(np.count_nonzero(values > 1e-10))
    directions = right.T / norms[:, None]
    idle = directions[:, rank:]
    if rank < len(norms) and (np.abs(E @ idle) > 1e-8 * (np.abs(E) @ np.abs(idle))).any():
        raise ModelError(
            "K leaves a combination of actuators free of cost, so the optimal gain is infinite. "
            "Give K full column rank: use a positive definite control_weight."
        )
    return directions[:, :rank] / values[:rank], left[:, :rank]
