"""The results around the rate, each against 100-digit arithmetic.

A check returns the true error as a share of the accuracy that the result promises.
"""

import math
from collections.abc import Callable
from functools import cached_property

import flint
import numpy as np

import qefcontrol as qef

from . import exact, reference
from .exact import rounded, wide

TOLERANCE = 1e-8


class Case:
    """A problem, its loop under LQG, and the exact values that several checks share."""

    def __init__(self, problem: qef.Problem, seed: int) -> None:
        self.problem, self.plant, self.seed = problem, problem.plant, seed
        self.controller = qef.lqg(problem)
        self.system = problem.close(self.controller)
        self.A, self.B, self.C = (wide(M) for M in (self.system.A, self.system.B, self.system.C))
        self.scale, self.poles = self.system._resolvent.scale, self.system._resolvent.poles
        self.J = wide(reference.symplectic(self.B.ncols()))

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([4, self.seed])

    @cached_property
    def moments(self) -> list[exact.Matrix]:
        return exact.lyapunov(self.A, self.B * self.B.transpose(), self.B * self.J * self.B.transpose())

    @cached_property
    def cost(self) -> float:
        return float((self.C * self.moments[0] * self.C.transpose()).trace()) / 2

    @cached_property
    def frequencies(self) -> np.ndarray:
        """On some lines, beside them, and far from all."""
        lines, sizes = self.rng.choice(self.poles, 2), np.abs(self.poles)
        near = np.abs(np.concatenate([lines.imag + 0.3 * lines.real, 1.3 * np.abs(lines)]))
        return np.append(near, [sizes.min() / 30, 3 * sizes.max()])

    @cached_property
    def classical(self) -> tuple[qef.System, float]:
        """The loop with Ψ taken as zero, and an admissible θ."""
        system = qef.System.classical(self.system.A, self.system.B, self.system.C)
        return system, qef.risk_threshold(system, threads=1) * self.rng.uniform(0.05, 0.99)

    @cached_property
    def digital(self) -> qef.DigitalController:
        return self.controller.discretize(10 ** self.rng.uniform(-2.5, 0) / np.median(np.abs(self.poles)))

    def sides(self, theta: float) -> list[tuple[exact.Matrix, exact.Matrix]]:
        """X with the regulator's gain, and Y with the transpose of the estimator's."""
        plant, problem = self.plant, self.problem
        return [
            exact.regulator(wide(A), wide(E), wide(S), wide(K), wide(other) * wide(other.T) * theta)
            for A, E, S, K, other in (
                (plant.A, plant.E, problem.S, problem.K, plant.B),
                (plant.A.T, plant.C.T, plant.B.T, plant.D.T, problem.S.T),
            )
        ]

    @cached_property
    def lqg_sides(self) -> list[tuple[exact.Matrix, exact.Matrix]]:
        return self.sides(0.0)


def _spread(covariance: np.ndarray, units: np.ndarray | float = 1.0, least: float = 1e-20) -> np.ndarray:
    """The standard deviations, of which one that vanishes is judged beside the largest."""
    variances = np.abs(np.diagonal(covariance)) / units**2
    return units * np.sqrt(np.maximum(variances, least * variances.max(initial=0.0)) + 1e-300)


def _entrywise(found: np.ndarray, truth: np.ndarray, spread: np.ndarray) -> float:
    return float(np.abs((found - truth) / spread / spread[:, None]).max()) / TOLERANCE


def _normwise(found: np.ndarray, truth: np.ndarray, units: np.ndarray | float = 1.0) -> float:
    return float(np.abs((found - truth) * units).max() / (np.abs(truth * units).max() + 1e-300)) / TOLERANCE


def covariance(case: Case) -> float:
    Sigma, Gamma = map(rounded, case.moments)
    spread = _spread(Sigma, case.scale)
    return max(
        _entrywise(qef.covariance(case.system), Sigma, spread), _entrywise(case.system.ccr, Gamma, spread)
    )


def lqg_cost(case: Case) -> float:
    return abs(qef.lqg_cost(case.system) / case.cost - 1) / TOLERANCE


def lqg_sensitivity(case: Case) -> float:
    found, P, column = qef.lqg_sensitivity(case.system), case.moments[0], case.scale[:, None]
    (Q,) = exact.lyapunov(case.A.transpose(), case.C.transpose() * case.C)
    return max(
        _normwise(found.A, rounded(Q * P), column / case.scale),
        _normwise(found.B, rounded(Q * case.B), column),
        _normwise(found.C, rounded(case.C * P), 1 / case.scale),
    )


def occupations(case: Case) -> float:
    state, n = qef.steady_state(case.problem, case.controller, impedance=1.0), len(case.plant.A)
    Sigma, c = case.moments[0], wide(np.pad(case.controller.c, [(0, 0), (n, 0)]))
    variances, (q, p) = np.diagonal(rounded(Sigma)), np.nonzero(case.plant.ccr > 0)
    energies = (variances[q] + variances[p]) / (4 * case.plant.ccr[q, p])
    commands = np.sqrt(np.diagonal(rounded(c * Sigma * c.transpose())))
    ratios = np.concatenate([(state.occupations + 0.5) / energies, state.commands / commands])
    return float(np.abs(ratios - 1).max()) / TOLERANCE


def spectra(case: Case) -> float:
    found, worst = qef.spectra(case.system, case.frequencies, threads=1), 0.0
    for frequency, Phi, Psi in zip(case.frequencies, found.Phi, found.Psi, strict=True):
        F = exact.response(case.A, case.B, case.C, flint.acb(0, frequency))
        truths = [rounded(M * F.conjugate().transpose()) for M in (F, F * case.J)]
        spread = np.sqrt(np.abs(np.diagonal(truths[0])) + 1e-40 * np.abs(truths[0]).max() + 1e-300)
        worst = max(worst, _entrywise(Phi, truths[0], spread), _entrywise(Psi, truths[1], spread))
    return worst


def two_point(case: Case) -> float:
    lag = case.rng.uniform(0.2, 2) / -case.rng.choice(case.poles).real
    found, moved = qef.two_point(case.system, [lag]), case.C * exact.exponential(case.A * lag)
    spread = _spread(rounded(case.C * case.moments[0] * case.C.transpose()))
    return max(
        _entrywise(part[0], rounded(moved * X * case.C.transpose()), spread)
        for part, X in zip((found.covariance, found.commutator), case.moments, strict=True)
    )


def kalman(case: Case) -> float:
    found, (Y, gain) = qef.kalman(case.plant), map(rounded, case.lqg_sides[1])
    spread = _spread(Y, case.scale[: len(Y)], 1e-14)
    return max(_entrywise(found.covariance, Y, spread), _normwise(found.gain, gain.T, 1 / spread[:, None]))


def _gains(found: qef.Controller, case: Case, b: exact.Matrix, c: exact.Matrix) -> float:
    units = case.scale[: found.order]
    return max(_normwise(found.b, rounded(b), 1 / units[:, None]), _normwise(found.c, rounded(c), units))


def lqg(case: Case) -> float:
    (_, feedback), (_, gain) = case.lqg_sides
    return _gains(qef.lqg(case.problem), case, gain.transpose(), -feedback)


def leqg(case: Case) -> float:
    theta = case.classical[1]
    found, ((X, feedback), (Y, gain)) = qef.leqg(case.problem, theta), case.sides(theta)
    b = exact.solve(exact.identity(found.order) - Y * X * theta, gain.transpose())
    return _gains(found, case, b, -feedback)


def classical_rate(case: Case) -> float:
    """With Ψ = 0 the rate is ½ Tr BᵀXB, for the solution X of a Riccati equation."""
    system, theta = case.classical
    found = qef.growth_rate(system, theta, threads=1)
    X = exact.riccati(case.A, -case.B * case.B.transpose(), case.C.transpose() * case.C * theta)
    return abs(found.value - float((case.B.transpose() * X * case.B).trace()) / 2) / found.error


def integrand(case: Case) -> float:
    """−ln det Δ at single frequencies, which a large system can afford. It has no error of its own."""
    theta = case.rng.uniform(0.05, 0.9) * qef.risk_threshold(case.system, threads=1)
    nodes = case.frequencies[:4]
    F = np.array([rounded(exact.response(case.A, case.B, case.C, flint.acb(0, node))) for node in nodes])
    truth = float(reference.integrand(F.astype(np.clongdouble), 0 * F, theta)[:, 0].sum())
    # The adaptive rule warns if the factorisation is too poor.
    qef.growth_rate(case.system, theta, threads=1)
    found = qef.growth_rate(case.system, theta, rule=(nodes, np.full(4, 2 * math.pi)), threads=1)
    return abs(found.value / truth - 1) / TOLERANCE


def finite_horizon(case: Case) -> float:
    """With Ψ = 0 the cost follows from the flow of the Hamiltonian matrix."""
    (system, theta), A = case.classical, case.A
    horizon = min(20 / np.abs(case.poles.real).max(), 300 / np.abs(case.poles).max())
    found = qef.finite_horizon(system, theta, horizon)
    H = exact.block(
        [[-A, -case.B * case.B.transpose()], [case.C.transpose() * case.C * theta, A.transpose()]]
    )
    with flint.ctx.workprec(1500):
        U, _, V, _ = exact.quarters(exact.exponential(H * horizon))
        truth = -float(A.trace() * horizon + (U - case.moments[0] * V).mid().det().log()) / 2
    return abs(found.value - truth) / found.error


def margins(case: Case) -> float:
    """The loop must be stable just inside each margin, and unstable just outside."""
    found, n = qef.stability_margins(case.problem, case.controller), len(case.plant.A)
    forward = np.zeros_like(case.system.A)
    forward[:n, n:] = case.system.A[:n, n:]
    forward, identity = wide(forward), exact.identity(len(forward))

    def scaled(factor):
        return forward * (factor - 1) + case.A

    low, high = found.gain
    paths = [(found.decay_rate, lambda x: case.A + identity * x)]
    paths += [(1 / low, lambda x: scaled(1 / flint.arb(x)))] if low else []
    paths += [(high, lambda x: scaled(flint.arb(x))), (found.phase, lambda x: scaled(flint.acb(0, x).exp()))]
    right = all(
        exact.is_hurwitz(path(limit * (1 - 1e-6))) and not exact.is_hurwitz(path(limit * (1 + 1e-6)))
        for limit, path in paths
        if limit < math.inf
    )
    return 0.0 if right else math.inf


def _on_circle(case: Case) -> list[flint.acb]:
    angles = case.frequencies * case.digital.dt
    return [flint.acb(0, angle).exp() for angle in [*angles[angles < 3], 0.1]]


def discretisation(case: Case) -> float:
    found, controller = case.digital, case.controller
    a, zero = wide(controller.a), wide(0 * controller.a)
    moved, held, _, _ = exact.quarters(
        exact.exponential(exact.block([[a, exact.identity(a.nrows())], [zero, zero]]) * found.dt)
    )
    errors = [
        _normwise(
            rounded(exact.response(wide(found.a), wide(found.b), wide(found.c), z)),
            rounded(exact.response(moved, held * wide(controller.b), wide(controller.c), z)),
        )
        for z in _on_circle(case)
    ]
    return max(errors) * TOLERANCE / 1e-4


def sections(case: Case) -> float:
    whole = case.digital
    digital = qef.DigitalController(whole.a, whole.b[:, :1], whole.c[:1], whole.d[:1, :1], whole.dt)
    rows, worst = digital.to_sos()[0, 0].tolist(), 0.0
    for z in _on_circle(case):
        found = math.prod(flint.acb_poly(row[:3])(1 / z) / flint.acb_poly(row[3:])(1 / z) for row in rows)
        truth = exact.response(wide(digital.a), wide(digital.b), wide(digital.c), z)[0, 0]
        worst = max(worst, abs(complex(found / truth) - 1))
    return worst / 1e-4


CHECKS: dict[str, Callable[[Case], float]] = {
    check.__name__: check
    for check in (
        *(
            classical_rate,
            integrand,
            finite_horizon,
            covariance,
            lqg_cost,
            lqg_sensitivity,
            two_point,
            spectra,
        ),
        *(kalman, lqg, leqg, occupations, margins, discretisation, sections),
    )
}
# The most states of a closed loop for which a check's reference takes only seconds.
LARGEST = {finite_horizon: 16, two_point: 30, lqg_sensitivity: 40, leqg: 40, margins: 40}
