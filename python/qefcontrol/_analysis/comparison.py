"""LQG, the classical and the quantum risk-sensitive controller, side by side."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._cost.moments import lqg_cost
from .._cost.rate import growth_rate
from .._display import Rows, Tabular
from .._errors import InadmissibleError, ModelError
from .._models.controller import Controller
from .._models.problem import Problem
from .._models.system import System
from .._synthesis.classical import leqg, lqg
from .._synthesis.design import design as optimal_design
from .._synthesis.result import Design
from .bounds import Bound, tail_bound, worst_case
from .curve import end, tangent
from .margins import Margins, stability_margins
from .state import SteadyState, steady_state

NAMES = ("LQG", "classical", "quantum")
_RTOL = 1e-6
_LISTED_MODES = 4


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Tabular):
    """One column of a `Comparison`.

    Attributes:
        controller: The controller.
        system: Its closed loop.
        rate: Υ at the comparison's θ: inf if that is inadmissible, NaN if double precision cannot tell.
        mean_square: E[VᵀV], which is twice `lqg_cost`.
        threshold: The risk threshold or, for a nearly pure state, a lower bound of it.
        tail_bound, worst_case: The guarantees at the comparison's `level` and `entropy_rate`.
        state: The occupations and the purity.
        margins: The stability margins.
    """

    controller: Controller
    system: System
    rate: float
    mean_square: float
    threshold: float
    tail_bound: Bound
    worst_case: Bound
    state: SteadyState
    margins: Margins

    def _rows(self) -> Rows:
        rate = "inadmissible" if self.rate == math.inf else f"{self.rate:.6g}"
        occupations = self.state.occupations
        if len(occupations) > _LISTED_MODES:
            modes = [("total occupation", occupations.sum()), ("largest occupation", occupations.max())]
        else:
            modes = [
                (f"occupation {k}" if len(occupations) > 1 else "occupation", value)
                for k, value in enumerate(occupations)
            ]
        return [
            ("rate", "unresolved" if math.isnan(self.rate) else rate),
            ("mean square", f"{self.mean_square:.6g}"),
            ("risk threshold", f"{'' if end(self.system).resolved else '> '}{self.threshold:.6g}"),
            ("tail bound", f"{self.tail_bound.value:.5g}"),
            ("worst case", f"{self.worst_case.value:.6g}"),
            *((name, f"{value:.4g}") for name, value in modes),
            *self.state._impedance_rows(),
            ("purity", None if math.isnan(self.state.purity) else f"{self.state.purity:.4g}"),
            *self.margins._rows(),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """The figures of merit of three controllers.

    Attributes:
        theta: The risk sensitivity θ.
        level, entropy_rate: The arguments of the tail bounds and of the worst cases.
        lqg, classical, quantum: The `Performance` of each, or None where there is no such controller at θ.
    """

    theta: float
    level: float
    entropy_rate: float
    lqg: Performance
    classical: Performance | None
    quantum: Performance | None

    _headed = True

    @property
    def controllers(self) -> dict[str, Controller]:
        """The controllers that exist, by name, as the plots take them."""
        return {name: column.controller for name, column in self._columns().items() if column}

    @property
    def systems(self) -> dict[str, System]:
        """Their closed loops, by name."""
        return {name: column.system for name, column in self._columns().items() if column}

    def _columns(self) -> dict[str, Performance | None]:
        return dict(zip(NAMES, (self.lqg, self.classical, self.quantum), strict=True))

    def _title(self) -> str:
        return f"LQG and the risk-sensitive controllers at theta={self.theta:.6g}"

    def _rows(self) -> Rows:
        longer = {
            "tail bound": f"tail bound, level {self.level:.4g}",
            "worst case": f"worst case, entropy rate {self.entropy_rate:.3g}",
        }
        labels = [longer.get(str(label), label) for label, _ in self.lqg._rows()]
        absent = {"classical": "does not exist", "quantum": "none found"}
        columns = [
            [cell for _, cell in column._rows()] if column else [absent[name]] + [None] * (len(labels) - 1)
            for name, column in self._columns().items()
        ]
        return [("", *NAMES), *zip(labels, *columns, strict=True)]


def compare(
    problem: Problem,
    theta: float,
    *,
    design: Design | None = None,
    level: float | None = None,
    entropy_rate: float | None = None,
    impedance: ArrayLike | None = None,
    threads: int | None = None,
) -> Comparison:
    """Tabulate Υ(θ), E[VᵀV], the guarantees, the state and the margins of `lqg`, `leqg` and `design`.

    A controller that does not admit θ, or does not exist there, is shown as such.

    Args:
        problem: The plant and its weights.
        theta: The risk sensitivity θ ≥ 0.
        design: A design for this problem at θ, to be used instead of a new one. If its detectors were
            turned, the other two controllers keep those of `problem`.
        level, entropy_rate: Those of `tail_bound` and `worst_case`. By default 2Υ′ and θΥ′ − Υ of the quantum
            design, for which θ is the best choice: they show what it was designed for. Without such a design,
            or at θ = 0, they are those of LQG at half its threshold.
        impedance: That of `steady_state`.
        threads: The most threads to use.

    Example:
        >>> table = qef.compare(qef.examples.cooled_oscillator(), 0.7)
        >>> table.lqg.rate, table.quantum.rate < table.classical.rate
        (inf, True)
    """
    _checks.instance("problem", problem, Problem)
    theta = _checks.number("theta", theta, 0)
    level = None if level is None else _checks.number("level", level, 0)
    entropy_rate = None if entropy_rate is None else _checks.number("entropy_rate", entropy_rate, 0)
    if design is not None:
        _check_design(design, problem, theta)
    nominal, classical = lqg(problem), None
    with contextlib.suppress(InadmissibleError):
        classical = leqg(problem, theta)
    with contextlib.suppress(InadmissibleError):
        design = design or optimal_design(problem, theta, threads=threads)
    if design is not None and not design.feasible:
        design = None

    if level is None or entropy_rate is None:
        usual = _tuned_to(design.system, theta, threads) if design and theta else None
        if usual is None:
            loop = problem.close(nominal)
            usual = _tuned_to(loop, end(loop, threads).theta / 2, threads) or (0.0, 0.0)
        level = usual[0] if level is None else level
        entropy_rate = usual[1] if entropy_rate is None else entropy_rate

    def assess(problem: Problem, controller: Controller) -> Performance:
        system = problem.close(controller)
        limit = end(system, threads)
        try:
            rate = growth_rate(system, theta, rtol=_RTOL, threads=threads).value
        except InadmissibleError:
            rate = math.inf if limit.resolved else math.nan
        return Performance(
            controller,
            system,
            rate,
            2 * lqg_cost(system),
            limit.theta,
            tail_bound(system, level, rtol=10 * _RTOL, threads=threads),
            worst_case(system, entropy_rate, rtol=10 * _RTOL, threads=threads),
            steady_state(problem, controller, impedance=impedance),
            stability_margins(problem, controller),
        )

    return Comparison(
        theta,
        level,
        entropy_rate,
        assess(problem, nominal),
        assess(problem, classical) if classical else None,
        assess(design.problem, design.controller) if design else None,
    )


def _tuned_to(system: System, theta: float, threads: int | None) -> tuple[float, float] | None:
    """Return the level and the entropy rate whose bounds are tightest at θ."""
    at = tangent(system, theta, _RTOL, threads) if theta < math.inf else None
    return None if at is None else (2 * at.slope, max(0.0, theta * at.slope - at.rate))


def _check_design(design: Design, problem: Problem, theta: float) -> None:
    other = _checks.instance("design", design, Design).problem
    if not math.isclose(design.theta, theta, rel_tol=1e-12):
        raise ModelError(
            f"design is for theta={design.theta:.12g}, but theta is {theta:.12g}. "
            "Pass design.theta, or no design."
        )
    same = other == problem or (
        design.angles.any()
        and all(np.array_equal(getattr(other, name), getattr(problem, name)) for name in "SK")
        and all(np.array_equal(getattr(other.plant, name), getattr(problem.plant, name)) for name in "ABE")
    )
    if not same:
        raise ModelError("design was made for another problem. Pass design.problem, or no design.")
