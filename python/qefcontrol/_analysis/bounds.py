"""The two guarantees that follow from the rate: on the tail of the cost, and on its mean in other states."""

import math
from dataclasses import dataclass

from .._base import checks
from .._base.display import Rows, Tabular
from .._base.errors import warn_accuracy
from .._base.progress import counting
from .._models.system import System
from .curve import RateCurve, Tangent
from .infimum import infimum


@dataclass(frozen=True, repr=False, eq=False)
class Bound(Tabular):
    """A guarantee, at the θ that makes it tightest.

    Attributes:
        value: The bound.
        error: An estimate of its absolute distance from the infimum.
        theta: The θ that gives it.
    """

    value: float
    error: float
    theta: float

    def __float__(self) -> float:
        return self.value

    def _rows(self) -> Rows:
        return [("value", f"{self.value:.10g} ± {self.error:.1e}"), ("theta", f"{self.theta:.6g}")]


@counting("node")
def tail_bound(
    system: System,
    level: float,
    *,
    rtol: float = 1e-7,
    threads: int | None = None,
    progress: bool | None = None,
) -> Bound:
    """Return inf_θ (Υ(θ) − θ·level/2), which bounds (1/T) ln P(Q_T/T ≥ level) as T → ∞, where Q_T = ∫ VᵀV dt.

    The value is a negative rate. It is 0, at θ = 0, for a level that is not above the mean E[VᵀV].

    Args:
        system: A stable system.
        level: The level of the time average of VᵀV. The mean is twice `lqg_cost`.
        rtol: The tolerance, relative to θ·level/2.
        threads: The most threads to use.
        progress: Whether to show a progress bar, as for `design`.

    Warns:
        AccuracyWarning: The tolerance was not reached, or the state is so nearly pure that the best θ is
            beyond double precision. The value is then still a bound, but not the tightest.

    Example:
        >>> bound = qef.tail_bound(qef.System.classical(-1, 1, 1), 1.0)
        >>> round(bound.value, 6), round(bound.theta, 4)
        (-0.125, 0.75)
    """
    level = checks.number("level", level, 0)
    rtol = checks.tolerance("rtol", rtol)
    return tail_bound_on(RateCurve(system, rtol / 10, threads), level, rtol, rtol)


@counting("node")
def worst_case(
    system: System,
    entropy_rate: float,
    *,
    rtol: float = 1e-7,
    threads: int | None = None,
    progress: bool | None = None,
) -> Bound:
    """Return inf_θ 2 (entropy_rate + Υ(θ))/θ, which bounds the long-run mean of VᵀV in other states.

    It holds in every state whose relative entropy to the nominal one grows no faster than `entropy_rate`.
    With no budget it is the nominal E[VᵀV], twice `lqg_cost`, at θ = 0.

    Args:
        system: A stable system.
        entropy_rate: The budget, in nats per unit time.
        rtol: The relative tolerance.
        threads: The most threads to use.
        progress: Whether to show a progress bar, as for `design`.

    Warns:
        AccuracyWarning: As for `tail_bound`.

    Example:
        >>> bound = qef.worst_case(qef.System.classical(-1, 1, 1), 0.125)
        >>> round(bound.value, 6), round(bound.theta, 4)
        (1.0, 0.75)
    """
    budget = checks.number("entropy_rate", entropy_rate, 0)
    rtol = checks.tolerance("rtol", rtol)
    return worst_case_on(RateCurve(system, rtol / 10, threads), budget, rtol, rtol)


def tail_bound_on(curve: RateCurve, level: float, rtol: float, theta_rtol: float) -> Bound:
    """Return `tail_bound` from a curve that others share. `theta_rtol` is the tolerance of the best θ."""
    mean, limit = 2 * curve.origin.slope, curve.limit.theta
    if limit == math.inf and level > 0:
        return Bound(-math.inf, 0.0, math.inf)
    if level <= mean * (1 + 1e-10):
        # Since Υ ≥ θ mean/2, a level within round-off of the mean gains no more than this.
        excess = level - mean + 2 * curve.origin.slope_error
        return Bound(0.0, limit * excess / 2 if excess > 0 else 0.0, 0.0)
    bound = _tightest("tail bound", _Tail(curve.origin, level), curve, rtol, theta_rtol)
    return bound if bound.value < 0 else Bound(0.0, bound.error, 0.0)


def worst_case_on(curve: RateCurve, budget: float, rtol: float, theta_rtol: float) -> Bound:
    """Return `worst_case` from a curve that others share."""
    if curve.limit.theta == math.inf and budget > 0:
        return Bound(0.0, 0.0, math.inf)
    if budget == 0:
        return Bound(2 * curve.origin.slope, 2 * curve.origin.slope_error, 0.0)
    return _tightest("worst case", _Worst(curve.origin, budget), curve, rtol, theta_rtol)


class _Tail:
    """The `Objective` Υ − θ·level/2. It is least where Υ′ has risen by level/2 − Υ′(0)."""

    floor = -math.inf

    def __init__(self, origin: Tangent, level: float) -> None:
        self._origin, self._level = origin, level
        self.goal = level / 2 - origin.slope

    def value(self, theta: float, rate: float) -> float:
        return rate - theta * self._level / 2

    def size(self, at: Tangent) -> float:
        return at.theta * self._level / 2

    def rise(self, at: Tangent) -> tuple[float, float]:
        return at.slope - self._origin.slope, at.slope_error + self._origin.slope_error

    def rise_per_slope(self, theta: float) -> float:
        return 1.0


class _Worst:
    """The `Objective` 2 (budget + Υ)/θ. It is least where θΥ′ − Υ has risen to the budget."""

    def __init__(self, origin: Tangent, budget: float) -> None:
        self.goal, self.floor = budget, 2 * (origin.slope - origin.slope_error)

    def value(self, theta: float, rate: float) -> float:
        return 2 * (self.goal + rate) / theta if theta else math.inf

    def size(self, at: Tangent) -> float:
        return self.value(at.theta, at.rate)

    def rise(self, at: Tangent) -> tuple[float, float]:
        return at.theta * at.slope - at.rate, at.theta * at.slope_error + at.error

    def rise_per_slope(self, theta: float) -> float:
        return theta


def _tightest(
    what: str, objective: _Tail | _Worst, curve: RateCurve, rtol: float, theta_rtol: float
) -> Bound:
    found = infimum(objective, curve, rtol, theta_rtol)
    bound = Bound(found.value, found.error, found.at.theta)
    if not found.enclosed:
        warn_accuracy(
            f"The state is pure, or nearly so, and the best theta is beyond double precision. The {what} "
            f"{bound.value:.6g}, at theta={bound.theta:.6g}, holds, but a tighter one may exist."
        )
    elif not bound.error <= rtol * objective.size(found.at):
        warn_accuracy(
            f"Round-off limits the {what} {bound.value:.6g} to ± {bound.error:.1e}, short of rtol={rtol:g}."
        )
    return bound
