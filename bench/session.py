"""What one run of the benchmark covers, how long a peer may take, and what has gone wrong."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .cases import Case
from .pictures import Curves
from .plants import FAMILIES, membrane_size
from .timing import Timing, race
from .worker import Worker, WorkerError

# Round-off in a peer's plain eigendecomposition stays below this, and a mistake in a formula does not.
AGREEMENT = 1e-6


class Budget(NamedTuple):
    """A peer's run is stopped after `seconds`, or at a `multiple` of the library's time if that is sooner."""

    seconds: float = math.inf
    multiple: float = math.inf

    @classmethod
    def parse(cls, text: str) -> "Budget":
        """Read "30" as seconds, "20x" as a multiple, and "20x,30" as both."""
        limits = {
            "multiple" if x.endswith("x") else "seconds": float(x.removesuffix("x")) for x in text.split(",")
        }
        if not all(limit > 0 for limit in limits.values()):
            raise ValueError(text)
        return cls(**limits)

    def limit(self, ours: float) -> float:
        # Stopping within two seconds would lose a result and save less than a new process costs.
        return min(self.seconds, max(self.multiple * ours, 2.0))


@dataclass
class Session:
    """`sizes` and `spectators` replace each part's own, unless they are None. A race takes about `seconds`."""

    families: Sequence[str] = tuple(FAMILIES)
    sizes: Sequence[int] | None = None
    spectators: Sequence[int] | None = None
    budget: Budget = field(default_factory=Budget)
    seconds: float = 1.0
    quick: bool = False
    ours: Worker = field(default_factory=Worker)
    other: Worker | None = None
    designs: Curves = field(default_factory=Curves)
    failures: list[str] = field(default_factory=list)

    def cases(self, sizes: Sequence[int], spectators: Sequence[int]) -> list[Case]:
        """Return the plants for a part whose own are of these sizes and numbers of spectators."""
        if self.quick:
            sizes, spectators = [4] if sizes else [], [0] if spectators else []
        sizes = self.sizes if sizes and self.sizes is not None else sizes
        spectators = self.spectators if spectators and self.spectators is not None else spectators
        return [
            Case(family, n)
            for family in self.families
            for n in (map(membrane_size, spectators) if family == "membrane" else sizes)
        ]

    def require(self, holds: bool, failure: str) -> None:
        if not holds:
            self.failures.append(failure)
            print(f"FAILED: {failure}", file=sys.stderr, flush=True)

    def agree(self, what: str, difference: float, tolerance: float = AGREEMENT) -> float:
        """Fail the run unless a difference is within the tolerance, and return it."""
        self.require(difference <= tolerance, f"{what} differs by {difference:.1e}, above {tolerance:.0e}.")
        return difference

    def alone(self, worker: Worker, task: str, *arguments: Any, limit: float = math.inf) -> Timing | None:
        """Return one turn at a task. If it raises, fail the run and return None."""
        try:
            worker.load(task, *arguments)
            return worker.turn(limit)
        except WorkerError as error:
            self.require(False, f"The task {task} failed in {error}")
            return None

    def both(
        self, task: str, *arguments: Any, seconds: float | None = None
    ) -> tuple[Timing | None, Timing | None]:
        """Race this copy and the other at a task. A timing is None if there is no such copy, or it raised."""
        if (ours := self.alone(self.ours, task, *arguments)) is None:
            return None, None
        limit, seconds = self.budget.limit(ours.seconds), self.seconds if seconds is None else seconds
        if self.other is None or (theirs := self.alone(self.other, task, *arguments, limit=limit)) is None:
            return race(self.ours.turn, seconds=seconds, first=[ours])[0], None
        ours, theirs = race(self.ours.turn, self.other.turn, seconds=seconds, first=[ours, theirs])
        return ours, theirs

    def close(self) -> None:
        for worker in filter(None, (self.ours, self.other)):
            worker.close()


def disagreement(
    ours: tuple[float, Sequence[np.ndarray]], theirs: tuple[float, Sequence[np.ndarray]]
) -> float:
    """Return the largest relative difference among a rate and the blocks of its gradient, or infinity for a NaN."""
    pairs = zip((ours[0], *ours[1]), (theirs[0], *theirs[1]), strict=True)
    largest = np.max([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in pairs])
    return math.inf if np.isnan(largest) else float(largest)
