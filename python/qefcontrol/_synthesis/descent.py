"""Monotone descent that never leaves the stabilising, admissible controllers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._checks import Array
from .directions import METHODS
from .metric import Embedding, Metric
from .objective import Objective, Point

# The steps for which a metric is kept. A tilted one costs several evaluations.
_LIFETIME, _TILTED_LIFETIME = 8, 20
# A step this much shorter than the metric's shows that the risk, and not the LQG cost, sets the curvature.
_STIFF_SCALE = 0.03
_SUFFICIENT_DECREASE = 1e-4
# The metric overrates the curvature of some directions, so the fall that it predicts must be well below rtol.
_MARGIN = 30.0
_COARSEST = 1e-5


class State(NamedTuple):
    """An accepted point. The square of `residual` is the relative fall that the metric still predicts."""

    point: Point
    residual: float
    converged: bool


def descend(
    objective: Objective, point: Point, embedding: Embedding | None, method: str, rtol: float
) -> Iterator[State]:
    """Yield the start and each accepted step. The sequence ends on convergence, or when no step helps."""
    if point.value <= 0:
        yield State(point, 0.0, True)
        return
    tolerance, tilted, stuck = rtol / _MARGIN, False, False
    directions = METHODS[method](len(point.x))
    metric, age, fall = Metric(objective, point, embedding, tilted), 0, 0.0
    natural = metric(point.gradient)
    while True:
        step = directions.step(point.gradient, natural)
        # A negative value is round-off in the metric, and shows no more than that the fall is below its size.
        squared_residual = abs(float(point.gradient.dot(natural))) / (2 * point.value)
        predicted = max(squared_residual, float(point.gradient.dot(step)) / (2 * point.value))
        converged = predicted <= (rtol if stuck else tolerance) and fall <= 3 * rtol
        yield State(point, math.sqrt(squared_residual), converged)
        if converged:
            return

        coarse = 0.0 if stuck else min(_COARSEST, predicted / 10)
        following = _line_search(objective, point, step, tolerance, coarse)
        if following is None and stuck:
            return
        stuck = following is None
        if following is None:
            # The recalled steps, the metric or a coarse value has misled the search.
            point, fall = objective.at(point.x, tolerance / 10, resolvent=point.resolvent) or point, 0.0
            directions.forget()
        else:
            previous, natural = natural, metric(following.gradient)
            directions.record(following.x - point.x, following.gradient - point.gradient, natural - previous)
            point, fall, age = following, 1 - following.value / point.value, age + 1
            if point.value <= 0:
                yield State(point, 0.0, True)
                return
        stiff = not tilted and objective.theta > 0 and (stuck or directions.scale < _STIFF_SCALE)
        if stiff or stuck or age >= (_TILTED_LIFETIME if tilted else _LIFETIME) or fall > 0.03:
            tilted |= stiff
            metric, age = Metric(objective, point, embedding, tilted), 0
            natural = metric(point.gradient)
            directions.adopt(metric)


def _line_search(objective: Objective, point: Point, step: Array, rtol: float, coarse: float) -> Point | None:
    """Backtrack from point − step. An unstable or inadmissible trial counts as infinite."""
    slope, length = float(point.gradient.dot(step)), 1.0
    while length * slope > 1e-15 * point.value:
        trial = objective.at(point.x - length * step, rtol, coarse)
        if trial is None:
            length /= 4
            continue
        fall = point.value - trial.value
        if fall > _SUFFICIENT_DECREASE * length * slope:
            return trial
        if length * slope < min(point.error, rtol * point.value) or abs(fall) + length * slope < point.error:
            break
        length *= max(0.1, min(0.5, length * slope / (2 * (length * slope - fall))))
    return None
