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


def resolving_grid(
    features: ComplexArray, low: float, high: float, fineness: float, narrowest: float = 1e-11
) -> Array:
    """Return frequencies whose spacing is at most `fineness` times their distance from the nearest feature.

    The features are poles or zeros. None counts as narrower than `narrowest` times its frequency.
    """
    heights = np.abs(features.imag)
    centres = np.unique(np.concatenate([[low, high], heights[(low < heights) & (heights < high)]]))
    distances = np.hypot(centres[:, None] - heights, np.maximum(np.abs(features.real), narrowest * heights))
    widths = np.clip(distances.min(axis=1, initial=np.inf), 1e-100 * high, high - low)
    # Each centre serves the frequencies nearest to it. At an offset x from it no feature is closer than
    # hypot(x, width)/√5, so the offsets are width·sinh u, in equal steps of u.
    ends = np.concatenate([[low], (centres[:-1] + centres[1:]) / 2, [high]])
    first, last = (np.arcsinh((end - centres) / widths) for end in (ends[:-1], ends[1:]))
    counts = np.ceil((last - first) / np.log1p(fineness / np.sqrt(5))).astype(int)
    cell = np.repeat(np.arange(len(centres)), counts)
    share = (np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]) / counts[cell]
    inner = centres[cell] + widths[cell] * np.sinh(first[cell] + share * (last - first)[cell])
    return np.unique(np.concatenate([[low, high], np.clip(inner[1:], low, high)]))
