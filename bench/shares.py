"""Where a design's time goes. The profiler slows Python, so no other table uses these times."""

import cProfile
from collections.abc import Iterator, Sequence

from qefcontrol._synthesis import chart, classical, newton, objective, sliding

from . import tasks
from .cases import Case
from .session import Session
from .tables import table

# None of these calls another. The profiler does not see the core's methods, so their callers stand for them.
PARTS = {
    "Riccati equations": (
        classical.Synthesis.__init__,
        classical.Synthesis.central,
        classical.Synthesis._guess,
    ),
    "trials": (objective.Objective.at,),
    "quick steps": (newton.propose,),
    "sliding steps": (chart.free_chart, sliding.Move.of),
    "final integration": (objective.Objective.certify,),
}


def seconds(case: Case) -> tuple[float, dict[str, float]]:
    """Return those of a default design, and of each part of it."""
    profiler = cProfile.Profile()
    profiler.runcall(next(tasks.design(*case.for_design, {})))
    entries = profiler.getstats()
    spent = {entry.code: entry.totaltime for entry in entries}
    parts = {name: sum(spent.get(each.__code__, 0.0) for each in calls) for name, calls in PARTS.items()}
    return sum(entry.inlinetime for entry in entries), parts


def profile(session: Session) -> None:
    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([64], [30]):
            total, parts = seconds(case)
            shares = [part / total for part in parts.values()]
            yield case, case.n, total, *(f"{share:.1%}" for share in (*shares, 1 - sum(shares)))

    table("Where a default design's time goes", ("plant", "n", "s", *PARTS, "rest"), rows())
