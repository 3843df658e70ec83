"""Which variables of a linear system can influence which."""

import numpy as np
from numpy.typing import NDArray

from .._checks import Array


def downstream(A: Array, sources: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which variables are among `sources`, or are reached from them through nonzero entries of A."""
    reached, front = sources.copy(), sources
    while front.any():
        front = A[:, front].any(axis=1) & ~reached
        reached |= front
    return reached
