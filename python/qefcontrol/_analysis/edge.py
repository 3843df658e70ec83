"""A stable loop's resolvent along the edge of stability: the imaginary axis, or the unit circle."""

import itertools

import numpy as np

from .._checks import EPSILON, Array, ComplexArray
from .._linalg.resolvent import Resolvent
from .._resources import require_memory
from .response import resolving_grid

# Between two nodes, each pole's term turns by at most about a third of a radian.
_FINENESS = 0.8


class Edge:
    """(s − A)⁻¹ = V (s − T)⁻¹ W at s = iλ or, for a sampled loop x ↦ x + A x, at s = exp(iλ dt) − 1.

    Any response is a weighted sum of the terms, which are the entries of (s − T)⁻¹ that are not zero.

    Attributes:
        dt: The sampling period, or 0.
        V, W: The modal basis and its inverse.
        rows, columns: The place of each term in (s − T)⁻¹.
        grid: Frequencies from 0 on that resolve every term.
        on_grid: The terms there, frequency first.
        error: The relative error of the least accurate pole, beside its distance from the edge.
    """

    def __init__(self, resolvent: Resolvent, dt: float = 0.0) -> None:
        self.dt, self.V, self.W = dt, resolvent.right_basis, resolvent.left_basis
        starts, T, detuning, _, _, spreads, leftover, *_ = resolvent.transfer.arrays()
        # The modal form stores one block of each conjugate pair. The mirror images follow those it stores.
        order, kept = len(resolvent.poles), len(T)
        self._poles, self._detuning = resolvent.poles, np.append(detuning, -detuning[: order - kept])
        blocks = [(a, T[a:b, a:b]) for a, b in itertools.pairwise(starts) if b - a > 1]
        self._blocks = blocks + [(kept + a, block.conj()) for a, block in blocks if a < order - kept]
        above = [(a + i, a + j) for a, block in self._blocks for j in range(len(block)) for i in range(j)]
        self.rows, self.columns = np.array([*((k, k) for k in range(order)), *above]).T
        if dt:
            features, top = sampled_poles(self._poles, dt), np.pi / dt
        else:
            features, top = self._poles, 1e5 * np.abs(self._poles).max()
        self.grid = resolving_grid(features, 0.0, top, _FINENESS, 4 * EPSILON)
        require_memory(48.0 * len(self.grid) * len(self.rows), f"The margins of a loop of {order} states")
        self.on_grid = self.terms(self.grid)
        # A pole of its own is refined to the last digit, but a block is known only to ε times its spread.
        spread = np.repeat(spreads, np.diff(starts))
        self._spreads = np.append(spread, spread[: order - kept])
        self.error = float(
            leftover + EPSILON * np.max(self._spreads * np.abs(self.on_grid[:, :order]).max(axis=0))
        )

    def block_noise(self, terms: ComplexArray, seen: ComplexArray, driven: ComplexArray) -> Array:
        """Return ‖seen R‖ ‖δT‖ ‖R driven‖ summed over the blocks, with R = (s − T)⁻¹: (points, m, m).

        `seen` and `driven` are the ports at each point in the modal basis, (points, m, N).
        """
        noise, row = np.zeros((len(terms), seen.shape[1], seen.shape[1])), len(self._poles)
        for start, block in self._blocks:
            size = len(block)
            own, above = slice(start, start + size), slice(row, row := row + size * (size - 1) // 2)
            R = terms[:, own, None] * np.eye(size)
            R[:, self.rows[above] - start, self.columns[above] - start] = terms[:, above]
            left = np.linalg.norm(seen[..., own] @ R, axis=2)
            right = np.linalg.norm(driven[..., own] @ R.swapaxes(1, 2), axis=2)
            noise += EPSILON * self._spreads[start] * left[:, :, None] * right[:, None]
        return noise

    def terms(self, anchors: Array, offsets: Array | float = 0.0) -> ComplexArray:
        """Return the terms at λ = anchor + offset. That sum is not rounded, which keeps narrow lines sharp."""
        terms = np.empty((len(self.rows), len(anchors)), complex)
        poles, row = self._poles[:, None], len(self._poles)
        if self.dt:
            np.subtract(np.expm1(1j * self.dt * (anchors + offsets)), poles, out=terms[:row])
        else:
            np.subtract(1j * anchors, poles, out=terms[:row])
            terms.imag[:row] += offsets
        terms.imag[:row] -= self._detuning[:, None]
        np.reciprocal(terms[:row], out=terms[:row])
        for start, block in self._blocks:
            # Back substitution, for all columns of the block at once.
            size = len(block)
            inverse = np.zeros((size, size, len(anchors)), complex)
            for i in reversed(range(size)):
                inverse[i] = (block[i, i + 1 :] @ inverse[i + 1 :].reshape(-1, inverse[i].size)).reshape(
                    size, -1
                )
                inverse[i, i] = 1
                inverse[i] *= terms[start + i]
            part = slice(row, row := row + size * (size - 1) // 2)
            terms[part] = inverse[self.rows[part] - start, self.columns[part] - start]
        return terms.T


def sampled_poles(poles: ComplexArray, dt: float) -> ComplexArray:
    """Return ln(1 + p)/dt, the continuous poles that the poles p of x ↦ x + A x stand for."""
    growth = np.maximum(poles.real * (2 + poles.real) + poles.imag**2, EPSILON - 1)
    return np.asarray(np.log1p(growth) / 2 + 1j * np.angle(1 + poles), complex) / dt
