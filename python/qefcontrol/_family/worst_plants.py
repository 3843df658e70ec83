"""The search of a family for the plants on which a controller does worst.

Points lie in the unit cube. Draws find what is broad. Scans along each axis find what depends on one parameter,
however narrowly, and the worst place of every scan, combined, suggests what depends on all. Climbs finish.

Two heights are followed. One is the badness. The other, the fragility −Σ ln(−Re p) over the loop's poles p, is
needed because a weakly coupled mode can lose nearly all of its damping before the cost shows it.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._models.problem import Problem
from .ascent import ascend
from .box import Parameters
from .family import Family
from .judge import Badness, Judge, Outcome, Verdict, verdicts
from .meetings import meetings

Point = tuple[float, ...]

# The inner points of a scan, and the most that it adds between known plants.
_SCAN, _BETWEEN = 5, 6
# Where poles meet is interpolated. The second pass corrects that, if they do not move in proportion to a parameter.
_PASSES = 2
# Up to this dimension all corners are tried, and scans are made from two points.
_FEW = 4
# Beyond this dimension, a drifting family is not scanned: its proof finds what is unstable, and its slopes the rest.
_MANY = 8
_CLIMB_STEPS = 16
# A design levels its worst plants to ten times the tolerance of a climb. So those within this multiple of it tie.
_TIE = 100
# Summits that are closer than this in every coordinate are one.
_APART = 0.02
# A climb on the fragility ends when a step lowers the damping by less than this share.
_FRAGILITY_GAIN = 0.03
_KEPT_BYTES = 100_000_000


class WorstPlant(NamedTuple):
    """A local maximum of the badness."""

    point: Array
    parameters: Parameters
    problem: Problem
    badness: Badness


class _Start(NamedTuple):
    point: Point
    strides: Array


Maker = Callable[[Point], Problem]


def remembering(family: Family, executor: Executor | None) -> Maker:
    """Return what keeps the problems for later surveys: to make one can take ten times as long as to judge it."""
    make = family._at
    plant = family.nominal.plant
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return functools.lru_cache(_KEPT_BYTES // (4 * (plant.A.nbytes + plant.B.nbytes)))(make)
    return make


class Survey:
    """The verdicts on the points of a family that have been tried with one controller."""

    def __init__(
        self, family: Family, judge: Judge, executor: Executor | None = None, make: Maker | None = None
    ) -> None:
        self.family, self.judge, self._executor = family, judge, executor
        self.verdicts: dict[Point, Verdict] = {}
        self._slopes: dict[Point, Array | None] = {}
        self._make = make or family._at
        self.dimension = len(family._box.free)
        self.is_wide = family._drifting is not None and self.dimension > _MANY

    def again(self, judge: Judge) -> None:
        """Judge another controller, on every point that has been tried."""
        points, self.judge, self.verdicts = list(self.verdicts), judge, {}
        self._slopes.clear()
        self.visit(points)

    def plant(self, point: Point) -> WorstPlant:
        """Return all that is known of a point that has been visited."""
        x = np.array(point)
        return WorstPlant(x, self.family._box.at(x), self._make(point), self.badness(point))

    def visit(self, places: Iterable[Array | Point]) -> list[Point]:
        """Judge those of the places that are new, all at once, and return all as points."""
        points = [tuple(np.clip(place, 0.0, 1.0).tolist()) for place in places]
        new = [point for point in dict.fromkeys(points) if point not in self.verdicts]
        task = functools.partial(_judge_point, self._make, self.judge)
        self.verdicts.update(zip(new, verdicts(task, new, self._executor), strict=True))
        return points

    def badness(self, point: Point) -> Badness:
        """Return the badness of a point that has been visited."""
        return self.verdicts[point].badness

    def slopes(self, place: Array) -> Array | None:
        """Visit a place in a drifting family, and return the relative slope of the cost along each axis."""
        [point] = self.visit([place])
        if point not in self._slopes:
            self._slopes[point] = self._slopes_at(point)
        return self._slopes[point]

    def _slopes_at(self, point: Point) -> Array | None:
        place, make, box = np.array(point), self.family._drifting, self.family._box
        assert make is not None
        if not 0 < (cost := self.badness(point).cost) < np.inf:
            return None
        if self.judge.controller._period:
            # A sampled loop has no gradient, so each axis is probed.
            steps = np.where(place < 0.5, 0.25, -0.25)
            probes = np.array([self.badness(each).cost for each in self.visit(place + np.diag(steps))])
            return (probes / cost - 1) / steps if np.isfinite(probes).all() else None
        found = self.judge.slopes(self._make(point))
        return (
            None if found is None else (box.flat(make.slopes(*found)) * (box.high - box.low))[box.free] / cost
        )

    def fragility(self, point: Point) -> Badness:
        """Return the fragility of a stable loop, and the sum of the growths of an unstable one."""
        badness, poles, *_ = self.verdicts[point]
        if badness.outcome is Outcome.UNSTABLE:
            return Badness(Outcome.UNSTABLE, float(poles.real[poles.real > 0].sum()))
        return Badness(Outcome.FINITE, -float(np.log(-poles.real).sum()))


def worst_plants(
    survey: Survey,
    seed: int | np.random.Generator,
    known: Sequence[Array] = (),
    count: int = 4,
    rtol: float = 1e-6,
) -> list[WorstPlant]:
    """Return up to `count` distinct local maxima of the badness, the worst first. This is no proof.

    Args:
        survey: The family and the controller. Points that it has visited count as draws.
        seed: That of the draws and of the places of the scans.
        known: The points to which the controller was fitted. The search looks between them. They too may be
            returned, where they are maxima.
        count: The most maxima to climb to.
        rtol: The relative gain in the badness for which a climb goes on.
    """
    rng = np.random.default_rng(seed)
    dimension = survey.dimension
    if survey.is_wide:
        _climb_widely(survey, count, rtol)
        return worst_visited(survey, count)
    anchors = survey.visit([np.full(dimension, 0.5), *known])
    summits = _summits(survey, rng, anchors, count, rtol) if dimension else anchors[:1]
    return [survey.plant(point) for point in summits]


def _climb_widely(survey: Survey, count: int, rtol: float) -> None:
    """Climb from the worst points that tie, and again from each mirror image of the top that is higher."""
    visited = survey.verdicts or survey.visit([np.full(survey.dimension, 0.5)])
    ranked = sorted(visited, key=survey.badness, reverse=True)
    least = (1 - _TIE * rtol) * survey.badness(ranked[0]).cost
    starts = [point for point in ranked[:count] if survey.badness(point).cost >= least]
    for _ in range(count):
        ascents = [ascend(survey.slopes, np.array(start), rtol) for start in starts]
        survey.visit(point for ascent in ascents for point in ascent.path)
        top = max(survey.verdicts, key=survey.badness)
        if (cost := survey.badness(top).cost) == np.inf:
            return
        mirrors = survey.visit(ascents[0].mirrors(np.array(top)))
        moves = [np.subtract(each, top) for each in mirrors if survey.badness(each).cost > (1 + rtol) * cost]
        if not moves:
            return
        survey.visit([top + np.sum(moves, axis=0)])
        starts = [max(survey.verdicts, key=survey.badness)]


def worst_visited(survey: Survey, count: int = 4) -> list[WorstPlant]:
    """Return up to `count` points that lie apart, the worst first, of those that the survey has visited."""
    wide = np.full(survey.dimension, 1 / _SCAN)
    starts = [_Start(point, wide) for point in sorted(survey.verdicts, key=survey.badness, reverse=True)]
    return [survey.plant(start.point) for start in _distinct(_by_mode(survey, starts, count), count)]


def _summits(
    survey: Survey, rng: np.random.Generator, anchors: list[Point], count: int, rtol: float
) -> list[Point]:
    dimension = len(anchors[0])
    few = dimension <= _FEW
    corners = itertools.product((0.0, 1.0), repeat=dimension) if few else rng.integers(2, size=(8, dimension))
    survey.visit(corners)
    survey.visit(rng.random((8, dimension)))
    wide = np.full(dimension, 0.5 / _SCAN)
    drawn = [_Start(point, wide) for point in survey.verdicts]

    # Along a scan from an unstable plant, its growing mode would hide all others.
    stable = [point for point in survey.verdicts if survey.badness(point).outcome is not Outcome.UNSTABLE]
    bases = [max(stable or survey.verdicts, key=survey.badness), *anchors[: int(few and dimension > 1)]]
    scans = [_scan(survey, rng, base, anchors) for base in dict.fromkeys(bases)]

    def starts(height: Callable[[Point], Badness]) -> list[_Start]:
        found = [start for lines in scans for start in _suggestions(survey, lines, height, wide)]
        return sorted(found + drawn, key=lambda start: height(start.point), reverse=True)

    candidates, fragile = starts(survey.badness), starts(survey.fragility)
    if survey.badness(fragile[0].point).outcome is not Outcome.UNSTABLE:
        fragile = [
            _climb(survey, start, survey.fragility, _FRAGILITY_GAIN) for start in _distinct(fragile, 2)
        ]
    candidates += [*fragile, _Start(max(survey.verdicts, key=survey.badness), wide)]
    candidates.sort(key=lambda start: survey.badness(start.point), reverse=True)
    summits = []
    for start in _distinct(_by_mode(survey, candidates, count), count):
        outcome, value = survey.badness(start.point)
        # Of a plant that fails, it matters little by just how much.
        gain = value * (rtol if outcome is Outcome.FINITE else 0.1)
        summits.append(_climb(survey, start, survey.badness, gain))
    summits.sort(key=lambda summit: survey.badness(summit.point), reverse=True)
    return [summit.point for summit in _distinct(summits, count, _APART)]


def _by_mode(survey: Survey, starts: list[_Start], count: int) -> list[_Start]:
    """Of the unstable starts keep the worst, and then in turn that which adds most to the growths shown.

    The others differ from these only in parameters that have nothing to do with the instability. A mode is
    known by the nearest pole of the nominal loop, and by the side of that on which it lies.
    """
    unstable = [start for start in starts if survey.badness(start.point).outcome is Outcome.UNSTABLE]
    if not unstable:
        return starts
    nominal = survey.verdicts[survey.visit([np.full(survey.dimension, 0.5)])[0]].poles
    growths = np.zeros((len(unstable), 2 * len(nominal)))
    for row, start in zip(growths, unstable, strict=True):
        poles = survey.verdicts[start.point].poles
        nearest = np.abs(poles[:, None] - nominal).argmin(axis=1)
        np.maximum.at(row, 2 * nearest + (poles.imag > nominal[nearest].imag), poles.real)
    growths /= np.where(growths.any(axis=0), growths.max(axis=0), 1.0)
    chosen = [0]
    while len(chosen) < count:
        added = np.maximum(growths - growths[chosen].max(axis=0), 0).sum(axis=1)
        if added.max() < 0.1:
            break
        chosen.append(int(added.argmax()))
    return [unstable[i] for i in chosen] + starts[len(unstable) :]


def _distinct(starts: list[_Start], count: int, reach: float | None = None) -> list[_Start]:
    """Return the first few starts that are not within `reach`, or their own strides, of an earlier one."""
    chosen: list[_Start] = []
    for start in starts:
        limits = start.strides if reach is None else reach
        if all(np.any(np.abs(np.subtract(start.point, other.point)) > limits) for other in chosen):
            chosen.append(start)
            if len(chosen) == count:
                break
    return chosen


def _scan(survey: Survey, rng: np.random.Generator, base: Point, anchors: list[Point]) -> list[list[Point]]:
    """Visit a line through `base` along each axis, and return the points of each in order."""

    def visit(places: list[Array]) -> list[list[Point]]:
        lines = [[(*base[:i], x, *base[i + 1 :]) for x in xs.tolist()] for i, xs in enumerate(places)]
        survey.visit(itertools.chain.from_iterable(lines))
        return lines

    places = []
    for i, own in enumerate(base):
        even = (np.arange(_SCAN) + 0.25 + rng.random() / 2) / _SCAN
        # A controller that was fitted to a few plants is likely to be at its worst between them.
        used = np.unique([anchor[i] for anchor in anchors])
        between = rng.permutation((used[:-1] + used[1:]) / 2)
        between = between[np.abs(between[:, None] - even).min(axis=1) > 0.1 / _SCAN][:_BETWEEN]
        places.append(np.unique([0.0, own, 1.0, *even, *between]))
    controller = survey.judge.poles
    for _ in range(_PASSES):
        for i, line in enumerate(visit(places)):
            verdicts = [survey.verdicts[point] for point in line]
            places[i] = np.union1d(places[i], meetings(places[i], verdicts, controller))
    return visit(places)


def _suggestions(
    survey: Survey, lines: list[list[Point]], height: Callable[[Point], Badness], wide: Array
) -> list[_Start]:
    """Return the local maxima of each line, and the points that join the highest, or next highest, of all."""
    starts, ranked = [], []
    for axis, line in enumerate(lines):
        heights, peaks = [height(point) for point in line], []
        for j, point in enumerate(line):
            beside = [k for k in (j - 1, j + 1) if 0 <= k < len(line)]
            if all(heights[j] >= heights[k] for k in beside):
                strides = wide.copy()
                gaps = [abs(line[k][axis] - point[axis]) for k in beside]
                strides[axis] = min(wide[axis], max(gaps) / 2)
                peaks.append(_Start(point, strides))
        starts += peaks
        ranked.append(sorted(peaks, key=lambda peak: height(peak.point), reverse=True))
    for rank in (0, 1):
        parts = [peaks[min(rank, len(peaks) - 1)] for peaks in ranked]
        [point] = survey.visit([tuple(part.point[axis] for axis, part in enumerate(parts))])
        starts.append(_Start(point, np.array([part.strides[axis] for axis, part in enumerate(parts)])))
    return starts


def _climb(survey: Survey, start: _Start, height: Callable[[Point], Badness], gain: float) -> _Start:
    """Probe every axis on both sides, then step along all at once, until no axis promises `gain`."""
    point, strides = start.point, start.strides.copy()
    axes, trail = list(range(len(point))), [point, point]
    for _ in range(_CLIMB_STEPS):
        here, unit, top = np.array(point), np.eye(len(point)), height(point)
        probes = survey.visit(here + side * strides[i] * unit[i] for i in axes for side in (-1, 1))
        step, promising = np.zeros(len(point)), []
        for i, low, high in zip(axes, probes[::2], probes[1::2], strict=True):
            offsets = np.array([low[i], high[i]]) - point[i]
            step[i], promise, strides[i] = _axis_step(offsets, [height(low), height(high)], top, strides[i])
            if promise > gain:
                promising.append(i)
        # Along a ridge the steps zigzag, and the sum of two points the way.
        trials = survey.visit([here + step, here + step + (here - trail[-2])]) if promising else []
        point = max([point, *probes, *trials], key=height)
        trail.append(tuple(here))
        reached = height(point)
        if reached.outcome is not top.outcome:
            gain = 0.1 * reached.value
        gained = reached.outcome is not top.outcome or reached.value > top.value + gain
        # Axes that promise nothing rest until the others are done, and are then probed once more.
        if not promising and (len(axes) == len(point) or (not gained and point == start.point)):
            break
        axes = promising or list(range(len(point)))
    return _Start(point, strides)


def _axis_step(
    offsets: Array, sides: list[Badness], here: Badness, stride: float
) -> tuple[float, float, float]:
    """Return the step along one axis, the gain that it promises, and the next stride."""
    if (best := max(sides)) > here:
        offset = float(offsets[sides.index(best)])
        return offset, best.value - here.value if best.outcome is here.outcome else np.inf, 1.5 * stride
    if not offsets.all():
        # At a bound, with the slope towards it.
        return 0.0, 0.0, stride
    if any(side.outcome is not here.outcome for side in sides):
        return 0.0, 0.0, stride / 3
    falls = np.array([side.value for side in sides]) - here.value
    slopes = falls / offsets
    curvature = (slopes[1] - slopes[0]) / (offsets[1] - offsets[0])
    if curvature == 0:
        return 0.0, 0.0, stride
    vertex = (offsets[0] - slopes[0] / curvature) / 2
    # The top of a parabola through wide probes is itself in doubt, by a share of their fall.
    return vertex, -curvature * vertex**2 - falls.min() / 100, stride / 3


def _judge_point(make: Callable[[Point], Problem], judge: Judge, point: Point) -> Verdict:
    return judge(make(point))
