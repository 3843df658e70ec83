"""How badly one controller does on a plant, on one scale from a finite cost up to instability."""

import contextlib
import functools
import math
import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._checks import ComplexArray
from .._errors import ModelError, UnstableError
from .._models.controller import Controller
from .._models.problem import Problem
from .._resources import serial_blas
from .moments import covariance_with_errors
from .quadrature import Want, integrate
from .rate import checked_integrand
from .threshold import highest_peak

_T = TypeVar("_T")


class Outcome(IntEnum):
    """What becomes of a loop, from the best to the worst."""

    FINITE = 0
    INADMISSIBLE = 1
    UNSTABLE = 2


class Badness(NamedTuple):
    """Compares as a tuple. `value` is the cost, the load, or the growth of the fastest pole, by the outcome.

    The cost is Υ/θ, which at θ = 0 is the LQG cost.
    """

    outcome: Outcome
    value: float

    @property
    def cost(self) -> float:
        """The cost, which is infinite for a loop that fails."""
        return self.value if self.outcome is Outcome.FINITE else math.inf


class Verdict(NamedTuple):
    """The badness of a loop, with its poles and those of its plant, which show where a worse one may lie."""

    badness: Badness
    poles: ComplexArray
    plant_poles: ComplexArray
    error: float = 0.0  # that of a finite cost


class Judge(Protocol):
    """A picklable test of one controller on any problem."""

    @property
    def poles(self) -> ComplexArray:
        """The controller's own poles, in continuous time."""

    def __call__(self, problem: Problem) -> Verdict:
        """Judge the controller on this problem."""


@dataclass(frozen=True)
class RateJudge:
    """Judges a controller by its rate. It never warns: a figure that is reported is evaluated again."""

    controller: Controller
    theta: float
    rtol: float = 1e-7
    threads: int = 1

    @property
    def poles(self) -> ComplexArray:
        """The controller's own poles."""
        return np.linalg.eigvals(self.controller.a).astype(complex)

    def __call__(self, problem: Problem) -> Verdict:
        """Judge the controller on this problem."""
        system = problem.close(self.controller)
        with serial_blas(len(system.A)):
            plant_poles = np.linalg.eigvals(problem.plant.A).astype(complex)
            try:
                resolvent = system._resolvent
            except UnstableError:
                poles = np.linalg.eigvals(system.A).astype(complex)
                return Verdict(
                    Badness(Outcome.UNSTABLE, max(float(poles.real.max()), 0.0)), poles, plant_poles
                )
            error = 0.0
            if self.theta == 0:
                badness, error = Badness(Outcome.FINITE, resolvent.energy / 2), resolvent.energy_error / 2
                if error > self.rtol * badness.value:
                    # The modal terms cancel, as in a chain of integrators.
                    covariance, errors, _ = covariance_with_errors(system)
                    badness = Badness(
                        Outcome.FINITE, float(np.trace((system.C @ covariance @ system.C.T).high)) / 2
                    )
                    error = float(np.trace(np.abs(system.C) @ errors @ np.abs(system.C.T))) / 2
            else:
                integrand = checked_integrand(system, self.theta, self.rtol, self.threads, "auto", None)
                resolvent = system._conditioning.resolvent
                integrand.transfer = resolvent.transfer
                if (integral := integrate(resolvent, integrand, Want.RATE)) is None:
                    badness = Badness(
                        Outcome.INADMISSIBLE, highest_peak(resolvent, self.theta, self.threads).load
                    )
                else:
                    badness = Badness(Outcome.FINITE, integral.value / self.theta)
                    error = integral.error / self.theta
        return Verdict(badness, np.array(resolvent.poles), plant_poles, error)


def spread(task: Callable[[_T], Verdict], items: Sequence[_T], executor: Executor | None) -> list[Verdict]:
    """Return the verdict on each item, in order, from this thread or from an executor."""
    if executor is None or not items:
        return [task(item) for item in items]
    if isinstance(executor, ProcessPoolExecutor):
        _check_picklable(task)
    size = math.ceil(len(items) / (2 * (os.cpu_count() or 1)))
    with contextlib.ExitStack() as cleanup:
        futures = []
        for start in range(0, len(items), size):
            futures.append(
                executor.submit(functools.partial(spread, task, items[start : start + size], None))
            )
            cleanup.callback(futures[-1].cancel)
        return [verdict for future in futures for verdict in future.result()]


def _check_picklable(task: Any) -> None:
    try:
        pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ModelError(
            f"executor sends the family to other processes, but its make cannot be pickled: {error}. "
            "Define make at the top of a module, or use a ThreadPoolExecutor."
        ) from None
