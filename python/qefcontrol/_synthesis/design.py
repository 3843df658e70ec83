"""The main job: the controller that minimises the growth rate."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import _checks
from .._errors import InadmissibleError, ModelError, UnstableError, warn_accuracy
from .._models.controller import Controller
from .._models.problem import Problem
from .._resources import evaluation_memory, require_memory, serial_blas, thread_count
from .classical import Gains
from .detectors import Detectors
from .directions import METHODS
from .progress import Bar
from .result import Design
from .search import Options, Search
from .starts import Start, cut, perturbed, riccati_starts

Callback = Callable[[Design], object]


class DesignInterrupted(KeyboardInterrupt):
    """Ctrl-C during `design` or `sweep`.

    Attributes:
        design: The best design so far, or None. During a continuation its `theta` is below the one asked for.
        finished: The designs that a sweep had finished.
    """

    def __init__(self, design: Design | None = None, finished: tuple[Design, ...] = ()) -> None:
        super().__init__("The work so far is in this exception's .design and .finished.")
        self.design, self.finished = design, finished

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.finished)


def design(
    problem: Problem,
    theta: float,
    *,
    method: str = "lbfgs",
    initial: Controller | None = None,
    order: int | None = None,
    progress: bool | Callback | None = None,
    callback: Callback | None = None,
    rtol: float = 1e-7,
    max_iterations: int = 1000,
    starts: int = 1,
    optimize_angles: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Design:
    """Minimise the growth rate Υ over the stabilising, admissible controllers (a, b, c).

    The minimum is a local one. If no starting controller is admissible at θ, θ is raised in stages. At θ = 0
    the LQG cost is minimised, and the rate is zero.

    Args:
        problem: The plant and its weights.
        theta: The risk sensitivity θ ≥ 0.
        method: "lbfgs", preconditioned, from the classical risk-sensitive controller where that exists; or
            "gradient", the steepest descent from LQG, which is far slower.
        initial: A stabilising controller to start from. If it leads to a worse controller than the usual start is,
            as a saddle does, the descent goes on from that start.
        order: The controller's order, by default that of `initial` or of the plant. A lower one starts from a
            balanced truncation.
        progress: Whether to show a progress bar; by default, on long work in a terminal or a notebook. A
            function is taken as `callback`.
        callback: Called with a `Design` after each accepted step. It stops the descent by returning true.
        rtol: How near to the minimum the rate must come, relatively.
        max_iterations: The most steps at θ from each start.
        starts: The number of starts. The further ones come from other weights and angles, and are reproducible.
        optimize_angles: Whether to turn the homodyne detectors too. The result's `problem` then has the new plant.
        threads: The most threads to use.
        executor: A `concurrent.futures` executor over which to spread the nodes of each evaluation.

    Raises:
        UnstableError: If the plant cannot be stabilised, or `initial` does not stabilise it.
        InadmissibleError: If no controller was found that admits θ. `threshold` is the largest θ reached.
        DesignInterrupted: On Ctrl-C, with the best design so far.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> result = qef.design(problem, 0.4)
        >>> result.converged, result.rate < qef.growth_rate(problem.close(qef.lqg(problem)), 0.4).value
        (True, True)
    """
    _checks.instance("problem", problem, Problem)
    theta = _checks.number("theta", theta, 0)
    if initial is not None:
        problem._check_controller("initial", initial)
    options = checked_options(
        problem, initial, method, order, rtol, max_iterations, starts, optimize_angles, threads, executor
    )
    if callable(progress) and callback is None:
        callback, progress = progress, False
    if not (callback is None or callable(callback)):
        raise ModelError(f"callback must be a function, but is a {type(callback).__name__}.")
    bar = Bar(_checks.flag("progress", progress), "design", "step")

    def observe(search: Search) -> bool:
        assert search.state is not None
        bar.advance(theta=search.theta, rate=search.history[-1], residual=search.state.residual)
        return callback is not None and bool(callback(search.snapshot()))

    with contextlib.closing(bar):
        result, search = optimise(problem, theta, options, _given(problem, initial, options.order), observe)
    if not result.feasible:
        advice = "raise order" if options.order < len(problem.plant.A) else "add detectors or actuators"
        raise InadmissibleError(
            f"theta={theta:.8g} is out of reach: no controller of order {options.order} was found that admits it. "
            f"The largest theta reached is {search.reached:.6g}. Lower theta, or {advice}.",
            search.reached,
        )
    if not search.stopped:
        report(result, options.rtol)
    return result


def checked_options(
    problem: Problem,
    initial: Controller | None,
    method: str,
    order: int | None,
    rtol: float,
    max_iterations: int,
    starts: int,
    optimize_angles: bool,
    threads: int | None,
    executor: Executor | None,
) -> Options:
    """Check the options of `design` and `sweep`, and that the work fits in memory."""
    n, fields = problem.plant.B.shape
    if not (problem.plant.C.size and problem.K.size):
        raise ModelError(
            "problem has a plant without a detector or without an actuator: there is no loop to design."
        )
    full = n if initial is None else initial.order
    order = full if order is None else _checks.count("order", order)
    if not 0 < order <= full:
        source = "the plant" if initial is None else "initial"
        raise ModelError(f"order={order} must be between 1 and the order of {source}, which is {full}.")
    threads = 1 if _checks.executor(executor) and threads is None else thread_count(threads)
    size = (
        evaluation_memory(n + order, fields, len(problem.S), threads)
        + 300.0 * (n + order) ** 2
        + 500.0 * order**2
    )
    require_memory(size, f"A design with {n + order} closed-loop states on {threads} threads")
    return Options(
        _checks.choice("method", method, tuple(METHODS)),
        order,
        _checks.tolerance("rtol", rtol),
        _checks.count("max_iterations", max_iterations, 0),
        threads,
        _checks.count("starts", starts),
        bool(_checks.flag("optimize_angles", optimize_angles)),
        executor,
    )


def optimise(
    problem: Problem,
    theta: float,
    options: Options,
    given: Start | None,
    observer: Callable[[Search], bool] | None = None,
    warm: bool = False,
) -> tuple[Design, Search]:
    """Return the best design over all starts. A `warm` start competes with the Riccati controllers."""
    best: tuple[Design, Search] | None = None
    search, failure = None, None
    try:
        with serial_blas(len(problem.plant.A) + options.order):
            for starts, compare, fallback in _start_sets(problem, theta, options, given, warm):
                ceiling = math.inf
                if fallback and best is not None and best[0].feasible:
                    if best[0].iterations >= options.max_iterations:
                        continue
                    ceiling = best[1].merit[1] * (1 - 10 * options.rtol)
                search = Search(problem, options, observer)
                try:
                    result = search.run(theta, starts, compare, ceiling)
                except (UnstableError, ModelError) as error:
                    if best is None and isinstance(error, ModelError):
                        raise
                    failure = failure or error
                    continue
                if result is None:
                    continue
                if best is None or search.merit < best[1].merit:
                    best = result, search
                if search.stopped:
                    best[1].stopped = True
                    break
    except KeyboardInterrupt:
        if search is not None and search.state is not None and (best is None or search.merit < best[1].merit):
            best = search.snapshot("interrupted"), search
        raise DesignInterrupted(best[0] if best else None) from None
    if best is None:
        assert failure is not None
        raise failure
    return best


def report(result: Design, rtol: float) -> None:
    """Warn if a feasible design has missed its tolerance."""
    if not result.converged:
        warn_accuracy(
            f"The design at theta={result.theta:.8g} did not reach rtol={rtol:g} ({result.message}). "
            f"Its rate may still fall by about {result.residual**2:.1e}, relative."
        )
    elif result.error > rtol * result.rate:
        warn_accuracy(
            f"The rate of the design at theta={result.theta:.8g} is known only to ± {result.error:.1e}."
        )


def _given(problem: Problem, initial: Controller | None, order: int) -> Start | None:
    if initial is None:
        return None
    try:
        problem.close(initial)._resolvent  # noqa: B018
    except UnstableError as error:
        raise UnstableError(f"initial does not stabilise the plant. In the closed loop, {error}") from None
    start = Start("the given controller", Gains(initial.a, initial.b, initial.c), foreign=True)
    return start if order == initial.order else cut(problem, start, order)


def _start_sets(
    problem: Problem, theta: float, options: Options, given: Start | None, warm: bool
) -> Iterator[tuple[Iterator[Start], int, bool]]:
    """Yield, for each search, its candidates, how many of them to compare, and whether it is only a fallback."""
    usual = riccati_starts(problem, theta, options.order, options.method)
    reduced = options.order < len(problem.plant.A)
    if given is None:
        yield usual, 1 + reduced, False
    elif warm:
        yield itertools.chain([given], usual), 2, False
    else:
        yield iter([given]), 1, False
        # A given start can be a saddle, as one with no gain is. The usual ones take over if they beat its end.
        yield usual, 1, True
    if options.starts == 1:
        return
    generator = np.random.default_rng(0)
    for index in range(1, options.starts):
        if options.optimize_angles:
            count = len(problem.plant.C)
            # Each detector visits evenly spaced angles, in an order of its own.
            steps = (
                index + np.arange(count) * generator.integers(options.starts, size=count)
            ) % options.starts
            angles = math.pi * steps / options.starts
            other = Detectors(problem.plant).problem(problem, angles)
        else:
            angles, other = None, problem
        if reduced or angles is None:
            other = perturbed(other, generator)
        yield _renamed(riccati_starts(other, theta, options.order, options.method), index, angles), 1, False


def _renamed(starts: Iterator[Start], index: int, angles: _checks.Array | None) -> Iterator[Start]:
    return (start._replace(name=f"start {index + 1} ({start.name})", angles=angles) for start in starts)
