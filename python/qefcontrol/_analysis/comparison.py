"""LQG, the classical and the quantum risk-sensitive controller, side by side."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.display import Rows, Tabular
from .._base.errors import InadmissibleError, ModelError
from .._base.progress import counting
from .._base.resources import serial_blas
from .._family.family import Family
from .._filters.controller import Controller
from .._loop.closing import close
from .._models.problem import Problem
from .._models.system import System
from .._synthesis.classical import Synthesis
from .._synthesis.demands import Demands
from .._synthesis.design import design as optimal_design
from .._synthesis.result import Design
from .curve import RateCurve
from .effort import effort, equal_effort
from .performance import Assessment, Performance

NAMES = ("LQG", "classical", "quantum")
EQUAL_EFFORT = "LQG, equal effort"
# The table remarks on a rate within this of the design's, and on a drift margin below it.
_SMALL = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """The figures of merit of three controllers, and of LQG at the effort of the quantum one.

    Attributes:
        theta: The risk sensitivity θ.
        level, entropy_rate: The arguments of the tail bounds and of the worst cases.
        lqg, classical, quantum: The `Performance` of each, or None where there is no such controller at θ.
        hz: Whether the table shows the decay rate and the frequency that drifts in Hz. No attribute does.
        weight_factor: The factor on the control weight KᵀK that gives `equal_effort`, or NaN.
        equal_effort: That of LQG, retuned to make the quantum design's E|K U|², and judged by the problem's own
            weights. It is None without a design, or if no control weight gives that effort.
        caveat: What the rates leave out, if the design has requirements or is for more plants than were compared.
    """

    theta: float
    level: float
    entropy_rate: float
    lqg: Performance
    classical: Performance | None
    quantum: Performance | None
    hz: bool = False
    weight_factor: float = math.nan
    equal_effort: Performance | None = None
    caveat: str = ""

    _headed = True

    @property
    def controllers(self) -> dict[str, Controller]:
        """Those of `lqg`, `classical` and `quantum` that exist, by name, as the plots take them."""
        return {name: column.controller for name, column in self._columns().items() if column}

    @property
    def systems(self) -> dict[str, System]:
        """Their closed loops, by name."""
        return {name: column.system for name, column in self._columns().items() if column}

    @property
    def excess(self) -> dict[str, float]:
        """By how much each one's rate exceeds the design's, relatively. It is empty without a design.

        At θ = 0 the mean squares are compared.
        """
        if self.quantum is None:
            return {}
        columns = self._columns() | {EQUAL_EFFORT: self.equal_effort}
        costs = {name: c.rate if self.theta else c.mean_square for name, c in columns.items() if c}
        return {name: cost / costs["quantum"] - 1 if cost else 0.0 for name, cost in costs.items()}

    def _columns(self) -> dict[str, Performance | None]:
        return dict(zip(NAMES, (self.lqg, self.classical, self.quantum), strict=True))

    def _title(self) -> str:
        return f"LQG and the risk-sensitive controllers at theta={self.theta:.6g}"

    def _rows(self) -> Rows:
        longer = {
            "tail bound": f"tail bound, level {self.level:.4g}",
            "worst case": f"worst case, entropy rate {self.entropy_rate:.3g}",
        }
        columns = self._columns() | ({EQUAL_EFFORT: self.equal_effort} if self.equal_effort else {})
        labels = [longer.get(str(label), label) for label, _ in self.lqg._rows()]
        absent = {"classical": "does not exist", "quantum": "none found"}
        cells = [
            [cell for _, cell in column._rows(self.hz)]
            if column
            else [absent[name]] + [None] * (len(labels) - 1)
            for name, column in columns.items()
        ]
        rows = [("", *columns), *zip(labels, *cells, strict=True)]
        if excess := self.excess:
            above = (_percent(excess.get(name, math.nan)) for name in columns)
            rows.insert(2, ("above the design's", *above))
        return rows

    def _notes(self) -> list[str]:
        notes, excess = [], self.excess
        if self.caveat:
            notes.append(self.caveat)
        elif enough := [
            call for name, call in (("LQG", "lqg"), ("classical", "leqg")) if excess.get(name, 1) <= _SMALL
        ]:
            notes.append(
                f"{enough[0]}() is enough at this theta: the design gains under {_SMALL:.0%} of the rate."
            )
        if self.equal_effort:
            notes.append(
                f"LQG makes the design's effort with the control weight times {self.weight_factor:.4g}."
            )
        elif self.quantum and self.quantum.state.commands is not None:
            notes.append("No control weight was found with which LQG makes the design's effort.")
        if self.lqg.parameters:
            columns = self._columns() | {EQUAL_EFFORT: self.equal_effort}
            places = (note for name, column in columns.items() if column for note in column._notes(name))
            return [*notes, "Each figure is the worst that a search of the family found.", *places]
        if fragile := [name for name, c in self._columns().items() if c and c.margins.drift < _SMALL]:
            notes.append(
                f"A resonance that drifts by under {_SMALL:.0%} destabilises: {', '.join(fragile)}. "
                "If it can, design for a Family."
            )
        return notes


def _percent(excess: float) -> str | None:
    # The last digit that is shown is the tolerance of the rates.
    return f"{round(100 * excess, 4) + 0.0:.3g}%" if math.isfinite(excess) else None


@counting("step")
def compare(
    problem: Problem | Family,
    theta: float,
    *,
    design: Design | None = None,
    level: float | None = None,
    entropy_rate: float | None = None,
    impedance: ArrayLike | None = None,
    hertz: bool = False,
    hz: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Tabulate Υ(θ), E[VᵀV], the guarantees, the state and the margins of `lqg`, `leqg` and `design`.

    A risk-sensitive controller tends to push harder, so a fourth column has LQG at the design's effort. A
    controller that does not admit θ, or does not exist there, is shown as such. The rates are right to 1e-6,
    and each bound has its error.

    Args:
        problem: The plant and its weights. For a `Family`, the design is for all of it, the other controllers are
            for its nominal plant, and each figure is the worst that a search finds.
        theta: The risk sensitivity θ ≥ 0.
        design: A design for this problem at θ, to be used instead of a new one. If its detectors were
            turned, the other controllers keep those of `problem`.
        level, entropy_rate: Those of `tail_bound` and `worst_case`. By default 2Υ′ and θΥ′ − Υ of the quantum
            design, for which θ is the best choice: they show what it was designed for. Without such a design,
            or at θ = 0, they are those of LQG at half its threshold.
        impedance: That of `steady_state`.
        hertz: Whether the table shows Hz and seconds, for a problem in rad/s.
        hz: The same as `hertz`.
        threads: The most threads to use.
        progress: Whether to show a progress bar, as for `design`.

    Example:
        >>> table = qef.compare(qef.examples.cooled_oscillator(), 0.7)
        >>> table.lqg.rate, table.quantum.rate < table.classical.rate
        (inf, True)
    """
    if not isinstance(problem, Problem | Family):
        raise ModelError(f"problem must be a Problem or a Family, but is a {type(problem).__name__}.")
    plants, family = problem, problem if isinstance(problem, Family) else None
    problem = problem.nominal if isinstance(problem, Family) else problem
    theta = checks.number("theta", theta, 0)
    hz = checks.in_hertz(hertz, hz)
    level = None if level is None else checks.number("level", level, 0)
    entropy_rate = None if entropy_rate is None else checks.number("entropy_rate", entropy_rate, 0)
    if design is not None:
        _check_design(design, problem, theta)
        if family and design.problem != problem:
            raise ModelError(
                "design has turned its detectors, but the family's are not turned. Make the family with those angles."
            )
    synthesis = Synthesis(problem)
    with serial_blas(len(problem.plant.A)):
        nominal = Assessment(problem, Controller(*synthesis.lqg()), impedance, threads)
        gains = synthesis.leqg(theta)
    classical = gains and Assessment(problem, Controller(*gains), impedance, threads) if theta else nominal
    with contextlib.suppress(InadmissibleError):
        design = design or optimal_design(plants, theta, threads=threads)
    quantum, retuned, factor = None, None, math.nan
    if design is not None and design.feasible:
        quantum = Assessment(design.problem, design.controller, impedance, threads)
        with serial_blas(len(problem.plant.A)):
            found = equal_effort(synthesis, nominal.controller, effort(problem, quantum.curve.system))
        if found:
            controller, factor = found
            retuned = nominal if factor == 1 else Assessment(problem, controller, impedance, threads)

    if level is None or entropy_rate is None:
        usual = _tuned_to(quantum.curve, theta) if quantum and theta else None
        usual = usual or _tuned_to(nominal.curve, nominal.curve.limit.theta / 2) or (0.0, 0.0)
        level = usual[0] if level is None else level
        entropy_rate = usual[1] if entropy_rate is None else entropy_rate

    loops = dict.fromkeys(filter(None, (nominal, classical, quantum, retuned)))
    columns: dict[Assessment | None, Performance] = {
        loop: loop.over(family, theta, level, entropy_rate, hz)
        if family
        else loop.assess(theta, level, entropy_rate, hz)
        for loop in loops
    }
    caveats = list(_requirements(design, problem, nominal.controller)) if design else []
    if design and not family:
        caveats += _other_plants(design, nominal.controller)
    return Comparison(
        theta,
        level,
        entropy_rate,
        columns[nominal],
        columns.get(classical),
        columns.get(quantum),
        hz,
        factor,
        columns.get(retuned),
        " ".join(caveats),
    )


def _other_plants(design: Design, lqg: Controller) -> Iterator[str]:
    """Say that a design for several plants is not to be judged on one."""
    if len(design.problems) > 1 or design.problem_parameters:
        yield "These figures are for one plant, but the design is for more."
        if unstable := sum(not close(problem, lqg).stable for problem in design.problems):
            yield f"LQG destabilises {unstable} of the {len(design.problems)} that it kept."
        yield "Compare them on the Family." if design.problem_parameters else "robustness() tries a list."


def _requirements(design: Design, problem: Problem, lqg: Controller) -> Iterator[str]:
    """Say that a design with requirements is not to be judged by its rate alone."""
    if demands := design.requirements and Demands.of(design.requirements, problem.plant.E.shape[1]):
        yield "The design has requirements, which the other controllers ignore."
        if (standing := demands.standing(problem, lqg)) and (unmet := demands.unmet(standing.scores)):
            yield f"LQG misses {', '.join(unmet)}."
        if design.unmet:
            yield f"The design itself misses {', '.join(design.unmet)}."


def _tuned_to(curve: RateCurve, theta: float) -> tuple[float, float] | None:
    """Return the level and the entropy rate whose bounds are tightest at θ."""
    at = curve.at(theta) if theta < math.inf else None
    return None if at is None else (2 * at.slope, max(0.0, theta * at.slope - at.rate))


def _check_design(design: Design, problem: Problem, theta: float) -> None:
    other = checks.instance("design", design, Design).problem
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
