"""The worst of each of several figures over a family. The figures come together, and share their plants.

This search is lighter than that for the worst rate, which the caller should make first: its plants are tried here too.
"""

import itertools
from collections.abc import Callable, Container, Iterable
from typing import Generic, TypeVar

import numpy as np

from .._base.checks import Array
from .._base.progress import advance
from .._models.problem import Problem
from .box import Parameters
from .family import Family

_T = TypeVar("_T")
_Point = tuple[float, ...]

# Up to the first dimension all corners are tried. Up to the second each axis is scanned and climbed.
_ALL_CORNERS, _ALL_AXES = 4, 12
_DRAWS, _SCAN = 8, 5
# A climb ends when its stride is below this share of a range, or after so many rounds.
_LEAST_STRIDE, _ROUNDS = 1e-3, 40


class Extremes(Generic[_T]):
    """Searches at once. `figures` ranks what `assess` finds on a plant: the higher, the worse, and NaN is unknown.

    A climb goes on while it may still raise its figure by `rtol`. The `resting` figures have none.
    """

    def __init__(
        self,
        family: Family,
        assess: Callable[[Problem], _T],
        figures: Callable[[_T], Iterable[float]],
        known: Iterable[Array],
        rtol: float,
        resting: Container[int] = (),
    ) -> None:
        self._family, self._assess, self._figures, self._rtol = family, assess, figures, rtol
        self._found: dict[_Point, _T] = {}
        self._values: dict[_Point, Array] = {}
        dimension, rng = len(family._box.free), np.random.default_rng(0)
        middle = self._visit(np.full(dimension, 0.5))
        corners: Iterable[Iterable[float]] = itertools.product((0.0, 1.0), repeat=dimension)
        if dimension > _ALL_CORNERS:
            corners = [np.zeros(dimension), np.ones(dimension), *rng.integers(2, size=(_DRAWS, dimension))]
        for place in itertools.chain(known, corners, rng.random((_DRAWS * (dimension > 1), dimension))):
            self._visit(place)
        if dimension <= _ALL_AXES:
            for axis, share in itertools.product(np.eye(dimension), np.linspace(-0.5, 0.5, _SCAN + 2)):
                self._visit(0.5 + share * axis)
            for index in range(len(self._values[middle])):
                if index not in resting:
                    self._climb(index)

    def point(self, index: int) -> Array:
        """Return where a figure is worst. Of equals, that is the one that was tried first."""
        return np.array(max(self._values, key=lambda point: self._values[point][index]))

    def worst(self, index: int) -> tuple[_T, Parameters]:
        """Return what was found there, and its parameters."""
        point = self.point(index)
        return self._found[tuple(point)], self._family._box.at(point)

    def _visit(self, place: Iterable[float]) -> _Point:
        point = tuple(np.clip(list(place), 0.0, 1.0).tolist())
        if point not in self._found:
            self._found[point] = self._assess(self._family._at(point))
            values = np.array(list(self._figures(self._found[point])), float)
            self._values[point] = np.where(np.isnan(values), -np.inf, values)
            advance("plant")
        return point

    def _climb(self, index: int) -> None:
        """A compass search. An axis rests once neither side differs by the tolerance, or its bound is the top."""
        here = self.point(index)
        strides = np.full(len(here), 0.5 / (_SCAN + 1))
        for _ in range(_ROUNDS):
            for i in np.flatnonzero(strides >= _LEAST_STRIDE):
                top, step = self._values[tuple(here)][index], strides[i] * np.eye(len(here))[i]
                if not np.isfinite(top):
                    return
                sides = [self._visit(here + side * step) for side in (-1, 1)]
                gains = np.array([self._values[side][index] - top for side in sides])
                if gains.max() > self._rtol * abs(top):
                    here = np.array(sides[gains.argmax()])
                    strides[i] *= 1.5
                elif here[i] in (0, 1) or gains.min() >= -self._rtol * abs(top):
                    strides[i] = 0
                else:
                    strides[i] /= 3
