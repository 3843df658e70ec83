"""A map of one controller's rate over the parameters of a family."""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from .. import _checks
from .._analysis.robustness import _judge
from .._checks import Array
from .._cost.badness import Outcome, spread
from .._errors import ModelError, warn_accuracy
from .._models.family import Family
from .._resources import thread_count
from ._canvas import AnyController, explain, finish, one_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNSTABLE, _INADMISSIBLE = "#D55E00", "#BBBBBB"
# The least relative error that could show in the picture.
_VISIBLE = 1e-3


def robustness(
    family: Family,
    controller: AnyController | None,
    theta: float,
    *,
    parameters: str | Sequence[str] | None = None,
    points: int | None = None,
    delay: int = 0,
    executor: Executor | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot Υ of one controller over two parameters of a family as a map, or over one as a curve.

    Plants that are unstable, or do not admit θ, are marked as such. At θ = 0 the LQG cost is shown. The other
    parameters are nominal, and a narrow band of failures can lie between the points: `robustness` searches.

    Args:
        family: The plants.
        controller: Continuous, None for no feedback, or digital, which needs θ = 0.
        theta: The risk sensitivity θ ≥ 0.
        parameters: One or two names. An entry of an array is written as "drift[2]". By default, the first two
            that are not fixed.
        points: The number of values of each: by default 21 on a map, and 101 on a curve.
        delay: The whole periods by which a digital controller is late.
        executor: A `concurrent.futures` executor over which to spread the plants.
        ax: The axes.

    Example:
        >>> family = qef.Family(qef.examples.cooled_oscillator, occupancy=(1, 3))
        >>> qef.plot.robustness(family, qef.lqg(family.nominal), 0.1, points=5).get_xlabel()
        'occupancy'
    """
    ranges = _free_entries(_checks.instance("family", family, Family))
    theta = _checks.number("theta", theta, 0)
    chosen = _chosen(parameters, list(ranges))
    points = (101, 21)[len(chosen) - 1] if points is None else _checks.count("points", points, low=2)
    judge = _judge(
        family.nominal, controller, theta, delay, 1 if _checks.executor(executor) else thread_count(None)
    )
    ax = one_axes(ax)

    point, places = np.full(len(ranges), 0.5), [list(ranges).index(name) for name in chosen]
    verdicts, doubtful, shares = [], 0, np.linspace(0, 1, points)
    for outer in itertools.product(shares, repeat=len(chosen) - 1):
        problems = []
        for inner in shares:
            point[places] = inner, *outer
            problems.append(family._at(point))
        row = spread(judge, problems, executor)
        doubtful += sum(verdict.error > _VISIBLE * verdict.badness.cost for verdict in row)
        verdicts += [verdict.badness for verdict in row]
    if doubtful:
        warn_accuracy(
            f"Round-off exceeds {_VISIBLE:g} of the cost for {doubtful} of the {len(verdicts)} plants."
        )
    shape = (points,) * len(chosen)
    costs = np.reshape([badness.cost for badness in verdicts], shape)
    unstable = np.reshape([badness.outcome is Outcome.UNSTABLE for badness in verdicts], shape)
    failures = {
        ("unstable", _UNSTABLE): unstable,
        ("θ inadmissible", _INADMISSIBLE): ~(unstable | np.isfinite(costs)),
    }
    grids = [np.linspace(*ranges[name], points) for name in chosen]
    heights = np.ma.masked_invalid(costs * (theta or 1.0))
    quantity = "growth rate Υ" if theta else "LQG cost"
    for (label, colour), failed in failures.items():
        if failed.any():
            _shade(ax, grids, failed, colour)
            explain(ax, label, color=colour, marker="s", markersize=9, linestyle="none")
    middle = [sum(ranges[name]) / 2 for name in chosen]
    ax.ticklabel_format(scilimits=(-2, 4))
    if len(chosen) == 1:
        ax.plot(grids[0], heights, ".-", markersize=3)
        ax.axvline(middle[0], color="k", linestyle=":", linewidth=1, label="nominal")
        ax.set_xlim(*ranges[chosen[0]])
        return finish(ax, plain(chosen[0]), quantity)
    if heights.count():
        ax.figure.colorbar(ax.pcolormesh(*grids, heights, shading="nearest"), ax=ax, label=quantity)
    ax.plot(*middle, "o", color="w", markeredgecolor="k", label="nominal")
    finish(ax, plain(chosen[0]), plain(chosen[1]), legend="upper right").grid(False)
    return ax


def _free_entries(family: Family) -> dict[str, tuple[float, float]]:
    """Return the range of each entry that is not fixed, in the order of the coordinates of the family's points."""
    ranges = {}
    for name, pair in family.bounds.items():
        low, high = map(np.asarray, pair)
        for index in np.ndindex(low.shape):
            if low[index] < high[index]:
                ranges[f"{name}{list(index) or ''}"] = float(low[index]), float(high[index])
    if not ranges:
        raise ModelError("family has only fixed parameters, so there is nothing to plot.")
    return ranges


def _chosen(parameters: str | Sequence[str] | None, free: list[str]) -> list[str]:
    if parameters is None:
        return free[:2]
    names = list(parameters) if isinstance(parameters, list | tuple) else [parameters]
    chosen = list(dict.fromkeys(name for name in names if isinstance(name, str) and name in free))
    if len(chosen) != len(names) or len(chosen) not in (1, 2):
        raise ModelError(f"parameters must be one or two of {', '.join(free)}, but is {parameters!r}.")
    return chosen


def _shade(ax: "Axes", grids: list[Array], failed: np.ndarray, colour: str) -> None:
    """Fill the cell around each point that has failed."""
    if len(grids) == 2:
        from matplotlib.colors import ListedColormap

        ax.pcolormesh(
            *grids, np.ma.masked_equal(failed * 1.0, 0), shading="nearest", cmap=ListedColormap([colour])
        )
        return
    half = (grids[0][1] - grids[0][0]) / 2
    for first, after in np.flatnonzero(np.diff(np.pad(failed, 1))).reshape(-1, 2):
        ax.axvspan(grids[0][first] - half, grids[0][after - 1] + half, color=colour, linewidth=0)
