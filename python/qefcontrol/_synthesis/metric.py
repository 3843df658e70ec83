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

from .._checks import Array
from .._cost.threshold import highest_peak, largest_gain
from .._errors import UnstableError
from .._linalg.resolvent import Resolvent
from .._linalg.riccati import Riccati
from .._native import core
from .objective import Objective, Point

# A state that is hardly driven, or hardly seen, has almost no curvature, and the quadratic model would send it far
# beyond its range. This share of the plant's own Gramians holds it back.
_DAMPING = 1e-3
_RIDGE = 1e-13


class Embedding(NamedTuple):
    """The controller's state is about `left` X, and estimates X as `right` ξ."""

    left: Array
    right: Array


def regressed_embedding(point: Point, n: int) -> Embedding:
    """Infer the embedding of a controller that comes with none."""
    P, Q = point.resolvent.gramian(), point.resolvent.gramian(dual=True)
    left = -core.ridge_inverse(Q[n:, n:], 1e-8) @ Q[n:, :n]
    return Embedding(left, P[:n, n:] @ core.ridge_inverse(P[n:, n:], 1e-8))


class Metric:
    """Turns gradients into steps, with the curvature at one point. If `tilted`, that of the worst case."""

    def __init__(self, objective: Objective, point: Point, embedding: Embedding | None, tilted: bool) -> None:
        self._objective, self._value = objective, point.value
        E, K = objective.problem.plant.E, objective.problem.K
        C, D = objective.measurement(point.x)
        n = len(E)
        worst = _worst_case(objective, point) if tilted else None
        sides = []
        for dual, port, through in ((False, C, D), (True, E.T, K.T)):
            resolvent, disturbance = worst[dual] if worst else (point.resolvent, None)
            modal = resolvent.form.modal_gramian(dual)
            # Integrated once more, each mode's Gramian is divided by its decay rate: the curvature in a₀ needs that.
            gramian, slow = (
                resolvent.from_modal(X, dual) for X in (modal, resolvent.form.lyapunov(modal, dual))
            )
            floor, slow_floor = _DAMPING * gramian[:n, :n], _DAMPING * slow[:n, :n]
            prior = floor
            if embedding is not None:
                into, back = (embedding.right.T, embedding.left.T) if dual else embedding
                floor, slow_floor = into @ floor @ into.T, into @ slow_floor @ into.T
                prior = back @ floor
            inverse = core.ridge_inverse(gramian[n:, n:] + floor, _RIDGE)
            sign = -1 if dual else 1
            regression = (prior + sign * gramian[:n, n:]).dot(inverse)
            seen = port.dot(regression)
            if disturbance is not None:
                seen += through @ (disturbance[:, :n] @ regression + sign * disturbance[:, n:])
            slow_inverse = core.ridge_inverse(slow[n:, n:] + slow_floor, _RIDGE)
            sides.append((inverse, slow_inverse, seen, core.ridge_inverse(through.dot(through.T), 1e-10)))
        (self._P, self._slow_P, self._C, self._noise), (self._Q, self._slow_Q, self._E, self._effort) = sides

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


def _worst_case(objective: Objective, point: Point) -> list[tuple[Resolvent, Array]] | None:
    """Return the loop under the worst disturbance, and that disturbance's gain, and the same for the dual loop.

    The disturbance is the classical one at the θ that gives the classical cost this loop's load.
    """
    loop, threads = point.resolvent, objective.threads
    load = min(highest_peak(loop, objective.theta, threads).load, 1 - 1e-6)
    root = math.sqrt(load / largest_gain(loop, threads))
    A, B, C = objective.loop(point.x)
    sides = []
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
