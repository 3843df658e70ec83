"""The descents that use the gradient alone. The core gives each direction, in cpp/step/directions.hpp."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._base.checks import Array
from .._base.native import core
from .classical import Gains
from .descent import SETTLED, State, trial_tolerance
from .newton import propose
from .objective import Objective, Point, Variables

_SUFFICIENT_DECREASE = 1e-4
# The preconditioner holds back states whose importance is below the last fall, or below this.
_MOST_DAMPING = 1e-2


@dataclass(frozen=True)
class FirstOrder:
    """A `Descent` by line searches, on one plant. The Gauss–Newton model judges its convergence."""

    directions: type[core.Directions]

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        directions, stuck, fall = self.directions(), False, _MOST_DAMPING
        slope = objective.slope(point)
        while point.value > 0:
            gradient, damping = slope.gradient(0), min(max(fall, rtol), _MOST_DAMPING)
            predicted = abs(gradient.dot(slope.precondition(gradient, damping))) / (2 * point.value)
            if judged := stuck or max(predicted, fall) <= rtol:
                proposal = propose(objective, point, rtol)
                predicted = max(proposal.predicted, 0.0)
            idle = judged and predicted <= rtol * (1 if stuck else SETTLED)
            yield State(
                point, math.sqrt(predicted), idle and proposal.settled, proposal.gain if idle else None
            )
            if idle:
                return
            step = directions.step(gradient, slope, damping)
            found = _line_search(objective, point, slope, step, trial_tolerance(rtol / 30))
            if found is None and stuck:
                return
            if stuck := found is None:
                directions = self.directions()
                continue
            assert found is not None
            following, length = found
            slope = objective.slope(following)
            directions.record(-length * step, slope.gradient(0) - gradient)
            point, fall = following, 1 - following.value / point.value
        yield State(point, 0.0, True)


def _line_search(
    objective: Objective, point: Point, slope: core.Slope, step: Array, tolerance: float
) -> tuple[Point, float] | None:
    """Backtrack from point − step. An unstable or inadmissible trial counts as infinite."""
    length, tangent = 1.0, float(slope.gradient(0).dot(step))
    while length * tangent > max(point.error, 1e-15 * point.value):
        gains, turn = slope.moved(-length * step)
        variables = Variables(objective.shifted(Gains(*gains), -1), point.variables.angles + turn)
        trial = objective.at(variables, tolerance)
        if trial is None:
            length /= 4
            continue
        fall = point.value - trial.value
        if fall > _SUFFICIENT_DECREASE * length * tangent:
            return trial, length
        length *= float(np.clip(length * tangent / (2 * (length * tangent - fall)), 0.1, 0.5))
    return None
