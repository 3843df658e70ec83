"""The descent of `tune`: sequential quadratic programming in the user's parameters, with a damped model."""

import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .descent import State, trial_tolerance
from .minimax import minimax_step
from .objective import Objective, Point
from .structure import Structure

_log = logging.getLogger("qefcontrol")

# The least damping serves parameters that are redundant, as those of a general (a, b, c) are.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-11, 1e20
# A descent has converged when its undamped model predicts no more than this share of rtol.
_SETTLED = 0.1
# A step is taken if it gains the first share of what was predicted, and the damping falls if it gains the second.
_ACCEPTED, _TRUSTED = 0.02, 0.6
# The most steps from which curvature is learnt, and the factor by which one of them may lower it.
_MEMORY, _FLATTENING = 12, 0.05
# Second-order corrections of one step.
_CORRECTIONS = 2


class _Secant(NamedTuple):
    """A step, and the change that it made in each plant's gradient."""

    move: Array
    changes: Array


class _Model:
    """Each plant's cost, gradient and Gauss–Newton matrix in the free parameters."""

    def __init__(self, structure: Structure, objective: Objective, point: Point) -> None:
        assert point.variables.parameters is not None
        self.point, self.x, self._structure = point, point.variables.parameters, structure
        self._slope, self._jacobian = objective.slope(point), structure.jacobian(point.variables)
        self.values = _values(point)
        self.gradients = np.array([self._slope.gradient(i) for i in range(len(self.values))]) @ self._jacobian
        self._matrices: dict[int, Array] = {}

    def gauss_newton(self, shares: Array) -> Array:
        """Return the plants' matrices, summed with these shares."""
        active = np.flatnonzero(shares).tolist()
        for plant in set(active) - set(self._matrices):
            self._matrices[plant] = self._jacobian.T @ self._slope.curve(plant, self._jacobian)
        return np.sum([shares[plant] * self._matrices[plant] for plant in active], axis=0)

    def hessian(self, shares: Array, secants: Iterable[_Secant]) -> Array:
        """Return the Gauss–Newton matrix after a BFGS update by each secant, damped so that it stays convex."""
        matrix = self.gauss_newton(shares)
        matrix = matrix + _LEAST_DAMPING * np.diag(self._metric(shares))
        for move, changes in secants:
            image, change = matrix @ move, shares @ changes
            expected, found = image @ move, change @ move
            if not expected > 0:
                continue
            if found < _FLATTENING * expected:
                change = image + (1 - _FLATTENING) * expected / (expected - found) * (change - image)
            matrix = matrix + np.outer(change, change) / (change @ move) - np.outer(image, image) / expected
        return matrix

    def step(
        self, hessian: Array, shares: Array, damping: float, values: Array | None = None
    ) -> tuple[Array, Array, float]:
        """Return the step, its multipliers and its relative fall. `values` stand in for the plants' costs."""
        cost, free, scale = self.point.value, self._structure.free, self._metric(shares) ** -0.5
        curvatures, axes = np.linalg.eigh(hessian * np.outer(scale, scale))
        root = scale[:, None] * axes * np.sqrt(cost / (np.maximum(curvatures, 0) + damping))
        low, high = ((end - self.x)[free] for end in (self._structure.low, self._structure.high))
        values = self.values if values is None else values
        move, multipliers = minimax_step(values / cost, self.gradients / cost, root, low, high)
        return move, multipliers, self.fall(move, hessian)

    def fall(self, move: Array, hessian: Array) -> float:
        """Return the relative fall that the model predicts."""
        return (
            1
            - float((self.values + self.gradients @ move).max() + move @ hessian @ move / 2)
            / self.point.value
        )

    def _metric(self, shares: Array) -> Array:
        """Return the diagonal that the damping multiplies. It holds back parameters of no effect too."""
        curvature = np.abs(self.gauss_newton(shares).diagonal())
        return curvature + self.point.value / self._structure.sizes(self.x) ** 2


@dataclass(frozen=True)
class Structured:
    """A `Descent` over the parameters of a structure, within their bounds."""

    structure: Structure

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        free, tolerance = self.structure.free, trial_tolerance(rtol / 5)
        if not (free.size and point.value > 0):
            yield State(point, 0.0, True)
            return
        model, damping = _Model(self.structure, objective, point), _FIRST_DAMPING
        shares = np.eye(len(model.values))[np.argmax(model.values)]
        secants: deque[_Secant] = deque(maxlen=_MEMORY)
        while True:
            hessian = model.hessian(shares, secants)
            promised = abs(model.step(hessian, shares, _LEAST_DAMPING)[2])
            if promised <= _SETTLED * rtol and secants:
                # Curvature that was learnt elsewhere must not end the descent.
                plain = model.hessian(shares, [secants[-1]])
                if (more := model.step(plain, shares, _LEAST_DAMPING)[2]) > rtol:
                    hessian, promised, secants = plain, more, deque([secants[-1]], _MEMORY)
            yield State(model.point, math.sqrt(min(promised, 1.0)), promised <= _SETTLED * rtol)
            if promised <= _SETTLED * rtol:
                return
            growth, blocked, refused = 4.0, False, False
            while True:
                move, multipliers, predicted = model.step(hessian, shares, damping)
                if predicted <= _SETTLED * rtol / 3 and not refused and damping > _LEAST_DAMPING:
                    damping = max(damping / 10, _LEAST_DAMPING)
                    continue
                if (refused and abs(predicted) <= _SETTLED * rtol / 3) or damping > _MOST_DAMPING:
                    # Every longer step has been tried. If those had a cost, the model lacked curvature.
                    if promised <= rtol or (not blocked and damping <= _MOST_DAMPING):
                        yield State(model.point, math.sqrt(min(promised, rtol)), True)
                    return
                trial, quality = None, -math.inf
                if predicted > 0:
                    trial = self._try(objective, model, move, tolerance)
                    for _ in range(_CORRECTIONS if len(shares) > 1 else 0):
                        if trial is None or 1 - trial.value / model.point.value > _TRUSTED * predicted:
                            break
                        # Plants that were level have curved apart. The same planes, through their new costs, mend that.
                        through = _values(trial) - model.gradients @ move
                        other = model.step(hessian, shares, damping, through)[0]
                        better = self._try(objective, model, other, tolerance)
                        if better is None or better.value >= trial.value:
                            break
                        trial, move = better, other
                    quality = (1 - trial.value / model.point.value) / predicted if trial else -math.inf
                _log.debug(
                    "With damping %.1e, a step predicts %.2e and gains %.2f.", damping, predicted, quality
                )
                if trial and quality > _ACCEPTED:
                    break
                damping, growth = damping * growth, min(2 * growth, 64.0)
                blocked, refused = trial is None and (blocked or predicted > 0), True
            relief = 10 if quality > 0.9 else 3 if quality > _TRUSTED else 1 if quality > 0.25 else 0.5
            damping = max(damping / relief, _LEAST_DAMPING)
            following = _Model(self.structure, objective, trial)
            secant = _Secant((following.x - model.x)[free], following.gradients - model.gradients)
            if _misfit(model.gauss_newton(shares), secant, shares) < _misfit(hessian, secant, shares) / 2:
                secants.clear()
            secants.append(secant)
            model, shares = following, multipliers

    def _try(self, objective: Objective, model: _Model, move: Array, tolerance: float) -> Point | None:
        x = model.x.copy()
        x[self.structure.free] += move
        variables = self.structure.variables(np.clip(x, self.structure.low, self.structure.high))
        return objective.at(variables, tolerance) if variables else None


def _values(point: Point) -> Array:
    return np.array([trial.value for trial in point.trials])


def _misfit(hessian: Array, secant: _Secant, shares: Array) -> float:
    """Return the error in the curvature along a step."""
    return abs(float(secant.move @ (hessian @ secant.move - shares @ secant.changes)))
