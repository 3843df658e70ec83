"""The descents that slide along the edges of stability and admissibility. The core takes each step, in cpp/slide."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._base.checks import Array
from .._base.resources import serial_blas
from .chart import Chart, Patch
from .descent import SETTLED, State, if_lower, try_near
from .objective import Objective, Point

_log = logging.getLogger("qefcontrol")

# A line that costs nothing has no wall but that of stability. A weak barrier there holds no other line back.
_STABILITY = 0.05
# The barrier and the damping with which a path of centres starts: both let it move a pole by about its width.
_FIRST_BARRIER, _FIRST_DAMPING = 1e-3, 0.03
# The share of its fall that a step spends on keeping clear of the walls: at first, and after it has crossed some.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.45
# A step is taken if it gains the first share of what was predicted. Below the second the next one is shorter, and
# above the third it may be longer.
_ACCEPTED, _FAIR, _GOOD = 0.02, 0.25, 0.6
# A fall below this share of rtol is lost in the error of a trial.
_INVISIBLE = 1 / 30
# Finding room takes at most so many trials. The first few get most of it, and the caller then moves the walls.
_ROOM_STEPS, _ROOM_TRIALS = 3, 8
# A move for room may leave this share of the cost to be gained, and the last one changes it by less than the second.
_ROOM_LEFT, _ROOM_FOUND = 0.003, 0.1

# Looks for a point that is lower by more than rtol, on the true cost.
Probe = Callable[[Objective, Point, float], Point | None]


class Move(NamedTuple):
    """What the core proposes; see Slide in cpp/slide/path.hpp."""

    x: Array
    predicted: float
    left: float
    length: float
    barrier: float
    damping: float
    settled: bool
    iterations: int

    @classmethod
    def of(cls, path: Callable[..., tuple[Any, ...]], trust: "Trust", rtol: float) -> "Move":
        # Its products run over all nodes, so that BLAS would start threads even for a small plant.
        with serial_blas():
            return cls._make(path(trust, rtol))

    @property
    def promise(self) -> float:
        """The relative fall, with what the barrier keeps from it."""
        return min(max(self.predicted + self.left, 0.0), 1.0)


class Trust(NamedTuple):
    """What one step hands to the next; see Errand in cpp/slide/path.hpp."""

    barrier: float = _FIRST_BARRIER
    damping: float = _FIRST_DAMPING
    radius: float = math.inf
    limit: float = math.inf
    share: float = _LEAST_SHARE

    def after(self, move: Move, quality: float) -> "Trust":
        """Return the trust after a move that gained this share of its prediction."""
        # The next path starts two centres before this one's end.
        damping = max(min(16 * move.damping, _FIRST_DAMPING), move.damping)
        kept = Trust(min(move.barrier, _FIRST_BARRIER), damping, self.radius, math.inf, self.share)
        if quality > _GOOD:
            share = max(self.share / 1.5, _LEAST_SHARE)
            return kept._replace(radius=max(self.radius, 2 * move.length), share=share)
        if quality > _FAIR:
            return kept
        share = min(2 * self.share, _MOST_SHARE) if quality == -math.inf else self.share
        return kept._replace(radius=move.length / 2, limit=move.predicted / 2, share=share)


@dataclass(frozen=True)
class Sliding:
    """A `Descent` on a chart. It has converged where its surrogate promises nothing, and no probe finds more.

    Attributes:
        witness: Another model's verdict on a point. It is asked if the surrogate has none there, but
            the trials refute all that it promises: as beside two lines that it takes for independent.
    """

    chart: Chart
    probe: Probe | None = None
    witness: Callable[[Objective, Point, float], State] | None = None

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        trust = Trust()
        while point.value > 0:
            patch = self.chart(objective, point, _STABILITY)
            move = Move.of(patch.terrain.slide, trust, rtol)
            if not move.settled and move.predicted <= SETTLED * rtol and trust != Trust():
                # Within a short radius, a small prediction says nothing of the distance to the minimum.
                trust = Trust()
                move = Move.of(patch.terrain.slide, trust, rtol)
            state = State(point, math.sqrt(move.promise), False)
            yield state
            if move.settled and move.promise <= SETTLED * rtol:
                step = _Step(_beyond(objective, point, patch, move, rtol), trust)
            else:
                step = _step(objective, point, patch, move, trust, rtol)
            if step.end is None or (step.refuted and step.end.value > (1 - rtol) * point.value):
                if self.probe and (lower := self.probe(objective, point, rtol)):
                    step = _Step(lower, Trust())
                elif move.settled and move.promise <= rtol:
                    yield state._replace(converged=True)
                    return
                elif (
                    not step.blocked
                    and self.witness
                    and (seen := self.witness(objective, point, rtol)).converged
                ):
                    yield seen
                    return
            if step.end is None:
                _log.debug("No slide is left: %.1e at the damping %.1e.", move.promise, move.damping)
                return
            point, trust = step.end, step.trust
        yield State(point, 0.0, True)


class _Step(NamedTuple):
    """Where a step ends, if anywhere; whether a longer one was `refuted`; and whether the last such crossed a wall."""

    end: Point | None
    trust: Trust
    refuted: bool = False
    blocked: bool = False


def _step(objective: Objective, point: Point, patch: Patch, move: Move, trust: Trust, rtol: float) -> _Step:
    """Try the move, and ever shorter ones until one is borne out."""
    step = _Step(None, trust)
    while move.predicted > _INVISIBLE * rtol:
        trial = try_near(objective, point, patch.variables(move.x), rtol)
        quality = (1 - trial.value / point.value) / move.predicted if trial else -math.inf
        _log.debug(
            "At theta=%g and the cost %.9g, a slide of length %.1e predicts %.1e + %.1e and gains %.2f of that.",
            *(objective.theta, point.value, move.length, move.predicted, move.left, quality),
        )
        trust = step.trust.after(move, quality)
        if quality > _ACCEPTED:
            return step._replace(end=trial, trust=trust)
        step = _Step(None, trust, refuted=True, blocked=trial is None)
        move = Move.of(patch.terrain.slide, trust, rtol)
    return step


def _beyond(objective: Objective, point: Point, patch: Patch, move: Move, rtol: float) -> Point | None:
    """Follow the last move until the true slope would gain several times rtol, in case its curvature was overrated."""
    if move.predicted <= 0:
        return None
    # At the minimum of a parabola, the tangent has fallen by twice as much.
    return if_lower(objective, point, patch.variables(2 * rtol / move.predicted * move.x), rtol)


def make_room(
    chart: Chart,
    objective: Objective,
    point: Point,
    rtol: float,
    weight: float,
    stability: float = _STABILITY,
) -> Iterator[State]:
    """Yield the start and some steps away from the walls, whose barriers have this weight beside the cost."""
    yield State(point, 1.0, False)
    patch, damping, radius, steps = None, _FIRST_DAMPING, math.inf, 0
    for _ in range(_ROOM_TRIALS if point.value > 0 else 0):
        patch = patch or chart(objective, point, stability)
        trust = Trust(weight, damping, radius, share=_ROOM_LEFT / weight)
        move = Move.of(patch.terrain.make_room, trust, rtol)
        if not move.length:
            return
        trial = try_near(objective, point, patch.variables(move.x), rtol)
        miss = trial.value / point.value - 1 + move.predicted if trial else math.inf
        _log.debug(
            "A move of length %.1e for room predicts %.1e, and misses by %.1e.",
            move.length,
            move.predicted,
            miss,
        )
        if trial is None or miss > max(abs(move.predicted), weight) / 2:
            radius = move.length / 2
            continue
        point, patch, damping, radius, steps = trial, None, 4 * move.damping, 2 * radius, steps + 1
        yield State(point, math.sqrt(min(abs(move.predicted), 1.0)), False)
        if steps == _ROOM_STEPS or (move.settled and abs(move.predicted) < _ROOM_FOUND):
            return
