"""A whole design against JAX, which gets the better of two starts, the least grid, and is told when to stop."""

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


class Attempt(NamedTuple):
    """The peer's first turn from one start, and how to take another."""

    timing: Timing
    again: Callable[[], Timing]
    start: str
    grid: str


def whole_design(session: Session) -> None:
    ratios: dict[str, list[Ratio]] = {"all": []}

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([2, 4, 8, 16, 32], [0, 4, 12]):
            arrays, theta = case.for_design
            best = qef.design(case.problem, theta, rtol=1e-9, progress=False)
            our_side = partial(turn, tasks.design(arrays, theta, {"rtol": _RTOL}))
            ours = our_side()
            excess = max(0.0, ours.result.rate / best.rate - 1)
            budget, attempts, peers = session.budget.limit(ours.seconds), [], {}
            for start in ("classical", "LQG"):
                if attempt := _attempt(session, case, best, start, max(_RTOL, excess), budget, peers):
                    attempts.append(attempt)
                    ours = ours.then(our_side())
                    # The other start is of interest only while it may still be the faster.
                    budget = budget if attempt.timing.stopped else min(budget, 1.5 * attempt.timing.seconds)
            attempt = min(attempts, key=_rank)
            ours, theirs = race(
                our_side, attempt.again, seconds=session.seconds, first=[ours, attempt.timing]
            )
            ratio, run = Ratio.of(theirs, ours), theirs.result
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


def _attempt(
    session: Session, case: Case, best: qef.Design, start: str, rtol: float, budget: float, peers: dict
) -> Attempt | None:
    """Descend from a start, unless it does not exist or admit θ. `peers` keeps what has been compiled."""
    problem, theta = case.problem, best.theta
    start_theta = 0.0 if start == "LQG" else theta
    try:
        loop = problem.close(qef.leqg(problem, start_theta))
        grid, rule, terms = _least_grid(loop, best.system, theta)
    except qef.InadmissibleError:
        return None
    key = rule[0].tobytes(), terms
    if key not in peers:
        peers[key] = jax_peer.Peer(problem, theta, *rule, terms)
    peer, riccati = peers[key], partial(jax_peer.riccati_start, problem, start_theta)

    # The peer's objective is Υ/θ. Its grid and its series may each be off by the tolerance.
    gains, what = riccati(), f"On {case.label}, JAX's"
    x, exact = jax_peer.pack(gains), qef.gradient(problem, qef.Controller(*gains), theta, rule=rule)
    value, gradient = peer.evaluate(x)
    optimum, _ = peer.evaluate(jax_peer.pack((best.controller.a, best.controller.b, best.controller.c)))
    session.agree(
        f"{what} rate at its start", abs(theta * value / qef.growth_rate(loop, theta).value - 1), 3 * _RTOL
    )
    session.agree(f"{what} rate at the optimum", abs(theta * optimum / best.rate - 1), 3 * _RTOL)
    # The gradient can vanish at the start, so it is judged by the change of rate over a step as long as x.
    slope = jax_peer.pack((exact.a, exact.b, exact.c)) / theta
    scale = max(np.linalg.norm(slope), value / np.linalg.norm(x))
    session.agree(f"{what} gradient", np.linalg.norm(gradient - slope) / scale, 1e3 * _RTOL)

    def evaluation(limit: int | None) -> float:
        with threadpool_limits(limit, "blas"):
            return side(partial(peer.evaluate, x))().seconds

    blas_threads = min((1, None), key=evaluation)

    def take_turn(budget: float) -> Timing:
        runs = []
        with threadpool_limits(blas_threads, "blas"):
            while sum(run.seconds for run in runs) < TURN:
                runs.append(peer.design(riccati, optimum * (1 + rtol), budget))
        return Timing([run.seconds for run in runs], runs[-1], runs[-1].outcome != "arrived")

    return Attempt(take_turn(budget), partial(take_turn, math.inf), start, f"{len(rule[0])} {grid}")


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
