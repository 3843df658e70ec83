"""Which descent runs when, and the evidence on which it may be said to have converged.

The quick descents know the walls of stability and admissibility only as the end of a step. So their word is taken
only far from every wall, and elsewhere the sliding descent goes on from where they end.
"""

import functools
import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from .._base.native import core
from .chart import can_chart, free_chart
from .descent import SETTLED, Descent, Gain, State, if_lower
from .first_order import FirstOrder
from .newton import Newton, propose
from .objective import Objective, Point
from .sliding import Sliding, make_room

# Newton's method ends within so many steps, unless it creeps along a wall or a curved valley. Where slides are
# dear, it is given the second number of times as many.
_PATIENCE, _MORE_PATIENCE = 6, 10
# Near a wall, a quick descent can jam. The first figure is `Gain.peak` within a percent of instability, and the second
# is `Point.odds` on the edge of admissibility.
_CALM_PEAK, _CALM_ODDS = 100.0, 1000.0
# The gain is probed by at most this relative change, beyond which its slope says little.
_FARTHEST_PROBE = 0.1
# Where a controller is too large for a chart, so many Newton steps stand in for a move away from the walls.
_ROOM_STEPS = 20


def _other_gain(objective: Objective, point: Point, rtol: float, gain: Gain, farthest: float) -> Point | None:
    """Change the gain until the slopes promise four times rtol. Return that point if it gains rtol."""
    values = [trial.value for trial in point.trials]
    slope, fall = gain.slopes[values.index(max(values))], rtol * point.value
    if abs(slope) * farthest <= 4 * fall:
        return None
    change = -4 * fall / slope
    if max(v + change * s for v, s in zip(values, gain.slopes, strict=True)) > point.value - 2 * fall:
        return None
    gains = point.variables.gains
    louder = gains._replace(c=(1 + change) * gains.c)
    return if_lower(objective, point, point.variables._replace(gains=louder), rtol)


def _probe(order: int, objective: Objective, point: Point, rtol: float) -> Point | None:
    """Try another gain, and ask Newton's model, which can also find a use for idle states."""
    step, limit = propose(objective, point, rtol, order=order), math.inf
    lower = _other_gain(objective, point, rtol, step.gain, _FARTHEST_PROBE)
    while lower is None and rtol < step.predicted <= 2 * limit:
        lower = if_lower(objective, point, step.variables(objective, point), rtol)
        if lower or not step.seeded:
            break
        # Beside a wall, new poles have to start weak.
        limit = step.predicted / 8
        step = propose(objective, point, rtol, None, limit, order)
    return lower


def _newton_verdict(objective: Objective, point: Point, rtol: float) -> State:
    step = propose(objective, point, rtol)
    converged = step.settled and step.predicted <= SETTLED * rtol
    return State(point, math.sqrt(max(step.predicted, 0.0)), converged)


@dataclass(frozen=True)
class Confirmed:
    """A `Descent` over all controllers with at most `order` states. `quick` takes the first `patience` steps."""

    quick: Descent
    order: int
    patience: float

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        # Only the sliding step knows the walls of requirements.
        while objective.demands is None and (self.patience or not can_chart(point.variables)):
            end = yield from self._quickly(objective, point, rtol)
            point, charted = end.point, can_chart(end.point.variables)
            calm = end.converged and _is_calm(end)
            if calm or not charted:
                # Where it is calm, a slope that needs a longer probe fits a minimum within rtol, at a curvature of one.
                farthest = math.sqrt(8 * rtol) if calm else _FARTHEST_PROBE
                if (lower := end.gain and _other_gain(objective, point, rtol, end.gain, farthest)) is None:
                    yield end
                    return
                point = lower
            if charted:
                break
        sliding = Sliding(free_chart, functools.partial(_probe, self.order), _newton_verdict)
        yield from sliding(objective, point, rtol)

    def _quickly(self, objective: Objective, point: Point, rtol: float) -> Generator[State, None, State]:
        """Yield the quick steps, none of them as converged. Return the last, with its own verdict."""
        for count, state in enumerate(self.quick(objective, point, rtol)):
            yield state._replace(converged=False)
            cheaply = count < _MORE_PATIENCE * self.patience
            if state.converged or (count >= self.patience and can_chart(state.point.variables, cheaply)):
                break
        return state


def _is_calm(state: State) -> bool:
    """Return whether every wall is far. A point that costs nothing has no `gain`, and is a minimum anyway."""
    return state.gain is None or (state.gain.peak <= _CALM_PEAK and state.point.odds <= _CALM_ODDS)


def descent_for(method: str, order: int) -> Descent:
    """Return the method of this name. "sliding" is that of the poles that a low order gains."""
    if method in ("newton", "sliding"):
        return Confirmed(Newton(order), order, _PATIENCE if method == "newton" else 0)
    return Confirmed(FirstOrder(core.QuasiNewton if method == "lbfgs" else core.Steepest), 0, math.inf)


def free_room(objective: Objective, point: Point, rtol: float, **weights: float) -> Iterator[State]:
    """A `Room` for all controllers of the point's order."""
    if can_chart(point.variables):
        return make_room(free_chart, objective, point, rtol, **weights)
    return itertools.islice(Newton(len(point.variables.gains.a))(objective, point, rtol), _ROOM_STEPS + 1)
