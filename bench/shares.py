"""Where a design's time goes.

Each part has a clock of its own. From Python 3.12 on, cProfile mixes the calls of other threads into its times.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from unittest import mock

from qefcontrol._base.native import core
from qefcontrol._synthesis.classical import Synthesis
from qefcontrol._synthesis.objective import Objective
from qefcontrol._synthesis.sliding import Move

from . import tasks
from .cases import Case
from .session import Session
from .tables import table

# The owner and the name of each call. None of these makes another.
PARTS = {
    "Riccati equations": ((Synthesis, "__init__"), (Synthesis, "central"), (Synthesis, "_guess")),
    "trials": ((Objective, "at"),),
    "quick steps": ((core, "take_step"),),
    "sliding steps": ((core, "Terrain"), (Move, "of")),
    "final integration": ((Objective, "certify"),),
}


def seconds(case: Case) -> tuple[float, dict[str, float]]:
    """Return those of a default design, and of each part of it."""
    design, spent = next(tasks.design(*case.for_design, {})), dict.fromkeys(["all", *PARTS], 0.0)

    def timed(part: str, call: Callable[..., object]) -> Callable[..., object]:
        def wrapper(*arguments: object, **options: object) -> object:
            began = time.perf_counter()
            try:
                return call(*arguments, **options)
            finally:
                spent[part] += time.perf_counter() - began

        return wrapper

    with contextlib.ExitStack() as patches:
        for part, calls in PARTS.items():
            for owner, name in calls:
                patches.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
        timed("all", design)()
    return spent.pop("all"), spent


def profile(session: Session) -> None:
    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([64], [30]):
            total, parts = seconds(case)
            shares = [part / total for part in parts.values()]
            yield case, case.n, total, *(f"{share:.1%}" for share in (*shares, 1 - sum(shares)))

    table("Where a default design's time goes", ("plant", "n", "s", *PARTS, "rest"), rows())
