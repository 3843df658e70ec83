"""One design: from a start, by continuation in θ if need be, to a local minimum."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from .._checks import Array, read_only
from .._cost.threshold import threshold
from .._models.controller import Controller
from .._models.problem import Problem
from .descent import State, descend
from .detectors import Detectors
from .metric import Embedding, regressed_embedding
from .objective import Objective, Point
from .result import Design
from .starts import Start, stabilise

RATE_TOLERANCE = 1e-9
_STAGE_TOLERANCE, _STAGE_ITERATIONS, _MAX_STAGES = 1e-4, 40, 60
# Each stage of the continuation goes this far from the last θ towards the current controller's threshold.
_ADVANCE = 0.9


@dataclass(frozen=True, slots=True)
class Options:
    """The checked options of `design`."""

    method: str
    order: int
    rtol: float
    max_iterations: int
    threads: int
    starts: int = 1
    optimize_angles: bool = False
    executor: Executor | None = None


class Search:
    """A descent with its record. `observer` is called after each accepted step, and stops it by returning true."""

    def __init__(
        self, problem: Problem, options: Options, observer: Callable[["Search"], bool] | None
    ) -> None:
        self._options, self._observer = options, observer
        self._detectors = Detectors(problem.plant) if options.optimize_angles else None
        self._objective = Objective(
            problem, options.order, options.threads, options.executor, self._detectors
        )
        self._origin = ""
        self.embedding: Embedding | None = None
        self.state: State | None = None
        self.theta = 0.0  # that of `state`
        self.history: list[float] = []
        self.reached = math.inf  # the largest admissible θ, once the continuation has stalled
        self.stopped = False

    @property
    def merit(self) -> tuple[float, float]:
        """Orders searches from the best: by the θ that they have reached, then by their cost."""
        assert self.state is not None
        return -self.theta, self.state.point.value

    def run(self, theta: float, starts: Iterable[Start], compare: int = 1) -> Design:
        """Descend from the best of the first `compare` starts or, if none is admissible, from a later one.

        If θ is out of reach, the design has an infinite rate.
        """
        objective, options = self._objective, self._options
        objective.theta = theta
        tried: list[tuple[Start, Array]] = []
        admissible: list[tuple[Point, Start]] = []
        for start in starts:
            x = objective.pack(*start.gains, start.angles)
            tried.append((start, x))
            if (point := objective.at(x, min(RATE_TOLERANCE, options.rtol), 1e-8)) is not None:
                admissible.append((point, start))
            if admissible and len(tried) >= compare:
                break
        if admissible:
            point, start = min(admissible, key=lambda pair: pair[0].value)
            self._adopt(start, point)
        elif (point := self._continue_to(theta, tried)) is None:
            return self.snapshot("stopped by the callback" if self.stopped else "infeasible", theta)
        self._descend(point, options.method, options.rtol, options.max_iterations)
        return self._finish()

    def snapshot(self, reason: str = "in progress", infeasible_theta: float | None = None) -> Design:
        """Return the current state as a design."""
        assert self.state is not None
        objective, (point, residual, converged) = self._objective, self.state
        problem, angles = objective.problem, objective.angles(point.x)
        if self._detectors is not None:
            problem = self._detectors.problem(problem, angles)
        theta, rate, error, history = (
            self.theta,
            self.theta * point.value,
            self.theta * point.error,
            self.history,
        )
        if infeasible_theta is not None and not self.stopped:
            theta, rate, error, history, converged = infeasible_theta, math.inf, 0.0, [math.inf], False
            reason += f": the largest theta reached is {self.reached:.6g}"
        return Design(
            problem=problem,
            theta=theta,
            controller=Controller(*objective.gains(point.x)),
            rate=rate,
            error=error,
            residual=residual,
            converged=converged and reason == "converged",
            history=read_only(np.array(history)),
            evaluations=objective.evaluations,
            message=f"{reason}, from {self._origin}",
            angles=read_only(
                np.remainder(angles + math.pi, 2 * math.pi) - math.pi if angles.any() else angles.copy()
            ),
        )

    def _adopt(self, start: Start, point: Point) -> None:
        self._origin = start.name
        n = len(self._objective.problem.plant.A)
        self.embedding = regressed_embedding(point, n) if start.foreign else start.embedding

    def _descend(self, point: Point, method: str, rtol: float, limit: int) -> None:
        theta, history = self._objective.theta, []
        for state in descend(self._objective, point, self.embedding, method, rtol):
            moved = not history or state.point.x is not point.x
            point = state.point
            history = [*history, theta * point.value] if moved else [*history[:-1], theta * point.value]
            self.state, self.theta, self.history = state, theta, history
            if moved and len(history) > 1 and self._observer is not None and self._observer(self):
                self.stopped = True
            if self.stopped or len(history) > limit:
                return

    def _continue_to(self, target: float, tried: list[tuple[Start, Array]]) -> Point | None:
        """Raise θ in stages: a controller that is optimal at one θ admits a larger one."""
        objective, threads = self._objective, self._options.threads
        stable = [(loop, start, x) for start, x in tried if (loop := objective.factor(x)) is not None]
        if not stable:
            start, x = tried[0]
            x = stabilise(objective, x)
            loop = objective.factor(x)
            assert loop is not None
            stable = [(loop, start._replace(name=f"{start.name}, stabilised", foreign=True), x)]
        loop, start, x = max(stable, key=lambda entry: threshold(entry[0], threads).theta)
        theta, gaps = 0.0, [math.inf]
        for stage in range(_MAX_STAGES):
            self.reached = limit = threshold(loop, threads).theta
            gaps.append(limit - theta)
            # Towards the largest feasible θ the gaps shrink geometrically, so what is left can be bounded.
            hopeless = (
                stage > 1 and gaps[-1] < 0.5 * gaps[-2] and 30 * gaps[-1] < min(0.03 * limit, target - limit)
            )
            if limit <= target and stage and (hopeless or gaps[-1] < 1e-6 * limit):
                break
            objective.theta = theta = min(target, theta + _ADVANCE * (limit - theta))
            point = objective.at(
                x, _STAGE_TOLERANCE / 100 if theta < target else RATE_TOLERANCE, resolvent=loop
            )
            if point is None:
                break
            if stage == 0:
                self._adopt(start._replace(name=f"{start.name}, by continuation"), point)
            if theta == target:
                return point
            self._descend(point, "lbfgs", _STAGE_TOLERANCE, _STAGE_ITERATIONS)
            assert self.state is not None
            if self.stopped:
                break
            x, loop = self.state.point.x, self.state.point.resolvent
        if self.state is None:
            self._origin, self.state = start.name, State(Point(x, 0.0, 0.0, x, loop), math.inf, False)
        return None

    def _finish(self) -> Design:
        assert self.state is not None
        point, options = self.state.point, self._options
        if not point.certain or point.error > RATE_TOLERANCE * point.value:
            self._objective.certify(point, RATE_TOLERANCE)
            # An earlier rate that is below the precise one owes that to its coarser rule.
            rate = self.theta * point.value
            self.history = [*(max(earlier, rate) for earlier in self.history[:-1]), rate]
        if self.state.converged:
            return self.snapshot("converged")
        if self.stopped:
            return self.snapshot("stopped by the callback")
        if len(self.history) > options.max_iterations:
            return self.snapshot(f"stopped at max_iterations={options.max_iterations}")
        return self.snapshot("stopped where no step lowers the rate")
