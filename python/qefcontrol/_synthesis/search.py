"""One design: from a start, by continuation in θ if need be, to a local minimum."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from .._checks import Array, read_only
from .._cost.threshold import threshold
from .._linalg.resolvent import Resolvent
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
# A target within this factor is pursued for all the stages, however slow they are.
_NEAR = 1.2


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
        self.reached = 0.0  # the highest threshold that the continuation has met
        self._farthest: Array | None = None  # the controller that admits it
        self.stopped = False

    @property
    def merit(self) -> tuple[float, float]:
        """Orders searches from the best: by the θ that they have reached, then by their cost."""
        assert self.state is not None
        return -self.theta, self.state.point.value

    def run(self, theta: float, starts: Iterable[Start], compare: int, ceiling: float) -> Design | None:
        """Descend from the best of the first `compare` starts or, if none is admissible, from a later one.

        If θ is out of reach, the design has an infinite rate. If no start has a cost below a finite `ceiling`,
        there is no design.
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
        if ceiling < math.inf and not any(point.value < ceiling for point, _ in admissible):
            return None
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
        x, history = point.x, self.history
        theta, rate, error = self.theta, self.theta * point.value, self.theta * point.error
        if infeasible_theta is not None and not self.stopped:
            theta, rate, error, history, converged = infeasible_theta, math.inf, 0.0, [math.inf], False
            x = x if self._farthest is None else self._farthest
            reason += f": the largest theta reached is {self.reached:.6g}"
        problem, angles = objective.problem, objective.angles(x)
        if self._detectors is not None:
            problem = self._detectors.problem(problem, angles)
        return Design(
            problem=problem,
            theta=theta,
            controller=Controller(*objective.gains(x)),
            rate=rate,
            error=error,
            residual=residual,
            converged=converged and reason == "converged",
            # A rate that is below a later one owes that to its coarser rule.
            history=read_only(np.maximum.accumulate(history[::-1])[::-1].copy()),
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
        theta = self._objective.theta
        history: list[float] = []
        for state in descend(self._objective, point, self.embedding, method, rtol):
            moved = not history or state.point.x is not point.x
            point = state.point
            history = [*history, theta * point.value] if moved else [*history[:-1], theta * point.value]
            self.state, self.theta, self.history = state, theta, history
            if moved and len(history) > 1 and self._observer is not None and self._observer(self):
                self.stopped = True
            if self.stopped or len(history) > limit:
                return

    def _threshold(self, loop: Resolvent) -> float:
        return threshold(loop, self._options.threads).theta

    def _note_reach(self, x: Array, loop: Resolvent) -> float:
        """Return a controller's threshold, and keep the controller if none so far admits more."""
        if (limit := self._threshold(loop)) > self.reached:
            self.reached, self._farthest = limit, x
        return limit

    def _most_admitting(self, tried: list[tuple[Start, Array]]) -> tuple[Start, Array, Resolvent]:
        """Return the sound start with the highest threshold. If none stabilises the plant, make one do so."""
        objective = self._objective
        stable = [(start, x, loop) for start, x in tried if (loop := objective.factor(x)) is not None]
        for _, x, loop in stable:
            self._note_reach(x, loop)
        if stable:
            return max(stable, key=lambda entry: (not entry[0].brittle, self._threshold(entry[2])))
        start, x = tried[0]
        return start._replace(name=f"{start.name}, stabilised", foreign=True), *stabilise(objective, x)

    def _continue_to(self, target: float, tried: list[tuple[Start, Array]]) -> Point | None:
        """Raise θ in stages: a controller that is optimal at one θ admits a larger one."""
        objective = self._objective
        start, x, loop = self._most_admitting(tried)
        self._origin = f"{start.name}, by continuation"
        path = [(start.theta if start.theta < self._threshold(loop) else 0.0, x)]
        for stage in range(_MAX_STAGES):
            theta, limit = path[-1][0], self._note_reach(x, loop)
            if _stalled([entry[0] for entry in path], limit, target):
                break
            point = self._extrapolated(path[1:], limit, target)
            if point is None:
                objective.theta = min(target, theta + _ADVANCE * (limit - theta))
                point = objective.at(x, _STAGE_TOLERANCE / 100, resolvent=loop)
            if point is None:
                break
            if stage == 0:
                self._adopt(start._replace(name=self._origin), point)
            if objective.theta == target:
                return objective.at(point.x, RATE_TOLERANCE, resolvent=point.resolvent)
            self._descend(point, "lbfgs", _STAGE_TOLERANCE, _STAGE_ITERATIONS)
            assert self.state is not None
            if self.stopped:
                break
            x, loop = self.state.point.x, self.state.point.resolvent
            path.append((self.theta, x))
        if self.state is None:
            self.state = State(Point(x, 0.0, 0.0, x, loop), math.inf, False)
        return None

    def _extrapolated(self, path: list[tuple[float, Array]], limit: float, target: float) -> Point | None:
        """Try a θ beyond the last controller's threshold, on the line through the last two controllers."""
        if len(path) < 2 or limit > target:
            return None
        (earlier, old), (theta, x) = path[-2:]
        for ratio in (2.0, 1.0, 0.5):
            self._objective.theta = trial = min(target, theta + ratio * (theta - earlier))
            if trial < limit:
                break
            if point := self._objective.at(
                x + (trial - theta) / (theta - earlier) * (x - old), _STAGE_TOLERANCE / 100
            ):
                return point
        return None

    def _finish(self) -> Design:
        assert self.state is not None
        point, options = self.state.point, self._options
        if not point.certain or point.error > RATE_TOLERANCE * point.value:
            self._objective.certify(point, RATE_TOLERANCE)
            self.history[-1] = self.theta * point.value
        if self.state.converged:
            return self.snapshot("converged")
        if self.stopped:
            return self.snapshot("stopped by the callback")
        if len(self.history) > options.max_iterations:
            return self.snapshot(f"stopped at max_iterations={options.max_iterations}")
        return self.snapshot("stopped where no step lowers the rate")


def _stalled(thetas: list[float], limit: float, target: float) -> bool:
    """Towards the largest feasible θ the stages shrink, so what those that are left can gain is bounded."""
    stages = len(thetas) - 1
    if stages < 3:
        return False
    theta, stride = thetas[-1], thetas[-1] - thetas[-2]
    hopeless = limit + max(stride, limit - theta) * (_MAX_STAGES - stages) < target / _NEAR
    # A slow crawl towards a distant target gets a dozen stages.
    slow = stride < (0.003 if stages < 12 else 0.03) * theta
    return stride <= thetas[-2] - thetas[-3] and (stride < 1e-6 * theta or (slow and hopeless))
