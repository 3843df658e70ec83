"""The variables of a sliding step: those of all controllers of one order, or the parameters of `tune`."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._base.checks import Array
from .._base.native import core
from .classical import Gains
from .objective import Objective, Point, Variables

# A sliding step factorises the Hessian of all its variables, and holds their derivatives at every node. Up to
# these counts of variables, and of derivatives at a node, that takes seconds and some hundred megabytes. Beyond the
# last count, as with three loops, it costs tens of quick steps.
_MOST_VARIABLES, _MOST_DERIVATIVES, _FEW_DERIVATIVES = 600, 8000, 400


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
    gains, angles, _ = point.variables
    natives = objective.natives(point.variables)
    terrain = core.Terrain(
        natives, point.trials, objective.shifted(gains), stability, objective.threads, None
    )

    def variables(x: Array) -> Variables:
        a, b, c, turn = terrain.variables(x)
        return Variables(objective.shifted(Gains(a, b, c), -1), angles + turn)

    return Patch(terrain, variables)


def can_chart(variables: Variables, cheaply: bool = False) -> bool:
    """Return whether `free_chart` is small enough to be used, or even to be cheap."""
    (order, records), commands = variables.gains.b.shape, len(variables.gains.c)
    ports = commands + records + 2 * len(variables.angles)
    most = _FEW_DERIVATIVES if cheaply else _MOST_DERIVATIVES
    return order * ports <= _MOST_VARIABLES and order * commands * ports**2 <= most
