"""What a design takes from the modal form of a large plant. The core finds that form once for each problem."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.checks import Array, ComplexArray
from .._models.plant import Plant
from .._models.problem import Problem

# From so many states on, closing the loop at each node beats factorising it, if the controller has at most this
# share of them, and its response at most so many entries.
_LEAST_STATES, _ORDER_SHARE, _MOST_ENTRIES = 24, 0.25, 16
# A mode is sharp below this ratio of its half-width to its frequency.
_SHARP = 0.01
# An outline keeps so many sharp modes, unless they weigh less than this share of the first.
_OUTLINED, _LEAST_WEIGHT = 24, 1e-6


def suits(problem: Problem, order: int) -> bool:
    """Return whether loops of this order are best closed around the plant's modal form."""
    states, commands = problem.plant.E.shape
    few = commands * len(problem.plant.C) <= _MOST_ENTRIES
    return few and states >= _LEAST_STATES and 0 < order <= _ORDER_SHARE * states


class Modes(NamedTuple):
    """A plant and its weight as C (s − T)⁻¹ B plus the conjugate of that. The first `paired` modes are not real."""

    T: ComplexArray
    B: ComplexArray
    E: ComplexArray
    S: ComplexArray
    C: ComplexArray
    paired: int


def modes_of(problem: Problem, threads: int) -> Modes | None:
    """Return the modal form of a plant that `suits` it, if it has an accurate one."""
    arrays = problem._native.modes(threads) if suits(problem, 1) else None
    return Modes._make(arrays) if arrays else None


def plant_poles(problem: Problem, threads: int) -> ComplexArray:
    """Return the plant's poles, or at least one of each conjugate pair."""
    modes = modes_of(problem, threads)
    return modes.T.diagonal() if modes else np.linalg.eigvals(problem.plant.A).astype(complex)


def outline(problem: Problem, threads: int) -> Problem:
    """Return a classical problem without the sharp modes that matter least to the cost, if they are most of the plant.

    A controller of a low order cannot attend to them anyway, and the Riccati equations then cost next to nothing.
    """
    if (modes := modes_of(problem, threads)) is None:
        return problem
    poles, coupled = modes.T.diagonal(), modes.T != 0
    if (poles[modes.paired :].real >= 0).any():
        # A real mode is doubled below, and one of the two is out of reach.
        return problem
    alone = coupled.sum(0) + coupled.sum(1) == 2
    sharp = np.flatnonzero(alone & (poles.real < 0) & (-poles.real < _SHARP * poles.imag))
    # Once it is damped, a mode costs in proportion to how it is driven and weighted, whatever its own Q.
    weights = np.linalg.norm(modes.B, axis=1) * np.linalg.norm(modes.S, axis=0)
    ranked = sharp[np.argsort(-weights[sharp], kind="stable")]
    count = min(_OUTLINED, np.count_nonzero(weights[ranked] > _LEAST_WEIGHT * weights.max()))
    kept = np.setdiff1d(np.arange(len(poles)), ranked[count:])
    if not 0 < 4 * len(kept) <= len(problem.plant.A):
        return problem

    def rows(inputs: ComplexArray) -> Array:
        return np.vstack([inputs[kept].real, inputs[kept].imag])

    T = modes.T[:, kept]
    A = np.hstack([rows(T), rows(1j * T)])
    noises = scipy.linalg.qr(np.vstack([rows(modes.B), problem.plant.D]).T, mode="economic")[1].T
    S, C = (2 * rows(outputs.conj().T).T for outputs in (modes.S, modes.C))
    return Problem(Plant(A, noises[: len(A)], C, noises[len(A) :], rows(modes.E), 0), S, problem.K)
