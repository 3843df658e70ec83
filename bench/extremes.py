"""Designs that should be cheap for their size: a small filter for a large plant, and a start that is almost right."""

import contextlib
from collections.abc import Iterator, Sequence

import qefcontrol as qef

from . import plants
from .designs import no_higher
from .session import Session
from .tables import Ratio, duration, summarise, table
from .tasks import problem_arrays
from .timing import race
from .worker import Worker


def low_order(session: Session) -> None:
    """The yardstick is `scipy.linalg.eig(A, left=True)`: one factorisation of the plant."""
    yardstick = Worker()

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([], [60, 120, 250, 500, 1000]):
            # A case's own problem comes with its LQG loop, which is not wanted at these sizes.
            arrays = problem_arrays(plants.membrane(case.n))
            session.ours.close()
            if not (ours := session.alone(session.ours, "design", arrays, 1e-4, {"order": 4})):
                continue
            found, memory = ours.result, session.ours.peak_memory()
            session.require(found.converged, f"Order 4 for {case} did not converge.")
            if not (eig := session.alone(yardstick, "eigenvectors", arrays[0])):
                continue
            ours, eig = race(session.ours.turn, yardstick.turn, seconds=session.seconds, first=[ours, eig])
            price = ours.seconds / eig.seconds
            yield (
                case,
                case.n,
                duration(ours),
                found.evaluations,
                f"{found.rate:.6g}",
                memory,
                duration(eig),
                price,
            )

    header = "plant", "n", "s", "evaluations", "rate", "MB", "eig, s", "time, in calls of eig"
    with contextlib.closing(yardstick):
        table("Order 4 beside many spectators", header, rows())


def nearly_solved(session: Session) -> None:
    ratios = []

    def rows() -> Iterator[Sequence[object]]:
        for n in [12] if session.quick else session.sizes or [12, 16, 20, 24]:
            problem = plants.nearly_solved(n)
            theta = 0.8 * qef.risk_threshold(problem.close(qef.lqg(problem)))
            ours, theirs = session.both("design", problem_arrays(problem), theta, {})
            if ours is None:
                continue
            session.require(ours.result.converged, f"The design for n = {n} did not converge.")
            row = n, duration(ours), ours.result.evaluations
            if theirs is None:
                yield row
                continue
            if not theirs.stopped:
                no_higher(session, f"n = {n}", ours.result.rate, theirs.result.rate)
            ratios.append(Ratio.of(theirs, ours))
            yield *row, duration(theirs), ratios[-1]

    others = ("the other copy, s", "ratio") if session.other else ()
    table("A start that is almost the answer", ("n", "s", "evaluations", *others), rows())
    summarise({"nearly solved": ratios})
