"""A whole design against JAX, which gets the better of two starts, the least grid, and is told when to stop."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import qefcontrol as qef

from . import jax_peer, tasks
from .cases import Case, phase_of, phase_rule
from .session import Session
from .tables import Ratio, duration, summarise, table
from .timing import TURN, Timing, race, side, turn

_RTOL = 1e-6
_MOST_NODES = 100_000
Rule = tuple[np.ndarray, np.ndarray]


class Plan(NamedTuple):
    """A start, and the peer on the least grid for it."""

    name: str
    start: Callable[[], jax_peer.Gains]
    grid: str
    rule: Rule
    peer: jax_peer.Peer


class Attempt(NamedTuple):
    """The peer's first turn from one start, and how to take another."""

    timing: Timing
    again: Callable[[], Timing]
    start: str
    grid: str


def whole_design(session: Session) -> None:
    ratios: dict[str, list[Ratio]] = {"all": []}

    def rows() -> Iterator[Sequence[object]]:
        cases = session.cases([2, 4, 8, 16, 32], [0, 4, 12])
        # Compiling takes seconds for each plant, so a quick run has only the first and the last.
        for case in dict.fromkeys(cases[:1] + cases[-1:]) if session.quick else cases:
            arrays, theta = case.for_design
            best = qef.design(case.problem, theta, rtol=_RTOL / 100, progress=False)
            our_side = partial(turn, tasks.design(arrays, theta, {"rtol": _RTOL}))
            ours = our_side()
            excess = max(0.0, ours.result.rate / best.rate - 1)
            budget, attempts = session.budget.limit(ours.seconds), []
            for plan in _plans(case.problem, best):
                target = _checked_optimum(session, case, best, plan) * (1 + max(_RTOL, excess))
                attempts.append(attempt := _attempt(plan, target, budget))
                ours = ours.then(our_side())
                # The other start is of interest only while it may still be the faster.
                budget = budget if attempt.timing.stopped else min(budget, 1.5 * attempt.timing.seconds)
            attempt = min(attempts, key=_rank)
            ours, theirs = race(
                our_side, attempt.again, seconds=session.seconds, first=[ours, attempt.timing]
            )
            ratio, run = Ratio.of(theirs, ours), theirs.result
            session.designs.add("JAX, to 1e-6", case, theirs)
            for group in ("all", case.family):
                ratios.setdefault(group, []).append(ratio)
            yield (
                *(case, case.n, duration(ours, 1e-3), ours.result.evaluations, excess),
                *(duration(theirs, 1e-3), run.evaluations, run.outcome, attempt.start, attempt.grid, ratio),
            )

    header = (
        "plant",
        "n",
        "ms",
        "evaluations",
        "excess",
        "JAX",
        "evaluations",
        "end",
        "start",
        "grid",
        "ratio",
    )
    table("A whole design to 1e-6", header, rows())
    summarise(ratios)


def _rank(attempt: Attempt) -> tuple[int, float]:
    """A start that stalls never arrives, so one that ran out of time gives the better bound."""
    return ("arrived", "budget", "stalled").index(attempt.timing.result.outcome), attempt.timing.seconds


def _plans(problem: qef.Problem, best: qef.Design) -> list[Plan]:
    """Return a plan for each start that exists and admits θ. Their peers are compiled."""
    plans, peers = [], {}
    for name, start_theta in (("classical", best.theta), ("LQG", 0.0)):
        with contextlib.suppress(qef.InadmissibleError):
            loop = problem.close(qef.leqg(problem, start_theta))
            kind, rule, terms = _least_grid(loop, best.system, best.theta)
            peer = peers.setdefault(
                (rule[0].tobytes(), terms), jax_peer.Peer(problem, best.theta, *rule, terms)
            )
            start = partial(jax_peer.riccati_start, problem, start_theta)
            plans.append(Plan(name, start, f"{len(rule[0])} {kind}", rule, peer))
    x = jax_peer.pack(plans[0].start())
    # One after another: two evaluations at once can deadlock in JAX.
    for peer in peers.values():
        peer.evaluate(x)
    return plans


def _checked_optimum(session: Session, case: Case, best: qef.Design, plan: Plan) -> float:
    """Return the peer's objective, Υ/θ, at the optimum. The run fails if the peer disagrees there or at its start."""
    theta, gains, what = best.theta, plan.start(), f"On {case.label}, JAX's"
    x, start = jax_peer.pack(gains), qef.Controller(*gains)
    value, gradient = plan.peer.evaluate(x)
    optimum, _ = plan.peer.evaluate(jax_peer.pack((best.controller.a, best.controller.b, best.controller.c)))
    # The grid and the series may each be off by the tolerance.
    rate = qef.growth_rate(case.problem.close(start), theta).value
    session.agree(f"{what} rate at its start", abs(theta * value / rate - 1), 3 * _RTOL)
    session.agree(f"{what} rate at the optimum", abs(theta * optimum / best.rate - 1), 3 * _RTOL)
    # The series is cut for the rate, and its derivative converges more slowly. The gradient may nearly vanish.
    exact = qef.gradient(case.problem, start, theta, rule=plan.rule)
    slope = jax_peer.pack((exact.a, exact.b, exact.c)) / theta
    scale = max(np.linalg.norm(slope), value / np.linalg.norm(x))
    session.agree(f"{what} gradient", np.linalg.norm(gradient - slope) / scale, 1e3 * _RTOL)
    return optimum


def _attempt(plan: Plan, target: float, budget: float) -> Attempt:
    """Descend with BLAS on one thread or on all, whichever makes an evaluation faster."""

    def evaluation(limit: int | None) -> float:
        with threadpool_limits(limit, "blas"):
            return side(partial(plan.peer.evaluate, jax_peer.pack(plan.start())))().seconds

    def take_turn(blas_threads: int | None, budget: float) -> Timing:
        runs = []
        with threadpool_limits(blas_threads, "blas"):
            while sum(run.seconds for run in runs) < TURN:
                runs.append(plan.peer.design(plan.start, target, budget))
        return Timing([run.seconds for run in runs], runs[-1], runs[-1].outcome != "arrived")

    descend = partial(take_turn, min((1, None), key=evaluation))
    return Attempt(descend(budget), partial(descend, math.inf), plan.name, plan.grid)


def _least_grid(start: qef.System, end: qef.System, theta: float) -> tuple[str, Rule, int]:
    """Return the kind and the rule that are accurate for both loops with the fewest nodes, and the fewest terms."""
    rates = {system: qef.growth_rate(system, theta).value for system in (start, end)}
    kinds = {
        "tangent": partial(_tangent_rule, np.median(np.abs(np.linalg.eigvals(start.A)))),
        "at the start's poles": partial(phase_rule, phase_of(start)),
        "at the optimum's": partial(phase_rule, phase_of(end)),
        "at both": partial(phase_rule, phase_of(start, end)),
    }
    for count in itertools.takewhile(_MOST_NODES.__ge__, (int(8 * 1.15**k) for k in itertools.count())):
        for kind, make in kinds.items():
            rule = make(count)
            found = (qef.growth_rate(system, theta, rule=rule).value / rate for system, rate in rates.items())
            if all(abs(share - 1) <= _RTOL for share in found):
                radius = theta * max(
                    np.linalg.norm(qef.spectra(system, rule[0]).Psi, 2, axis=(1, 2)).max() for system in rates
                )
                left = (radius ** (2 * k + 2) / math.factorial(2 * k + 2) for k in itertools.count(1))
                return (
                    kind,
                    rule,
                    next(k for k, term in enumerate(left, 1) if term < _RTOL * math.exp(-radius)),
                )
    raise RuntimeError(f"No grid of up to {_MOST_NODES} nodes is accurate.")


def _tangent_rule(centre: float, count: int) -> Rule:
    angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
    return centre * np.tan(angles), centre * np.pi / (2 * count) / np.cos(angles) ** 2
