"""Linear systems in discrete time, z ← F z + w with Cov w = Q. The core does the work, on balanced matrices."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.checks import Array
from .._base.native import core
from .._base.resources import require_memory
from .lyapunov import entrywise
from .refinement import Refined, refine
from .twofold import Twofold

_CHUNK_ENTRIES = 1 << 20


class Step(NamedTuple):
    """z ← F z + w, where w has the covariance Q."""

    F: Twofold
    Q: Twofold

    def then(self, later: "Step") -> "Step":
        return Step(later.F @ self.F, later.F @ self.Q @ later.F.T + later.Q)

    def repetitions(self) -> Callable[[int], "Step"]:
        """Return the function that gives this step taken so many times, and keeps what it has found."""

        @functools.cache
        def repeated(count: int) -> Step:
            return self if count == 1 else repeated(count // 2).then(repeated(count - count // 2))

        return repeated

    def restarting(self, count: int) -> "Step":
        """Return the step in which the last entries, so many, start from zero."""
        return Step(self.F.scaled(np.repeat([1.0, 0.0], [len(self.F) - count, count])), self.Q)

    def in_units(self, scale: Array) -> "Step":
        """Return the step of z/scale, for powers of two."""
        return Step(self.F.scaled(scale / scale[:, None]), self.Q.scaled(1 / scale / scale[:, None]))


def balanced(a: Array) -> tuple[Array, Array]:
    """Return T⁻¹ a T and the diagonal of T: powers of two that take the units of the states out of a."""
    if len(a) < 2:
        return a, np.ones(len(a))
    # LAPACK counts the diagonal in its norms, and would leave a matrix near the identity as it is.
    scale = scipy.linalg.lapack.dgebal(a - np.diag(np.diagonal(a)), scale=1, permute=0)[3]
    return a / scale[:, None] * scale, scale


def pace(A: Array) -> float:
    """Return the spectral radius of |A|: the least norm that any units of the states give to A."""
    return float(np.abs(np.linalg.eigvals(np.abs(A))).max(initial=0.0))


def exact_step(A: Twofold, B: Twofold, dt: float) -> Step:
    """Return the step of dz = A z dt + B dW over dt. It is not finite if a mode overflows."""
    with np.errstate(all="ignore"):
        X, scale = balanced(A.high)
        F, Q = core.exact_step(A.scaled(scale / scale[:, None]), B.scaled(1 / scale[:, None]), dt, pace(X))
        return Step(Twofold(*F), Twofold(*Q)).in_units(1 / scale)


def log_radius(F: Twofold) -> float:
    """Return the logarithm of the spectral radius."""
    scale = balanced(F.high)[1]
    return core.log_radius(F.scaled(scale / scale[:, None]))


def stationary(step: Step) -> Refined:
    """Solve X = F X Fᵀ + Q for a stable F. The error of Xᵢⱼ is relative to √(Xᵢᵢ Xⱼⱼ)."""
    scale = balanced(step.F.high)[1]
    X, error = core.stationary(*step.in_units(scale))
    units = np.outer(scale, scale)
    return Refined(Twofold(*X).scaled(units), entrywise(error, Twofold(*X)), error * units)


def late_stationary(step: Step, G: Twofold, K: Array, latency: int, target: float) -> Refined:
    """Return the covariance of (z[k], u[k − latency]), where G times that late command joins the step, and u = K z."""
    scale = balanced((step.F + G @ K).high)[1]
    F, Q = step.in_units(scale)
    equation = core.LateEquation(F, G.scaled(1 / scale[:, None]), K * scale, Q, latency)
    Sigma, error, change = refine(np.zeros_like(F.high), equation.correction, entrywise, target)
    units = np.append(scale, np.ones(len(K)))
    whole, changes = (
        Twofold(*equation.joint(X)).scaled(np.outer(units, units)) for X in (Sigma, Twofold(change))
    )
    return Refined(whole, error, changes.high)


def covariance_root(Q: Twofold) -> Twofold:
    """Return R with R Rᵀ = Q, and no more columns than its rank."""
    return Twofold(*core.covariance_root(Q))


def sample_paths(
    cycle: Sequence[Step], start: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the states after each of `count` steps from `start`, (paths, size), in pieces (steps, paths, size).

    The noise is drawn for one step of every block at a time. That order decides the traces that a seed gives.
    """
    root = functools.cache(lambda step: covariance_root(step.Q).high)
    F = [step.F.high for step in cycle]
    roots = [root(step) for step in cycle]
    steps = max(min(count, _CHUNK_ENTRIES // start.size), 1)
    block = roots * 2 ** max(int(math.log2(math.sqrt(steps) / len(cycle))), 0)
    require_memory(16.0 * len(block) * start.size, f"A cycle of {len(cycle)} steps on {len(start)} paths")
    while count > 0:
        blocks = math.ceil(min(steps, count) / len(block))
        noises = np.zeros((blocks, len(block), *start.shape))
        for k, rank in enumerate(each.shape[1] for each in block):
            noises[:, k, :, :rank] = rng.standard_normal((blocks, len(start), rank))
        columns = noises.reshape(-1, start.shape[1])[: count * len(start)].T
        states = core.run_steps(F, roots, start.T, columns).T.reshape(-1, *start.shape)
        yield states
        start = states[-1]
        count = count - len(states)
