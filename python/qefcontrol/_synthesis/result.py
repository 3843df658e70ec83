"""What a design returns."""

import math
from dataclasses import dataclass

from .._checks import Array
from .._display import Rows, Tabular
from .._models.controller import Controller
from .._models.problem import Problem
from .._models.system import System


@dataclass(frozen=True, repr=False, eq=False)
class Design(Tabular):
    """An optimised controller.

    Attributes:
        problem: The problem that was solved. If the homodyne angles were optimised, its plant has the new ones.
        theta: The risk sensitivity θ.
        controller: The best controller found. It is stabilising and, if `feasible`, admissible at θ.
        rate: Its growth rate Υ.
        error: An estimate of the absolute error of `rate`.
        residual: The optimality residual: the gradient's size in the metric of the descent, scaled so that
            its square estimates the relative amount by which `rate` could still fall.
        converged: Whether the descent met its tolerance.
        history: The rate at θ of the start and of each accepted step.
        evaluations: How many times the rate and its gradient were evaluated.
        message: Where the descent started and why it stopped.
        angles: The angle by which each detector was turned, (r,). All zero unless they were optimised.
    """

    problem: Problem
    theta: float
    controller: Controller
    rate: float
    error: float
    residual: float
    converged: bool
    history: Array
    evaluations: int
    message: str
    angles: Array

    @property
    def iterations(self) -> int:
        """The number of accepted steps at θ."""
        return len(self.history) - 1

    @property
    def feasible(self) -> bool:
        """Whether the controller admits θ. Only `sweep` returns designs that do not."""
        return math.isfinite(self.rate)

    @property
    def system(self) -> System:
        """The closed loop."""
        return self.problem.close(self.controller)

    def _rows(self) -> Rows:
        return [
            ("theta", self.theta),
            ("rate", f"{self.rate:.10g} ± {self.error:.1e}"),
            ("residual", f"{self.residual:.1e}"),
            ("converged", self.converged),
            ("order", self.controller.order),
            ("iterations", self.iterations),
            *([("angles", self.angles)] if self.angles.any() else []),
            ("message", self.message),
        ]
