"""A whole design as an expert would write it: JAX for the gradient, and SciPy's L-BFGS-B for the descent."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import qefcontrol as qef

jax.config.update("jax_enable_x64", True)

Gains = tuple[np.ndarray, np.ndarray, np.ndarray]


class Run(NamedTuple):
    """The outcome of a descent. `outcome` is "arrived", "budget", or "stalled" if it could not go on."""

    seconds: float
    evaluations: int
    outcome: str


def riccati_start(problem: qef.Problem, theta: float) -> Gains:
    """The classical risk-sensitive controller from SciPy's Riccati solver. At θ = 0 it is LQG."""
    plant, S, K = problem.plant, problem.S, problem.K
    A, B, C, D, E = plant.A, plant.B, plant.C, plant.D, plant.E

    def solve(
        A: np.ndarray, E: np.ndarray, S: np.ndarray, K: np.ndarray, B: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        B = math.sqrt(theta) * B if theta else B[:, :0]
        weight = scipy.linalg.block_diag(K.T @ K, -np.eye(B.shape[1]))
        X = scipy.linalg.solve_continuous_are(
            A, np.hstack([E, B]), S.T @ S, weight, s=np.hstack([S.T @ K, 0 * B])
        )
        return X, np.linalg.solve(K.T @ K, E.T @ X + K.T @ S)

    (X, F), (Y, L) = solve(A, E, S, K, B), solve(A.T, C.T, B.T, D.T, S.T)
    b, worst = np.linalg.solve(np.eye(len(A)) - theta * Y @ X, L.T), theta * B.T @ X
    return A + B @ worst - E @ F - b @ (C + D @ worst), b, -F


class Peer:
    """Υ/θ on a fixed grid. cos and sinc are series, since autodiff through `eigh` fails for a singular Ψ."""

    def __init__(
        self, problem: qef.Problem, theta: float, nodes: np.ndarray, weights: np.ndarray, terms: int
    ) -> None:
        self.problem, self.theta = problem, theta
        plant = problem.plant
        half = plant.B.shape[1] // 2

        def integrand(node: jax.Array, A: jax.Array, B: jax.Array, C: jax.Array) -> jax.Array:
            shifted = 1j * node * jnp.eye(len(A)) - A
            if B.shape[1] <= len(C):
                F = C @ jnp.linalg.solve(shifted, B.astype(complex))
            else:
                F = jnp.linalg.solve(shifted.T, C.T.astype(complex)).T @ B
            # det(I + F M F*) = det(I + M F* F), so the work is of the smaller order.
            if B.shape[1] < len(C):
                Phi = theta * F.conj().T @ F
                Psi = jnp.concatenate([Phi[half:], -Phi[:half]])
            else:
                cross = theta * F[:, :half] @ F[:, half:].conj().T
                Phi, Psi = theta * F @ F.conj().T, cross - cross.conj().T
            identity, square = jnp.eye(len(Psi)), -Psi @ Psi
            power, cos, sinc = square, identity + square / 2, identity + square / 6
            for k in range(2, terms + 1):
                power = power @ square
                cos, sinc = cos + power / math.factorial(2 * k), sinc + power / math.factorial(2 * k + 1)
            sign, logarithm = jnp.linalg.slogdet(cos - Phi @ sinc)
            return jnp.where(jax.lax.stop_gradient(sign).real > 0, -logarithm, jnp.nan)

        def rate(x: jax.Array) -> jax.Array:
            values = jax.vmap(integrand, (0, None, None, None))(nodes, *self._loop(x, jnp))
            return values @ weights / (2 * np.pi * theta)

        # The only function that is compiled.
        self._value_and_gradient = jax.jit(jax.value_and_grad(rate))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._value_and_gradient(x)
        return float(value), np.asarray(gradient)

    def _loop(self, x, xp):
        plant, n = self.problem.plant, len(self.problem.plant.A)
        end = n * (n + len(plant.C))
        a, b, c = x[: n * n].reshape(n, n), x[n * n : end].reshape(n, -1), x[end:].reshape(-1, n)
        A = xp.vstack([xp.hstack([plant.A, plant.E @ c]), xp.hstack([b @ plant.C, a])])
        return A, xp.vstack([plant.B, b @ plant.D]), xp.hstack([self.problem.S, self.problem.K @ c])

    def design(self, start: Callable[[], Gains], target: float, budget: float) -> Run:
        """Descend until the rate on this grid reaches `target`, which the peer is told for free."""
        began, best, count, first = time.perf_counter(), math.inf, 0, None
        best_x = pack(start())

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, best_x, count, first
            if time.perf_counter() - began > budget:
                raise TimeoutError
            count += 1
            value, gradient = self.evaluate(x)
            first = first or value
            if not value < best:
                return (value, gradient) if math.isfinite(value) else (2 * first, 0 * x)
            # The formula has a value for an unstable loop too, so an improvement must be checked.
            if np.linalg.eigvals(self._loop(x, np)[0]).real.max() >= 0:
                return 2 * first, 0 * x
            best, best_x = value, x.copy()
            if best <= target:
                raise StopIteration
            return value, gradient

        options = {"maxcor": 30, "maxiter": 10**6, "maxfun": 10**6, "ftol": 0, "gtol": 0, "maxls": 40}
        outcome, before = "stalled", None
        try:
            # A failed line search ends L-BFGS-B, so it is started again for as long as that gains.
            while best != before:
                before = best
                scipy.optimize.minimize(objective, best_x, jac=True, method="L-BFGS-B", options=options)
        except StopIteration:
            outcome = "arrived"
        except TimeoutError:
            outcome = "budget"
        return Run(time.perf_counter() - began, count, outcome)


def pack(gains: Gains) -> np.ndarray:
    return np.concatenate([matrix.ravel() for matrix in gains])
