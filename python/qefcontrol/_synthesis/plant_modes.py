"""What a design takes from the modal form of a large plant. The core finds that form once for each problem."""

from .._base.checks import ComplexArray
from .._models.plant import Plant
from .._models.problem import Problem

# From so many states on, closing the loop at each node beats factorising it, if the controller has at most this
# share of them, and its response at most so many entries.
_LEAST_STATES, _ORDER_SHARE, _MOST_ENTRIES = 24, 0.25, 16


def suits(problem: Problem, order: int) -> bool:
    """Return whether loops of this order are best closed around the plant's modal form."""
    states, commands = problem.plant.E.shape
    few = commands * len(problem.plant.C) <= _MOST_ENTRIES
    return few and states >= _LEAST_STATES and 0 < order <= _ORDER_SHARE * states


def plant_poles(problem: Problem, threads: int) -> ComplexArray:
    """Return the plant's poles, or at least one of each conjugate pair."""
    return problem._native.poles(suits(problem, 1), threads)


def outline(problem: Problem, threads: int) -> Problem:
    """Return a classical problem without the sharp modes that matter least, if they are most of the plant."""
    if not suits(problem, 1) or (found := problem._native.outline(threads)) is None:
        return problem
    A, B, C, D, E, S = found
    return Problem(Plant(A, B, C, D, E, 0), S, problem.K)
