"""Designs that should be cheap for their size: a small filter for a large plant, and a start that is almost right."""

import contextlib
from collections.abc import Iterator, Sequence

import qefcontrol as qef
from qefcontrol._base.resources import thread_count
from qefcontrol._family.proof import Prover

from . import plants
from .designs import no_higher
from .session import Session
from .tables import Ratio, duration, summarise, table
from .tasks import problem_arrays
from .timing import Timing, race, side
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


def drifting(session: Session) -> None:
    """Each side builds its problem anew, so that none finds the plant's modal form ready."""

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([], [12] if session.quick else [30, 100]):
            nominal, robust, proof = _drifting_times(plants.membrane(case.n), session.seconds)
            session.require(
                robust.result.converged and robust.result.proven, f"{case} did not come out proven."
            )
            excess = f"{robust.result.rate / nominal.result.rate - 1:.2%}"
            ratios = robust.seconds / nominal.seconds, proof.seconds / nominal.seconds
            yield case, duration(nominal), duration(robust), duration(proof), *ratios, excess

    header = (
        "plant",
        "nominal, s",
        "family, s",
        "proof, s",
        "family over nominal",
        "proof over nominal",
        "worst rate",
    )
    table("Order 4 with each spectator free within ±1e-3", header, rows())


def _drifting_times(problem: qef.Problem, seconds: float) -> list[Timing]:
    def fresh() -> qef.Problem:
        return qef.Problem(problem.plant, problem.S, problem.K)

    def family() -> qef.Family:
        return qef.Family.drifting(fresh(), lambda frequency: 1e-3 * (abs(frequency - 1) > 0.05))

    controller = qef.design(family(), 1e-4, order=4).controller
    return race(
        side(lambda: qef.design(fresh(), 1e-4, order=4)),
        side(lambda: qef.design(family(), 1e-4, order=4)),
        side(lambda: Prover(family())(controller, 0, thread_count(None))),
        seconds=10 * seconds,
    )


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
