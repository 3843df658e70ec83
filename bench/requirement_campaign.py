"""Seeded designs with requirements, measured by the public analysis and judged by SciPy's SLSQP."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import qefcontrol as qef

from . import experiments
from .design_cases import draw_oscillators
from .hard_plants import Generator, decades
from .tables import table

Array = np.ndarray
WHOLE, QUICK = 90, 5
NAMES = "gain_margin", "phase_margin", "damping", "command", "controller_decay"
# A requirement must hold to the first share, and the rate may exceed SLSQP's by the second.
_HOLDS, _NEAR = 1e-5, 1e-2
_SLSQP_STEPS = 40
# SLSQP shortens a step that meets a large value, but cannot handle an infinite one.
_WALL = 30.0


class Case(NamedTuple):
    """The requirements are stricter than what the `free` design, which has none, reaches."""

    problem: qef.Problem
    theta: float
    order: int
    need: qef.Requirements
    free: qef.Design


class Verdict(NamedTuple):
    """`miss` is the largest relative miss of a requirement, and `excess` that of the cost over SLSQP's."""

    number: int
    status: str
    miss: float
    excess: float
    seconds: float

    @property
    def holds(self) -> bool:
        return (self.miss <= _HOLDS or self.status == "UNMET") and self.excess <= _NEAR


def measure(problem: qef.Problem, controller: qef.Controller, names: Any = NAMES) -> dict[str, Any]:
    """Return the figures of these requirements. Every oscillating pole of a plant's modes is a resonance."""
    found: dict[str, Any] = {"controller_decay": -np.linalg.eigvals(controller.a).real.max()}
    if "gain_margin" in names or "phase_margin" in names:
        margins = qef.stability_margins(problem, controller)
        lower = 1 / margins.gain[0] if margins.gain[0] else math.inf
        found |= {"gain_margin": min(lower, margins.gain[1]), "phase_margin": margins.phase}
    if "command" in names:
        found["command"] = qef.steady_state(problem, controller).commands
    if "damping" in names:
        plant = problem.plant
        modes = np.array(plant.roles) == "mode"
        own, poles = (
            np.linalg.eigvals(plant.A[np.ix_(modes, modes)]),
            np.linalg.eigvals(problem.close(controller).A),
        )
        own, poles = own[own.imag > 1e-6 * np.abs(own)], poles[poles.imag >= 0]
        moved = poles[scipy.optimize.linear_sum_assignment(np.sqrt(np.abs(own[:, None] - poles)))[1]]
        found["damping"] = np.min(moved.real[own.real < 0] / own.real[own.real < 0], initial=math.inf)
    return {name: found[name] for name in names}


def slacks(problem: qef.Problem, controller: qef.Controller, need: qef.Requirements) -> Array:
    """Return by what share each requirement is met. It is negative if it is not."""
    asked = {name: value for name in NAMES if (value := getattr(need, name)) is not None}
    found = measure(problem, controller, asked)
    shares = (
        1 - found[name] / value if name == "command" else found[name] / value - 1
        for name, value in asked.items()
    )
    return np.minimum(np.concatenate([np.ravel(each) for each in shares]), 3.0)


def case(number: int) -> Case:
    """Return a case, whose parameters are illustrative. Each requirement leads in turn, and others may join it."""
    rng = np.random.default_rng([11, number])
    while True:
        with warnings.catch_warnings(), contextlib.suppress(qef.UnstableError, qef.InadmissibleError):
            warnings.simplefilter("ignore", qef.AccuracyWarning)
            if drawn := _drawn(rng, number):
                return drawn


def _drawn(rng: Generator, number: int) -> Case | None:
    if number % 7 == 6:
        problem = experiments.membrane(
            int(rng.integers(1, 4)), seed=int(rng.integers(1000)), delay=rng.uniform(0.2, 2.1)
        )
    else:
        count = int(rng.choice([1, 2, 3], p=[0.3, 0.5, 0.2]))
        problem = draw_oscillators(rng, count, loops=1 + (count == 2 and number % 7 == 5)).problem()
    theta = float(rng.choice([0, 0.01, 0.3])) * qef.risk_threshold(problem.close(qef.lqg(problem)), threads=1)
    order = min(int(rng.choice([2, 2, 3, 4])), len(problem.plant.A))
    free = qef.design(problem, theta, order=order, threads=1)
    has, rate = measure(problem, free.controller), np.abs(np.linalg.eigvals(free.controller.a)).max()
    stricter = {
        "gain_margin": has["gain_margin"] ** rng.uniform(1.1, 1.8),
        "phase_margin": min(has["phase_margin"] * rng.uniform(1.05, 1.5), 1.4),
        "damping": 1.0 if has["damping"] < 0.9 else has["damping"] * rng.uniform(1.2, 3),
        "command": has["command"] * rng.uniform(0.5, 0.98, len(has["command"])),
        "controller_decay": 2 * abs(has["controller_decay"]) + rate * decades(rng, -3, -1),
    }
    leader = NAMES[number % len(NAMES)]
    asked = {name: value for name, value in stricter.items() if name == leader or rng.random() < 0.2}
    if not all(np.all(value < (30 if name == "gain_margin" else math.inf)) for name, value in asked.items()):
        return None
    need = qef.Requirements(**asked)
    return (
        Case(problem, theta, order, need, free)
        if slacks(problem, free.controller, need).min() < -0.01
        else None
    )


def _cost(drawn: Case, controller: qef.Controller) -> float:
    loop = drawn.problem.close(controller)
    return (
        qef.growth_rate(loop, drawn.theta, threads=1).value / drawn.theta
        if drawn.theta
        else qef.lqg_cost(loop)
    )


def _chart(start: qef.Controller) -> Callable[[Array], qef.Controller]:
    """The variables are the changes of a, b and c, each over the size of its matrix, in a balanced basis."""
    driven, seen = np.linalg.norm(start.b, axis=1), np.linalg.norm(start.c, axis=0)
    scale = np.sqrt(np.divide(driven, seen, out=np.ones(start.order), where=driven * seen > 0))
    matrices = start.a * scale / scale[:, None], start.b / scale[:, None], start.c * scale
    ends = np.cumsum([each.size for each in matrices])[:-1]

    def at(x: Array) -> qef.Controller:
        pairs = zip(matrices, np.split(x, ends), strict=True)
        return qef.Controller(
            *(old + 0.1 * np.abs(old).max() * change.reshape(old.shape) for old, change in pairs)
        )

    return at


def slsqp(drawn: Case, start: qef.Controller) -> float:
    """Return the least cost of any controller that SLSQP tries and that meets the requirements."""
    at, best, known = _chart(start), math.inf, dict[bytes, Array]()
    first = np.append(0.0, slacks(drawn.problem, start, drawn.need))

    def figures(x: Array) -> Array:
        nonlocal best
        if x.tobytes() not in known:
            found = np.append(_WALL, np.full(len(first) - 1, -_WALL))
            with contextlib.suppress(qef.UnstableError, qef.InadmissibleError, qef.ModelError):
                cost = _cost(drawn, at(x))
                found = np.append(math.log(cost / drawn.free.cost), slacks(drawn.problem, at(x), drawn.need))
                best = min(best, cost) if found[1:].min() >= -_HOLDS else best
            known[x.tobytes()] = found
        return known[x.tobytes()]

    scipy.optimize.minimize(
        lambda x: figures(x)[0],
        np.zeros(start.a.size + start.b.size + start.c.size),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: figures(x)[1:]},
        options={"maxiter": _SLSQP_STEPS, "ftol": 1e-7, "eps": 1e-6},
    )
    return best


def judge(number: int) -> Verdict:
    """SLSQP starts both from the design and from the one without requirements."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", qef.AccuracyWarning)
        drawn, began = case(number), time.perf_counter()
        try:
            found = qef.design(drawn.problem, drawn.theta, order=drawn.order, require=drawn.need, threads=1)
        except qef.RequirementError as error:
            found = error.design
        seconds = time.perf_counter() - began
        miss = -slacks(drawn.problem, found.controller, drawn.need).min()
        best = min(slsqp(drawn, start) for start in (found.controller, drawn.free.controller))
        cost = math.inf if found.unmet else _cost(drawn, found.controller)
        return Verdict(number, found.status.name, miss, cost / best - 1 if best < math.inf else 0.0, seconds)


def run(count: int, workers: int) -> bool:
    """Print the counts, and return whether every design holds."""
    with ProcessPoolExecutor(workers) as pool:
        verdicts = list(pool.map(judge, range(count)))
    rows = []
    for status in sorted({verdict.status for verdict in verdicts}):
        _, _, misses, excesses, seconds = zip(
            *(each for each in verdicts if each.status == status), strict=True
        )
        rows.append((status.lower(), len(misses), max(misses), max(excesses), float(np.median(seconds))))
    table("Designs with requirements", ("end", "designs", "worst miss", "most above SLSQP", "median s"), rows)
    for verdict in verdicts:
        if not verdict.holds:
            print(verdict)
    return all(verdict.holds for verdict in verdicts)
