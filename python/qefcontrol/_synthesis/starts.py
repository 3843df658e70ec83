"""Controllers from which a descent can start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .._errors import UnstableError
from .._linalg.resolvent import Resolvent, describe_mode
from .._models.problem import Problem
from .classical import Gains, Synthesis
from .descent import descend
from .metric import Embedding, regressed_embedding
from .objective import Objective
from .reduction import truncate


class Start(NamedTuple):
    """A controller to try. With no embedding, its state is an estimate of X, unless it is `foreign`."""

    name: str
    gains: Gains
    embedding: Embedding | None = None
    angles: Array | None = None
    foreign: bool = False
    theta: float = 0.0  # what it was designed for
    brittle: bool = False  # so near a singular one that a descent from it is slow


def riccati_starts(problem: Problem, theta: float, order: int, method: str) -> Iterator[Start]:
    """Yield the classical risk-sensitive controller and LQG, the more promising first, at the order."""
    synthesis = Synthesis(problem)

    def full_order() -> Iterator[Start]:
        if theta and method == "lbfgs" and (gains := synthesis.leqg(theta, quick=True)):
            yield Start("the classical risk-sensitive controller", gains)
        yield Start("LQG", synthesis.lqg())
        if theta and method != "lbfgs" and (gains := synthesis.leqg(theta, quick=True)):
            yield Start("the classical risk-sensitive controller", gains)
        if theta:
            limit = synthesis.leqg_limit(theta, 0.002, quick=True)
            for share in (0.9, 0.998):
                if gains := synthesis.leqg(share * limit, quick=True):
                    yield Start(
                        "a classical risk-sensitive controller",
                        gains,
                        theta=share * limit,
                        brittle=share > 0.99,
                    )

    for start in full_order():
        if order == len(start.gains.a):
            yield start
        elif order > len(start.gains.a):
            yield _padded(start, order)
        elif (reduced := cut(problem, start, order)) is not None:
            yield reduced


def cut(problem: Problem, start: Start, order: int) -> Start | None:
    """Return a balanced truncation of a start, or None if the start does not stabilise the plant."""
    try:
        loop = Resolvent(*problem._loop(*start.gains), tolerance=1e-8)
    except UnstableError:
        return None
    gains, embedding = truncate(start.gains, loop, order)
    return start._replace(name=f"a truncation of {start.name}", gains=gains, embedding=embedding)


def _padded(start: Start, order: int) -> Start:
    """Return a start with idle, stable states added."""
    a, b, c = start.gains
    extra = order - len(a)
    rate = np.abs(np.linalg.eigvals(a)).max() or 1.0
    gains = Gains(
        block_diag(a, -rate * np.eye(extra)), np.pad(b, ((0, extra), (0, 0))), np.pad(c, ((0, 0), (0, extra)))
    )
    return start._replace(gains=gains, embedding=Embedding(np.eye(order, len(a)), np.eye(len(a), order)))


def perturbed(problem: Problem, generator: np.random.Generator) -> Problem:
    """Return the problem with other weights, whose Riccati controllers may lie in another basin."""
    rows = np.exp(generator.normal(size=(len(problem.S), 1)))
    return Problem(problem.plant, rows * problem.S, rows * problem.K)


def stabilise(objective: Objective, x: Array) -> tuple[Array, Resolvent]:
    """Move a controller until it stabilises the plant, by descending the LQG cost of a loop with shifted poles."""
    objective.theta = 0.0
    try:
        for _ in range(60):
            objective.shift = 0.0
            if (loop := objective.factor(x)) is not None:
                return x, loop
            poles = np.linalg.eigvals(objective.loop(x)[0])
            worst = complex(poles[np.argmax(poles.real)])
            objective.shift = max(1.1 * worst.real, 1e-9 * np.abs(poles).max())
            if (point := objective.at(x, 1e-6)) is None:
                break
            embedding = regressed_embedding(point, len(objective.problem.plant.A))
            for _, state in zip(range(15), descend(objective, point, embedding, "lbfgs", 1e-4), strict=False):
                x = state.point.x
    finally:
        objective.shift = 0.0
    raise UnstableError(
        f"No stabilising controller of order={objective.order} was found: {describe_mode(worst)} stays unstable. "
        "Raise order, or try several starts."
    )
