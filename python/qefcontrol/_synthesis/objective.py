"""Υ/θ as a function of one flat vector of design variables."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._cost.integrand import Integrand
from .._cost.moments import lqg_blocks
from .._cost.quadrature import FIRST_LEVEL, Want, integrate
from .._cost.rate import project
from .._errors import ModelError, UnstableError
from .._linalg.resolvent import Resolvent
from .._models.problem import Problem
from .classical import Gains
from .detectors import Detectors

# An evaluation of fewer flops costs less than the Python around it, so a coarse rule would save nothing.
_CHEAP_FLOPS, _CHEAP_TOLERANCE = 1e6, 1e-8


@dataclass(slots=True)
class Point:
    """A stabilising, admissible controller, with Υ/θ (the LQG cost at θ = 0), its error and its gradient."""

    x: Array
    value: float
    error: float
    gradient: Array
    resolvent: Resolvent
    certain: bool = True  # whether `error` is a safe estimate, and not only a likely one


class Objective:
    """The variables are a, b and c, then the angles of the detectors if those are free."""

    def __init__(
        self,
        problem: Problem,
        order: int,
        threads: int,
        executor: Executor | None,
        detectors: Detectors | None,
    ) -> None:
        self.problem, self.order, self.detectors = problem, order, detectors
        self.threads, self.executor = threads, executor
        self.theta = 0.0
        self.shift = 0.0  # moves every pole to the left, so that an unstable loop has a cost to descend
        self.evaluations = 0
        self._level = FIRST_LEVEL
        self._measurements, self._actuators = len(problem.plant.C), problem.K.shape[1]
        self._b_end = order * (order + self._measurements)
        self._c_end = self._b_end + order * self._actuators

    def pack(self, a: Array, b: Array, c: Array, angles: Array | None = None) -> Array:
        parts = [a.ravel(), b.ravel(), c.ravel()]
        if self.detectors is not None:
            parts.append(np.zeros(self._measurements) if angles is None else angles)
        return np.concatenate(parts)

    def gains(self, x: Array) -> Gains:
        k = self.order
        b, c = x[k * k : self._b_end], x[self._b_end : self._c_end]
        return Gains(
            x[: k * k].reshape(k, k), b.reshape(k, self._measurements), c.reshape(self._actuators, k)
        )

    def angles(self, x: Array) -> Array:
        return np.zeros(self._measurements) if self.detectors is None else x[self._c_end :]

    def measurement(self, x: Array) -> tuple[Array, Array]:
        """Return the plant's C and D."""
        plant = self.problem.plant
        return (plant.C, plant.D) if self.detectors is None else self.detectors.turned(x[self._c_end :])

    def loop(self, x: Array) -> tuple[Array, Array, Array]:
        return self.problem._loop(*self.gains(x), self.measurement(x))

    def factor(self, x: Array, tolerance: float = 1e-10) -> Resolvent | None:
        """Return the closed loop's factorisation, or None if the loop is unstable."""
        A, B, C = self.loop(x)
        if self.shift:
            A.flat[:: len(A) + 1] -= self.shift
        try:
            return Resolvent(A, B, C, tolerance)
        except (UnstableError, ModelError, np.linalg.LinAlgError):
            return None

    def certify(self, point: Point, rtol: float) -> None:
        """Bring the value of a point to a tighter tolerance."""
        resolvent = point.resolvent
        if resolvent.noise > rtol / 100 * math.sqrt(resolvent.energy):
            resolvent = self.factor(point.x, 1e-12) or resolvent
        integrand = Integrand(resolvent.transfer, self.theta, rtol, self.threads, "auto", self.executor)
        if self.theta and (integral := integrate(resolvent, integrand, Want.RATE, self._level)):
            point.value, point.error = integral.value / self.theta, integral.error / self.theta

    def at(
        self, x: Array, rtol: float, coarse: float = 0.0, resolvent: Resolvent | None = None
    ) -> Point | None:
        """Evaluate to `rtol`, or only to `coarse` if that saves time. Return None outside the domain."""
        resolvent = resolvent or self.factor(x, max(rtol / 30, 1e-12))
        if resolvent is None:
            return None
        self.evaluations += 1
        if self.theta == 0:
            certain = True
            value, error, blocks = (
                resolvent.energy / 2,
                resolvent.energy_error / 2,
                lqg_blocks(resolvent),
            )
        else:
            size = resolvent.transfer.node_flops * resolvent.phase.size * FIRST_LEVEL
            certain = coarse == 0 or size < _CHEAP_FLOPS
            rtol = min(rtol, _CHEAP_TOLERANCE) if size < _CHEAP_FLOPS else max(rtol, coarse)
            integrand = Integrand(resolvent.transfer, self.theta, rtol, self.threads, "auto", self.executor)
            integral = integrate(resolvent, integrand, Want.DIRECTION if certain else Want.GUIDE, self._level)
            if integral is None or integral.gradient is None:
                return None
            self._level = min(integral.level, 4 * FIRST_LEVEL)
            value, error = integral.value / self.theta, integral.error / self.theta
            blocks = resolvent.unbalance(*integral.gradient)
        plant = self.problem.plant
        angles = None
        if self.detectors is not None:
            # Turning a detector by π/2 more differentiates its rows of C and D.
            n, b = len(plant.A), self.gains(x).b
            C, D = self.detectors.turned(self.angles(x) + math.pi / 2)
            angles = (b * (blocks[0][n:, :n] @ C.T + blocks[1][n:] @ D.T)).sum(axis=0)
        gradient = self.pack(*project(blocks, *self.measurement(x), plant.E, self.problem.K), angles)
        return Point(x, value, error, gradient / (self.theta or 1.0), resolvent, certain)
