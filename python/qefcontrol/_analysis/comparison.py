"""LQG, the classical and the quantum risk-sensitive controller, side by side."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.display import Rows, Tabular
from .._base.errors import InadmissibleError, ModelError, warn_accuracy
from .._base.progress import counting
from .._base.resources import serial_blas
from .._filters.controller import Controller
from .._loop.closing import close
from .._models.problem import Problem
from .._models.realizability import mode_indices
from .._models.system import System
from .._synthesis.classical import Synthesis
from .._synthesis.design import design as optimal_design
from .._synthesis.result import Design
from .bounds import Bound, tail_bound_on, worst_case_on
from .curve import RateCurve, end
from .effort import effort, equal_effort
from .margins import Margins, loop_margins
from .state import SteadyState, loop_state

NAMES = ("LQG", "classical", "quantum")
EQUAL_EFFORT = "LQG, equal effort"
_RTOL = 1e-6
# A bound is flat at its best θ, so this tolerance of θ costs about its square.
_THETA_RTOL = 1e-3
_LISTED = 10
# The table remarks on a rate within this of the design's, and on a drift margin below it.
_SMALL = 0.01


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
        state: The occupations, the purity and the rms commands.
        margins: The stability margins.
        weighted_modes: The indices of the modes that the cost weighs, the heaviest for each quantum first.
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
    weighted_modes: tuple[int, ...] = ()

    def _rows(self, hz: bool = False) -> Rows:
        rate = "inadmissible" if self.rate == math.inf else f"{self.rate:.6g}"
        return [
            ("rate", "unresolved" if math.isnan(self.rate) else rate),
            ("mean square", f"{self.mean_square:.6g}"),
            ("risk threshold", f"{'' if end(self.system).resolved else '> '}{self.threshold:.6g}"),
            ("tail bound", _known_digits(self.tail_bound, 5)),
            ("worst case", _known_digits(self.worst_case, 6)),
            *((label, f"{value:.4g}") for label, value in (*self._occupations(), *self._commands())),
            *self.state._impedance_rows(),
            ("purity", None if math.isnan(self.state.purity) else f"{self.state.purity:.4g}"),
            *self.margins._rows(hz),
        ]

    def _occupations(self) -> list[tuple[str, float]]:
        """List all modes or, of many, those that the cost weighs, and sum up the others."""
        values, names = self.state.occupations, self.state.names
        listed = range(len(values)) if len(values) <= _LISTED else sorted(self.weighted_modes[:_LISTED])
        numbered = "occupation {}" if len(values) > 1 else "occupation"
        rows = [(f"occupation of {names[k]}" if names else numbered.format(k), values[k]) for k in listed]
        if len(others := np.delete(values, list(listed))):
            which = f" of the other {len(others)}" if rows else ""
            rows += [(f"total occupation{which}", others.sum()), (f"largest occupation{which}", others.max())]
        return rows

    def _commands(self) -> list[tuple[str, float]]:
        commands = self.state.commands
        if commands is None:
            return []
        if len(commands) > _LISTED:
            return [(f"largest rms command of {len(commands)}", commands.max())]
        names = self.state.actuators or (range(len(commands)) if len(commands) > 1 else [""])
        return [(f"rms command {name}".rstrip(), u) for name, u in zip(names, commands, strict=True)]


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
        if enough := [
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
        if fragile := [name for name, c in self._columns().items() if c and c.margins.drift < _SMALL]:
            notes.append(
                f"A resonance that drifts by under {_SMALL:.0%} destabilises: {', '.join(fragile)}. "
                "If it can, design for a Family."
            )
        return notes


def _known_digits(bound: Bound, most: int) -> str:
    """Show a bound to the digits that its error leaves. One that may be far from the tightest says so."""
    if not (bound.error and bound.value):
        return f"{bound.value:.{most}g}"
    if bound.error > abs(bound.value) / 10:
        return f"≤ {bound.value:.3g}"
    return f"{bound.value:.{min(most, 1 + int(math.log10(abs(bound.value) / bound.error)))}g}"


def _percent(excess: float) -> str | None:
    # The last digit that is shown is the tolerance of the rates.
    return f"{round(100 * excess, 4) + 0.0:.3g}%" if math.isfinite(excess) else None


@counting("step")
def compare(
    problem: Problem,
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
        problem: The plant and its weights.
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
    checks.instance("problem", problem, Problem)
    theta = checks.number("theta", theta, 0)
    hz = checks.in_hertz(hertz, hz)
    level = None if level is None else checks.number("level", level, 0)
    entropy_rate = None if entropy_rate is None else checks.number("entropy_rate", entropy_rate, 0)
    if design is not None:
        _check_design(design, problem, theta)
    synthesis = Synthesis(problem)
    with serial_blas(len(problem.plant.A)):
        nominal = _Loop(problem, Controller(*synthesis.lqg()), impedance, threads)
        gains = synthesis.leqg(theta)
    classical = gains and _Loop(problem, Controller(*gains), impedance, threads) if theta else nominal
    with contextlib.suppress(InadmissibleError):
        design = design or optimal_design(problem, theta, threads=threads)
    quantum, retuned, factor = None, None, math.nan
    if design is not None and design.feasible:
        quantum = _Loop(design.problem, design.controller, impedance, threads)
        with serial_blas(len(problem.plant.A)):
            found = equal_effort(synthesis, nominal.controller, effort(problem, quantum.curve.system))
        if found:
            controller, factor = found
            retuned = nominal if factor == 1 else _Loop(problem, controller, impedance, threads)

    if level is None or entropy_rate is None:
        usual = _tuned_to(quantum.curve, theta) if quantum and theta else None
        usual = usual or _tuned_to(nominal.curve, nominal.curve.limit.theta / 2) or (0.0, 0.0)
        level = usual[0] if level is None else level
        entropy_rate = usual[1] if entropy_rate is None else entropy_rate

    loops = dict.fromkeys(filter(None, (nominal, classical, quantum, retuned)))
    columns: dict[_Loop | None, Performance] = {
        loop: loop.assess(theta, level, entropy_rate, hz) for loop in loops
    }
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
    )


class _Loop:
    """A closed loop, whose factorisation and tangents serve all its figures."""

    def __init__(
        self, problem: Problem, controller: Controller, impedance: ArrayLike | None, threads: int | None
    ) -> None:
        self.problem = problem
        self.controller = controller
        self._loop = close(problem, controller)
        self.curve = RateCurve(self._loop.system, _RTOL, threads)
        self.state = loop_state(self._loop, impedance)

    def assess(self, theta: float, level: float, entropy_rate: float, hertz: bool) -> Performance:
        curve, limit = self.curve, self.curve.limit
        at = curve.at(theta)
        if at is not None and not at.error <= _RTOL * at.rate:
            warn_accuracy(
                f"Round-off limits the rate {at.rate:.6g} at theta={theta:.8g} to ± {at.error:.1e}."
            )
        if limit.resolved and limit.noise > _RTOL:
            warn_accuracy(
                f"Round-off limits the risk threshold {limit.theta:.6g} to {limit.noise:.1e}, relative."
            )
        return Performance(
            self.controller,
            curve.system,
            at.rate if at else math.inf if limit.resolved else math.nan,
            2 * curve.origin.slope,
            limit.theta,
            tail_bound_on(curve, level, 10 * _RTOL, _THETA_RTOL),
            worst_case_on(curve, entropy_rate, 10 * _RTOL, _THETA_RTOL),
            self.state,
            loop_margins(self._loop, None, hertz),
            _weighted_modes(self.problem, self.state),
        )


def _weighted_modes(problem: Problem, state: SteadyState) -> tuple[int, ...]:
    q, p = mode_indices(problem.plant.ccr)
    squares, Z = np.sum(problem.S**2, axis=0), state.impedances
    weights = problem.plant.ccr[q, p] * (squares[q] / Z + squares[p] * Z)
    # In single precision, weights that differ by round-off tie, and keep the order of the modes.
    shares = (weights / (weights.max(initial=0.0) or 1.0)).astype(np.float32)
    return tuple(k for k in np.argsort(-shares, kind="stable").tolist() if shares[k] > checks.EPSILON)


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
