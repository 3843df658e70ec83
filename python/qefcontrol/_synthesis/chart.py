"""The variables of a sliding step: those of all controllers of one order, or the parameters of `tune`."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.checks import EPSILON, Array
from .._base.native import core
from .classical import Gains
from .demands import COMMANDS
from .objective import Objective, Point, Tally, Variables
from .walls import BYSTANDER, Expansion, Walls, pole_walls

# A sliding step factorises the Hessian of all its variables, and holds their derivatives at every node. Up to
# these counts of variables, and of derivatives at a node, that takes seconds and some hundred megabytes. Beyond the
# last count, as with three loops, it costs tens of quick steps.
_MOST_VARIABLES, _MOST_DERIVATIVES, _FEW_DERIVATIVES = 600, 8000, 400
# A difference in a variable in which the controller is not linear takes this share of a long move.
_CURVED_STEP = 1e-4
# A command that is this factor below its limit has no wall in a step.
_FAR_BELOW = 4.0
# That of a trial of a command's mean square. It gives only the wall's shape: the distance is measured apart.
_EFFORT_TOLERANCE = 1e-8


class Patch(NamedTuple):
    """The surrogate about one point, and the variables for which a move on it stands."""

    terrain: core.Terrain
    variables: Callable[[Array], Variables | None]


class Chart(Protocol):
    """Lays out the neighbourhood of any point."""

    def __call__(self, objective: Objective, point: Point, stability: float) -> Patch:
        """`stability` weighs a barrier on each sharp line's width; see LineTerm in cpp/slide/terms.hpp."""


def free_chart(objective: Objective, point: Point, stability: float) -> Patch:
    """A `Chart` of the controllers of the point's order, and of the detectors' angles."""
    angles = point.variables.angles
    terrain, ceilings = terrain_at(objective, point, stability, None)

    def variables(x: Array) -> Variables:
        a, b, c, turn = terrain.variables(x)
        return Variables(objective.shifted(Gains(a, b, c), -1), angles + turn)

    patch = Patch(terrain, variables)
    if objective.demands:
        steps, curved = _scales(terrain), terrain.curved
        steps[curved] *= _CURVED_STEP
        add_walls(objective, point, patch, ceilings, steps, curved)
    return patch


def terrain_at(
    objective: Objective, point: Point, stability: float, builder: Any
) -> tuple[core.Terrain, list[tuple[float, float]]]:
    """Return the surrogate with its chart, and the ceiling and the weight of each command's cost that it has."""
    variables = point.variables
    natives, trials, ceilings = list(objective.natives(variables)), list(point.trials), []
    for native, trial, ceiling in _efforts(objective, point):
        natives.append(native)
        trials.append(trial)
        ceilings.append(ceiling)
    gains = objective.shifted(variables.gains)
    return core.Terrain(
        natives, trials, gains, stability, objective.threads, builder, len(ceilings)
    ), ceilings


def _efforts(
    objective: Objective, point: Point
) -> Iterator[tuple[core.Problem, core.Trial, tuple[float, float]]]:
    """Yield a trial of the mean square of each command that is anywhere near its limit."""
    if (demands := objective.demands) is None:
        return
    for index, (problem, standing) in enumerate(zip(objective.problems, point.standings, strict=True)):
        for i in np.flatnonzero(demands.active[COMMANDS:]):
            level, target = demands.levels[COMMANDS + i], demands.targets[COMMANDS + i]
            if (room := standing.scores[COMMANDS + i] - level) > math.log(_FAR_BELOW):
                continue
            effort = objective.with_plants([index]).replace(
                problems=(demands.facts(problem).efforts[i],), theta=0.0, demands=None, tally=Tally()
            )
            if found := effort.at(point.variables, _EFFORT_TOLERANCE):
                weight = 1.0 if level < target or demands.levels is demands.targets else BYSTANDER
                ceiling = found.value * max(math.exp(2 * room), 1 + 4 * EPSILON)
                yield effort.natives(point.variables)[0], found.trials[0], (ceiling, weight)


def add_walls(
    objective: Objective,
    point: Point,
    patch: Patch,
    ceilings: list[tuple[float, float]],
    steps: Array,
    curved: Sequence[int],
) -> None:
    """Give a terrain the walls of the objective's demands. The last two arguments are those of `Expansion.of`."""
    demands, angles, size = objective.demands, point.variables.angles, len(steps)
    assert demands is not None

    def gains_at(x: Array) -> Array | None:
        if (variables := patch.variables(x)) is None:
            return None
        (a, b, c), turn = variables.gains, variables.angles - angles
        if len(turn):
            b = np.hstack([b, b * np.sin(turn), b * (2 * np.sin(turn / 2) ** 2)])
        return np.vstack([np.hstack([a, b]), np.hstack([c, np.zeros((len(c), b.shape[1]))])])

    walls = Walls.joined([], size)
    if demands.active[:COMMANDS].any() and size:
        loops = [
            (demands.facts(problem), objective.records(i, angles)[0], point.standings[i])
            for i, problem in enumerate(objective.problems)
        ]
        walls = pole_walls(demands, loops, Expansion.of(gains_at, steps, curved), _scales(patch.terrain))
    curvatures = walls.curvatures.reshape(len(walls.curvatures) * size, size).T
    patch.terrain.set_walls(walls.slopes.T, curvatures, walls.weights, *np.reshape(ceilings, (-1, 2)).T)


def _scales(terrain: core.Terrain) -> Array:
    """Return the change of each variable that makes a move of length one."""
    squares = terrain.metric.diagonal()
    return 1 / np.sqrt(np.where(squares > 0, squares, 1.0))


def can_chart(variables: Variables, cheaply: bool = False) -> bool:
    """Return whether `free_chart` is small enough to be used, or even to be cheap."""
    (order, records), commands = variables.gains.b.shape, len(variables.gains.c)
    ports = commands + records + 2 * len(variables.angles)
    most = _FEW_DERIVATIVES if cheaply else _MOST_DERIVATIVES
    return order * ports <= _MOST_VARIABLES and order * commands * ports**2 <= most
