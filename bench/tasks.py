"""The work that is timed, from plain arrays to plain values, through names that every release has.

Each timed task yields runs without end. A run gets new objects, so that it finds nothing cached by the run before.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import qefcontrol as qef

from . import experiments
from .attempts import attempts
from .timing import Runs

Arrays = Sequence[np.ndarray]


class Designed(NamedTuple):
    rate: float
    evaluations: int
    converged: bool
    gains: Arrays


def problem_arrays(problem: qef.Problem) -> Arrays:
    plant = problem.plant
    return plant.A, plant.B, plant.C, plant.D, plant.E, plant.ccr, problem.S, problem.K


def warm_up() -> None:
    """Pay for what is imported or started on first use."""
    qef.design(qef.examples.cooled_oscillator(), 0.4, progress=False)


def nodes(loop: Arrays, theta: float, rule: Arrays, threads: int | None) -> Runs:
    """The rate and gradient on given nodes, for a system whose factorisation and threshold are known."""
    system = qef.System(*loop)
    qef.risk_threshold(system)
    # What is set up on first use counts as part of the factorisation.
    qef.sensitivity(system, theta, rule=(rule[0][:1], rule[1][:1]), threads=threads)
    while True:
        yield lambda: _sensitivity(system, theta, rule=rule, threads=threads)


def call(loop: Arrays, theta: float, threads: int | None) -> Runs:
    """The rate and gradient to 1e-9, from the matrices."""
    while True:
        yield lambda: _sensitivity(qef.System(*loop), theta, threads=threads)


def design(problem: Arrays, theta: float, options: dict[str, Any]) -> Runs:
    while True:
        yield partial(_design, _problem(problem), theta, **options)


def eigenvectors(A: np.ndarray) -> Runs:
    while True:
        yield partial(scipy.linalg.eig, A, left=True)


LATE_LOOPS = "particle", "membrane(4)", "membrane(12)", "two loops"
LATE_CALLS = "stability_margins", "loop_spectra", "steady_state", "robustness"


def late_loop(loop: str, call: str, latency: int) -> Runs:
    """One analysis of a digital LQG controller that was designed for its latency."""
    if loop == "particle":
        # At 104 kHz, sampled at 125 MHz.
        dt, family = 5.2e-3, qef.Family(experiments.particle, frequency=(0.99, 1.01))
        known = experiments.particle(delay=(latency + 1.5) * dt, pade_order="auto")
    elif loop == "two loops":
        dt, family = 1e-4, qef.Family(partial(qef.examples.chain, 5), coupling=(0.09, 0.11))
        known = family.nominal
    else:
        make = partial(experiments.membrane, int(loop.removeprefix("membrane(")[:-1]))
        dt, family = 2.1e-3, qef.Family(partial(make, delay=0), drift=(-1e-6, 1e-6))
        known = make(delay=(latency + 1.5) * dt)
    options = {"loop_spectra": (np.linspace(0.5, 2, 200),), "robustness": (0.0,)}.get(call, ())
    subject, digital = family if call == "robustness" else family.nominal, qef.lqg(known).discretize(dt)
    while True:
        yield partial(getattr(qef, call), subject, digital, *options, delay=latency)


def robust_design(spectators: int, drift: float, theta: float, order: int) -> Runs:
    """One controller for a membrane each of whose spectators is free within ±`drift`."""
    bound = np.full(spectators, drift)
    while True:
        family = qef.Family(partial(experiments.membrane, spectators), drift=(-bound, bound))
        yield partial(_design, family, theta, order=order)


def attempt(problem: Arrays, theta: float, options: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Design once, untimed. Return how that ended and, if there is a controller, its gains and angles as lists."""
    call = partial(qef.design, _problem(problem), theta, progress=False, threads=1, **options)
    ((ending, _, found),) = attempts(lambda: [call()], 1, seconds)
    if found is None:
        return {"ending": ending}
    gains = found.controller.a, found.controller.b, found.controller.c
    return {"ending": ending, "gains": [gain.tolist() for gain in gains], "angles": found.angles.tolist()}


def compare(problem: Arrays, theta: float) -> Runs:
    """Its result is the rates of LQG and of the design."""

    def run(problem: qef.Problem) -> tuple[float, float]:
        table = qef.compare(problem, theta)
        return table.lqg.rate, table.quantum.rate

    while True:
        yield partial(run, _problem(problem))


def optimal_rates(problem: Arrays) -> Runs:
    """The default plot, on axes that exist, without rendering it."""
    from matplotlib.figure import Figure

    def run(problem: qef.Problem, axes: Any) -> None:
        qef.plot.optimal_rates(problem, ax=axes)

    while True:
        yield partial(run, _problem(problem), Figure().subplots())


def _problem(arrays: Arrays) -> qef.Problem:
    return qef.Problem(qef.Plant(*arrays[:6]), *arrays[6:])


def _sensitivity(system: qef.System, theta: float, **options: Any) -> tuple[float, Arrays]:
    found = qef.sensitivity(system, theta, **options)
    return found.value, (found.A, found.B, found.C)


def _design(plants: Any, theta: float, **options: Any) -> Designed:
    found = qef.design(plants, theta, progress=False, **options)
    controller = found.controller
    return Designed(
        found.rate, found.evaluations, found.converged, (controller.a, controller.b, controller.c)
    )
