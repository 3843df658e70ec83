"""The cost that a design minimises: Υ/θ, which is the LQG cost at θ = 0, on the worst of some plants."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array, ComplexArray
from .._base.native import core
from .._cost.integrand import Integrand
from .._cost.quadrature import FIRST_LEVEL, Want, integrate
from .._family.box import Parameters
from .._family.crossing import hidden_crossing
from .._filters.controller import Controller
from .._linalg.resolvent import Resolvent, StableSystem, if_stable
from .._linalg.whitening import conditioning
from .._models.problem import Problem
from . import plant_modes
from .classical import Gains
from .demands import Demands, Standing
from .detectors import Detectors

NO_ANGLES = np.zeros(0)
# The rate that a design reports is evaluated to this tolerance, or to rtol if that is tighter.
RATE_TOLERANCE = 1e-9


class Variables(NamedTuple):
    """What a descent moves. `angles` is empty unless the detectors turn; `parameters` are those of `tune`."""

    gains: Gains
    angles: Array = NO_ANGLES
    parameters: Array | None = None


class Point(NamedTuple):
    """Variables that stabilise every plant and admit θ, with the cost, its likely error and the rule's level."""

    variables: Variables
    value: float
    error: float = 0.0
    level: int = FIRST_LEVEL
    trials: tuple[core.Trial, ...] = ()
    standings: tuple[Standing, ...] = ()  # on each plant, if there are demands

    @property
    def scores(self) -> Array:
        """The worst of each score."""
        return np.min([standing.scores for standing in self.standings], axis=0)

    @property
    def odds(self) -> float:
        """A bound on load / (1 − load), which grows without limit towards the edge of admissibility."""
        return max(trial.odds for trial in self.trials)


def loop_of(trial: core.Trial) -> StableSystem:
    """Return the closed loop of a trial with a finite cost."""
    if loop := trial.feedback:
        return StableSystem(loop, loop.poles, loop.peak())
    assert trial.factorisation
    return Resolvent.of(trial.factorisation)


class Tally:
    """Counts the evaluations of all the objectives that share it."""

    def __init__(self) -> None:
        self.count = 0


@dataclass(frozen=True)
class Objective:
    """One stage of a search. Other stages are made by `replace`.

    Attributes:
        problems: The plants, the nominal one first.
        names: For messages, one for each of several plants.
        shift: Moves every pole to the left, so that an unstable loop has a cost to descend.
        caution: Scales the record's noise and the cost of effort. A shifted plant is stable, and if feedback is dear
            or noisy, its best controller does next to nothing.
        demands: They narrow the domain.
        parameters: Those of each plant, if they are from a family.
    """

    problems: tuple[Problem, ...]
    theta: float
    threads: int
    executor: Executor | None = None
    detectors: tuple[Detectors, ...] = ()
    names: tuple[str, ...] = ()
    shift: float = 0.0
    caution: float = 1.0
    tally: Tally = field(default_factory=Tally)
    demands: Demands | None = None
    parameters: tuple[Parameters, ...] = ()

    replace = dataclasses.replace

    def at(self, variables: Variables, tolerance: float, level: int = FIRST_LEVEL) -> Point | None:
        """Evaluate to a likely error of `tolerance`. Return None outside the domain."""
        self.tally.count += 1
        gains = self.shifted(variables.gains)
        natives, by_modes = self.natives(variables), self._by_modes(variables)
        trials = core.try_on_all(natives, gains, self.theta, tolerance, level, by_modes, self.threads)
        values = [trial.value for trial in trials]
        if not math.isfinite(sum(values)):
            return None
        worst = trials[values.index(max(values))]
        if (standings := self.standings(variables, self.demands) if self.demands else ()) is None:
            return None
        return Point(variables, worst.value, worst.error, worst.level, tuple(trials), standings)

    def standings(self, variables: Variables, demands: Demands) -> tuple[Standing, ...] | None:
        """Return the standing on each plant, or None as soon as one is not above the levels."""
        controller, found = Controller(*variables.gains), []
        for problem, unturned in zip(self.turned_problems(variables.angles), self.problems, strict=True):
            standing = demands.standing(problem, controller, unturned)
            if standing is None or not np.all(standing.scores > demands.levels):
                return None
            found.append(standing)
        return tuple(found)

    def turned_problems(self, angles: Array) -> tuple[Problem, ...]:
        """Return the problems with any detectors turned."""
        pairs = zip(self.detectors, self.problems, strict=False)
        return tuple(each.problem(problem, angles) for each, problem in pairs) or self.problems

    def records(self, index: int, angles: Array) -> tuple[Array, Array]:
        """Return a plant's C and D. If the detectors turn, two derivatives in the angle follow each."""
        if not self.detectors:
            return self.problems[index].plant.C, self.problems[index].plant.D
        detectors = self.detectors[index]
        rows = (
            detectors.turned(angles),
            detectors.derivative(angles),
            detectors.derivative(angles + math.pi / 2),
        )
        C, D = map(np.vstack, zip(*rows, strict=True))
        return C, D

    def with_plants(self, kept: Sequence[int]) -> "Objective":
        """Return the objective on some of its plants, which may come more than once."""
        lists = {name: getattr(self, name) for name in ("problems", "detectors", "names", "parameters")}
        chosen: dict[str, Any] = {name: each and tuple(each[i] for i in kept) for name, each in lists.items()}
        return self.replace(**chosen)

    @property
    def free(self) -> "Objective":
        """The objective without its demands."""
        return self.replace(demands=None) if self.demands else self

    def growth(self, variables: Variables) -> float:
        """Return the largest real part of any closed loop's poles."""
        return max(float(poles.real.max()) for poles in self.poles(variables))

    def poles(self, variables: Variables) -> list[ComplexArray]:
        """Return those of each closed loop, without the shift."""
        return [
            loop.poles if loop else np.linalg.eigvals(problem.close(*variables.gains)[0]).astype(complex)
            for problem, loop in self._fed_back(variables)
        ]

    def natives(self, variables: Variables) -> list[core.Problem]:
        """Return the problems as the core takes them."""
        return self._turned(variables.angles) if self.detectors else self._fixed

    def shifted(self, gains: Gains, sign: int = 1) -> Gains:
        """Return the controller as the trials see it or, with `sign=-1`, the other way."""
        if not self.shift:
            return gains
        return gains._replace(a=gains.a - sign * self.shift * np.eye(len(gains.a)))

    def slope(self, point: Point) -> core.Slope:
        """Return the derivatives at a point."""
        return core.Slope(point.trials, self.shifted(point.variables.gains), self.threads)

    def factor(self, variables: Variables, tolerance: float = 1e-10) -> list[StableSystem] | None:
        """Return each closed loop, or None if one is unstable."""
        loops: list[StableSystem] = []
        for problem, loop in self._fed_back(variables):
            if loop and loop.stable:
                loops.append(StableSystem(loop, loop.poles, loop.peak()))
            elif not loop and (resolvent := if_stable(*problem.close(*variables.gains), tolerance)):
                loops.append(resolvent)
            else:
                return None
        return loops

    def certify(self, point: Point, rtol: float) -> Point | None:
        """Return the point with the cost that `growth_rate` would give, or None if that refuses θ."""
        costs = []
        for problem, trial in zip(self.natives(point.variables), point.trials, strict=True):
            matrices = functools.partial(problem.close, *self.shifted(point.variables.gains))
            if (cost := self._certified(trial, matrices, rtol)) is None:
                return None
            costs.append(cost)
        value, error = max(costs)
        return point._replace(value=value, error=error)

    def _certified(
        self, trial: core.Trial, matrices: Callable[[], tuple[Array, Array, Array]], rtol: float
    ) -> tuple[float, float] | None:
        """Return one plant's cost and its error. The matrices are needed only if the trial's loop is too rough."""
        loop = loop_of(trial)
        if isinstance(loop, Resolvent):
            rough = loop.noise > rtol / 100 * math.sqrt(loop.energy)
            resolvent = (if_stable(*matrices(), 1e-12) if rough else None) or loop
        else:
            cost = self._integrated(loop, trial, rtol, trial.scale)
            if cost is None or cost[1] <= rtol * cost[0] or not (factorised := if_stable(*matrices(), 1e-12)):
                return cost
            resolvent = factorised
        resolvent, noise, _ = conditioning(matrices, resolvent)
        cost = resolvent.energy / 2, resolvent.energy_error / 2
        if self.theta:
            cost = self._integrated(resolvent, trial, rtol, self.theta)
        return cost and (cost[0], cost[1] + 2 * noise * cost[0])

    def _integrated(
        self, loop: StableSystem, trial: core.Trial, rtol: float, theta: float
    ) -> tuple[float, float] | None:
        integrand = Integrand(loop.transfer, theta, rtol, self.threads, "auto", self.executor)
        # Near the threshold two rules can agree by chance, and a descent tries many. So new nodes judge.
        level = min(trial.level, 4 * FIRST_LEVEL) * (2 if trial.near_limit else 1)
        integral = integrate(loop, integrand, Want.RATE, level)
        return (integral.value / theta, integral.error / theta) if integral else None

    def name(self, index: int) -> str:
        """Return words that say which plant is meant, to end a clause. There are none for a single plant."""
        return f" on {self.names[index]}" if self.names else ""

    def crossing(self) -> str:
        """Return a sentence on two modes whose crossing may be why a family fails, or nothing."""
        nominal, *others = (problem.plant for problem in self.problems)
        return hidden_crossing(nominal, others) if self.parameters and others else ""

    @cached_property
    def _fixed(self) -> list[core.Problem]:
        if self._plain is self:
            # These keep their modal forms from one stage to the next.
            return [problem._native for problem in self.problems]
        return [self._native(problem, problem.plant.C, problem.plant.D) for problem in self.problems]

    @property
    def _plain(self) -> "Objective":
        return self.replace(shift=0.0, caution=1.0) if self.shift or self.caution != 1 else self

    def _by_modes(self, variables: Variables) -> bool:
        """Detectors that turn make a new plant for each trial, so there is nothing to share."""
        return not self.detectors and plant_modes.suits(self.problems[0], len(variables.gains.a))

    def _fed_back(self, variables: Variables) -> Iterator[tuple[core.Problem, core.Feedback | None]]:
        """Yield each problem without the shift, and its loop if that can be closed around the plant's modes."""
        by_modes = self._by_modes(variables)
        for problem in self._plain.natives(variables):
            yield problem, problem.feed_back(variables.gains, self.threads) if by_modes else None

    def _turned(self, angles: Array) -> list[core.Problem]:
        return [self._native(problem, *self.records(i, angles)) for i, problem in enumerate(self.problems)]

    def _native(self, problem: Problem, C: Array, D: Array) -> core.Problem:
        plant = problem.plant
        A = plant.A - self.shift * np.eye(len(plant.A)) if self.shift else plant.A
        return core.Problem(A, plant.B, C, self.caution * D, plant.E, problem.S, self.caution * problem.K)
