"""Monotone descent that never leaves the stabilising, admissible controllers."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from .._checks import Array
from .metric import Embedding, Metric
from .objective import Objective, Point

METHODS = ("lbfgs", "gradient")
_MEMORY = 30
_METRIC_LIFETIME = 10
_SUFFICIENT_DECREASE = 1e-4
# The metric overrates the curvature of some directions, so the fall that it predicts must be well below rtol.
_MARGIN = 30.0
_COARSEST = 1e-4


class State(NamedTuple):
    """An accepted point. The square of `residual` is the relative fall that the metric still predicts."""

    point: Point
    residual: float
    converged: bool


def descend(
    objective: Objective, point: Point, embedding: Embedding | None, method: str, rtol: float
) -> Iterator[State]:
    """Yield the start and each accepted step. The sequence ends on convergence, or when no step helps."""
    tolerance = rtol / _MARGIN
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY if method == "lbfgs" else 1)
    metric, age, fall = Metric(objective, point, embedding), 0, 0.0
    while True:
        gradient, value = point.gradient, point.value
        if value <= 0:
            yield State(point, 0.0, True)
            return
        natural = metric(gradient)
        predicted = squared_residual = max(0.0, float(gradient @ natural)) / (2 * value)
        if method == "lbfgs":
            step = _quasi_newton(gradient, pairs, metric) if pairs else natural
            predicted = max(predicted, float(gradient @ step) / (2 * value))
        else:
            step = _steepest(gradient, pairs, predicted * value)
        converged = predicted <= tolerance and fall <= rtol
        yield State(point, math.sqrt(squared_residual), converged)
        if converged:
            return

        coarse = min(_COARSEST, squared_residual / 10)
        following = _line_search(objective, point, step, tolerance, coarse)
        if following is None:
            # The stored curvature, the metric or a coarse value has misled the search.
            point = objective.at(point.x, tolerance, resolvent=point.resolvent) or point
            pairs.clear()
            metric, age = Metric(objective, point, embedding), 0
            step = metric(point.gradient)
            following = _line_search(objective, point, step, tolerance, 0.0) if method == "lbfgs" else None
            if following is None:
                squared_residual = max(0.0, float(point.gradient @ step)) / (2 * point.value)
                yield State(point, math.sqrt(squared_residual), squared_residual <= rtol)
                return
        move, change = following.x - point.x, following.gradient - point.gradient
        if (curvature := float(move @ change)) > 0:
            pairs.append((move, change, curvature))
        point, fall, age = following, 1 - following.value / point.value, age + 1
        if age >= _METRIC_LIFETIME or fall > 0.01:
            metric, age = Metric(objective, point, embedding), 0


def _quasi_newton(gradient: Array, pairs: deque[tuple[Array, Array, float]], metric: Metric) -> Array:
    """The two-loop recursion of L-BFGS, about the metric."""
    step, weights = gradient, []
    for move, change, curvature in reversed(pairs):
        weights.append(move.dot(step) / curvature)
        step = step - weights[-1] * change
    _, change, curvature = pairs[-1]
    size = change.dot(metric(change))
    step = metric(step) * (curvature / size if size > 0 else 1.0)
    for move, change, curvature in pairs:
        step += (weights.pop() - change.dot(step) / curvature) * move
    return step


def _steepest(gradient: Array, pairs: deque[tuple[Array, Array, float]], fall: float) -> Array:
    """The gradient, with the Barzilai–Borwein length as the first trial."""
    if pairs:
        move, _, curvature = pairs[-1]
        return gradient * (move.dot(move) / curvature)
    return gradient * (fall / (gradient.dot(gradient) or 1.0))


def _line_search(objective: Objective, point: Point, step: Array, rtol: float, coarse: float) -> Point | None:
    """Backtrack from point − step. An unstable or inadmissible trial counts as infinite."""
    slope, length = float(point.gradient @ step), 1.0
    while length * slope > 1e-3 * min(rtol, 1e-9) * point.value and length > 1e-14:
        trial = objective.at(point.x - length * step, rtol, coarse)
        if trial is None:
            length /= 4
            continue
        fall = point.value - trial.value
        if fall > _SUFFICIENT_DECREASE * length * slope:
            return trial
        if length * slope < point.error:
            break
        length *= max(0.1, min(0.5, length * slope / (2 * (length * slope - fall))))
    return None
