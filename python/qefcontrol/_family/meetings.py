"""Where, along one scan of a family, a pole of the plant passes another too closely for the scan to see.

The damping that a moving mode gets from the rest of the loop changes quickly only near a pole of that rest, and is
extreme within a width of it. The poles that stand for it are the controller's, the plant's, and those of the closed
loop that stay where they are.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from .._base.checks import Array, ComplexArray
from .judge import Verdict

# Any meeting can hide a pocket of instability. Only a parameter that moves dozens of modes has more than these.
_MOST = 200


def meetings(places: Array, verdicts: list[Verdict], controller: ComplexArray) -> Array:
    """Return new places at and beside each meeting, from the verdicts at the scan's rising `places`."""
    found = []
    for (a, first), (b, second) in itertools.pairwise(zip(places, verdicts, strict=True)):
        for time in _times(first, second, controller):
            found.append((max(abs(time.imag), 1e-6) * (b - a), a + time.real * (b - a)))
    chosen: list[tuple[float, float]] = []
    for width, place in sorted(found):
        if all(abs(place - other) > width / 2 or width > 4 * its for its, other in chosen):
            chosen.append((width, place))
    around = ((place + width * side, width) for width, place in chosen[:_MOST] for side in (-1, 0, 1))
    return np.clip([place for place, width in around if np.abs(places - place).min() > width / 2], 0, 1)


def _times(first: Verdict, second: Verdict, controller: ComplexArray) -> Iterator[complex]:
    """Yield the share of the way from one plant to the next at which two poles meet. Its imaginary part is a width."""
    loop_moves = np.abs(first.poles[:, None] - second.poles).min(axis=1)
    for before, moves in _pairings(first.plant_poles, second.plant_poles):
        for k in np.flatnonzero(np.abs(moves) > np.maximum(np.abs(before.real), 1e-12 * np.abs(before))):
            still = np.concatenate([controller, first.poles[loop_moves < abs(moves[k]) / 8]])
            others = np.arange(len(before)) != k
            gaps = np.concatenate([still, before[others]]) - before[k]
            speeds = moves[k] - np.concatenate([np.zeros(len(still)), moves[others]])
            with np.errstate(all="ignore"):
                times = gaps / speeds
            yield from times[(times.real > 0) & (times.real < 1) & (np.abs(times.imag) < 0.3)]


def _pairings(before: ComplexArray, after: ComplexArray) -> Iterator[tuple[ComplexArray, ComplexArray]]:
    """Yield the oscillating poles with their moves: if one has passed another, and if they have moved together."""
    before, after = before[before.imag > 0], after[after.imag > 0]
    distances = np.abs(before[:, None] - after)
    pairings = (
        tuple(map(tuple, scipy.optimize.linear_sum_assignment(distances**power))) for power in (0.5, 2)
    )
    for rows, columns in dict.fromkeys(pairings):
        yield before[list(rows)], after[list(columns)] - before[list(rows)]
