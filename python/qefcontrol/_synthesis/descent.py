"""What every method of descent has in common."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from .objective import Objective, Point


class State(NamedTuple):
    """An accepted point. The square of `residual` is the relative fall that is still predicted."""

    point: Point
    residual: float
    converged: bool


class Descent(Protocol):
    """A method that never leaves the stabilising, admissible controllers."""

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        """Yield the start and each accepted step. The sequence ends on convergence, or when no step helps.

        A point that is evaluated again on a finer rule comes again, with the same `variables`.
        """


def trial_tolerance(rtol: float) -> float:
    """Return the error that a trial may have. It must not hide a fall of a third of rtol."""
    return max(rtol / 8, 1e-14)
