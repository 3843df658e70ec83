"""Frequency responses, stable or not, and the frequencies that resolve them."""

import itertools

import numpy as np
import scipy.linalg

from .._checks import Array, ComplexArray
from .._native import core

_CHUNK_ENTRIES = 1 << 20


class Response:
    """C (iλ − A)⁻¹ B, by back substitution in a Schur form."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        scale = core.balance_system(A, B, C, False)
        self._T, Q = scipy.linalg.schur(A * (scale / scale[:, None]), output="complex")
        self._B, self._C = Q.conj().T @ (B / scale[:, None]), (C * scale) @ Q
        self.poles: ComplexArray = np.diagonal(self._T)

    def __call__(self, frequencies: Array) -> ComplexArray:
        """Return the response, frequency first."""
        chunks = np.array_split(frequencies, 1 + len(frequencies) * self._B.size // _CHUNK_ENTRIES)
        return np.concatenate([self._evaluate(chunk) for chunk in chunks])

    def zeros(self) -> ComplexArray:
        """Return the finite zeros of each channel by itself."""
        order, size = len(self._T), np.abs(self.poles).max() or 1.0
        mass, found = np.diag(np.append(np.ones(order), 0.0)), [np.zeros(0, complex)]
        for b, c in itertools.product(self._B.T, self._C):
            if b.any() and c.any():
                pencil = np.block([[self._T / size, b[:, None] / np.abs(b).max()], [c / np.abs(c).max(), 0]])
                zeros = scipy.linalg.eigvals(pencil, mass)
                found.append(size * zeros[np.isfinite(zeros)])
        return np.concatenate(found)

    def _evaluate(self, frequencies: Array) -> ComplexArray:
        order, inputs = self._B.shape
        state = np.empty((order, len(frequencies), inputs), complex)
        rows = state.reshape(order, -1)
        for i in reversed(range(order)):
            drive = (self._T[i, i + 1 :] @ rows[i + 1 :]).reshape(-1, inputs) + self._B[i]
            state[i] = drive / (1j * frequencies - self.poles[i])[:, None]
        return np.tensordot(self._C, state, 1).swapaxes(0, 1)


def resolving_grid(features: ComplexArray, low: float, high: float, fineness: float) -> Array:
    """Return frequencies whose spacing is at most `fineness` times their distance from the nearest feature.

    The features are poles or zeros. One on the axis counts as a line of Q ≈ 10¹¹.
    """
    centres = np.abs(features.imag)
    widths = np.maximum(np.abs(features.real), 1e-11 * centres)
    found, starts, width = [np.array([low, high])], np.array([low]), high - low
    while len(starts):
        middles = starts + width / 2
        distances = np.full(len(middles), np.inf)
        for centre, half_width in zip(centres, widths, strict=True):
            np.minimum(distances, np.hypot(middles - centre, half_width), out=distances)
        coarse = width > fineness * distances
        found.append(middles[coarse])
        starts, width = np.concatenate([starts[coarse], middles[coarse]]), width / 2
    return np.unique(np.concatenate(found))
