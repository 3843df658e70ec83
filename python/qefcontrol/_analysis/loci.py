"""The eigenvalues of a stable loop's responses along the edge of stability, and where they cross a line."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import EPSILON, Array, ComplexArray
from .._errors import warn_accuracy
from .._linalg.resolvent import Resolvent
from .response import resolving_grid

Side = Callable[[ComplexArray], Array]
Indices = NDArray[np.intp]

TOLERANCE = 1e-6
# Between two nodes, each pole's term turns by at most about a third of a radian.
_FINENESS = 0.8
_CHUNK_ENTRIES = 1 << 14
# A crossing is bracketed this many times more finely in each round, and at last interpolated.
_PARTS, _ROUNDS = 8, 4


class Crossings(NamedTuple):
    """Eigenvalues on a line, each with its frequency, its group and an estimate of its round-off."""

    frequencies: Array
    groups: Indices
    values: ComplexArray
    errors: Array


class Loci:
    """The eigenvalues of out[k] (s − A)⁻¹ into[k] + direct, for K groups of m ports, at s = iλ.

    Unlike those of an open loop they are bounded, and vary no faster than the poles of A allow.

    Args:
        resolvent: That of A. For a sampled loop x ↦ x + A x, s is exp(iλ dt) − 1.
        into: (K, N, m).
        out: (K, m, N).
        least: The size below which an eigenvalue is of no interest.
        dt: The sampling period, or 0.
        direct: (m, m), or 0.
    """

    def __init__(
        self,
        resolvent: Resolvent,
        into: Array | ComplexArray,
        out: Array | ComplexArray,
        least: float,
        dt: float = 0.0,
        direct: ComplexArray | float = 0.0,
    ) -> None:
        starts, T, detuning, *_ = resolvent.transfer.arrays()
        # The modal form stores one block of each conjugate pair. The mirror images follow those it stores.
        order, kept = len(resolvent.poles), len(T)
        self._poles, self._detuning = resolvent.poles, np.append(detuning, -detuning[: order - kept])
        blocks = [(a, T[a:b, a:b]) for a, b in itertools.pairwise(starts) if b - a > 1]
        self._blocks = blocks + [(kept + a, block.conj()) for a, block in blocks if a < order - kept]
        self._least, self._dt, (groups, _, self._size) = least, dt, into.shape

        # A response is a sum over the entries (i, j) of (s − T)⁻¹ that are not zero.
        pairs = [(a + i, a + j) for a, block in self._blocks for j in range(len(block)) for i in range(j)]
        i, j = np.array([*((k, k) for k in range(order)), *pairs]).T
        into, out = into.transpose(1, 0, 2).reshape(order, -1), out.reshape(-1, order)
        V, W, shape = resolvent.right_basis, resolvent.left_basis, (-1, groups, self._size)
        seen, driven = (out @ V).T[i].reshape(shape), (W @ into)[j].reshape(shape)
        self._weights = (seen[..., None] * driven[..., None, :]).reshape(len(i), groups, -1)
        # Each factor is off by ε times the size of the terms that were summed to give it.
        seen_terms = (np.abs(out) @ np.abs(V)).T[i].reshape(shape)
        driven_terms = (np.abs(W) @ np.abs(into))[j].reshape(shape)
        noise = seen_terms[..., None] * np.abs(driven)[..., None, :]
        noise += np.abs(seen)[..., None] * driven_terms[..., None, :]
        self._noise = 2 * EPSILON * noise.reshape(self._weights.shape)

        self._direct = np.ravel(direct)

        if dt:
            features, top = sampled_poles(self._poles, dt), np.pi / dt
        else:
            features, top = self._poles, 1e5 * np.abs(self._poles).max()
        self._grid = resolving_grid(features, 0.0, top, _FINENESS, 4 * EPSILON)
        self._values = self._on(self._grid)

    def real(self, floor: float = 0.0) -> Crossings:
        """Return the real eigenvalues. Those smaller than `floor` may be left out."""
        # At s = 0, and at the Nyquist frequency, a response is real.
        ends = [0, -1] if self._dt else [0]
        values = self._values[ends]
        end, groups, _ = np.indices(values.shape).reshape(3, -1)
        frequencies, values = self._grid[ends][end], values.ravel()
        errors = self._errors(frequencies, groups)
        kept = (np.abs(values.imag) <= 8 * errors) & (np.abs(values) > 2 * self._least)
        within = self.crossings(np.imag, floor)
        at_ends = frequencies[kept], groups[kept], values[kept], errors[kept]
        return Crossings._make(np.concatenate(parts) for parts in zip(at_ends, within, strict=True))

    def real_reached(self) -> float:
        """Return a size that some real eigenvalue reaches, as far as a glance at the grid can tell, or 0."""
        sizes = np.abs(self._values)
        top = np.take_along_axis(self._values, sizes.argmax(axis=-1)[..., None], -1)[..., 0]
        # An eigenvalue that is far above the others at two adjacent nodes is the same one at both.
        alone = sizes.sum(axis=-1) < 1.25 * np.abs(top)
        node, groups = np.nonzero(alone[:-1] & alone[1:] & (top.imag[:-1] * top.imag[1:] < 0))
        ends = top[[node, node + 1], groups]
        clear = np.abs(ends.imag).max(axis=0) > 1e-10 * np.abs(ends).max(axis=0)
        return float(np.abs(ends.real).min(axis=0)[clear & (ends.real.prod(axis=0) > 0)].max(initial=0.0))

    def crossings(self, side: Side, floor: float = 0.0) -> Crossings:
        """Return the eigenvalues at which `side`, a signed distance from a line, vanishes."""
        floor = max(floor, 2 * self._least)
        grid, sides, sizes = self._grid, _sorted(side(self._values)), np.abs(self._values).max(axis=-1)
        for _ in range(16):
            # A locus that turns back near the line could cross it twice between two nodes.
            node, groups = np.nonzero(sizes[1:-1] > floor)
            middle = sides[node + 1, groups]
            before, after = middle - sides[node, groups], sides[node + 2, groups] - middle
            turning = (before * middle < 0) & (before * after < 0) & (np.abs(middle) != self._least)
            at, rank = np.nonzero(turning & (np.abs(middle) < np.abs(before) + np.abs(after)))
            near = node[at][np.abs(before[at, rank]) > self._errors(grid[node[at] + 1], groups[at])]
            if not len(near):
                break
            places = np.union1d(near, near + 1) + 1
            added = (grid[places - 1] + grid[places]) / 2
            values, grid = self._on(added), np.insert(grid, places, added)
            sides = np.insert(sides, places, _sorted(side(values)), axis=0)
            sizes = np.insert(sizes, places, np.abs(values).max(axis=-1), axis=0)
        large = np.maximum(sizes[:-1], sizes[1:]) > floor
        node, groups, ranks = np.nonzero(((sides[:-1] > 0) != (sides[1:] > 0)) & large[..., None])
        # A locus that runs along the line to within round-off has no sign to change.
        kept = np.abs(sides[[node, node + 1], groups, ranks]).max(axis=0) > self._errors(grid[node], groups)
        node = node[kept]
        found = self._solve(side, grid[node], grid[node + 1] - grid[node], groups[kept], ranks[kept])
        return Crossings._make(part[np.abs(found.values) > 2 * self._least] for part in found)

    def _solve(self, side: Side, anchors: Array, spans: Array, groups: Indices, ranks: Indices) -> Crossings:
        """Close in on each bracketed crossing. An offset is never added to its anchor, which would round it."""
        each, offsets = np.arange(len(anchors)), np.zeros(len(anchors))
        if not len(anchors):
            return Crossings(anchors, groups, anchors.astype(complex), anchors)
        weights, shares = self._weights[:, groups].swapaxes(0, 1), np.linspace(0, 1, _PARTS + 1)
        for _ in range(_ROUNDS):
            points = offsets[:, None] + spans[:, None] * shares
            terms = self._terms(np.repeat(anchors, len(shares)), points.ravel()).reshape(*points.shape, -1)
            values = self._eigenvalues(terms @ weights)
            sides = _sorted(side(values))[each, :, ranks]
            changes = (sides[:, :-1] > 0) != (sides[:, 1:] > 0)
            # If round-off has taken the change of sign away, the crossing is at the end nearer to the line.
            part = np.argmin(np.where(changes, -1.0, np.abs(sides[:, :-1] + sides[:, 1:])), axis=1)
            offsets, spans = points[each, part], spans / _PARTS
        # The ranks can change hands within the last bracket, but the eigenvalues hardly move across it.
        first, last = values[each, part], values[each, part + 1]
        first = np.take_along_axis(first, np.argsort(side(first)), 1)
        last = np.take_along_axis(last, np.abs(first[:, :, None] - last[:, None]).argmin(axis=2), 1)
        crosses = (side(first) > 0) != (side(last) > 0)
        chosen = np.argmin(np.abs(np.arange(self._size) - ranks[:, None]) - self._size * crosses, axis=1)
        first, last = first[each, chosen], last[each, chosen]
        step, fall = last - first, side(first) - side(last)
        fall = np.where(fall == 0, np.inf, fall)
        share = np.clip(side(first) / fall, 0, 1)
        frequencies = anchors + (offsets + share * spans)
        # Round-off across the line moves a crossing along it, and the more so the flatter the angle.
        errors = self._errors(frequencies, groups) * (1 + np.abs(step / fall))
        return Crossings(frequencies, groups, first + share * step, errors)

    def _on(self, frequencies: Array) -> ComplexArray:
        """Return the eigenvalues of all groups, (frequencies, K, m)."""
        count, groups, _ = self._weights.shape
        chunks = np.array_split(frequencies, 1 + len(frequencies) * count // max(_CHUNK_ENTRIES, 256 * count))
        weights = self._weights.reshape(count, -1)
        responses = ((self._terms(chunk) @ weights).reshape(len(chunk), groups, -1) for chunk in chunks)
        return np.concatenate([self._eigenvalues(response) for response in responses])

    def _errors(self, frequencies: Array, groups: Indices) -> Array:
        """Estimate the round-off in the eigenvalues, in a way that the units of the ports do not enter."""
        if not len(groups):
            return np.zeros(0)
        noise = np.einsum("pt,tpe->pe", np.abs(self._terms(frequencies)), self._noise[:, groups])
        root = np.sqrt(noise).reshape(-1, self._size, self._size)
        return np.max(root * root.swapaxes(1, 2), axis=(1, 2))

    def _terms(self, anchors: Array, offsets: Array | float = 0.0) -> ComplexArray:
        """Return the entries of (s − T)⁻¹ at λ = anchor + offset: the diagonal, then the rest by columns."""
        terms = np.empty((len(self._weights), len(anchors)), complex)
        poles, row = self._poles[:, None], len(self._poles)
        if self._dt:
            terms[:row] = np.expm1(1j * self._dt * (anchors + offsets)) - poles
        else:
            terms.real[:row] = -poles.real
            terms.imag[:row] = (anchors - poles.imag) + (offsets - self._detuning[:, None])
        np.reciprocal(terms[:row], out=terms[:row])
        for start, block in self._blocks:
            for j in range(1, len(block)):
                column = terms[row : row + j]
                np.multiply(block[:j, j, None], terms[start + j], out=column)
                for i in reversed(range(j)):
                    if i < j - 1:
                        column[i] += block[i, i + 1 : j] @ column[i + 1 :]
                    column[i] *= terms[start + i]
                row += j
        return terms.T

    def _eigenvalues(self, entries: ComplexArray) -> ComplexArray:
        """Return the eigenvalues of flattened matrices. Those of no interest are parked off the real axis."""
        if self._direct.any():
            entries = entries + self._direct
        if self._size == 1:
            values = entries
        elif self._size == 2:
            a, b, c, d = np.moveaxis(entries, -1, 0)
            # As corrections to the diagonal, each keeps its own relative accuracy when the coupling is weak.
            half, product = (a - d) / 2, b * c
            root = np.sqrt(half * half + product)
            total = half + np.where((half.conj() * root).real < 0, -root, root)
            correction = product / np.where(total == 0, 1.0, total)
            values = np.stack([a + correction, d - correction], axis=-1)
        else:
            values = np.linalg.eigvals(entries.reshape(*entries.shape[:-1], self._size, self._size))
        return np.where(np.abs(values) > self._least, values, 1j * self._least)


def least_margin(name: str, margins: Array, errors: Array) -> float:
    """Return the least margin, and warn if its own error or a rival's leaves it in doubt."""
    least = float(margins.min(initial=np.inf))
    if len(margins) and (doubt := 1 - float((margins - errors).min()) / least) > TOLERANCE:
        warn_accuracy(
            f"The {name} margin is right only to about {doubt:.1e}, relative: the loop has a very narrow line, "
            "modes that nearly cancel, or a locus that barely reaches the edge of stability."
        )
    return least


def sampled_poles(poles: ComplexArray, dt: float) -> ComplexArray:
    """Return ln(1 + p)/dt, the continuous poles that the poles p of x ↦ x + A x stand for."""
    growth = np.maximum(poles.real * (2 + poles.real) + poles.imag**2, EPSILON - 1)
    return (np.log1p(growth) / 2 + 1j * np.angle(1 + poles)) / dt


def _sorted(sides: Array) -> Array:
    """Sort the sides of each set of eigenvalues, which makes them continuous without any tracking."""
    if sides.shape[-1] == 2:
        return np.stack(
            [np.minimum(sides[..., 0], sides[..., 1]), np.maximum(sides[..., 0], sides[..., 1])], -1
        )
    return np.sort(sides) if sides.shape[-1] > 2 else sides
