"""A climb along the true slopes, for a drifting family with too many resonances to scan one by one.

A weak mode's share of the cost depends on little but its own frequency. So every shift moves at once, as far as its
range allows, and by half as much whenever its slope has changed sign.
"""

from collections.abc import Callable

import numpy as np

from .._base.checks import Array

_STEPS = 8

# The relative slope of the cost along each axis at a point, or None where the cost is infinite.
Slopes = Callable[[Array], Array | None]


def ascend(slopes_at: Slopes, point: Array, rtol: float) -> list[Array]:
    """Return the points on the way up, until the next step promises less than rtol."""
    path, strides, signs = [point], np.ones(len(point)), np.zeros(len(point))
    while len(path) <= _STEPS and (slopes := slopes_at(path[-1])) is not None:
        strides[np.sign(slopes) * signs < 0] /= 2
        signs = np.sign(slopes)
        ahead = np.clip(path[-1] + signs * strides, 0.0, 1.0)
        if slopes @ (ahead - path[-1]) <= rtol:
            break
        path.append(ahead)
    return path
