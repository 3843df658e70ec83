"""One search: from some starts, by stabilisation and continuation if need be, to a certified local minimum."""

import math
from collections.abc import Generator, Iterable, Iterator

from .chart import can_chart
from .continuation import Reach, continue_to, reach_of
from .descent import Room, trial_tolerance
from .meeting import meet
from .objective import RATE_TOLERANCE, Objective, Point
from .result import Status
from .stabilise import quick_round, stabilise
from .stage import Effort, Progress, begin, run_stage
from .starts import Start, StartSet

# A descent whose end the final integration does not bear out goes on once more, from a rule of this level.
_CAREFUL_LEVEL = 64


def search(
    objective: Objective, starts: StartSet, effort: Effort, room: Room, ceiling: float = math.inf
) -> Iterator[Progress]:
    """Yield the progress, of which the last is the result. `room` is the method of the stages on the way to θ.

    If no start has a cost below a finite `ceiling`, nothing is yielded.
    """
    free = objective.free
    tried, admissible = _try(free, starts.candidates, starts.compare, trial_tolerance(effort.rtol))
    if ceiling < math.inf and not any(point.value < ceiling for point, _ in admissible):
        return
    if admissible:
        point, start = min(admissible, key=lambda pair: pair[0].value)
        progress = begin(free, point, start.name)
    elif not tried:
        return
    else:
        progress = yield from _approach(free, tried, room, starts.advice)
        if progress.status is Status.INFEASIBLE:
            yield progress
            return
        progress = _refined(progress, effort, progress.point.level)
    if objective.demands:
        progress = meet(objective, progress, room)
        if progress.status is Status.UNMET:
            yield certified(progress, effort.rtol)._replace(status=Status.UNMET)
            return
        progress = _refined(progress, effort, progress.point.level)
    progress = yield from _descend(progress, effort)
    if progress.status is Status.UNCERTIFIED:
        progress = yield from _descend(_refined(progress, effort, _CAREFUL_LEVEL), effort)
    yield progress


def certified(progress: Progress, rtol: float) -> Progress:
    """Return the progress with the rate that `growth_rate` gives. If that differs, it has not converged."""
    old = progress.point
    point = progress.objective.certify(old, min(rtol, RATE_TOLERANCE))
    if point is None:
        return progress._replace(point=old._replace(error=math.inf), status=Status.UNCERTIFIED)
    agrees = abs(point.value - old.value) <= max(rtol, RATE_TOLERANCE) * point.value + point.error
    refuted = not agrees and progress.status in (Status.CONVERGED, Status.STALLED)
    status = Status.UNCERTIFIED if refuted else progress.status
    return progress._replace(point=point, history=(*progress.history[:-1], point.value), status=status)


def _descend(progress: Progress, effort: Effort) -> Generator[Progress, None, Progress]:
    for latest in run_stage(progress, effort):
        if latest.status is Status.IN_PROGRESS:
            yield latest
    return certified(latest, effort.rtol)


def _refined(progress: Progress, effort: Effort, level: int) -> Progress:
    point = progress.objective.at(progress.point.variables, trial_tolerance(effort.rtol), level)
    return progress._replace(point=point or progress.point)


def _try(
    objective: Objective, starts: Iterable[Start], compare: int, tolerance: float
) -> tuple[list[Start], list[tuple[Point, Start]]]:
    """Evaluate the first `compare` starts, and more until one is admissible."""
    tried, admissible = [], []
    for start in starts:
        tried.append(start)
        if (point := objective.at(start.variables, tolerance)) is not None:
            admissible.append((point, start))
        if admissible and len(tried) >= compare:
            break
    return tried, admissible


def _approach(
    objective: Objective, tried: list[Start], room: Room, advice: str
) -> Generator[Progress, None, Progress]:
    """Go on from the sound start with the highest threshold. If none stabilises the plants, make one do so."""
    stable = [(start, loops) for start in tried if (loops := objective.factor(start.variables))]
    if not stable:
        variables = stabilise(objective, tried[0].variables, room, advice)
        stable = [(Start(f"{tried[0].name}, stabilised", variables), objective.factor(variables) or [])]
    reaches = [(start, reach_of(start.variables, loops, objective.threads)) for start, loops in stable]
    start, reach = max(reaches, key=lambda pair: (not pair[0].brittle, pair[1].theta))
    farthest = max((pair[1] for pair in reaches), key=lambda entry: entry.theta)
    origin = f"{start.name}, by continuation" if objective.theta else start.name
    # Slides reach a little further than quick steps. Where they are dear, they wait until those have failed.
    variables = reach.variables
    if variables.parameters is None and can_chart(variables) and not can_chart(variables, cheaply=True):
        end = yield from continue_to(objective, reach, origin, quick_round, farthest)
        if end.status is not Status.INFEASIBLE:
            return end
        farthest = Reach(end.reached, end.limiting, end.point.variables)
    return (yield from continue_to(objective, reach, origin, room, farthest))
