"""The walls that requirements put on poles, to the second order in the variables of a sliding step.

A margin, a damping and the controller's own decay each say that the poles of some matrix lie to the left of a line.
Every such matrix is affine in Θ = [[a, b], [c, 0]], so the perturbation series of its poles gives the walls.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.checks import EPSILON, Array, ComplexArray
from .demands import DAMPING, DECAY, GAIN, PHASE, Demands, Facts, Standing, damped_poles

# On the way to the targets, this is the weight of a wall that is in nobody's way.
BYSTANDER = 0.02
# Of each matrix's walls, the nearest get their curvature: so many for each variable, within so many entries in all.
_CURVED, _CURVED_ENTRIES, _LEAST_CURVED = 2, 500_000, 4
# Eigenvectors with a worse condition belong to a repeated pole, which a relative change of this size splits.
_MOST_CONDITION, _SPLIT = 1e10, 1e-9


class Expansion(NamedTuple):
    """Θ at a point, its derivatives by each variable, and those second derivatives that do not vanish."""

    gains: Array
    first: Array
    pairs: np.ndarray
    second: Array

    @classmethod
    def of(
        cls, gains_at: Callable[[Array], Array | None], steps: Array, curved: Sequence[int]
    ) -> "Expansion":
        """Take differences on the side of the `steps`. Θ is linear in the variables that are not `curved`."""
        moves, origin = np.diag(steps), gains_at(0 * steps)
        assert origin is not None

        def change(move: Array) -> Array:
            return np.zeros_like(origin) if (gains := gains_at(move)) is None else gains - origin

        single = np.array([change(move) for move in moves]).reshape(-1, *origin.shape)
        first = single / steps[:, None, None]
        pairs = sorted({(min(p, q), max(p, q)) for p, q in itertools.product(curved, range(len(steps)))})
        second = np.zeros((len(pairs), *origin.shape))
        for k, (p, q) in enumerate(pairs):
            second[k] = (change(moves[p] + moves[q]) - single[p] - single[q]) / (steps[p] * steps[q])
            if p == q:
                first[p] -= steps[p] / 2 * second[k]
        return cls(origin, first, np.array(pairs, int).reshape(-1, 2), second)


class Walls(NamedTuple):
    """See cpp/slide/walls.hpp. Here the walls run along the first axis, and the first ones have a curvature."""

    slopes: Array
    curvatures: Array
    weights: Array

    @classmethod
    def joined(cls, parts: Sequence["Walls"], size: int) -> "Walls":
        parts = [*parts, cls(np.zeros((0, size)), np.zeros((0, size, size)), np.zeros(0))]
        slopes, curvatures, weights = map(np.concatenate, zip(*parts, strict=True))
        flat = np.concatenate([np.arange(len(part.slopes)) >= len(part.curvatures) for part in parts])
        order = np.argsort(flat, kind="stable")
        return cls(slopes[order], curvatures, weights[order])


class _Spectrum:
    """The poles of fixed + into · Θ · out, and their derivatives."""

    def __init__(self, fixed: Array, into: np.ndarray, out: Array, expansion: Expansion) -> None:
        self._expansion = expansion
        matrix = fixed + into @ expansion.gains @ out
        self.real = not np.iscomplexobj(matrix)
        for split in (0.0, _SPLIT):
            poles, V = np.linalg.eig(matrix * (1 + split * np.diag(np.linspace(0, 1, len(matrix)))))
            W = np.linalg.inv(V) if np.linalg.slogdet(V)[0] else np.linalg.pinv(V)
            # This measure of a pole's condition does not depend on the units of the states.
            if np.sum(np.abs(W * V.T), axis=1).max() < _MOST_CONDITION:
                break
        self.poles, self._into, self._out = poles.astype(complex), W @ into, out @ V
        self.noise = 4 * EPSILON * np.sum((np.abs(W) @ np.abs(matrix)) * np.abs(V.T), axis=1)
        self._right = expansion.first @ self._out
        self.slopes = np.einsum("ji,pij->jp", self._into, self._right).astype(complex)

    def by_logarithm(self, commands: int) -> ComplexArray:
        """Return the derivative of each pole by the logarithm of a factor on the commands."""
        return np.sum(self._into[:, -commands:] * (self._expansion.gains[-commands:] @ self._out).T, axis=1)

    def curvatures(self, chosen: np.ndarray) -> ComplexArray:
        """Return the Hessians of these poles, from the rest of the resolvent at each."""
        _, first, pairs, second = self._expansion
        gaps = self.poles[chosen, None] - self.poles
        inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
        rest = (self._out * inverse[:, None]) @ self._into
        half = (self._into[chosen] @ first).transpose(1, 0, 2) @ rest @ self._right[:, :, chosen].T
        hessians = half + half.transpose(0, 2, 1)
        own = np.einsum("ji,kij->jk", self._into[chosen], second @ self._out[:, chosen])
        hessians[:, pairs[:, 0], pairs[:, 1]] += own
        hessians[:, pairs[:, 1], pairs[:, 0]] += own * (pairs[:, 0] != pairs[:, 1])
        return hessians


class _Room(NamedTuple):
    """How far each pole is from its line, which is infinite if it has none, and what the target would take of that."""

    distances: Array
    needs: Array
    on_the_way: bool


def pole_walls(
    demands: Demands, loops: Sequence[tuple[Facts, Array, Standing]], expansion: Expansion, scales: Array
) -> Walls:
    """Return the walls of these plants, each with the rows of its records. `scales` are long moves of the variables."""
    _, records, _ = loops[0]
    order = expansion.gains.shape[1] - len(records)
    found = [pair for loop in loops for pair in _loop_rooms(demands, *loop, expansion)]
    if demands.active[DECAY]:
        into, out = np.eye(order, len(expansion.gains)), np.eye(order + len(records), order)
        spectrum, level = _Spectrum(np.zeros((order, order)), into, out, expansion), demands.levels[DECAY]
        needs = np.full(order, demands.targets[DECAY] - level)
        found.append((spectrum, _Room(-spectrum.poles.real - level, needs, _is_on_the_way(demands))))
    return Walls.joined([_walls(spectrum, room, scales) for spectrum, room in found], len(scales))


def _is_on_the_way(demands: Demands) -> bool:
    return demands.levels is not demands.targets


def _loop_rooms(
    demands: Demands, facts: Facts, records: Array, standing: Standing, expansion: Expansion
) -> Iterator[tuple[_Spectrum, _Room]]:
    plant, looped = facts.problem.plant, facts.looped
    n, d, order = np.count_nonzero(looped), plant.E.shape[1], expansion.gains.shape[1] - len(records)
    fixed, out = np.zeros((n + order, n + order)), np.zeros((order + len(records), n + order))
    fixed[:n, :n], out[:order, n:], out[order:, :n] = (
        plant.A[np.ix_(looped, looped)],
        np.eye(order),
        records[:, looped],
    )
    levels, gaps = (
        demands.levels,
        np.where(demands.active, demands.targets, 0) - np.where(demands.active, demands.levels, 0),
    )
    on_the_way = _is_on_the_way(demands)

    def with_factor(logarithm: complex) -> _Spectrum:
        commands = np.exp(logarithm) * plant.E[looped]
        into = np.block([[np.zeros((n, order)), commands], [np.eye(order), np.zeros((order, d))]])
        return _Spectrum(fixed, into, out, expansion)

    for index, unit in ((GAIN, 1), (GAIN, -1), (PHASE, 1j)):
        if not demands.active[index]:
            continue
        within = [each for each in demands.watched if 0 < (each / unit).real < levels[index]]
        for logarithm in (unit * levels[index], *within):
            spectrum = with_factor(logarithm)
            needs = (unit * spectrum.by_logarithm(d)).real * gaps[index] * (logarithm not in within)
            yield spectrum, _Room(-spectrum.poles.real, needs, on_the_way)
    if demands.active[DAMPING]:
        spectrum = with_factor(0.0)
        distances, needs = np.full(n + order, math.inf), np.zeros(n + order)
        # The loop's own factorisation has the widths to more digits.
        for place, decay in zip(*damped_poles(facts.resonances, standing.poles), strict=True):
            pole = standing.poles[place]
            j = np.abs(spectrum.poles - pole).argmin()
            if abs(spectrum.poles[j] - pole) < -pole.real:
                distances[j], needs[j] = -pole.real - levels[DAMPING] * decay, gaps[DAMPING] * decay
        spectrum.noise = 16 * EPSILON * np.abs(spectrum.poles.real)
        yield spectrum, _Room(distances, needs, on_the_way)


def _walls(spectrum: _Spectrum, room: _Room, scales: Array) -> Walls:
    poles = spectrum.poles
    distances = np.maximum(room.distances, np.maximum(spectrum.noise, 1e-300))
    weights = np.where((distances < 2 * room.needs) | (not room.on_the_way), 1.0, BYSTANDER)
    kept = np.isfinite(distances) & ((poles.imag >= 0) | (not spectrum.real))
    parts = []
    if len(pair := _merging_pair(spectrum, room)):
        kept[pair] = False
        parts.append(_pair_walls(spectrum, pair, distances[pair], weights[pair].max()))
    # Poles that are nearer to each other than to the wall may be about to collide. Only their mean is then smooth.
    crowds = np.abs(poles[:, None] - poles) < np.where(kept, distances, 0)[:, None] / 2
    sizes = np.maximum(crowds.sum(axis=1), 1)
    slopes = -(crowds @ spectrum.slopes.real) / (sizes * distances)[:, None]
    nearness = np.where(kept, np.linalg.norm(slopes * scales, axis=1), 0)
    order = np.lexsort((-nearness, sizes > 1))
    order = order[nearness[order] > 0]
    most = max(min(_CURVED * len(scales), _CURVED_ENTRIES // max(len(scales), 1) ** 2), _LEAST_CURVED)
    curved = order[sizes[order] == 1][:most]
    curvatures = -spectrum.curvatures(curved).real / distances[curved, None, None]
    return Walls.joined([*parts, Walls(slopes[order], curvatures, weights[order])], len(scales))


def _merging_pair(spectrum: _Spectrum, room: _Room) -> np.ndarray:
    """Return the two poles nearest to the wall that lie together on or about the real axis, if there are such."""
    poles = spectrum.poles
    if not spectrum.real or len(poles) < 2 or not np.isfinite(room.distances).all():
        return np.zeros(0, int)
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), math.inf))
    for j in np.argsort(room.distances).tolist():
        pair = np.array([j, gaps[j].argmin()])
        apart = np.delete(gaps[pair], pair, axis=1).min(initial=math.inf)
        if poles[pair].sum().imag == 0 and 0 < gaps[j].min() < apart / 2:
            return pair
    return np.zeros(0, int)


def _pair_walls(spectrum: _Spectrum, pair: np.ndarray, distances: Array, weight: float) -> Walls:
    """Two such poles are left of the line if the sum and the product of their distances, both smooth, are positive."""
    (p, q), (dp, dq), (ddp, ddq) = (
        distances - 1j * spectrum.poles[pair].imag,
        -spectrum.slopes[pair],
        -spectrum.curvatures(pair),
    )
    slopes = (dp + dq) / (p + q), dp / p + dq / q
    curvatures = (ddp + ddq) / (p + q), ddp / p + ddq / q + (np.outer(dp, dq) + np.outer(dq, dp)) / (p * q)
    return Walls(np.real(slopes), np.real(curvatures), np.full(2, weight))
