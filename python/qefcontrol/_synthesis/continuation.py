"""Raises θ in stages, where no start admits it: a controller with room at one θ admits a larger one."""

import functools
import logging
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._cost.threshold import threshold
from .._linalg.resolvent import StableSystem
from .classical import Gains
from .descent import Room, trial_tolerance
from .objective import Objective, Point, Variables, loop_of
from .result import Status
from .stage import Effort, Progress, begin, run_stage

_log = logging.getLogger("qefcontrol")


@dataclass(frozen=True)
class Policy:
    """How far each stage goes, and when the search for a feasible controller is given up.

    Attributes:
        opening: The start is no optimum, and needs room to move: its stage is at this share of its threshold.
        advance: A later stage goes this far from the last θ towards the threshold of the last controller.
        leaps: Beyond that threshold, these multiples of the last stride are tried on the line through the last two
            controllers.
        crowding: A leap may raise the odds by this factor, where an advance raises them tenfold. Nearer to the wall,
            a quick step cannot leave it.
        rtol: A stage only prepares the next, so it is solved roughly.
        weight: That of the walls beside the cost. An optimum lies at a wall, and would admit no larger θ.
        stages: The most stages.
        near: A target within this factor of what the remaining stages could gain is pursued, however slow they are.
        patience: Towards a more distant target, so many stages are granted at any pace above `crawl`.
        crawl, pace: The least relative strides, until the patience runs out and afterwards.
        standstill: A relative stride that ends the search whatever the target.
    """

    opening: float = 0.85
    advance: float = 0.9
    leaps: tuple[float, ...] = (2.0, 1.0, 0.5)
    crowding: float = 100.0
    rtol: float = 1e-4
    weight: float = 0.1
    stages: int = 60
    near: float = 1.2
    patience: int = 12
    crawl: float = 0.003
    pace: float = 0.03
    standstill: float = 1e-6

    def reason_to_stop(self, thetas: Sequence[float], limit: float, target: float) -> str | None:
        """Towards the largest feasible θ the strides shrink, so what the remaining stages can gain is bounded."""
        done = len(thetas) - 1
        if done >= self.stages:
            return "the stages are used up"
        if done < 3 or (stride := thetas[-1] - thetas[-2]) > thetas[-2] - thetas[-3]:
            return None
        if stride < self.standstill * thetas[-1]:
            return "theta no longer rises"
        most = limit + max(stride, limit - thetas[-1]) * (self.stages - done)
        slow = stride < (self.crawl if done < self.patience else self.pace) * thetas[-1]
        return "theta rises too slowly to reach the target" if slow and most < target / self.near else None


POLICY = Policy()


class Reach(NamedTuple):
    """The least threshold of a stabilising controller over the plants, and the plant that has it."""

    theta: float
    plant: int
    variables: Variables


def reach_of(variables: Variables, loops: Sequence[StableSystem], threads: int) -> Reach:
    """Return the reach of a controller from its closed loops."""
    return Reach(*min((threshold(loop, threads).theta, i) for i, loop in enumerate(loops)), variables)


def continue_to(
    target: Objective, start: Reach, origin: str, room: Room, farthest: Reach
) -> Generator[Progress, None, Progress]:
    """Yield the end of each stage from a stabilising controller.

    Return a start at the target, or else an infeasible end with the controller that admits the most.
    """
    effort, reach = Effort(functools.partial(room, weight=POLICY.weight), POLICY.rtol), start
    path = [(0.0, start.variables)]
    odds = math.inf
    while (reason := POLICY.reason_to_stop([entry[0] for entry in path], reach.theta, target.theta)) is None:
        if (found := _next_stage(target, path, reach.theta, odds)) is None:
            reason = "the next stage is not admissible"
            break
        progress = begin(*found, origin)
        if progress.objective.theta == target.theta:
            return progress
        *_, progress = run_stage(progress, effort)
        loops = [loop_of(trial) for trial in progress.point.trials]
        reach = reach_of(progress.point.variables, loops, target.threads)
        farthest = max(farthest, reach, key=lambda entry: entry.theta)
        yield progress._replace(status=Status.IN_PROGRESS, admits=reach.theta)
        path.append((progress.objective.theta, reach.variables))
        odds = progress.point.odds
    _log.debug("The continuation stops at theta=%g: %s.", farthest.theta, reason)
    end = Point(farthest.variables, math.inf)
    return Progress(
        target, end, (math.inf,), origin, math.inf, Status.INFEASIBLE, farthest.theta, farthest.plant
    )


def _next_stage(
    target: Objective, path: list[tuple[float, Variables]], limit: float, odds: float
) -> tuple[Objective, Point] | None:
    theta, variables = path[-1]
    tries = []
    # The first entry of the path is no optimum, and a controller that `tune` builds cannot be extrapolated.
    if len(path) > 2 and limit < target.theta and variables.parameters is None:
        earlier, old = path[-2]
        for leap in POLICY.leaps if old.gains.a.shape == variables.gains.a.shape else ():
            if (further := min(target.theta, theta + leap * (theta - earlier))) > limit:
                tries.append((further, _extrapolated(old, variables, (further - theta) / (theta - earlier))))
    share = POLICY.advance if len(path) > 1 else POLICY.opening
    tries.append((min(target.theta, theta + share * (limit - theta)), variables))
    for further, guess in tries:
        objective = target.replace(theta=further)
        point = objective.at(guess, trial_tolerance(POLICY.rtol))
        if point and (guess is variables or point.odds <= POLICY.crowding * odds):
            return objective, point
    return None


def _extrapolated(old: Variables, new: Variables, ratio: float) -> Variables:
    *gains, angles = (
        x + ratio * (x - before)
        for before, x in zip((*old.gains, old.angles), (*new.gains, new.angles), strict=True)
    )
    return Variables(Gains(*gains), angles)
