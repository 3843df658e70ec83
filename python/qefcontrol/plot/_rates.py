"""Plots of rates: against θ, against the steps of a design, and as bounds against the level."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.bounds import tail_bound_on
from .._analysis.comparison import NAMES
from .._analysis.curve import RateCurve
from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .._base.progress import counting
from .._models.problem import Problem
from .._models.system import System
from .._synthesis.result import Design
from . import _curves
from ._canvas import Axes, explain, finish, named, one_axes, styles

_END_MARKERS = "sDv"


@counting("node")
def rates(
    systems: System | Mapping[str, System], *, progress: bool | None = None, ax: Axes | None = None
) -> Axes:
    """Plot Υ against θ for fixed loops, each up to its risk threshold, which is marked.

    Example:
        >>> qef.plot.rates(qef.System.classical(-1, 1, 1)).get_xlabel()
        'risk sensitivity θ'
    """
    given = named("systems", systems, System)
    curves = {label: _curves.fixed_loop(system) for label, system in given.items()}
    return _draw_rates(one_axes(ax), curves, "threshold", per_theta=False)


@counting("design")
def optimal_rates(
    problem: Problem,
    thetas: ArrayLike | None = None,
    *,
    per_theta: bool = False,
    progress: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot Υ against θ for LQG, and for the classical and the quantum risk-sensitive controller of each θ.

    A mark shows where LQG stops being admissible, where the classical controller ceases to exist, and the
    largest θ for which a quantum design was found.

    Args:
        problem: The plant and its weights.
        thetas: Where to design. By default, up to nine tenths of the largest θ that can be reached, at as many
            θ as a spline needs to follow the rate to about 1e-3.
        per_theta: Whether to plot Υ/θ, which starts from the LQG cost and shows small differences better.
        progress: Whether to show a progress bar, as for `design`.
        ax: The axes.

    Example:
        >>> ax = qef.plot.optimal_rates(qef.examples.cooled_oscillator(), [0.1, 0.2, 0.3])
        >>> ax.get_legend_handles_labels()[1]
        ['LQG', 'classical risk-sensitive', 'quantum risk-sensitive']
    """
    checks.instance("problem", problem, Problem)
    values = None if thetas is None else _positive("thetas", thetas)
    divided = bool(checks.flag("per_theta", per_theta))
    ax = one_axes(ax)
    curves = dict(zip(NAMES, _curves.designs(problem, values), strict=True))
    labels = {name: f"{name} risk-sensitive" for name in NAMES[1:]}
    _draw_rates(ax, curves, "limit", divided, labels)
    nominal, _, quantum = (curve.heights(divided)[1] for curve in curves.values())
    ax.set_ylim(0, _curves.HEADROOM * np.concatenate([nominal, quantum]).max())
    return ax


def convergence(designs: Design | Mapping[str, Design], *, ax: Axes | None = None) -> Axes:
    """Plot by how much the rate of each step exceeds the least one, relatively.

    That is the least of all the designs for the same problem and θ. A step that attains it is drawn at the
    design's own estimate of what remains.

    Example:
        >>> qef.plot.convergence(qef.design(qef.examples.cooled_oscillator(), 0.4)).get_xlabel()
        'step'
    """
    runs = named("designs", designs, Design)
    if not all(0 < design.rate < math.inf for design in runs.values()):
        raise ModelError("designs holds one whose rate is zero or infinite, so it has no descent to plot.")
    ax = one_axes(ax)
    for design, style in zip(runs.values(), styles(runs), strict=True):
        least = min(d.rate for d in runs.values() if (d.theta, d.problem) == (design.theta, design.problem))
        excess = design.history / least - 1
        excess = np.where(excess > 4 * checks.EPSILON, excess, max(design.residual**2, checks.EPSILON))
        marker = "o" if len(excess) < 50 else None
        ax.semilogy(excess, marker=marker, markersize=2 + 1.5 * style["linewidth"], **style)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(ax, "step", "relative excess of the rate")


@counting("node")
def tail_bounds(
    systems: System | Mapping[str, System],
    levels: ArrayLike | None = None,
    *,
    progress: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot `tail_bound` against the level: by default to three times the largest mean. Dots mark means.

    Example:
        >>> ax = qef.plot.tail_bounds(qef.System.classical(-1, 1, 1), [1.0, 2.0])
        >>> ax.lines[0].get_ydata().round(6)
        array([-0.125 , -0.5625])
    """
    curves = {key: RateCurve(system, 1e-5, None) for key, system in named("systems", systems, System).items()}
    means = [2 * curve.origin.slope for curve in curves.values()]
    given = None if levels is None else _positive("levels", levels)
    ax = one_axes(ax)
    for curve, mean, style in zip(curves.values(), means, styles(curves), strict=True):
        points = mean + (3 * max(means) - mean) * np.linspace(0, 1, 30) ** 1.5 if given is None else given
        values = np.array([tail_bound_on(curve, level, 1e-4, 1e-3).value for level in points.tolist()])
        (line,) = ax.plot(points, values, **style)
        if points[0] <= mean <= points[-1]:
            ax.plot(mean, 0, "o", color=line.get_color(), markersize=2 + 2.5 * style["linewidth"])
    if len(ax.lines) > len(curves):
        explain(ax, "mean", marker="o", linestyle="none")
    if given is None:
        ax.set_xlim(right=3 * max(means))
    return finish(ax, "level of the time average of $V^T V$", "bound on ln(probability) per unit time")


def _draw_rates(
    ax: Axes,
    curves: Mapping[str, _curves.Curve],
    mark: str,
    per_theta: bool,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    drawn = []
    for (name, curve), style in zip(curves.items(), styles(curves), strict=True):
        style["label"] = (labels or {}).get(name, style["label"])
        drawn += ax.plot(*curve.heights(per_theta), **style)
    endings = list(dict.fromkeys(curve.ending for curve in curves.values() if curve.ending))
    for curve, line in zip(curves.values(), drawn, strict=True):
        if curve.limit is not None:
            width = 0.4 + line.get_linewidth() / 2
            ax.axvline(curve.limit, color=line.get_color(), linestyle=":", linewidth=width)
            explain(ax, f"{mark} of θ", linestyle=":")
        if curve.ending is not None:
            marker = _END_MARKERS[endings.index(curve.ending)]
            ax.plot(*(values[-1:] for values in curve.heights(per_theta)), marker, color=line.get_color())
            explain(ax, curve.ending, marker=marker, linestyle="none")
    # A curve that has no reason to end runs to the edge.
    edge = min((c.thetas[-1] for c in curves.values() if not (c.limit or c.ending)), default=None)
    ax.set_xlim(0, edge)
    return finish(ax, "risk sensitivity θ", "growth rate over θ, Υ/θ" if per_theta else "growth rate Υ")


def _positive(name: str, given: ArrayLike) -> Array:
    values = np.unique(checks.vector(name, given))
    if not len(values) or values[0] < 0 or values[-1] == 0:
        raise ModelError(f"{name} must hold a positive number and no negative one, but is {values}.")
    return values
