"""Runs searches for their caller: the callback, Ctrl-C, the choice of the best, and the report."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .. import _checks
from .._errors import InadmissibleError, ModelError, UnstableError, warn_accuracy
from .._models.controller import Controller
from .._resources import serial_blas
from .classical import Gains
from .descent import Descent
from .detectors import Detectors
from .objective import Objective
from .options import Options
from .progress import Bar
from .result import Design, DesignInterrupted, Status
from .search import certified, search
from .stage import Effort, Progress
from .starts import StartSet

Callback = Callable[[Design], object]
STOPS = (Status.STOPPED, Status.THETA_NOT_REACHED)


def objective_for(
    problems: tuple[Any, ...], theta: float, options: Options, names: tuple[str, ...] = ()
) -> Objective:
    """Return the objective of a design."""
    detectors = tuple(Detectors(problem.plant) for problem in problems) if options.optimize_angles else ()
    return Objective(problems, theta, options.threads, options.executor, detectors, names)


@dataclass(frozen=True)
class Driver:
    """What stays the same through all the searches of one call.

    Attributes:
        descent: The method at θ.
        approach: The method of stabilisation, and of the stages on the way to θ.
        parameters: Names the parameters of `tune`.
    """

    options: Options
    descent: Descent
    approach: Descent
    callback: Callback | None = None
    bar: Bar | None = None
    parameters: Callable[[_checks.Array], dict[str, Any]] | None = None

    def best(self, objective: Objective, sets: Iterable[StartSet], rtol: float | None = None) -> Progress:
        """Return the best end of the searches from these starts."""
        options = self.options
        effort = Effort(self.descent, rtol or options.rtol, options.max_iterations)
        best, latest = None, None
        failure: Exception | None = None
        try:
            with serial_blas(len(objective.problems[0].plant.A) + options.order):
                for starts in sets:
                    ceiling = math.inf
                    if starts.fallback and best is not None and best.status is not Status.INFEASIBLE:
                        if len(best.history) > options.max_iterations:
                            continue
                        ceiling = best.point.value * (1 - 10 * effort.rtol)
                    latest = None
                    try:
                        for latest in search(objective, starts, effort, self.approach, ceiling):
                            if self._is_stopped(latest):
                                latest = certified(latest, effort.rtol)
                                return _stopped(_better(best, latest), objective.theta)
                    except (UnstableError, ModelError) as error:
                        if best is None and isinstance(error, ModelError):
                            raise
                        failure = failure or error
                    else:
                        best = _better(best, latest)
        except KeyboardInterrupt:
            found = _better(best, latest)
            if found and found.status is Status.IN_PROGRESS:
                found = found._replace(status=Status.INTERRUPTED)
            raise DesignInterrupted(found and self.design(found)) from None
        if best is None:
            raise failure or UnstableError(
                "No start stabilises the plant, not even LQG: it is too ill-conditioned."
            )
        return best

    def _is_stopped(self, progress: Progress) -> bool:
        if progress.status is not Status.IN_PROGRESS or len(progress.history) < 2:
            return False
        theta = progress.objective.theta
        if self.bar:
            self.bar.advance(theta=theta, rate=theta * progress.point.value, residual=progress.residual)
        return self.callback is not None and bool(self.callback(self.design(progress)))

    def design(self, progress: Progress) -> Design:
        """Return the progress as the user sees it."""
        objective, (variables, value, error, *_), status = progress.objective, progress.point, progress.status
        theta, problems, angles = objective.theta, objective.problems, variables.angles
        if objective.detectors:
            problems = tuple(
                each.problem(problem, angles)
                for each, problem in zip(objective.detectors, problems, strict=True)
            )
            angles = np.remainder(angles + math.pi, 2 * math.pi) - math.pi
        named = (
            self.parameters(variables.parameters)
            if self.parameters and variables.parameters is not None
            else {}
        )
        return Design(
            problem=problems[0],
            theta=theta,
            controller=Controller(*_padded(variables.gains, self.options.order)),
            rate=theta * value,
            error=theta * error,
            residual=progress.residual,
            converged=status is Status.CONVERGED,
            history=_checks.read_only(theta * np.array(progress.history)),
            evaluations=objective.tally.count,
            message=f"{self._reason(progress)}, from {progress.origin}",
            angles=_checks.read_only(angles if objective.detectors else np.zeros(len(problems[0].plant.C))),
            status=status,
            parameters=named,
            problems=problems if objective.names else (),
        )

    def _reason(self, progress: Progress) -> str:
        match progress.status:
            case Status.MAX_ITERATIONS:
                return f"stopped at max_iterations={self.options.max_iterations}"
            case Status.INFEASIBLE:
                return f"infeasible: the largest theta reached is {progress.reached:.6g}"
            case Status.STALLED:
                return "stopped where no step lowers the rate"
            case Status.STOPPED | Status.THETA_NOT_REACHED:
                return "stopped by the callback"
            case Status.UNCERTIFIED:
                return "not borne out by the final integration"
            case status:
                return status.value

    def conclude(self, progress: Progress, theta: float, advice: str) -> Design:
        """Return the design. Raise if θ is out of reach, and warn if anything else was missed."""
        if progress.status is Status.INFEASIBLE:
            raise InadmissibleError(
                f"theta={theta:.8g} is out of reach: no controller of order {self.options.order} was found that "
                f"admits it{progress.objective.name(progress.limiting)}. The largest theta reached is "
                f"{progress.reached:.6g}. Lower theta, or {advice}.",
                progress.reached,
            )
        result = self.design(progress)
        if result.status is Status.THETA_NOT_REACHED:
            warn_accuracy(
                f"theta={theta:.8g} was not reached: the callback stopped the design on the way, at "
                f"theta={result.theta:.8g}. Its rate is for that theta."
            )
        elif result.status is not Status.STOPPED:
            report(result, self.options.rtol)
        return result


@contextlib.contextmanager
def observers(
    progress: bool | Callback | None, callback: Callback | None, title: str
) -> Iterator[tuple[Callback | None, Bar]]:
    """Check the options `progress` and `callback`, and give the callback and a bar that is closed afterwards."""
    if callable(progress) and callback is None:
        callback, progress = progress, False
    if not (callback is None or callable(callback)):
        raise ModelError(f"callback must be a function, but is a {type(callback).__name__}.")
    with contextlib.closing(Bar(_checks.flag("progress", progress), title, "step")) as bar:
        yield callback, bar


def report(result: Design, rtol: float) -> None:
    """Warn if a feasible design has missed its tolerance."""
    if result.status is Status.UNCERTIFIED:
        warn_accuracy(
            f"The design at theta={result.theta:.8g} has not converged: a finer integration does not bear out the "
            f"rate on which it ended. That is known only to ± {result.error:.1e}."
        )
    elif not result.converged:
        warn_accuracy(
            f"The design at theta={result.theta:.8g} did not reach rtol={rtol:g} ({result.message}). "
            f"Its rate may still fall by about {result.residual**2:.1e}, relative."
        )
    elif result.error > rtol * result.rate:
        warn_accuracy(
            f"The rate of the design at theta={result.theta:.8g} is known only to ± {result.error:.1e}."
        )


def _better(first: Progress | None, second: Progress | None) -> Any:
    return second if first is None or (second is not None and second.merit < first.merit) else first


def _stopped(progress: Progress, theta: float) -> Progress:
    if progress.status is Status.INFEASIBLE:
        return progress
    return progress._replace(
        status=Status.STOPPED if progress.objective.theta == theta else Status.THETA_NOT_REACHED
    )


def _padded(gains: Gains, order: int) -> Gains:
    """Return the controller with idle states added up to the order. Their poles are distinct, and in its range."""
    a, b, c = gains
    if (extra := order - len(a)) <= 0:
        return gains
    rate = np.median(np.abs(np.linalg.eigvals(a))) or 1.0
    idle = np.diag(-rate * np.linspace(1.1, 2, extra))
    return Gains(block_diag(a, idle), np.pad(b, ((0, extra), (0, 0))), np.pad(c, ((0, 0), (0, extra))))
