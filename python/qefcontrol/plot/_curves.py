"""Rates against θ, from as few evaluations and designs as a smooth curve needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.interpolate

from .._analysis.curve import end
from .._base.checks import Array
from .._base.errors import InadmissibleError, ModelError, UnstableError, warn_accuracy
from .._base.resources import serial_blas
from .._cost.moments import lqg_cost
from .._cost.rate import growth_rate
from .._filters.controller import Controller
from .._models.problem import Problem
from .._models.system import System
from .._synthesis.classical import Synthesis
from .._synthesis.design import design
from .._synthesis.sweep import sweep

_RTOL = 1e-4
# By how much a spline may miss a new point, relatively. With that point added, it is about ten times closer.
_MISS = 1e-2
_FIRST_INTERVALS, _MOST_HALVINGS, _DRAWN_POINTS = 4, 16, 120
# How near to its limit each curve goes. The classical gain can grow without bound there, and a descent is slow.
_FIXED_SHARE, _CLASSICAL_SHARE, _QUANTUM_SHARE = 0.9999, 0.99, 0.9
# A limit of θ is sought up to this many times the threshold of LQG.
_REACH = 1e3
# The classical curve can rise without bound. The view ends this far above the other two.
HEADROOM = 1.15


class Curve(NamedTuple):
    """Rates against θ, the θ at which they end if that is known and in view, and why they stop short of it."""

    thetas: Array
    rates: Array
    limit: float | None
    ending: str | None = None

    def heights(self, per_theta: bool) -> tuple[Array, Array]:
        """Return θ, and Υ or Υ/θ."""
        if not per_theta:
            return self.thetas, self.rates
        positive = self.thetas > 0
        return self.thetas[positive], self.rates[positive] / self.thetas[positive]


def fixed_loop(system: System, top: float = math.inf, miss: float = _RTOL) -> Curve:
    """Return Υ up to the threshold or to `top`. That of a nearly pure state ends while it is accurate."""
    limit = end(system)
    reach = limit.theta * (_FIXED_SHARE if limit.resolved else 0.5)
    if min(top, reach) == math.inf:
        raise ModelError("The system's output is zero, so its rate is zero for every theta.")

    def rates(thetas: Array) -> Array:
        return np.array([growth_rate(system, theta, rtol=_RTOL).value for theta in thetas])

    curve = _interpolated(rates, lqg_cost(system), min(top, reach), min(limit.theta, 100 * top), miss)
    if limit.resolved:
        return curve._replace(limit=limit.theta if limit.theta <= top else None)
    return curve._replace(ending="round-off hides the rest" if reach < top else None)


def designs(problem: Problem, thetas: Array | None) -> tuple[Curve, Curve, Curve]:
    """Return the curves of LQG, and of the classical and the quantum design at each θ."""
    synthesis = Synthesis(problem)
    with serial_blas(len(problem.plant.A)):
        nominal = problem.close(Controller(*synthesis.lqg()))
    if not lqg_cost(nominal):
        raise ModelError("The cost of problem is zero under LQG, so there is nothing to plot.")
    quantum = _quantum(problem, nominal) if thetas is None else _quantum_at(problem, thetas)
    top = (quantum.limit or quantum.thetas[-1]) if thetas is None else thetas[-1]
    fixed = fixed_loop(nominal, top, _MISS)
    highest = max(curve.heights(True)[1].max(initial=0.0) for curve in (fixed, quantum))
    # The search for the quantum limit stops just short of it, which can be below the classical limit.
    top *= 1.05 if quantum.limit else 1.0
    return fixed, _classical(synthesis, lqg_cost(nominal), top, HEADROOM * highest * top), quantum


def _quantum(problem: Problem, nominal: System) -> Curve:
    top, limit = _REACH * end(nominal).theta, None
    try:
        design(problem, top, rtol=_RTOL)
    except InadmissibleError as error:
        top = limit = error.threshold

    def rates(thetas: Array) -> Array:
        return sweep(problem, thetas, rtol=_RTOL).rates

    curve = _interpolated(rates, lqg_cost(nominal), _QUANTUM_SHARE * top, top, _MISS)
    return curve._replace(limit=limit, ending="last θ designed for" if limit else curve.ending)


def _quantum_at(problem: Problem, thetas: Array) -> Curve:
    results = sweep(problem, thetas, rtol=_RTOL)
    feasible = np.isfinite(results.rates)
    if feasible.all():
        return Curve(thetas, results.rates, None)
    limit = end(results[-1].system).theta
    return Curve(thetas[feasible], results.rates[feasible], limit, "last θ designed for")


def _classical(synthesis: Synthesis, cost: float, top: float, ceiling: float) -> Curve:
    problem = synthesis.problem

    def rate(theta: float, gains: tuple[Array, Array, Array] | None) -> float:
        try:
            return (
                growth_rate(problem.close(Controller(*gains)), theta, rtol=_RTOL).value if gains else math.nan
            )
        except (InadmissibleError, UnstableError):
            return math.nan

    def rates(thetas: Array) -> Array:
        return np.array([rate(t, last if t == top else synthesis.leqg(t)) for t in thetas.tolist()])

    with serial_blas(len(problem.plant.A)):
        if last := synthesis.leqg(top):
            return _interpolated(rates, cost, top, top / _CLASSICAL_SHARE, _MISS, ceiling)
        limit = synthesis.leqg_limit(top, 2e-3)
        curve = _interpolated(rates, cost, _CLASSICAL_SHARE * limit, limit, _MISS, ceiling)
        return curve._replace(limit=limit)


def _interpolated(
    rates: Callable[[Array], Array],
    cost: float,
    top: float,
    limit: float,
    miss: float,
    ceiling: float = math.inf,
) -> Curve:
    """Sample Υ up to `top`, halving each interval whose middle a spline misses, and return the spline's points.

    The spline is of ln(Υ/θ), which starts from that of the LQG `cost`. Its variable u, with θ = limit·u(2 − u),
    takes out the square root that Υ has at a threshold. Rates above `ceiling` are out of view. The curve ends
    before the first θ that has no finite rate.
    """
    last = 1 - math.sqrt(1 - top / limit)

    def thetas(u: Array) -> Array:
        return np.where(u == last, top, limit * u * (2 - u))

    nodes, heights = np.zeros(1), np.log([cost])
    new, ending = np.linspace(0, last, 2 * _FIRST_INTERVALS + 1)[1:], None
    trials, width = new[::2], last / _FIRST_INTERVALS / 2
    for _ in range(_MOST_HALVINGS):
        order = np.argsort(np.append(nodes, new))
        nodes = np.append(nodes, new)[order]
        heights = np.append(heights, np.log(rates(thetas(new)) / thetas(new)))[order]
        if not (finite := np.logical_and.accumulate(np.isfinite(heights))).all():
            nodes, heights, ending = nodes[finite], heights[finite], "no controller found beyond"
        tried = np.isin(nodes, trials)
        if np.count_nonzero(~tried) < 2:
            return Curve(thetas(nodes), thetas(nodes) * np.exp(heights), None, ending)
        expected = scipy.interpolate.CubicSpline(nodes[~tried], heights[~tried])(nodes)
        in_view = np.roll(thetas(nodes) * np.exp(heights) <= ceiling, 1)
        missed = nodes[tried & in_view & (np.abs(expected - heights) > miss)]
        if not len(missed):
            break
        width /= 2
        new = trials = np.sort(np.concatenate([missed - width, missed + width]))
    else:
        warn_accuracy(f"The curve jumps near theta={thetas(missed)[0]:.6g}, and is not resolved there.")
    points = np.union1d(nodes, np.linspace(0, nodes[-1], _DRAWN_POINTS))
    spline = scipy.interpolate.CubicSpline(nodes, heights)
    return Curve(thetas(points), thetas(points) * np.exp(spline(points)), None, ending)
