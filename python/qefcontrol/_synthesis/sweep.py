"""Designs along θ."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array
from .._base.display import Rows, Tabular
from .._base.errors import ModelError
from .._base.progress import advance, counting
from .._base.spread import spread
from .._models.problem import Problem
from .driver import Driver, report
from .ladder import optimise
from .methods import descent_for, free_room
from .options import Options, checked_options
from .requirements import Requirements
from .result import Design, DesignInterrupted
from .starts import Start

_RUN_LENGTH = 4


class Sweep(Tabular, Sequence[Design]):
    """The designs of `sweep`, in the order of its `thetas`. One that is not `feasible` has an infinite rate."""

    _headed = True

    def __init__(self, designs: Sequence[Design]) -> None:
        self._designs = tuple(designs)

    @property
    def thetas(self) -> Array:
        """θ of each design."""
        return np.array([design.theta for design in self])

    @property
    def rates(self) -> Array:
        """The rate of each design."""
        return np.array([design.rate for design in self])

    def __len__(self) -> int:
        return len(self._designs)

    @overload
    def __getitem__(self, index: int) -> Design: ...
    @overload
    def __getitem__(self, index: slice) -> "Sweep": ...
    def __getitem__(self, index: int | slice) -> "Design | Sweep":
        return Sweep(self._designs[index]) if isinstance(index, slice) else self._designs[index]

    def _rows(self) -> Rows:
        rows = [(d.theta, d.rate, d.iterations, d.status.value) for d in self]
        return [("theta", "rate", "iterations", "outcome"), *rows]


@counting("design")
def sweep(
    problem: Problem,
    thetas: ArrayLike,
    *,
    executor: Executor | None = None,
    method: str = "newton",
    order: int | None = None,
    require: Requirements | None = None,
    progress: bool | None = None,
    rtol: float = 1e-7,
    max_iterations: int = 1000,
    starts: int = 1,
    optimize_angles: bool = False,
    threads: int | None = None,
) -> Sweep:
    """Design a controller at each θ, starting from the one at the next lower θ where that is the better start.

    A θ that is out of reach raises nothing: its design is not `feasible`, has an infinite rate, and holds the
    controller that admits the most. One whose requirements cannot be met warns, and is the nearest, with the status
    `UNMET`. With an `executor`, each task takes a run of neighbouring θ, on one thread
    unless `threads` says otherwise. The other options are those of `design`.

    Example:
        >>> designs = qef.sweep(qef.examples.cooled_oscillator(), [0.1, 0.3, 50.0])
        >>> [design.feasible for design in designs]
        [True, True, False]
    """
    checks.instance("problem", problem, Problem)
    values = checks.vector("thetas", thetas)
    if (values < 0).any():
        raise ModelError(f"thetas must not be negative, but holds {values.min():g}.")
    options = checked_options(
        [problem],
        order=order,
        rtol=rtol,
        max_iterations=max_iterations,
        threads=threads,
        executor=executor,
        method=method,
        starts=starts,
        optimize_angles=optimize_angles,
        require=require,
    )
    options = options._replace(executor=None)
    rising, places = np.unique(values, return_inverse=True)
    runs = spread(functools.partial(_task, problem, options), rising, executor, 1, _RUN_LENGTH)
    results = (each for _, run in runs for each in run) if executor else _run(problem, rising, options)
    done: dict[float, Design] = {}
    try:
        for result in results:
            done[result.theta] = result
            advance("design", total=len(rising), theta=result.theta)
    except KeyboardInterrupt as interrupt:
        finished = tuple(done[theta] for theta in sorted(done))
        raise DesignInterrupted(getattr(interrupt, "design", None), finished) from None
    for result in done.values():
        if result.feasible:
            report(result, options.rtol)
    return Sweep([done[rising[place]] for place in places])


def _run(problem: Problem, thetas: Array, options: Options) -> Iterator[Design]:
    driver = Driver(options, descent_for(options.method, options.order), free_room)
    start, result = None, None
    for theta in thetas.tolist():
        if result is not None and not result.feasible:
            result = dataclasses.replace(result, theta=theta)
        else:
            work = functools.partial(optimise, problem, theta, driver, start, warm=True)
            end = driver.run(theta, len(problem.plant.A), work)
            result = driver.design(end)
            start = Start(f"the design at theta={theta:.6g}", end.point.variables)
        yield result


def _task(problem: Problem, options: Options, thetas: Array) -> list[Design]:
    return list(_run(problem, thetas, options))
