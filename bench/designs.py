"""Whole designs and what is built on them, alone or beside another copy of the library."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence

import numpy as np

import qefcontrol as qef

from . import experiments
from .cases import Case
from .pictures import OURS
from .plants import membrane_size
from .session import Session
from .tables import Ratio, duration, summarise, table
from .timing import Timing

# The default of `design`, and so how far two designs for one problem may differ.
_RTOL = 1e-7
# From this size a design has a new process, whose peak memory is reported.
_LARGE = 64


def default_designs(session: Session) -> None:
    ratios: dict[str, list[Ratio]] = {}
    done: dict[Case, Timing] = {}

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([2, 4, 8, 16, 32, 64, 128], [0, 4, 12, 30, 60, 100]):
            if case.n >= _LARGE:
                session.ours.close()
            ours, theirs = session.both("design", *case.for_design, {})
            if ours is None:
                continue
            done[case], found = ours, ours.result
            session.designs.add(OURS, case, ours)
            session.require(found.converged, f"The design for {case.label} did not converge.")
            memory = session.ours.peak_memory() if case.n >= _LARGE else "-"
            row = case, case.n, duration(ours), found.evaluations, f"{found.rate:.9g}", memory
            if theirs is None:
                yield row
                continue
            session.designs.add("the other copy", case, theirs)
            ratios.setdefault(_group(case), []).append(ratio := Ratio.of(theirs, ours))
            if theirs.stopped:
                yield *row, duration(theirs), "-", "-", ratio
            else:
                excess = no_higher(session, case.label, found.rate, theirs.result.rate)
                yield *row, duration(theirs), theirs.result.evaluations, excess, ratio

    header = "plant", "n", "s", "evaluations", "rate", "MB"
    others = (
        ("the other copy, s", "its evaluations", "rate over its, less 1", "ratio") if session.other else ()
    )
    table("A default design", (*header, *others), rows())
    summarise(ratios)
    if counts := [timing.result.evaluations for timing in done.values()]:
        row = len(counts), float(statistics.median(counts)), max(counts)
        table("Evaluations of a default design", ("designs", "median", "most"), [row])
    _growth(done)


def _group(case: Case) -> str:
    if case.family == "membrane" and case.n > membrane_size(0):
        return "membranes with spectators"
    return "n ≤ 16" if case.n <= 16 else f"{case.family}, n {'≥' if case.n >= _LARGE else '<'} {_LARGE}"


def no_higher(session: Session, label: str, ours: float, theirs: float) -> float:
    excess = ours / theirs - 1
    session.require(excess <= _RTOL, f"The rate for {label} is {excess:.1e} above the other copy's.")
    return excess


def _growth(done: dict[Case, Timing]) -> None:
    """Compare the times for one evaluation, since the number of evaluations varies from plant to plant."""
    each = {case: timing.seconds / timing.result.evaluations for case, timing in done.items() if case.n >= 31}
    rows = [
        (
            small.family,
            f"{small.n} to {large.n}",
            (each[large] / each[small]) ** (1 / math.log2(large.n / small.n)),
        )
        for small, large in itertools.pairwise(each)
        if small.family == large.family and small.n != large.n
    ]
    if rows:
        table(
            "Growth of a design's time for each evaluation", ("plant", "n", "factor for each doubling"), rows
        )


def hardest(session: Session) -> None:
    """The robust and the largest design, beside the other copy's nominal design for a smaller membrane."""
    spectators, order, largest, yardstick = (1, 4, 2, 1) if session.quick else (6, 8, 100, 30)
    drift, theta, done = 1e-3, 1e-4, {}

    def row(name: str, task: str, *arguments: object) -> Iterator[Sequence[object]]:
        session.ours.close()
        if timing := session.alone(session.ours, task, *arguments):
            done[name], found = timing, timing.result
            session.require(found.converged, f"The design for {name} did not converge.")
            worst = "-"
            if task == "robust_design":
                worst = _worst_draw(qef.Controller(*found.gains), spectators, drift, theta)
                session.require(worst < math.inf, f"The design for {name} fails on a fresh draw.")
                worst = f"{worst:.6g}"
            yield (
                name,
                duration(timing),
                found.evaluations,
                f"{found.rate:.6g}",
                worst,
                session.ours.peak_memory(),
            )

    def rows() -> Iterator[Sequence[object]]:
        name = f"membrane({spectators}) within ±{drift:g}, order {order}"
        yield from row(name, "robust_design", spectators, drift, theta, order)
        case = Case("membrane", membrane_size(largest))
        yield from row(str(case), "design", *case.for_design, {})

    header = "plant", "s", "evaluations", "rate", "worst of 200 fresh draws", "MB"
    table("The robust design and the largest", header, rows())
    if session.other and done:
        case = Case("membrane", membrane_size(yardstick))
        limit = session.budget.limit(max(timing.seconds for timing in done.values()))
        if theirs := session.alone(session.other, "design", *case.for_design, {}, limit=limit):
            ratios = [(name, duration(theirs), Ratio.of(theirs, ours)) for name, ours in done.items()]
            table(
                f"Against the other copy's design for {case}", ("plant", "the other copy, s", "ratio"), ratios
            )


def _worst_draw(controller: qef.Controller, spectators: int, drift: float, theta: float) -> float:
    draws = np.random.default_rng(2).uniform(-drift, drift, (200, spectators))
    loops = (experiments.membrane(spectators, shifts).close(controller) for shifts in draws)
    try:
        return max(qef.growth_rate(loop, theta, rtol=1e-7).value for loop in loops)
    except (qef.UnstableError, qef.InadmissibleError):
        return math.inf


def comparisons(session: Session) -> None:
    """`compare` and `plot.optimal_rates`, with their defaults."""
    ratios: dict[str, list[Ratio]] = {}

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([], [12, 30]):
            arrays, theta = case.for_design
            for task, arguments in (("compare", (arrays, theta)), ("optimal_rates", (arrays,))):
                # A second round would find the plant's resonances cached.
                ours, theirs = session.both(task, *arguments, seconds=0)
                if ours and not theirs:
                    yield task, case, duration(ours)
                elif ours:
                    if task == "compare" and not theirs.stopped:
                        (lqg, rate), (their_lqg, their_rate) = ours.result, theirs.result
                        session.agree(f"LQG's rate for {case.label}", abs(lqg / their_lqg - 1))
                        no_higher(session, case.label, rate, their_rate)
                    ratios.setdefault(task, []).append(ratio := Ratio.of(theirs, ours))
                    yield task, case, duration(ours), duration(theirs), ratio

    others = ("the other copy, s", "ratio") if session.other else ()
    table("Comparing controllers", ("call", "plant", "s", *others), rows())
    summarise(ratios)
