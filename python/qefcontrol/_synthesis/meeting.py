"""Moves a controller until it meets the requirements: the method of centres, in their levels.

Each level is set a little below what the controller has reached. It is moved away from those walls, the levels follow,
and so on until they are the targets.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from .._base.checks import Array
from .demands import COMMANDS, DECAY, Demands
from .descent import Room, trial_tolerance
from .objective import Objective, Point
from .result import Status
from .stage import Progress, begin

_log = logging.getLogger("qefcontrol")


@dataclass(frozen=True)
class Policy:
    """How the levels rise, and when that is given up.

    Attributes:
        slack: A level lies this share of the way to its target below the score.
        least_way: That way counts as at least this share of a score's unit, so that a step has room.
        weights: Those of the walls beside the cost: at first, and at most. It triples after a slow round.
        slow: A round is slow if it leaves this share of the shortfall.
        rounds: The most rounds.
        patience, progress: At the largest weight, so many rounds must lower the shortfall by this share.
        rtol: A round only prepares the next, so its trials are rough.
    """

    slack: float = 0.2
    least_way: float = 0.01
    weights: tuple[float, float] = (0.01, 10.0)
    slow: float = 0.6
    rounds: int = 100
    patience: int = 5
    progress: float = 0.03
    rtol: float = 1e-4


POLICY = Policy()


def meet(target: Objective, start: Progress, room: Room) -> Progress:
    """Return a start that meets the target's demands, or else the nearest miss. `start` admits θ, but ignores them."""
    demands, variables = target.demands, start.point.variables
    assert demands is not None
    unbound = target.replace(demands=demands.lifted)
    if (point := unbound.at(variables, trial_tolerance(POLICY.rtol))) is None:
        return start._replace(status=Status.UNMET, shortfall=math.inf)
    scale = float(np.abs(np.linalg.eigvals(variables.gains.a)).max()) or 1.0
    best, weight, history = point, POLICY.weights[0], list[float]()
    for _ in range(POLICY.rounds):
        if not demands.unmet(point.scores):
            return begin(target, point, start.origin)
        shortfall = _shortfall(demands, point, scale)
        _log.debug(
            "The scores are %s, and fall short by %.3g at the cost %.6g.",
            point.scores,
            shortfall,
            point.value,
        )
        if history and shortfall > POLICY.slow * history[-1]:
            weight = min(3 * weight, POLICY.weights[1])
        best = point if shortfall <= min(history, default=math.inf) else best
        history.append(shortfall)
        earlier = min(history[: -POLICY.patience], default=math.inf)
        if weight == POLICY.weights[1] and min(history) > (1 - POLICY.progress) * earlier:
            break
        stage = target.replace(demands=demands.replace(levels=_levels(demands, point.scores, scale)))
        *_, (point, *_) = room(stage, point, POLICY.rtol, weight=weight)
    return begin(unbound, best, start.origin)._replace(status=Status.UNMET, shortfall=min(history))


def _shortfall(demands: Demands, point: Point, scale: float) -> float:
    """It is positive even on a wall."""
    return float(demands.shortfalls(point.scores, scale).sum()) + 1e-300


def _levels(demands: Demands, scores: Array, scale: float) -> Array:
    levels = demands.targets.copy()
    for i in np.flatnonzero(scores <= demands.targets):
        way = demands.targets[i] - scores[i]
        if i >= COMMANDS:
            way = min(max(way, POLICY.least_way), 1.0)
        elif i == DECAY:
            way = max(way, POLICY.least_way * (demands.targets[i] or POLICY.least_way * scale))
        else:
            # These scores vanish where the loop itself becomes unstable.
            way = min(max(way, POLICY.least_way * demands.targets[i]), scores[i])
        levels[i] = scores[i] - POLICY.slack * way
    return levels
