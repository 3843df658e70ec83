"""How much gain, phase and delay a loop can bear."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .. import _checks
from .._checks import Array, ComplexArray
from .._display import Rows, Tabular
from .._errors import ModelError
from .._models.controller import Controller
from .._models.problem import Problem
from .._models.system import System
from .._resources import serial_blas
from .response import resolving_grid

# A change of the gain by more than the reciprocal of this is taken as without limit.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Tabular):
    """The changes, one at a time, that bring a loop to the edge of stability.

    Attributes:
        decay_rate: The least −Re s over the closed-loop poles s.
        gain: The factors below and above 1 between which the loop gain may be scaled: (0, inf) at best.
        phase: The least phase shift, in radians, or inf.
        delay: The least added delay, in the reciprocal of the unit of the rates, or inf.
    """

    decay_rate: float
    gain: tuple[float, float]
    phase: float
    delay: float

    def _rows(self) -> Rows:
        return [
            ("decay rate", f"{self.decay_rate:.6g}"),
            ("gain margin", f"×{self.gain[0]:.3g} to ×{self.gain[1]:.3g}"),
            ("phase margin", f"{math.degrees(self.phase):.4g}°" if self.phase < math.inf else "inf"),
            ("delay margin", f"{self.delay:.4g}"),
        ]


def stability_margins(problem: Problem, controller: Controller, *, actuator: int | None = None) -> Margins:
    """Return the limits of the factors k, e^(−iφ) and e^(−sτ) on U within which the loop stays stable.

    With several channels the factor is common to all of them, as is a latency of the electronics, so the
    margins depend neither on the units of the channels nor on where the loop is cut. Unequal errors can be
    worse: `actuator` applies the factor to one alone, with the other loops closed.

    Raises:
        UnstableError: If the controller does not stabilise the plant.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> margins = qef.stability_margins(problem, qef.lqg(problem))
        >>> 0.1 < margins.delay < 1, margins.gain[1] > 2
        (True, True)
    """
    system = _checks.instance("problem", problem, Problem).close(controller)
    poles, plant, order = system._resolvent.poles, problem.plant, controller.order
    (n, d), r = plant.E.shape, len(plant.C)
    if actuator is None and r < d:
        # Cut at the detectors, where the nonzero eigenvalues are the same and the matrices smaller.
        into = np.vstack([np.zeros((n, r)), controller.b])
        out = np.hstack([plant.C, np.zeros((r, order))])
    else:
        into = np.vstack([plant.E, np.zeros((order, d))])
        out = np.hstack([np.zeros((d, n)), controller.c])
    if actuator is not None:
        if _checks.count("actuator", actuator, low=0) >= d:
            raise ModelError(f"actuator must be below the number of actuators, {d}, but is {actuator}.")
        into, out = into[:, [actuator]], out[[actuator]]
    decay_rate = -float(poles.real.max())
    if not all(part.any() for part in (plant.E, plant.C, into, out)):
        return Margins(decay_rate, (0.0, math.inf), math.inf, math.inf)

    # The factor k puts a pole at iλ where k = 1 + 1/t for an eigenvalue t of the closed loop's response.
    # Unlike the open loop's, that is bounded, and varies no faster than the closed-loop poles allow.
    transfer, size = System.classical(system.A, into, out)._resolvent.transfer, len(out)

    def loci(frequencies: Array) -> ComplexArray:
        nodes = np.zeros((len(frequencies), 3))
        nodes[:, 0] = frequencies
        # The fields are combined into two halves, each of which has 1/√2 of a classical system's response.
        response = math.sqrt(2) * transfer.responses(nodes, 1).reshape(-1, size, 2 * size)[:, :, :size]
        t = np.linalg.eigvals(response)
        return np.where(np.abs(t) > _NEGLIGIBLE, t, 1j * _NEGLIGIBLE)

    with serial_blas(len(poles)):
        grid = resolving_grid(poles, 0.0, 1e5 * np.abs(poles).max(), 0.1)
        values = loci(grid)
        real = [t for t in values[0] if abs(t.imag) <= 1e-7 * abs(t)]
        real += [t for _, t in _crossings(loci, np.imag, grid, values) if abs(t) > 2 * _NEGLIGIBLE]
        unit = list(_crossings(loci, lambda t: t.real + 0.5, grid, values))
    gains = [1 + 1 / float(t.real) for t in real]
    low = max((k for k in gains if _NEGLIGIBLE < k < 1), default=0.0)
    high = min((k for k in gains if k > 1), default=math.inf)
    lags = [(frequency, -float(np.angle(1 + 1 / t))) for frequency, t in unit]
    phase = min((abs(lag) for _, lag in lags), default=math.inf)
    delay = min((lag % math.tau / frequency for frequency, lag in lags if frequency), default=math.inf)
    return Margins(decay_rate, (low, high), phase, delay)


def _crossings(
    loci: Callable[[Array], ComplexArray],
    side: Callable[[ComplexArray], Array],
    grid: Array,
    values: ComplexArray,
) -> Iterator[tuple[float, complex]]:
    """Yield the frequencies at which `side` of an eigenvalue vanishes, each with that eigenvalue."""
    # Sorted, the sides are continuous without any tracking of the eigenvalues.
    sides = np.sort(side(values))
    for _ in range(12):
        # A locus that turns back near the line could cross it twice between two nodes.
        before, after = sides[1:-1] - sides[:-2], sides[2:] - sides[1:-1]
        turning = (before * sides[1:-1] < 0) & (before * after < 0)
        close = np.abs(sides[1:-1]) < np.abs(before) + np.abs(after)
        near = np.flatnonzero((turning & close & (np.abs(sides[1:-1]) != _NEGLIGIBLE)).any(axis=1))
        if not len(near):
            break
        places = np.union1d(near, near + 1)
        added = (grid[places] + grid[places + 1]) / 2
        grid = np.insert(grid, places + 1, added)
        sides = np.insert(sides, places + 1, np.sort(side(loci(added))), axis=0)

    def height(frequency: float, rank: int) -> float:
        return np.sort(side(loci(np.array([frequency]))[0]))[rank]

    for i, rank in np.argwhere((sides[:-1] > 0) != (sides[1:] > 0)):
        a, b = grid[i : i + 2]
        first, second = height(a, rank), height(b, rank)
        if first * second < 0:
            root = scipy.optimize.brentq(height, a, b, (rank,), xtol=1e-13 * (b - a), disp=False)
        else:
            root = a if abs(first) < abs(second) else b
        t = loci(np.array([root]))[0]
        yield float(root), complex(t[np.argsort(side(t))[rank]])
