"""A climb along the true slopes, for a drifting family with too many resonances to scan one by one.

A weak mode's share of the cost depends on little but its own frequency. So every shift moves at once, as far as its
range allows, and by half as much whenever its slope has changed sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.checks import Array

_STEPS = 8
# Up to this dimension a plant is cheap enough for every axis to be mirrored. Beyond it so many of the steepest are.
_ALL_MIRRORS, _FEW_MIRRORS = 32, 2

# The relative slope of the cost along each axis at a point, or None where the cost is infinite.
Slopes = Callable[[Array], Array | None]


class Ascent(NamedTuple):
    """The points on the way up, and the steepest slope that was met along each axis."""

    path: list[Array]
    steepness: Array

    def mirrors(self, top: Array) -> list[Array]:
        """Return the top with one coordinate at its farther end, which no slope leads to across a valley.

        The last axis is always among them, since a gain is last, and a design lies in its valley.
        """
        steepest = np.argsort(-self.steepness)[: None if len(top) <= _ALL_MIRRORS else _FEW_MIRRORS]
        axes = np.union1d(steepest, [len(top) - 1])
        return [np.where(np.arange(len(top)) == axis, top < 0.5, top) for axis in axes]


def ascend(slopes_at: Slopes, point: Array, rtol: float) -> Ascent:
    """Climb until the next step promises less than rtol."""
    path, strides = [point], np.ones(len(point))
    signs, steepness = np.zeros((2, len(point)))
    while len(path) <= _STEPS and (slopes := slopes_at(path[-1])) is not None:
        strides[np.sign(slopes) * signs < 0] /= 2
        signs, steepness = np.sign(slopes), np.maximum(steepness, np.abs(slopes))
        ahead = np.clip(path[-1] + signs * strides, 0.0, 1.0)
        if slopes @ (ahead - path[-1]) <= rtol:
            break
        path.append(ahead)
    return Ascent(path, steepness)
