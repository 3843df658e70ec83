"""The preconditioner of the descent: an approximate inverse of the LQG cost's Hessian.

Write a = a₀ + Ê c − b Ĉ, where Ê and Ĉ are the plant's E and C as the controller's state sees them. In a₀, b and
c the Hessian is nearly block diagonal, and each block is a Kronecker product of the controller's Gramians P and
Q. The metric does not depend on the units, or on the basis of the controller's state.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._checks import Array
from .objective import Objective, Point

# A state that is hardly driven, or hardly seen, has almost no curvature, and the quadratic model would send it far
# beyond its range. This share of the plant's own Gramians holds it back.
_DAMPING = 1e-4


class Embedding(NamedTuple):
    """The controller's state is about `left` X, and estimates X as `right` ξ."""

    left: Array
    right: Array


def regressed_embedding(point: Point, n: int) -> Embedding:
    """Infer the embedding of a controller that comes with none."""
    P, Q = point.resolvent.gramian(), point.resolvent.gramian(dual=True)
    return Embedding(-_inverse(Q[n:, n:], 1e-8) @ Q[n:, :n], P[:n, n:] @ _inverse(P[n:, n:], 1e-8))


class Metric:
    """Turns a gradient into a step, with the curvature at one point."""

    def __init__(self, objective: Objective, point: Point, embedding: Embedding | None) -> None:
        self._objective, self._value = objective, point.value
        problem, resolvent = objective.problem, point.resolvent
        n = len(problem.plant.A)
        C, D = objective.measurement(point.x)
        sides = []
        for dual in (False, True):
            gramian = resolvent.modal_gramian(dual)
            # Integrated once more, each mode's Gramian is divided by its decay rate: the curvature in a₀ needs that.
            both = resolvent.from_modal(np.array([gramian, resolvent.form.lyapunov(gramian, dual)]), dual)
            plant_blocks, prior = both[:, :n, :n], both[0, :n, :n]
            if embedding is not None:
                into, back = (embedding.right.T, embedding.left.T) if dual else embedding
                plant_blocks = into @ plant_blocks @ into.T
                prior = back @ plant_blocks[0]
            inverse, slow_inverse = map(_inverse, both[:, n:, n:] + _DAMPING * plant_blocks)
            regression = ((-1 if dual else 1) * both[0, :n, n:] + _DAMPING * prior) @ inverse
            sides.append((inverse, slow_inverse / 4, regression))
        (self._P, self._slow_P, right), (self._Q, self._slow_Q, left) = sides
        self._C, self._E = C @ right, left.T @ problem.plant.E
        self._noise, self._effort = _inverse(D @ D.T), _inverse(problem.K.T @ problem.K, 1e-10)

    def __call__(self, gradient: Array) -> Array:
        objective = self._objective
        a, b, c = objective.gains(gradient)
        b = self._Q @ (b - a @ self._C.T) @ self._noise
        c = self._effort @ (c + self._E.T @ a) @ self._P
        a = self._slow_Q @ a @ self._P + self._Q @ a @ self._slow_P + self._E @ c - b @ self._C
        angles = None if objective.detectors is None else objective.angles(gradient) / self._value
        return objective.pack(a, b, c, angles)


def _inverse(matrix: Array, ridge: float = 1e-13) -> Array:
    """Invert a semidefinite matrix with a ridge relative to its diagonal. A zero row stays zero."""
    diagonal = matrix.diagonal()
    if len(matrix) == 0:
        return matrix
    live = diagonal > 0
    scale = live / np.sqrt(np.where(live, diagonal, 1.0))
    weights = scale * scale[:, None]
    scaled, identity = matrix * weights, np.eye(len(matrix))
    while True:
        _, inverse, info = lapack.dposv(scaled + ridge * identity, identity)
        if info == 0 or not ridge < 1e300:
            return inverse * weights
        ridge *= 100
