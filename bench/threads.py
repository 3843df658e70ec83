"""What a second thread gains, and what threaded BLAS costs."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.linalg
from qefcontrol._native import default_threads
from threadpoolctl import threadpool_limits

from . import tasks
from .cases import Case
from .session import Session
from .tables import Ratio, duration, summarise, table
from .timing import Runs, Timing, race, turn


def designs(session: Session) -> None:
    """Two virtual cores may share one real one. So each design is followed by work that threads share perfectly."""
    matrix = np.random.default_rng(0).normal(size=(64 if session.quick else 800,) * 2)

    def work(case: Case) -> dict[str, Callable[[int], Runs]]:
        return {
            "a whole design": lambda count: tasks.design(*case.for_design, {"threads": count}),
            "a large product in BLAS": lambda _: itertools.repeat(lambda: matrix @ matrix),
        }

    _two_against_one(session, session.cases([32, 64, 128], [12, 30, 60]), work)


def rates(session: Session) -> None:
    def work(case: Case) -> dict[str, Callable[[int], Runs]]:
        return {
            "the same nodes": partial(tasks.nodes, *case.for_rate, case.rule()),
            "the whole call": partial(tasks.call, *case.for_rate),
        }

    _two_against_one(session, session.cases([16, 32, 64, 128], [12, 30]), work)


def _two_against_one(
    session: Session, cases: Sequence[Case], work: Callable[[Case], dict[str, Callable[[int], Runs]]]
) -> None:
    if default_threads() < 2:
        print("\nThere is only one thread here, so two were not measured.")
        return
    ratios: dict[str, list[Ratio]] = {}

    def rows() -> Iterator[Sequence[object]]:
        for case in cases:
            for name, runs in work(case).items():
                sides = (partial(_limited, runs(count), count, None) for count in (1, 2))
                one, two = race(*sides, seconds=session.seconds)
                ratios.setdefault(name, []).append(ratio := Ratio.of(one, two))
                yield name, case, case.n, duration(one, 1e-3), duration(two, 1e-3), ratio

    table("Two threads against one", ("work", "plant", "n", "one, ms", "two", "ratio"), rows())
    summarise(ratios)


def beside_blas(session: Session) -> None:
    """Factorisations alternating with the kernel, with BLAS's own threads and with one."""
    case, matrix = Case("dense", 8 if session.quick else 32), np.random.default_rng(0).normal(size=(200, 200))

    def alternate() -> None:
        for call in itertools.islice(tasks.call(*case.for_rate, None), 10):
            scipy.linalg.lu_factor(matrix @ matrix)
            call()

    def rows() -> Iterator[Sequence[object]]:
        for name, runs in (
            ("the library's, in a design", tasks.design(*case.for_design, {})),
            ("the caller's, between calls", itertools.repeat(alternate)),
        ):
            sides = (partial(_limited, runs, limit, "blas") for limit in (None, 1))
            free, held = race(*sides, seconds=3 * session.seconds)
            yield name, duration(free, 1e-3), duration(held, 1e-3), Ratio.of(held, free)

    table(
        "Alternating with threaded BLAS", ("factorisations", "ms", "with BLAS on one thread", "ratio"), rows()
    )


def _limited(runs: Runs, limit: int | None, libraries: str | None) -> Timing:
    with threadpool_limits(limit, libraries):
        return turn(runs)
