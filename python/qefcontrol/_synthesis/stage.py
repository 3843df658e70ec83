"""One descent at one θ, as a sequence of values that each say all that is known so far."""

import functools
import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .descent import Descent
from .objective import Objective, Point
from .result import Status

_log = logging.getLogger("qefcontrol")

# Orders searches from the best: by the θ that they have reached, by their shortfall, and then by their cost.
Merit = tuple[float, float, float]


class Progress(NamedTuple):
    """Where a search stands.

    Attributes:
        history: The cost of the start and of each accepted step, at the objective's θ.
        origin: Where the search started, in words.
        reached: If θ is out of reach, the highest threshold that was met.
        limiting: If so, the plant that has that threshold.
        admits: At the end of a stage on the way to θ, the controller's threshold.
        shortfall: By how much it misses the requirements. That is infinite while they are ignored.
        proven: At the end of a family's design, whether every member is proven stable.
    """

    objective: Objective
    point: Point
    history: tuple[float, ...]
    origin: str
    residual: float = math.inf
    status: Status = Status.IN_PROGRESS
    reached: float = math.inf
    limiting: int = 0
    admits: float = 0.0
    shortfall: float = 0.0
    proven: bool = False

    @property
    def merit(self) -> Merit:
        return -min(self.objective.theta, self.reached), self.shortfall, self.point.value

    @property
    def failed(self) -> bool:
        """Whether it has ended short of θ or of the requirements."""
        return self.status in (Status.INFEASIBLE, Status.UNMET)


def better(first: Progress | None, second: Progress | None, rtol: float = 0.0) -> Any:
    """Return the first, unless the second is better by more than rtol."""
    if first is None or second is None:
        return first or second
    reach, shortfall, cost = second.merit
    handicapped = reach * (1 - rtol * (cost == math.inf)), shortfall, cost * (1 + rtol)
    return second if handicapped < first.merit else first


def leader(entries: Sequence[Progress], rtol: float) -> Progress | None:
    """Return the lowest of those that have converged, unless another is better by more than rtol."""
    converged = [each for each in entries if each.status is Status.CONVERGED]
    lowest = min(converged, key=lambda each: each.merit, default=None)
    return functools.reduce(functools.partial(better, rtol=rtol), entries, lowest)


class Effort(NamedTuple):
    """How a stage descends, how near to its minimum, and in how many steps at most."""

    descent: Descent
    rtol: float
    max_iterations: float = math.inf


def run_stage(start: Progress, effort: Effort) -> Iterator[Progress]:
    """Yield the progress at the start and after each step. The last has the status with which the stage ends."""
    progress, status = start, Status.STALLED
    for point, residual, converged, _ in effort.descent(start.objective, start.point, effort.rtol):
        moved = point.variables is not progress.point.variables
        history = (*progress.history[: None if moved else -1], point.value)
        progress = Progress(start.objective, point, history, start.origin, residual)
        if moved or progress.history == start.history:
            yield progress
        if converged or len(history) > effort.max_iterations:
            status = Status.CONVERGED if converged else Status.MAX_ITERATIONS
            break
    _log.debug(
        "The stage at theta=%g ends as %s after %d steps.",
        start.objective.theta,
        status.name,
        len(progress.history) - 1,
    )
    yield progress._replace(status=status)


def begin(objective: Objective, point: Point, origin: str) -> Progress:
    """Return the progress of a stage that has made no step."""
    return Progress(objective, point, (point.value,), origin)
