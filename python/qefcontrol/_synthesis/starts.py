"""Controllers from which a descent can start."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._linalg.resolvent import if_stable
from .._models.problem import Problem
from .classical import Gains, Synthesis
from .descent import Descent
from .objective import NO_ANGLES, Objective, Variables
from .options import Options
from .plant_modes import outline, plant_poles


class Start(NamedTuple):
    """A controller to try."""

    name: str
    variables: Variables
    brittle: bool = False  # so near a singular one that a descent from it is slow


class StartSet(NamedTuple):
    """The candidates of one search.

    Attributes:
        compare: So many are evaluated, and the best is taken. Later ones serve if none of these is admissible.
        fallback: Whether the search is made only if a candidate beats the end of the searches before it.
        advice: What to tell the user if no candidate can be made to stabilise the plants.
        own: Whether the user asked for it. A `ModelError` then ends the call, and else only this search.
        descent: Its method, if not the driver's.
    """

    candidates: Iterable[Start]
    compare: int = 1
    fallback: bool = False
    advice: str = "Raise order, or try several starts."
    own: bool = False
    descent: Descent | None = None


class Starts:
    """The starts of one design. Each Riccati equation is solved once, when it is first needed."""

    def __init__(self, objective: Objective, options: Options, angles: Array | None = None) -> None:
        self._objective, self._problem, self._options = objective, objective.problems[0], options
        unturned = np.zeros(len(self._problem.plant.C)) if objective.detectors else NO_ANGLES
        self.angles = unturned if angles is None else angles
        self._synthesis = Synthesis(self._problem, options.threads)
        lqg_first = options.method == "gradient"
        self._unread = _full_order(self._synthesis, objective.theta, lqg_first, self.angles)
        self._read: list[Callable[[int], list[Start]]] = []

    def riccati(self, order: int) -> Iterator[Start]:
        """Yield the classical risk-sensitive controller and LQG, the more promising first, cut to the order.

        The less promising way to cut each comes after them all.
        """
        spares: list[Start] = []
        for index in itertools.count():
            if index == len(self._read):
                if (start := next(self._unread, None)) is None:
                    break
                self._read.append(cutter(self._problem, start))
            cuts = self._read[index](order)
            yield from cuts[:1]
            spares += cuts[1:]
        yield from spares

    @functools.cached_property
    def outlined(self) -> "Starts":
        """The starts for the plant without the sharp modes that matter least."""
        problem = outline(self._problem, self._options.threads)
        if problem is self._problem:
            return self
        return Starts(self._objective.replace(problems=(problem,)), self._options, self.angles)

    def check_stabilisable(self) -> None:
        """Raise, with the mode and the cause, if no controller of any order stabilises the nominal plant."""
        if plant_poles(self._problem, self._options.threads).real.max() >= 0:
            list(_lqg(self._synthesis, self.angles))

    def sets(self, objective: Objective, given: Start | None, warm: bool) -> Iterator[StartSet]:
        """Yield the searches at the options' order. A `warm` start competes with the Riccati controllers."""
        options = self._options
        usual, reduced = self.riccati(options.order), options.order < len(self._problem.plant.A)
        if given is None:
            yield StartSet(usual, 1 + reduced)
        elif warm:
            yield StartSet(itertools.chain([given], usual), 2)
        else:
            yield StartSet([given])
            # A given start can be a saddle, or lie in a poor basin.
            yield StartSet(usual, fallback=True)
        if reduced or len(objective.problems) > 1:
            yield StartSet(_no_feedback(objective, self.angles), fallback=True)
        if options.starts > 1:
            yield from _further_sets(objective, options, reduced)


def later_sets(objective: Objective, last: Start) -> Iterator[StartSet]:
    """Yield the searches of a design that has gained more plants."""
    yield StartSet([last], advice="Narrow the ranges, raise order, or try several starts.")
    yield StartSet(_no_feedback(objective, last.variables.angles), fallback=True)


def _further_sets(objective: Objective, options: Options, reduced: bool) -> Iterator[StartSet]:
    generator, problem = np.random.default_rng(0), objective.problems[0]
    for index in range(1, options.starts):
        angles, other = NO_ANGLES, problem
        if objective.detectors:
            count = len(problem.plant.C)
            # Each detector visits evenly spaced angles, in an order of its own.
            strides = generator.integers(options.starts, size=count)
            steps = (index + np.arange(count) * strides) % options.starts
            angles = math.pi * steps / options.starts
            other = objective.detectors[0].problem(problem, angles)
        if reduced or not objective.detectors:
            # The Riccati controllers of other weights may lie in another basin.
            rows = np.exp(generator.normal(size=(len(other.S), 1)))
            other = Problem(other.plant, rows * other.S, rows * other.K)
        starts = Starts(objective.replace(problems=(other,)), options, angles)
        yield StartSet(_numbered(starts.riccati(options.order), index + 1))


def _numbered(starts: Iterator[Start], number: int) -> Iterator[Start]:
    return (start._replace(name=f"start {number} ({start.name})") for start in starts)


def _full_order(synthesis: Synthesis, theta: float, lqg_first: bool, angles: Array) -> Iterator[Start]:
    if lqg_first:
        yield from _lqg(synthesis, angles)
    if theta and (gains := synthesis.leqg(theta, quick=True)):
        yield Start("the classical risk-sensitive controller", Variables(gains, angles))
    if not lqg_first:
        yield from _lqg(synthesis, angles)
    if theta:
        limit = synthesis.leqg_limit(theta, 0.002, quick=True)
        for share, brittle in ((0.9, False), (0.998, True)):
            if gains := synthesis.leqg(share * limit, quick=True):
                yield Start("a classical risk-sensitive controller", Variables(gains, angles), brittle)


def _no_feedback(objective: Objective, angles: Array) -> Iterator[Start]:
    """Yield a controller of one idle state, if the plants are stable by themselves."""
    plant = objective.problems[0].plant
    rate = np.abs(plant_poles(objective.problems[0], objective.threads)).max() or 1.0
    idle = Variables(Gains(*plant._no_feedback(-rate)), angles)
    if objective.factor(idle):
        yield Start("no feedback", idle)


def cutter(problem: Problem, start: Start) -> Callable[[int], list[Start]]:
    """Return what gives the start at most so many states, in each way. Only one that stabilises can be cut."""
    gains, n = start.variables.gains, len(problem.plant.A)

    @functools.cache
    def gramians() -> tuple[Array, Array] | None:
        loop = if_stable(*problem._native.close(*gains))
        return (loop.gramian()[n:, n:], loop.gramian(dual=True)[n:, n:]) if loop else None

    @functools.cache
    def cut(order: int) -> list[Start]:
        if len(gains.a) <= order:
            return [start]
        if (found := gramians()) is None:
            return []
        cuts = problem._native.truncations(gains, *found, order)
        options = [start.variables._replace(gains=Gains(*each)) for each in cuts]
        name = f"a truncation of {start.name}"
        return [start._replace(name=name, variables=each) for each in _ranked(problem, options)]

    return cut


def _ranked(problem: Problem, options: list[Variables]) -> list[Variables]:
    """Order the controllers by their LQG cost, once a common shift of the poles has made every loop stable."""
    objective, plain = Objective((problem,), 0.0, 1), [each._replace(angles=NO_ANGLES) for each in options]
    shifted = objective.replace(shift=2 * max([0.0, *map(objective.growth, plain)]))
    points = [shifted.at(each, 1e-3) for each in plain]
    costs = [point.value if point else math.inf for point in points]
    return [options[i] for i in np.argsort(costs, kind="stable")]


def _lqg(synthesis: Synthesis, angles: Array) -> Iterator[Start]:
    """Yield the quick guess at LQG. If that is of no use and unstable, yield LQG itself, or raise with the cause."""
    if guess := synthesis.leqg(0.0, quick=True):
        yield Start("LQG", Variables(guess, angles))
    if not (guess and if_stable(*synthesis.problem._native.close(*guess))):
        yield Start("LQG", Variables(synthesis.lqg(), angles))
