"""The options of `design`, `sweep` and `tune`, checked."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from .._base import checks
from .._base.errors import ModelError
from .._base.resources import evaluation_memory, require_memory, thread_count
from .._models.problem import Problem
from .demands import Demands
from .requirements import Requirements

METHODS = ("newton", "lbfgs", "gradient")


class Options(NamedTuple):
    """See `design`."""

    method: str
    order: int
    rtol: float
    max_iterations: int
    threads: int
    starts: int
    optimize_angles: bool
    executor: Executor | None
    require: Requirements | None = None
    demands: Demands | None = None  # those of `require`, unless it asks for nothing


def checked_options(
    problems: Sequence[Problem],
    *,
    order: int | None,
    rtol: float,
    max_iterations: int,
    threads: int | None,
    executor: Executor | None,
    method: str = "newton",
    starts: int = 1,
    optimize_angles: bool = False,
    require: Requirements | None = None,
) -> Options:
    """Check the options, and that the work fits in memory. The order is by default that of the first plant."""
    plant = problems[0].plant
    if not (plant.C.size and plant.E.size):
        raise ModelError(
            "problem has a plant without a detector or without an actuator: there is no loop to design."
        )
    order = len(plant.A) if order is None else checks.count("order", order)
    threads = thread_count(threads, executor)
    size = sum(_memory(each, order, threads) for each in problems)
    require_memory(size, f"A design with {len(plant.A) + order} closed-loop states on {threads} threads")
    demands = None
    if require is not None:
        demands = Demands.of(checks.instance("require", require, Requirements), plant.E.shape[1])
    if demands and method != "newton":
        raise ModelError(f"method={method!r} cannot follow the constraints of require. Use 'newton'.")
    return Options(
        checks.choice("method", method, METHODS),
        order,
        checks.tolerance("rtol", rtol),
        checks.count("max_iterations", max_iterations, 0),
        threads,
        checks.count("starts", starts),
        bool(checks.flag("optimize_angles", optimize_angles)),
        executor,
        require,
        demands,
    )


def _memory(problem: Problem, order: int, threads: int) -> float:
    """Return the least bytes: for two factorisations, the directions of a step, and a rule of a hundred nodes."""
    (n, fields), r, d = problem.plant.B.shape, len(problem.plant.C), problem.K.shape[1]
    node = 200.0 * (d + r) * (d + r + order)
    evaluation = evaluation_memory(n + order, fields, len(problem.S), threads)
    return evaluation + 100.0 * (n + order) ** 2 + 500.0 * order**2 + 100 * node
