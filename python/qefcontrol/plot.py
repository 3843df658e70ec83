"""Plots, which need the extra `plot`. Each draws on the given axes, or on new ones, and returns them.

Where a function takes a system, a controller or a design, it also takes a dict from labels to several.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._analysis import traces
from ._analysis.bounds import tail_bound
from ._analysis.comparison import NAMES
from ._analysis.response import Response
from ._analysis.state import steady_state
from ._checks import Array
from ._cost import moments
from ._errors import ModelError
from ._models.controller import Controller
from ._models.problem import Problem
from ._models.system import System
from ._synthesis.result import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bode", "convergence", "ellipses", "optimal_rates", "rates", "spectra", "tail_bounds"]

_T = TypeVar("_T")
# The controllers of a comparison keep their colours from plot to plot. These suit colour-blind readers.
_COLOURS = dict(zip(NAMES, ("#666666", "#E69F00", "#0072B2"), strict=True))
_DASHES = ("-", "--", ":", "-.")


def rates(systems: System | Mapping[str, System], *, ax: "Axes | None" = None) -> "Axes":
    """Plot Υ against θ for fixed loops, each up to its risk threshold, which is marked.

    Example:
        >>> qef.plot.rates(qef.System.classical(-1, 1, 1)).get_xlabel()
        'risk sensitivity θ'
    """
    curves = {label: traces.fixed_loop(system) for label, system in _named("systems", systems, System)}
    return _draw_rates(_axes(ax), curves, "threshold", per_theta=False)


def optimal_rates(
    problem: Problem, thetas: ArrayLike | None = None, *, per_theta: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Plot Υ against θ for LQG, and for the classical and the quantum risk-sensitive controller of each θ.

    A mark shows where LQG stops being admissible, where the classical controller ceases to exist, and the
    largest θ for which a quantum design was found.

    Args:
        problem: The plant and its weights.
        thetas: Where to design. By default, up to nine tenths of the largest θ that can be reached.
        per_theta: Whether to plot Υ/θ, which starts from the LQG cost and shows small differences better.
        ax: The axes.

    Example:
        >>> ax = qef.plot.optimal_rates(qef.examples.cooled_oscillator(), [0.1, 0.2, 0.3])
        >>> ax.get_legend_handles_labels()[1]
        ['LQG', 'classical risk-sensitive', 'quantum risk-sensitive']
    """
    _checks.instance("problem", problem, Problem)
    values = None if thetas is None else _positive("thetas", thetas)
    divided = bool(_checks.flag("per_theta", per_theta))
    ax = _axes(ax)
    curves = dict(zip(NAMES, traces.designs(problem, values), strict=True))
    labels = {name: f"{name} risk-sensitive" for name in NAMES[1:]}
    _draw_rates(ax, curves, "limit", divided, labels)
    # The classical curve can rise without bound, and would flatten the other two.
    nominal, _, quantum = (curve.heights(divided)[1] for curve in curves.values())
    ax.set_ylim(0, 1.15 * np.concatenate([nominal, quantum]).max())
    return ax


def spectra(
    systems: System | Mapping[str, System], *, band: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot Tr Φ, the spectral density of V, and dashed Tr |Ψ|, the least that the commutators allow it to be.

    `band` is the lowest and the highest angular frequency. By default it covers the poles, closely if all of
    them are resonances. Every line within it is resolved, however narrow.

    Example:
        >>> qef.plot.spectra(qef.System.classical(-1, 1, 1)).get_xscale()
        'log'
    """
    named = list(_named("systems", systems, System))
    view = _view(band, [system._resolvent.poles for _, system in named])
    ax = _axes(ax)
    for label, system in named:
        total, least = traces.densities(system, view.frequencies)
        (line,) = ax.semilogy(view.abscissae, total, color=_COLOURS.get(label), label=label or "Tr Φ")
        if (least > 1e-12 * total).any():
            ax.plot(view.abscissae, least, "--", color=line.get_color(), linewidth=1)
    if len(ax.lines) > len(named):
        ax.plot([], [], "k--", linewidth=1, label="quantum limit Tr |Ψ|")
    _frequency_axis(ax, view)
    return _finish(ax, None, "spectral density of V")


def bode(
    controllers: Controller | Mapping[str, Controller],
    *,
    band: ArrayLike | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Plot the gain and the phase of c (iλ − a)⁻¹ b, a line for each channel, on a pair of axes.

    `band` is that of `spectra`.

    Example:
        >>> gain, phase = qef.plot.bode(qef.Controller(-1.0, 2.0, 0.5))
        >>> phase.get_ylabel()
        'phase (degrees)'
    """
    named = list(_named("controllers", controllers, Controller))
    if not all(controller.b.any() and controller.c.any() for _, controller in named):
        raise ModelError("controllers holds one whose response is zero, so there is nothing to plot.")
    responses = [Response(controller.a, controller.b, controller.c) for _, controller in named]
    view = _view(band, [r.poles for r in responses], [r.zeros() for r in responses])
    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, layout="constrained")[1]
    if np.shape(np.array(axes, dtype=object)) != (2,):
        raise ModelError("axes must be a pair of matplotlib axes, for the gain and for the phase.")
    gain, phase = map(_axes, axes)
    for (label, _), response in zip(named, responses, strict=True):
        values = response(view.frequencies)
        colour: Any = _COLOURS.get(label)
        sizes = np.abs(values).max(axis=0)
        for k, (i, j) in enumerate(np.argwhere(sizes > 0)):
            name = f"{label} $y_{{{j}}} \\to u_{{{i}}}$".strip() if sizes.size > 1 else label
            style: dict[str, Any] = {"linestyle": _DASHES[k % len(_DASHES)] if label else "-"}
            (line,) = gain.semilogy(
                view.abscissae, np.abs(values[:, i, j]), color=colour, label=name, **style
            )
            angles = np.degrees(np.unwrap(np.angle(values[:, i, j])))
            phase.plot(view.abscissae, angles, color=line.get_color(), **style)
            colour = line.get_color() if label else None
    for each in (gain, phase):
        _frequency_axis(each, view)
    return _finish(gain, "", "gain |u/y|"), _finish(phase, None, "phase (degrees)")


def convergence(designs: Design | Mapping[str, Design], *, ax: "Axes | None" = None) -> "Axes":
    """Plot by how much the rate of each step exceeds the least one, relatively.

    That is the least of all the designs for the same problem and θ. A step that attains it is drawn at the
    design's own estimate of what remains.

    Example:
        >>> qef.plot.convergence(qef.design(qef.examples.cooled_oscillator(), 0.4)).get_xlabel()
        'step'
    """
    named = list(_named("designs", designs, Design))
    if not all(0 < design.rate < math.inf for _, design in named):
        raise ModelError("designs holds one whose rate is zero or infinite, so it has no descent to plot.")
    ax = _axes(ax)
    for label, design in named:
        least = min(d.rate for _, d in named if (d.theta, d.problem) == (design.theta, design.problem))
        excess = design.history / least - 1
        excess = np.where(excess > 4 * _checks.EPSILON, excess, max(design.residual**2, _checks.EPSILON))
        ax.semilogy(excess, marker="o" if len(excess) < 50 else None, markersize=4, label=label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(ax, "step", "relative excess of the rate")


def tail_bounds(
    systems: System | Mapping[str, System], levels: ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot `tail_bound` against the level: by default to three times the largest mean. Dots mark means.

    Example:
        >>> ax = qef.plot.tail_bounds(qef.System.classical(-1, 1, 1), [1.0, 2.0])
        >>> ax.lines[0].get_ydata().round(6)
        array([-0.125 , -0.5625])
    """
    named = list(_named("systems", systems, System))
    means = [2 * moments.lqg_cost(system) for _, system in named]
    given = None if levels is None else _positive("levels", levels)
    ax = _axes(ax)
    for (label, system), mean in zip(named, means, strict=True):
        points = mean + (3 * max(means) - mean) * np.linspace(0, 1, 30) ** 1.5 if given is None else given
        values = np.array([tail_bound(system, level, rtol=1e-4).value for level in points])
        (line,) = ax.plot(points, values, color=_COLOURS.get(label), label=label)
        if points[0] <= mean <= points[-1]:
            ax.plot(mean, 0, "o", color=line.get_color())
    return _finish(ax, "level of the time average of $V^T V$", "bound on ln(probability) per unit time")


def ellipses(
    problem: Problem,
    controllers: Controller | Mapping[str, Controller],
    *,
    mode: int = 0,
    impedance: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a mode's ellipse of one standard deviation in closed loop, and dotted that of the vacuum.

    The quadratures, `mode` and `impedance` are those of `steady_state`.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> qef.plot.ellipses(problem, qef.lqg(problem)).get_xlabel()
        'q'
    """
    states = {
        label: steady_state(problem, controller, impedance=impedance).mode_covariances
        for label, controller in _named("controllers", controllers, Controller)
    }
    modes = len(next(iter(states.values())))
    if _checks.count("mode", mode, low=0) >= modes:
        raise ModelError(f"mode must be below the plant's number of modes, {modes}, but is {mode}.")
    ax, angles = _axes(ax), np.linspace(0, math.tau, 241)
    circle = np.array([np.cos(angles), np.sin(angles)])
    for label, covariances in states.items():
        variances, directions = np.linalg.eigh(covariances[mode])
        outline = directions * np.sqrt(np.abs(variances)) @ circle
        ax.plot(*outline, color=_COLOURS.get(label), label=label or "closed loop")
    ax.plot(*circle / math.sqrt(2), "k:", linewidth=1, label="vacuum")
    ax.margins(0.3)
    ax.set_aspect("equal", adjustable="datalim")
    return _finish(ax, "q", "p", legend="upper right")


def _draw_rates(
    ax: "Axes",
    curves: Mapping[str, traces.Curve],
    mark: str,
    per_theta: bool,
    labels: Mapping[str, str] | None = None,
) -> "Axes":
    for name, curve in curves.items():
        label = (labels or {}).get(name, name)
        (line,) = ax.plot(*curve.heights(per_theta), color=_COLOURS.get(name), linewidth=2, label=label)
        if curve.limit is not None:
            ax.axvline(curve.limit, color=line.get_color(), linestyle=":", linewidth=1.2)
    if any(curve.limit is not None for curve in curves.values()):
        ax.plot([], [], "k:", linewidth=1.2, label=f"{mark} of θ")
    ax.set_xlim(left=0)
    return _finish(ax, "risk sensitivity θ", "growth rate over θ, Υ/θ" if per_theta else "growth rate Υ")


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'qefcontrol[plot]'.") from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    pyplot = _pyplot()
    return pyplot.subplots(layout="constrained")[1] if ax is None else _checks.instance("ax", ax, pyplot.Axes)


def _named(name: str, given: _T | Mapping[str, _T], kind: type[_T]) -> Iterator[tuple[str, _T]]:
    items = given if isinstance(given, Mapping) else {"": given}
    if not items:
        raise ModelError(f"{name} is empty, so there is nothing to plot.")
    return ((str(label), _checks.instance(name, item, kind)) for label, item in items.items())


def _positive(name: str, given: ArrayLike) -> Array:
    values = np.unique(_checks.vector(name, given))
    if not len(values) or values[0] < 0 or values[-1] == 0:
        raise ModelError(f"{name} must hold a positive number and no negative one, but is {values}.")
    return values


def _view(
    band: ArrayLike | None, poles: Sequence[np.ndarray], zeros: Sequence[np.ndarray] = ()
) -> traces.Band:
    limits = None
    if band is not None:
        values = _checks.vector("band", band)
        if len(values) != 2 or not 0 <= values[0] < values[1]:
            raise ModelError(f"band must be two angular frequencies with 0 ≤ low < high, but is {values}.")
        limits = values.item(0), values.item(1)
    return traces.band(np.concatenate(poles), np.concatenate([np.zeros(0), *zeros]), limits)


def _frequency_axis(ax: "Axes", view: traces.Band) -> None:
    low, high = view.abscissae[[0, -1]]
    ax.set_xscale("log" if 0 < 10 * low < high else "linear")
    ax.set_xlabel(f"angular frequency − {view.centre:.12g}" if view.centre else "angular frequency")
    ax.margins(x=0)


def _finish(
    ax: "Axes", xlabel: str | None, ylabel: str, legend: Literal["best", "upper right"] = "best"
) -> "Axes":
    if xlabel is not None:
        ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(loc=legend)
    return ax
