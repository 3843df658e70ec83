"""The θ at which a guarantee is tightest, from a few tangents of the convex Υ.

A guarantee is least where its `rise`, which grows with θ from zero, meets a `goal`. Write θ/threshold = u (2 − u).
Towards θ = 0 the rise is a power of u, and towards the threshold it grows as 1/(1 − u). So its logarithm is nearly
straight in the position ln(u/(1 − u)), and secants there converge in a few steps. They only choose where to look:
the error comes from the tangents, which lie below Υ.
"""

import itertools
import math
from typing import NamedTuple, Protocol

from .._base.checks import EPSILON
from .._base.errors import InadmissibleError
from .curve import RateCurve, Tangent

# The positions of θ/threshold = 1e-27, where Υ is a straight line, and of 1 − 7e-13, where it is mostly round-off.
_LOWEST, _HIGHEST = -63.0, 14.0
_FIRST_SHARE = 0.25
# An evaluation costs more the nearer it is to the threshold, so no step goes further than this in that direction.
_LONGEST_ASCENT = 3.0
# The search aims at this share of the tolerance.
_AIM = 1 / 8
# Enough to bisect the whole range down to round-off.
_MAX_STEPS = 80


class Objective(Protocol):
    """A guarantee as a function of θ and Υ. It grows with Υ, and is monotonic in θ along any straight line."""

    goal: float
    floor: float  # what it exceeds at every θ

    def value(self, theta: float, rate: float) -> float:
        """Return the guarantee."""

    def size(self, at: Tangent) -> float:
        """Return what the tolerance is relative to."""

    def rise(self, at: Tangent) -> tuple[float, float]:
        """Return the quantity that equals `goal` at the best θ, and its error."""

    def rise_per_slope(self, theta: float) -> float:
        """Return d(rise)/dΥ′."""


class Infimum(NamedTuple):
    """The best tangent. Unless `enclosed`, the guarantee still falls where double precision ends."""

    at: Tangent
    value: float
    error: float
    enclosed: bool


def infimum(objective: Objective, curve: RateCurve, rtol: float, theta_rtol: float) -> Infimum:
    """Add tangents to the curve until the value is within `rtol`, and the best θ within about `theta_rtol`."""
    limit = curve.limit.theta
    if not curve.known and curve.at(_FIRST_SHARE * limit) is None:
        raise InadmissibleError(f"Round-off hides the rate well below the risk threshold {limit:.6g}.", limit)
    ceiling, moves = _HIGHEST, [math.inf, math.inf]
    for _ in range(_MAX_STEPS):
        low, high, best = _bracket(objective, curve)
        here = _position(best.theta / limit)
        position = here + min(_step(objective, curve, best), _LONGEST_ASCENT + max(0.0, -here))
        left = _position(low.theta / limit) if low else -math.inf
        right = _position(high.theta / limit) if high else math.inf
        if low and high and not (left <= position <= right and abs(position - here) < moves[-2] / 2):
            position = (left + right) / 2
        theta = limit * _share(min(max(position, _LOWEST), ceiling))

        rise, noise = objective.rise(best)
        if abs(theta - best.theta) <= theta_rtol * best.theta or max(rise, objective.goal) <= noise:
            gap, weakest = _gap(objective, curve, best)
            allowed = max(_AIM * rtol * objective.size(best), 3 * _own_error(objective, best))
            if gap <= allowed:
                break
            if abs(rise - objective.goal) <= noise and gap < math.inf:
                # The slope is zero within its error. A tangent close by bounds what that error can hide.
                theta = best.theta + (weakest - best.theta) * allowed / gap / 2
        if any(abs(theta - at.theta) <= 2 * EPSILON * theta for at in curve.known):
            break
        moves.append(abs(_position(theta / limit) - here))
        if curve.at(theta) is None:
            ceiling = _position(theta / limit) - 1
    return _conclude(objective, curve)


def _position(share: float) -> float:
    root = math.sqrt(max(1 - share, EPSILON))
    return math.log(share / (root * (1 + root)))


def _share(position: float) -> float:
    u = 1 / (1 + math.exp(-position))
    return u * (2 - u)


def _surely_rises(objective: Objective, at: Tangent) -> bool:
    rise, noise = objective.rise(at)
    return rise - noise > objective.goal


def _bracket(objective: Objective, curve: RateCurve) -> tuple[Tangent | None, Tangent | None, Tangent]:
    """Return the tangents on either side of the best θ, and the one of them that is nearer to the goal."""
    # In a nearly pure state round-off grows with θ, and must not pass for a minimum.
    rising = [at for at in curve.known if objective.rise(at)[0] > objective.goal]
    high = rising[0] if rising and _enclosed(objective, curve) else None
    low = max((at for at in curve.known if high is None or at.theta < high.theta), default=None)
    best = min(filter(None, (low, high)), key=lambda at: abs(objective.rise(at)[0] - objective.goal))
    return low, high, best


def _enclosed(objective: Objective, curve: RateCurve) -> bool:
    """Return whether the best θ is sure to lie below the threshold, or below one of the tangents."""
    return curve.limit.resolved or any(_surely_rises(objective, at) for at in curve.known)


def _step(objective: Objective, curve: RateCurve, best: Tangent) -> float:
    """Return Newton's step in the position for ln(rise/goal) = 0."""
    limit, (rise, noise) = curve.limit.theta, objective.rise(best)
    if rise <= 0:
        return math.inf
    here, miss = _position(best.theta / limit), math.log(objective.goal) - math.log(rise)
    if miss < 0 and not _enclosed(objective, curve):
        # Go just far enough to be sure that the goal is passed.
        return max(0.1, math.log1p(noise / rise))
    secants = [
        (abs(distance), math.log(other / rise) / distance)
        for at in curve.known
        if (other := objective.rise(at)[0]) > 0 and (distance := _position(at.theta / limit) - here)
    ]
    if secants and (steepness := min(secants)[1]) > 0:
        return miss / steepness
    # With one tangent, take Υ − θΥ′(0) as the power of u that has its value and slope.
    u, extra_slope = 1 / (1 + math.exp(-here)), best.slope - curve.origin.slope
    extra_rate = best.rate - best.theta * curve.origin.slope
    if min(extra_rate, extra_slope) <= 0:
        return miss
    power = extra_slope * 2 * limit * u * (1 - u) / extra_rate
    slope_change = extra_slope * (max(power - 1, 0.0) * (1 - u) + u)
    return miss * rise / (objective.rise_per_slope(best.theta) * slope_change)


def _own_error(objective: Objective, at: Tangent) -> float:
    """Return the error of the guarantee at this very θ."""
    change = objective.value(at.theta, at.rate + at.error) - objective.value(at.theta, at.rate)
    return change + 4 * EPSILON * objective.size(at)


def _gap(objective: Objective, curve: RateCurve, best: Tangent) -> tuple[float, float]:
    """Return how far below its value at `best` the guarantee can lie, by convexity, and at what θ."""

    def below(at: Tangent, theta: float) -> float:
        return at.rate - at.error + at.slope * (theta - at.theta) - at.slope_error * abs(theta - at.theta)

    value, tangents, limit = objective.value(best.theta, best.rate), [curve.origin, *curve.known], curve.limit
    if not _enclosed(objective, curve):
        return value - objective.floor, limit.theta
    # Along a tangent the guarantee is monotonic, so it is least at a tangent's own θ or where two of them cross.
    corners = []
    for left, right in itertools.pairwise(tangents):
        start, stop = (below(left, theta) - below(right, theta) for theta in (left.theta, right.theta))
        crossing = (
            [left.theta + (right.theta - left.theta) * start / (start - stop)] if start > 0 > stop else []
        )
        for theta in (left.theta, *crossing, right.theta):
            corners.append((objective.value(theta, max(below(left, theta), below(right, theta))), theta))
        if _surely_rises(objective, right):
            break
    else:
        last = limit.theta * (1 + limit.noise + 4 * EPSILON)
        corners.append((objective.value(last, below(tangents[-1], last)), last))
    lowest, theta = min(corners)
    return value - max(lowest, objective.floor), theta


def _conclude(objective: Objective, curve: RateCurve) -> Infimum:
    enclosed = _enclosed(objective, curve)
    if enclosed:
        best = _bracket(objective, curve)[2]
    else:
        best = min(curve.known, key=lambda at: objective.value(at.theta, at.rate + at.error))
    gap = _gap(objective, curve, best)[0] + 4 * EPSILON * objective.size(best)
    error = max(_own_error(objective, best), gap)
    return Infimum(best, objective.value(best.theta, best.rate), error, enclosed)
