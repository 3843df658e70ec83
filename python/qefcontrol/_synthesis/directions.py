"""Search directions from the steps taken so far."""

import numpy as np
from scipy.linalg import lapack

from .._checks import Array
from .metric import Metric

_MEMORY = 30
# The metric overrates most steps by a factor of two or more.
_FIRST_SCALE = 0.4


class QuasiNewton:
    """L-BFGS about a metric, in the compact form that takes a few products however many steps it recalls.

    Attributes:
        scale: The length of the last step over what the metric predicted for its change of gradient.
    """

    def __init__(self, size: int) -> None:
        # Rows: steps s, changes of gradient y, and the metric applied to y. The oldest comes first.
        self._store = np.empty((3, _MEMORY, size))
        self._sy, self._yy = np.zeros((_MEMORY, _MEMORY)), np.zeros((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count, self.scale = 0, _FIRST_SCALE

    def record(self, move: Array, change: Array, natural_change: Array) -> None:
        """Learn from a step, unless it met no positive curvature."""
        curvature, size = move.dot(change), change.dot(natural_change)
        if not (curvature > 0 and size > 0):
            return
        if self._count == _MEMORY:
            dropped = _MEMORY // 5
            self._count -= dropped
            for rows in self._store:
                rows[:-dropped] = rows[dropped:]
            for table in (self._sy, self._yy):
                table[:-dropped, :-dropped] = table[dropped:, dropped:]
        k = self._count
        store = self._store[:, : k + 1]
        store[0, k], store[1, k], store[2, k] = move, change, natural_change
        self._sy[: k + 1, k] = store[0].dot(change)
        self._yy[: k + 1, k] = self._yy[k, : k + 1] = store[2].dot(change)
        self._count, self.scale = k + 1, float(curvature / size)

    def adopt(self, metric: Metric) -> None:
        """Change to another metric."""
        if k := self._count:
            _, changes, natural = self._store[:, :k]
            natural[:] = [metric(change) for change in changes]
            self._yy[:k, :k] = changes.dot(natural.T)
            if self._yy[k - 1, k - 1] > 0:
                self.scale = float(self._sy[k - 1, k - 1] / self._yy[k - 1, k - 1])

    def step(self, gradient: Array, natural: Array) -> Array:
        """Return the inverse Hessian times the gradient. `natural` is the metric times it."""
        k, scale = self._count, self.scale
        if k == 0:
            return scale * natural
        moves, natural_changes, sy = self._store[0, :k], self._store[2, :k], self._sy[:k, :k]
        first = lapack.dtrtrs(sy, moves.dot(gradient))[0]
        right = sy.diagonal() * first + scale * (self._yy[:k, :k].dot(first) - natural_changes.dot(gradient))
        return scale * (natural - first.dot(natural_changes)) + lapack.dtrtrs(sy, right, 0, 1)[0].dot(moves)


class Steepest:
    """The gradient itself, with the Barzilai–Borwein length as the first trial."""

    scale = 1.0

    def __init__(self, size: int) -> None:
        self.forget()

    def forget(self) -> None:
        self._length = 0.0

    def record(self, move: Array, change: Array, natural_change: Array) -> None:
        curvature = move.dot(change)
        if curvature <= 0:
            self._length *= 2
            return
        # Of the two lengths, the short one is taken where they differ much: the long one would be cut back.
        long, short = float(move.dot(move) / curvature), float(curvature / change.dot(change))
        self._length = short if short < long / 2 else long

    def adopt(self, metric: Metric) -> None:
        """The metric plays no part in the direction."""

    def step(self, gradient: Array, natural: Array) -> Array:
        self._length = self._length or float(gradient.dot(natural) / (gradient.dot(gradient) or 1.0))
        return self._length * gradient


METHODS: dict[str, type[QuasiNewton] | type[Steepest]] = {"lbfgs": QuasiNewton, "gradient": Steepest}
