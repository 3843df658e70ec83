"""The preconditioner of the descent: an approximate inverse of the Hessian.

Write a = a₀ + Ê c − b Ĉ, where Ê and Ĉ are the plant's E and C as the controller's state sees them. In a₀, b and
c the Hessian of the LQG cost is nearly block diagonal, and each block is a Kronecker product of the controller's
Gramians P and Q. The metric does not depend on the units, or on the basis of the controller's state.

Near the threshold the curvature grows like (1 − load)⁻² in some directions. The same form holds there with the
Gramians of the loop under its worst-case disturbance, which take two Riccati equations more.
"""

import math
from typing import NamedTuple

import numpy as np

from .._checks import EPSILON, Array
from .._cost.threshold import highest_peak, largest_gain
from .._errors import UnstableError
from .._linalg.resolvent import Resolvent
from .._linalg.riccati import Riccati
from .._native import core
from .objective import Objective, Point

# A state that is hardly driven, or hardly seen, has almost no curvature, and the quadratic model would send it far
# beyond its range. This share of the plant's own Gramians holds it back.
_DAMPING = 1e-3
# States that move almost alike, as those of a fast actuator do, make both Gramians nearly singular, and round-off in
# the Kronecker products can then exceed the step. The first of these ridges that keeps it small is taken.
_RIDGES = 1e-13, 1e-10, 1e-8, 1e-6
_ROUND_OFF = 1e-2


class Embedding(NamedTuple):
    """The controller's state is about `left` X, and estimates X as `right` ξ."""

    left: Array
    right: Array


def regressed_embedding(point: Point, n: int) -> Embedding:
    """Infer the embedding of a controller that comes with none."""
    P, Q = point.resolvent.gramian(), point.resolvent.gramian(dual=True)
    left = -core.ridge_inverse(Q[n:, n:], 1e-8) @ Q[n:, :n]
    return Embedding(left, P[:n, n:] @ core.ridge_inverse(P[n:, n:], 1e-8))


class _Side:
    """The controller's Gramians of controllability or, if `dual`, of observability."""

    def __init__(
        self,
        resolvent: Resolvent,
        disturbance: Array | None,
        embedding: Embedding | None,
        port: Array,
        through: Array,
        dual: bool,
    ) -> None:
        n, sign = port.shape[1], -1 if dual else 1
        modal = resolvent.form.modal_gramian(dual)
        # Integrated once more, each mode's Gramian is divided by its decay rate: the curvature in a₀ needs that.
        gramian, slow = (resolvent.from_modal(X, dual) for X in (modal, resolvent.form.lyapunov(modal, dual)))
        floor, slow_floor = _DAMPING * gramian[:n, :n], _DAMPING * slow[:n, :n]
        prior = floor
        if embedding is not None:
            into, back = (embedding.right.T, embedding.left.T) if dual else embedding
            floor, slow_floor = into @ floor @ into.T, into @ slow_floor @ into.T
            prior = back @ floor
        self._gramian, self._slow = gramian[n:, n:] + floor, slow[n:, n:] + slow_floor
        self._cross, self._port = prior + sign * gramian[:n, n:], port
        self._direct: Array | float = 0.0
        if disturbance is not None:
            self._port, self._direct = (
                port + through @ disturbance[:, :n],
                sign * through @ disturbance[:, n:],
            )

    def inverses(self, ridge: float) -> tuple[Array, Array, Array]:
        """Return the inverses of the Gramian and of the slow one, and the port as the controller's state sees it."""
        inverse = core.ridge_inverse(self._gramian, ridge)
        seen = self._port.dot(self._cross.dot(inverse)) + self._direct
        return inverse, core.ridge_inverse(self._slow, ridge), seen


def _size(left: Array, a: Array, right: Array) -> float:
    """Return the size of the terms of Tr(aᵀ left a right), for positive definite factors."""
    return float(left.diagonal().dot(a * a).dot(right.diagonal()))


class Metric:
    """Turns gradients into steps, with the curvature at one point. If `tilted`, that of the worst case."""

    def __init__(self, objective: Objective, point: Point, embedding: Embedding | None, tilted: bool) -> None:
        self._objective, self._value = objective, point.value
        E, K = objective.problem.plant.E, objective.problem.K
        C, D = objective.measurement(point.x)
        loops = (_worst_case(objective, point) if tilted else None) or [(point.resolvent, None)] * 2
        sides = _Side(*loops[0], embedding, C, D, False), _Side(*loops[1], embedding, E.T, K.T, True)
        a = objective.gains(point.gradient).a
        for ridge in _RIDGES:
            self._P, self._slow_P, self._C = sides[0].inverses(ridge)
            self._Q, self._slow_Q, self._E = sides[1].inverses(ridge)
            pairs = (self._slow_Q, self._P), (self._Q, self._slow_P)
            form = sum(np.vdot(left.dot(a), a.dot(right)) for left, right in pairs)
            if EPSILON * sum(_size(left, a, right) for left, right in pairs) <= _ROUND_OFF * form:
                break
        self._noise, self._effort = (core.ridge_inverse(M.dot(M.T), 1e-10) for M in (D, K.T))

    def __call__(self, gradient: Array) -> Array:
        objective = self._objective
        a, b, c = objective.gains(gradient)
        b = self._Q.dot(b - a.dot(self._C.T)).dot(self._noise)
        c = self._effort.dot(c + self._E.dot(a)).dot(self._P)
        a = (
            self._slow_Q.dot(a).dot(self._P)
            + self._Q.dot(a).dot(self._slow_P)
            + self._E.T.dot(c)
            - b.dot(self._C)
        )
        angles = None if objective.detectors is None else objective.angles(gradient) / self._value
        return objective.pack(a, b, c, angles)


def _worst_case(objective: Objective, point: Point) -> list[tuple[Resolvent, Array | None]] | None:
    """Return the loop under the worst disturbance, and that disturbance's gain, and the same for the dual loop.

    The disturbance is the classical one at the θ that gives the classical cost this loop's load.
    """
    loop, threads = point.resolvent, objective.threads
    load = min(highest_peak(loop, objective.theta, threads).load, 1 - 1e-6)
    root = math.sqrt(load / largest_gain(loop, threads))
    A, B, C = objective.loop(point.x)
    sides: list[tuple[Resolvent, Array | None]] = []
    for dual in (False, True):
        drift, inputs, outputs = (A.T, root * C.T, B.T) if dual else (A, root * B, C)
        if (X := Riccati(drift, inputs, -np.ones(inputs.shape[1]), outputs).estimate()) is None:
            return None
        gain = inputs.T @ X
        tilted = drift + inputs @ gain
        try:
            sides.append((Resolvent(tilted.T if dual else tilted, B, C, 1e-8), root * gain))
        except UnstableError:
            return None
    return sides
