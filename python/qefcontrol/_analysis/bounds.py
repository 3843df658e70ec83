"""The two guarantees that follow from the rate: on the tail of the cost, and on its mean in other states."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import scipy.optimize
import scipy.special

from .. import _checks
from .._cost.moments import lqg_cost
from .._display import Rows, Tabular
from .._errors import warn_accuracy
from .._models.system import System
from .curve import Tangent, end, tangent

# The search is in the logit of θ/threshold, which resolves both ends of the range. These are its limits.
_LOWEST, _HIGHEST = -63.0, 28.0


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


def tail_bound(system: System, level: float, *, rtol: float = 1e-7, threads: int | None = None) -> Bound:
    """Return inf_θ (Υ(θ) − θ·level/2), which bounds (1/T) ln P(Q_T/T ≥ level) as T → ∞, where Q_T = ∫ VᵀV dt.

    The value is a negative rate. It is 0, at θ = 0, for a level that is not above the mean E[VᵀV].

    Args:
        system: A stable system.
        level: The level of the time average of VᵀV. The mean is twice `lqg_cost`.
        rtol: The tolerance, relative to θ·level/2.
        threads: The most threads to use.

    Warns:
        AccuracyWarning: The tolerance was not reached, or the state is so nearly pure that the best θ is
            beyond double precision. The value is then still a bound, but not the tightest.

    Example:
        >>> bound = qef.tail_bound(qef.System.classical(-1, 1, 1), 1.0)
        >>> round(bound.value, 6), round(bound.theta, 4)
        (-0.125, 0.75)
    """
    level, rtol = _checks.number("level", level, 0), _checks.tolerance("rtol", rtol)
    mean = 2 * lqg_cost(system)
    limit = end(system, threads).theta
    if limit == math.inf and level > 0:
        return Bound(-math.inf, 0.0, math.inf)
    if level <= mean * (1 + 1e-10):
        # Since Υ ≥ θ mean/2, a level within round-off of the mean gains no more than this.
        return Bound(0.0, limit * (level - mean) / 2 if level > mean else 0.0, 0.0)

    def objective(at: Tangent) -> _Point:
        return _Point(
            at.theta, at.rate - at.theta * level / 2, at.error, at.slope - level / 2, at.slope_error
        )

    bound, complete = _minimise(system, objective, lambda a, b: abs(a - b), rtol, threads)
    _report("tail bound", bound, complete, rtol * bound.theta * level / 2, rtol)
    return bound if bound.value < 0 else Bound(0.0, bound.error, 0.0)


def worst_case(
    system: System, entropy_rate: float, *, rtol: float = 1e-7, threads: int | None = None
) -> Bound:
    """Return inf_θ 2 (entropy_rate + Υ(θ))/θ, which bounds the long-run mean of VᵀV in other states.

    It holds in every state whose relative entropy to the nominal one grows no faster than `entropy_rate`.
    With no budget it is the nominal E[VᵀV], twice `lqg_cost`, at θ = 0.

    Args:
        system: A stable system.
        entropy_rate: The budget, in nats per unit time.
        rtol: The relative tolerance.
        threads: The most threads to use.

    Warns:
        AccuracyWarning: As for `tail_bound`.

    Example:
        >>> bound = qef.worst_case(qef.System.classical(-1, 1, 1), 0.125)
        >>> round(bound.value, 6), round(bound.theta, 4)
        (1.0, 0.75)
    """
    budget, rtol = _checks.number("entropy_rate", entropy_rate, 0), _checks.tolerance("rtol", rtol)
    mean, mean_error = 2 * lqg_cost(system), system._resolvent.energy_error
    if end(system, threads).theta == math.inf and budget > 0:
        return Bound(0.0, 0.0, math.inf)
    if budget == 0:
        return Bound(mean, mean_error, 0.0)

    def objective(at: Tangent) -> _Point:
        # This is convex in −1/θ, and the slope is taken in that variable.
        value, slope = (budget + at.rate) / at.theta, at.theta * at.slope - at.rate - budget
        slope_error = at.theta * at.slope_error + at.error
        return _Point(at.theta, 2 * value, 2 * at.error / at.theta, 2 * slope, 2 * slope_error)

    def distance(a: float, b: float) -> float:
        return abs(1 / a - 1 / b) if a and b else math.inf

    bound, complete = _minimise(system, objective, distance, rtol, threads, floor=mean - mean_error)
    _report("worst case", bound, complete, rtol * bound.value, rtol)
    return bound


class _Point(NamedTuple):
    """A convex objective and its slope at θ, with their errors."""

    theta: float
    value: float
    error: float
    slope: float
    slope_error: float


class _Beyond(Exception):
    """Round-off has made a θ below the threshold inadmissible."""


def _minimise(
    system: System,
    objective: Callable[[Tangent], _Point],
    distance: Callable[[float, float], float],
    rtol: float,
    threads: int | None,
    floor: float = -math.inf,
) -> tuple[Bound, bool]:
    """Return the least value, and whether the best θ is within the range that double precision resolves.

    `distance` is that between two θ in the variable in which the objective is convex.
    """
    limit = end(system, threads)
    points: dict[float, _Point] = {}

    def slope(logit: float) -> float:
        if logit not in points:
            at = tangent(system, limit.theta * float(scipy.special.expit(logit)), rtol / 10, threads)
            if at is None:
                raise _Beyond
            points[logit] = objective(at)
        return points[logit].slope

    with contextlib.suppress(_Beyond):
        here = -1.0
        step = -1.0 if slope(here) > 0 else 1.0
        while _LOWEST < here < _HIGHEST:
            previous, here = here, min(max(here + step, _LOWEST), _HIGHEST)
            if (slope(here) > 0) != (slope(previous) > 0):
                scipy.optimize.brentq(slope, previous, here, xtol=min(1e-7, rtol), disp=False)
                break
            step *= 1.5

    # By convexity, the tangent at either end of the bracket lies below the objective all over it.
    falling = [point for point in points.values() if point.slope <= 0]
    rising = [point for point in points.values() if point.slope > 0]
    if not limit.resolved:
        rising = [point for point in rising if point.slope > point.slope_error]
    last = limit.theta * (1 + limit.noise + 4 * _checks.EPSILON) if limit.resolved else math.inf
    low, high = max(falling).theta if falling else 0.0, min(rising).theta if rising else last
    ends = [point for point in points.values() if point.theta in (low, high)]
    width = distance(low, high)
    lowest = max([floor, *(p.value - p.error - (abs(p.slope) + p.slope_error) * width for p in ends)])
    complete = high < math.inf
    best = min(ends if complete else points.values(), key=lambda point: point.value + point.error)
    error = max(best.error, best.value - lowest) + 4 * _checks.EPSILON * abs(best.value)
    return Bound(best.value, error, best.theta), complete


def _report(what: str, bound: Bound, complete: bool, allowed: float, rtol: float) -> None:
    if not complete:
        warn_accuracy(
            f"The state is pure, or nearly so, and the best theta is beyond double precision. The {what} "
            f"{bound.value:.6g}, at theta={bound.theta:.6g}, holds, but a tighter one may exist."
        )
    elif not bound.error <= allowed:
        warn_accuracy(
            f"Round-off limits the {what} {bound.value:.6g} to ± {bound.error:.1e}, short of rtol={rtol:g}."
        )
