"""The controllers that Riccati equations give: LQG, and the classical risk-sensitive one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._base import checks
from .._base.checks import EPSILON, Array
from .._base.display import Rows, Tabular
from .._base.errors import InadmissibleError
from .._base.native import core
from .._base.resources import serial_blas
from .._filters.controller import Controller
from .._linalg.lyapunov import warn_if_inaccurate
from .._linalg.refinement import TARGET, largest_share, refine, rounded_sum
from .._linalg.twofold import Twofold
from .._models.plant import Plant, as_plant
from .._models.problem import Problem
from .regulator import Regulator

_MOST_SECANTS = 10
_CAUSE = "a mode can hardly be reached or seen, or the basis of the state is far from orthogonal"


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


class Central(NamedTuple):
    """The central H∞ controller, which exists if the coupling θ ρ(Y X) is below one, and its relative error."""

    gains: Gains | None
    coupling: float
    error: float = math.nan


def kalman(plant: Plant | Problem) -> Kalman:
    """Solve A Y + Y Aᵀ + B Bᵀ = L D Dᵀ Lᵀ, with the gain L = (Y Cᵀ + B Dᵀ)(D Dᵀ)⁻¹.

    Each Yᵢⱼ is within 1e-8 √(Yᵢᵢ Yⱼⱼ), or an `AccuracyWarning` says what was reached.

    Raises:
        UnstableError: If a mode that does not decay is hidden from the measurement.

    Example:
        >>> plant = qef.Plant.from_energy(np.eye(2), [[0.5, 0], [0, 0]], [1, 0], [0, 1])
        >>> round(float(np.linalg.det(qef.kalman(plant).covariance)), 9)  # a pure state
        0.25
    """
    plant = as_plant(plant)
    estimator = _estimator(plant)
    with serial_blas(len(plant.A)):
        Y, error, _ = estimator.solution
    warn_if_inaccurate("the Kalman filter", error, _CAUSE)
    return Kalman(estimator.gain(Y).T, Y.high)


def lqg(problem: Problem) -> Controller:
    """Return the controller that minimises E[VᵀV]. Its state is the Kalman estimate of X.

    The cross terms SᵀK and BDᵀ are taken into account. The gains are accurate to 1e-8, or an `AccuracyWarning`
    says what was reached.

    Raises:
        UnstableError: If no optimal controller stabilises the plant. It names the mode and the cause.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> qef.lqg(problem).order
        2
    """
    return leqg(problem, 0.0)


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
    synthesis = Synthesis(checks.instance("problem", problem, Problem))
    theta = checks.number("theta", theta, 0)
    with serial_blas(len(problem.plant.A)):
        gains, _, error = synthesis.central(theta)
        if gains is None:
            # If LQG does not exist either, that names the cause.
            synthesis.lqg()
            limit = synthesis.leqg_limit(theta, 1e-4)
            raise InadmissibleError(
                f"theta={theta:.8g} is too large for a classical risk-sensitive controller, which exists "
                f"up to about {limit:.4g}. Lower theta, or call design(): the quantum problem can be "
                "feasible beyond.",
                limit,
            )
    cause = f"theta is very near its limit, or {_CAUSE}" if theta else _CAUSE
    warn_if_inaccurate("the controller's gains", error, cause)
    return Controller(*gains)


class Synthesis:
    """The two Riccati equations of a problem. A quick guess solves large ones side by side, given two `threads`."""

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        self.problem, self.threads, plant = problem, threads, problem.plant
        self.regulator = Regulator(plant.A, plant.E, problem.S, problem.K, dual=False)
        self.estimator = _estimator(plant)

    def reweighted(self, factor: float) -> "Synthesis":
        """Return the synthesis for K times `factor`. It shares the estimator, which is solved only once."""
        other = Synthesis(Problem(self.problem.plant, self.problem.S, factor * self.problem.K), self.threads)
        other.estimator = self.estimator
        return other

    def lqg(self) -> Gains:
        """Return the LQG controller."""
        gains = self.central(0.0).gains
        assert gains is not None
        return gains

    def leqg(self, theta: float, quick: bool = False) -> Gains | None:
        """Return the central H∞ controller if it exists. If `quick`, only a guess at it, to be tried."""
        return (self._guess(theta) if quick else self.central(theta)).gains

    def leqg_limit(self, high: float, rtol: float, quick: bool = False) -> float:
        """Return the largest θ below `high` at which the central controller is found."""
        low, above = _bracket_limit(lambda theta: self._guess(theta).coupling, high, rtol)
        if quick or (self.leqg(low) and (above == high or not self.leqg(above))):
            return low
        # The guesses have misled, as they do for a line of very high Q.
        return _bracket_limit(lambda theta: self.central(theta).coupling, high, rtol)[0]

    def central(self, theta: float) -> Central:
        """Return the central controller to full accuracy. At θ = 0, raise if there is none."""
        plant, root = self.problem.plant, math.sqrt(theta)
        if (X := self.regulator.game(root * plant.B) if theta else self.regulator.solution) is None:
            return Central(None, math.inf)
        if (Y := self.estimator.game(root * self.problem.S.T) if theta else self.estimator.solution) is None:
            return Central(None, math.inf)
        b, c = self.estimator.gain(Y.solution).T, -self.regulator.gain(X.solution)
        # A correction below the target overstates the error that it leaves, which is that of rounding the data.
        error = sum(side.error if side.error > TARGET else 8 * EPSILON for side in (X, Y))
        A, C, coupling = plant.A, plant.C, 0.0
        if theta:
            coupling, b, lost = _coupled_gain(theta, X.solution, Y.solution, b)
            if not coupling < 1:
                return Central(None, coupling)
            worst = theta * rounded_sum((plant.B.T, X.solution))
            A, C, error = A + plant.B @ worst, C + plant.D @ worst, error / (1 - coupling) + lost
        return Central(self._completed(A + plant.E @ c - b @ C, b, c), coupling, error)

    def _guess(self, theta: float) -> Central:
        coupling, a, b, c = self.regulator.native.guess_central(self.estimator.native, theta, self.threads)
        return Central(self._completed(a, b, c) if coupling < 1 else None, coupling)

    def _completed(self, a: Array, b: Array, c: Array) -> Gains:
        """Let a filter estimate all of X, whatever its weight leaves out."""
        problem = self.problem
        partial = self.regulator.native.rank < len(c) and not problem.plant.E.any()
        return Gains(a, b, np.eye(len(c)) if partial and np.array_equal(problem.S, -problem.K) else c)


def _estimator(plant: Plant) -> Regulator:
    return Regulator(plant.A.T, plant.C.T, plant.B.T, plant.D.T, dual=True)


def _coupled_gain(theta: float, X: Twofold, Y: Twofold, b: Array) -> tuple[float, Array, float]:
    """Return θ ρ(Y X) and, if that is below one, (I − θ Y X)⁻¹ b and the relative error of that solve."""
    with np.errstate(over="ignore", invalid="ignore"):
        loop = theta * rounded_sum((Y, X))
    if not np.isfinite(loop).all():
        return math.inf, b, 0.0
    scale = core.balance(loop)[:, None]
    loop = loop * (scale.T / scale)
    coupling = float(lapack.dgeev(loop, compute_vl=0, compute_vr=0)[0].max())
    if not (coupling < 1 and b.size):
        return coupling, b, 0.0
    identity = np.eye(len(b))
    lu, pivots, _ = lapack.dgetrf(identity - loop)

    def solve(right: Array) -> Array:
        return scale * lapack.dgetrs(lu, pivots, right / scale)[0]

    found = refine(
        solve(b),
        lambda gain: solve(rounded_sum((identity, b), (-identity, gain), (Y, X @ gain * theta))),
        lambda change, gain: largest_share(change / scale, np.abs(gain.high / scale).max(axis=0)),
    )
    return coupling, found.solution.high, found.error


def _bracket_limit(coupling: Callable[[float], float], high: float, rtol: float) -> tuple[float, float]:
    """Return the ends of a narrow interval below `high` in which the rising `coupling` of θ reaches one.

    It starts as a multiple of θ and rises to a pole, so that its inverse is nearly linear in 1/θ, and a few
    secants find the limit. Where it jumps to infinity instead, because an equation has no solution, only
    bisection does.
    """
    low, stride, theta = 0.0, 2.0, high / (1 + 0.9 * rtol)
    inverses = [(0.0, 0.0)]
    while True:
        value = coupling(theta)
        low, high = (theta, high) if value < 1 else (low, theta)
        if high <= low * (1 + rtol) or high < 1e-290:
            return low or high, high
        if 0 < value < math.inf:
            inverses.append((1 / theta, 1 / value))
        theta = 0.0
        if 1 < len(inverses) <= _MOST_SECANTS:
            (u0, v0), (u1, v1) = inverses[-2:]
            if v0 != v1 and (inverse := u1 + (1 - v1) * (u1 - u0) / (v1 - v0)) > 0:
                # Aim just beside the root, on the side where the interval is still wide.
                theta = (1 + (0.4 if high * low * inverse**2 > 1 else -0.4) * rtol) / inverse
        if not low < theta < high / (1 + rtol / 10) or value == math.inf:
            theta = math.sqrt(low) * math.sqrt(high) if low else high / stride
            stride = min(stride**2, 1e16)
