"""One rate and gradient against NumPy and `quad_vec`, on one thread each."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import qefcontrol as qef
from qefcontrol._cost.integrand import Integrand

from . import numpy_peer, tasks
from .cases import Case
from .numpy_modes import Modes
from .pictures import OURS, Curves
from .session import AGREEMENT, Session, disagreement
from .tables import Ratio, duration, figure, summarise, table
from .timing import Timing, race, side, turn

Rule = tuple[np.ndarray, np.ndarray]


class Choice(NamedTuple):
    """A form of the peer, with its time for a node at its best batch size."""

    seconds: float
    batch: int
    name: str
    build: Callable[[], numpy_peer.Direct]
    peer: numpy_peer.Direct


def same_nodes(session: Session, plot: Path) -> None:
    """Both sides have factorised A beforehand."""
    curves = Curves()
    ratios: dict[str, list[Ratio]] = {}

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([2, 4, 8, 16, 32, 64, 128, 256], [0, 4, 12, 30]):
            (loop, theta), rule = case.for_rate, case.rule()
            our_side = partial(turn, tasks.nodes(loop, theta, rule, 1))
            ours = our_side()
            # The fastest form that gives the right answer stands for the peer.
            for choice in _choices(loop, theta, rule):
                their_side = side(partial(choice.peer.on_rule, theta, *rule, choice.batch))
                with contextlib.suppress(np.linalg.LinAlgError):
                    if disagreement(ours.result, (theirs := their_side()).result) <= AGREEMENT:
                        break
            else:
                session.require(False, f"No form of the NumPy peer agrees on {case.label}.")
                continue
            ours, theirs = race(our_side, their_side, seconds=session.seconds, first=[ours, theirs])
            factorise = side(lambda loop=loop: qef.System(*loop)._resolvent)
            setups = race(factorise, side(choice.build), seconds=0)
            each = [1e6 * timing.seconds / len(rule[0]) for timing in (ours, theirs)]
            for name, timing in ((OURS, ours), ("batched NumPy", theirs)):
                curves.add(name, case, timing, 1e-6 * len(rule[0]))
            ratios.setdefault(case.family, []).append(ratio := Ratio.of(theirs, ours))
            yield (
                *(case, case.n, *each, ratio, choice.name, choice.batch),
                disagreement(ours.result, theirs.result),
                _share_of_blas(case, rule, ours.seconds) if case.n >= 64 else "-",
                " / ".join(duration(setup, 1e-3) for setup in setups),
            )

    header = (
        "plant",
        "n",
        "µs a node",
        "NumPy",
        "ratio",
        "its form",
        "batch",
        "difference",
        "flop rate / BLAS",
    )
    with threadpool_limits(1):
        title = "Rate and gradient on the same nodes, one thread each"
        table(title, (*header, "factorisation, ms / NumPy"), rows())
    summarise(ratios)
    curves.draw(plot, "rate and gradient, µs a node")


def whole_call(session: Session) -> None:
    """From the matrices to the answer."""
    ratios: dict[str, list[Ratio]] = {}

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([2, 4, 8, 16, 32], [0, 4, 12]):
            (loop, theta), rule = case.for_rate, case.rule()
            our_side = partial(turn, tasks.call(loop, theta, 1))
            ours, on_rule = our_side(), turn(tasks.nodes(loop, theta, rule, 1), 0).result
            limit, finished = session.budget.limit(ours.seconds), []
            # Round-off can keep the cheaper forms from converging, so the safe ones first set a time to beat.
            choices = _choices(loop, theta, rule, largest_batch=1)
            for choice in sorted(choices, key=lambda choice: choice.peer.cancels):
                with contextlib.suppress(np.linalg.LinAlgError):
                    # A form that is wrong on given nodes would only use up the budget.
                    if disagreement(on_rule, choice.peer.on_rule(theta, *rule, 64)) > AGREEMENT:
                        continue
                    theirs = _adaptive(choice.build, theta, limit)
                    if theirs.stopped or disagreement(ours.result, theirs.result) <= AGREEMENT:
                        finished.append((theirs, choice))
                        limit = min(limit, theirs.seconds)
            if not finished:
                session.require(False, f"No form of the quad_vec peer agrees on {case.label}.")
                continue
            theirs, choice = min(finished, key=lambda run: (run[0].stopped, run[0].seconds))
            their_side = partial(_adaptive, choice.build, theta, math.inf)
            first = [ours.then(our_side()), theirs]
            ours, theirs = race(our_side, their_side, seconds=session.seconds, first=first)
            ratios.setdefault(case.family, []).append(ratio := Ratio.of(theirs, ours))
            difference = "-" if theirs.stopped else disagreement(ours.result, theirs.result)
            yield case, case.n, duration(ours, 1e-3), duration(theirs, 1e-3), ratio, choice.name, difference

    with threadpool_limits(1):
        header = "plant", "n", "ms", "quad_vec", "ratio", "its form", "difference"
        table("Rate and gradient to 1e-9, the whole call, one thread each", header, rows())
    summarise(ratios)


def _adaptive(build: Callable[[], numpy_peer.Direct], theta: float, limit: float) -> Timing:
    try:
        return side(lambda: build().adaptive(theta, 1e-9, limit))()
    except TimeoutError:
        return Timing([limit], stopped=True)


def _choices(loop: tasks.Arrays, theta: float, rule: Rule, largest_batch: float = math.inf) -> list[Choice]:
    """Return the forms of the peer that run on this loop, the fastest first."""
    A, B, C = loop
    repeated, choices = Modes(A, True).simple < len(A), []
    for form, blocks in itertools.product(numpy_peer.forms(B.shape[1], len(C)), {False, repeated}):
        build = partial(form, A, B, C, blocks)
        with contextlib.suppress(np.linalg.LinAlgError):
            peer = build()
            name = form.__name__ + ", in blocks" * blocks
            choices.append(Choice(*_best_batch(peer, theta, rule, largest_batch), name, build, peer))
    return sorted(choices, key=lambda choice: choice.seconds)


def _best_batch(peer: numpy_peer.Direct, theta: float, rule: Rule, largest: float) -> tuple[float, int]:
    """Return the least time for a node, and its batch. The batch doubles until that has twice gained nothing."""
    count, best, batch = len(rule[0]), (math.inf, 1), 1
    while batch <= min(count, largest) and batch <= 4 * best[1]:
        nodes, weights = (part[:: count // batch][:batch] for part in rule)
        timing = turn(itertools.repeat(partial(peer.sums, theta, nodes, weights, batch)), 0.01)
        best = min(best, (min(timing.times) / batch, batch))
        batch = count if batch < count < 2 * batch else 2 * batch
    return best


def _share_of_blas(case: Case, rule: Rule, seconds: float) -> str:
    """Return the library's flop rate over that of a real product of order 1,000."""
    nodes = np.column_stack([rule[0], np.zeros(len(rule[0])), rule[1]])
    flops = Integrand(case.system._resolvent.transfer, case.for_rate[1], 1e-9, 1).sum(nodes, True).flops
    square = np.random.default_rng(0).normal(size=(1000, 1000))
    return figure(flops / seconds / (2e9 / min(turn(itertools.repeat(lambda: square @ square), 0.1).times)))
