"""The frequency responses of controllers and of open loops, continuous or sampled, stable or not."""

import math
from typing import Self, cast

import numpy as np
import scipy.optimize

from .._analysis.edge import sampled_poles
from .._analysis.response import Response, resolving_grid
from .._checks import Array, ComplexArray
from .._models.controller import Controller
from .._models.digital import DigitalController
from .._models.problem import Problem
from ._band import FINENESS, NARROWEST


class Transfer:
    """(D + C (w − A)⁻¹ B) exp(−s dt delay), where w is s or, for x ↦ x + A x + B u, exp(s dt) − 1.

    Its poles and zeros are given as values of s.
    """

    def __init__(self, A: Array, B: Array, C: Array, D: Array, dt: float = 0.0, delay: int = 0) -> None:
        self.dt, self._delay, self._matrices, self._direct = dt, delay, (A, B, C), D
        self._response = Response(A, B, C) if B.any() and C.any() else None
        self.poles = _in_s(self._response.poles if self._response else np.zeros(0, complex), dt)

    @classmethod
    def of(cls, controller: Controller | DigitalController, delay: int = 0) -> Self:
        a, b, c = controller.a, controller.b, controller.c
        if isinstance(controller, DigitalController):
            return cls(a - np.eye(len(a)), b, c, controller.d, controller.dt, delay)
        return cls(a, b, c, np.zeros((len(c), b.shape[1])))

    def zeros(self) -> ComplexArray:
        """Return the zeros of each channel by itself."""
        (A, B, C), found = self._matrices, [np.zeros(0, complex)]
        if self._response and not self._direct.all():
            found.append(self._response.zeros())
        for i, j in np.argwhere(self._direct):
            found.append(np.linalg.eigvals(A - np.outer(B[:, j], C[i]) / self._direct[i, j]))
        return _in_s(np.concatenate(found), self.dt)

    def __call__(self, s: ComplexArray) -> ComplexArray:
        values = np.tile(self._direct.astype(complex), (len(s), 1, 1))
        if self._response:
            # A complex frequency λ stands for the point iλ.
            values += self._response(cast(Array, -1j * (np.expm1(s * self.dt) if self.dt else s)))
        return values * np.exp(-s * self.dt * self._delay)[:, None, None]


def _in_s(roots: ComplexArray, dt: float) -> ComplexArray:
    return sampled_poles(roots, dt) if dt else roots


def closed_poles(
    problem: Problem, controller: Controller | DigitalController | None, delay: int
) -> ComplexArray:
    """Return the poles of a loop, stable or not, as values of s."""
    if isinstance(controller, DigitalController):
        loop = controller._loop(problem.plant, delay)
        increment = (loop.closed[0] - np.eye(loop.size)).high
        return sampled_poles(np.linalg.eigvals(increment).astype(complex), loop.dt)
    return np.linalg.eigvals(problem.plant.A if controller is None else problem.close(controller).A).astype(
        complex
    )


def loop_loci(
    problem: Problem, controller: Controller | DigitalController, delay: int
) -> tuple[ComplexArray, int]:
    """Return the eigenvalues of the loop gain along the contour's upper half, and the count of unstable poles."""
    plant = problem.plant
    (n, d), r = plant.E.shape, len(plant.C)
    if isinstance(controller, DigitalController):
        loop, dt = controller._loop(plant, delay), controller.dt
        increment = (loop.F - np.eye(len(loop.F))).high[: n + r, : n + r]
        forward = Transfer(increment, loop.G.high[: n + r], np.eye(r, n + r, n), np.zeros((r, d)), dt)
    else:
        forward, dt = Transfer(plant.A, plant.E, plant.C, np.zeros((r, d))), 0.0
    back, closed = Transfer.of(controller, delay), closed_poles(problem, controller, delay)
    poles = np.concatenate([forward.poles, back.poles])
    top = math.pi / dt if dt else 100 * np.abs(np.append(poles, closed)).max() or 1.0
    s, undamped = _contour(poles, closed, top, 50 + 30 * delay if dt else 2)
    parts = np.array_split(s, 1 + len(s) * d * r // 2**20)
    gains = (back(part) @ forward(part) if d <= r else forward(part) @ back(part) for part in parts)
    values = -np.concatenate([np.linalg.eigvals(gain) for gain in gains])
    for k in range(1, len(values) if values.shape[1] > 1 else 0):
        # Each locus goes on with the eigenvalue that is nearest to it.
        values[k] = values[
            k, scipy.optimize.linear_sum_assignment(np.abs(values[k - 1, :, None] - values[k]))[1]
        ]
    return values.astype(complex), int(np.count_nonzero((poles.real > 0) & ~undamped))


def _contour(
    poles: ComplexArray, closed: ComplexArray, top: float, even: int
) -> tuple[ComplexArray, np.ndarray]:
    """Return points from 0 to i·top, `even` of them evenly spaced, and which poles they pass on a half circle."""
    # The half circles leave every pole of the closed loop on its own side, but for those of hidden modes.
    distances = np.abs(poles[:, None] - closed)
    hidden = distances <= NARROWEST * np.abs(closed)
    radii = np.where(hidden, np.inf, distances).min(axis=1, initial=top) / 10
    undamped = np.abs(poles.real) <= np.maximum(
        NARROWEST * np.abs(poles), 1e-6 * radii * (np.abs(poles) < radii)
    )
    centres, radii = np.abs(poles[undamped].imag), radii[undamped]
    arcs = centres[:, None] + radii[:, None] * np.cos(np.linspace(0, math.pi, 61))
    features = np.concatenate([poles[~undamped], 1j * centres - radii, closed])
    grid = np.concatenate(
        [resolving_grid(features, 0.0, top, FINENESS), np.linspace(0, top, even), arcs.ravel()]
    )
    grid = np.unique(grid[(grid >= 0) & (grid <= top)])
    bulge = np.sqrt((radii**2 - (grid[:, None] - centres) ** 2).max(axis=1, initial=0.0))
    return bulge + 1j * grid, undamped
