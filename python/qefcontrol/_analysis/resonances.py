"""A plant's resonances: its oscillating poles, other than those of delays and noise shapes."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from .._checks import EPSILON, Array, ComplexArray
from .._models.plant import Plant


class Resonances(NamedTuple):
    """K poles above the real axis, by rising frequency, and the directions in which each can be moved alone.

    With v = `right[k]` and w = `left[k]`, the drift A + 2 Re(z v w) has `poles[k]` + z in place of `poles[k]`,
    and its other poles are those of A. Both vectors vanish outside the group of mutually coupled states that
    oscillates, so the change leaves alone the delays before that group and the cavities behind it.
    """

    poles: ComplexArray  # (K,)
    right: ComplexArray  # (K, n)
    left: ComplexArray  # (K, n)

    def change(self, k: int, shift: float) -> Array:
        """Return what a relative shift of the frequency of resonance k adds to A."""
        return -2 * shift * float(self.poles[k].imag) * np.outer(self.right[k], self.left[k]).imag


# A comparison asks about one plant several times.
@functools.lru_cache(maxsize=1)
def resonances(plant: Plant) -> Resonances:
    """Return the resonances of a plant, which may have none.

    Every oscillating pole of the quantum variables is one. A classical pole is one unless it belongs to the
    Padé approximant of a delay or, like those of a noise shape, is out of the reach of all actuators.
    """
    n, links = len(plant.A), scipy.sparse.csr_array(plant.A.T != 0)
    count, labels = scipy.sparse.csgraph.connected_components(links, connection="strong")
    actuated = plant.E.any(axis=1)
    if actuated.any():
        distances = scipy.sparse.csgraph.dijkstra(links, indices=np.flatnonzero(actuated), min_only=True)
        actuated = np.isfinite(distances)
    else:
        # In a classical plant without actuators nothing tells a noise shape from what it shakes.
        actuated = np.full(n, not plant.ccr.any())
    found = []
    for states in (np.flatnonzero(labels == label) for label in range(count)):
        ccr = plant.ccr[states]
        if len(states) < 2 or not (ccr.any() or actuated[states[0]]):
            continue
        poles, modes = _modes(plant.A[np.ix_(states, states)])
        if not ccr.any() and _is_delay(poles):
            continue
        for pole, v, w in modes:
            # Where a change of variables has mixed the two kinds, a classical mode commutes with everything.
            if not ccr.any() or np.any(np.abs(w @ ccr) > 1e-9 * (np.abs(w) @ np.abs(ccr))):
                vectors = np.zeros((2, n), complex)
                vectors[:, states] = v, w
                found.append((pole, vectors))
    found.sort(key=lambda mode: mode[0].imag)
    pairs = np.array([mode[1] for mode in found], complex).reshape(-1, 2, n)
    return Resonances(np.array([mode[0] for mode in found], complex), pairs[:, 0], pairs[:, 1])


def _modes(A: Array) -> tuple[ComplexArray, list[tuple[complex, ComplexArray, ComplexArray]]]:
    """Return all poles and, for each above the real axis, it and vectors with w v = 1 and w v̄ = 0."""
    scale = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)[3]
    A = A / scale[:, None] * scale
    poles, left, right = scipy.linalg.eig(A, left=True)
    modes = []
    for k in np.flatnonzero(poles.imag > 0):
        pole, v, w = poles[k], right[:, k], left[:, k].conj()
        # Beside an exceptional point the left eigenvector grows without limit. Any w moves just this pole.
        if np.sum(np.abs(poles[poles.imag > 0] - pole) < max(abs(pole.real) / 10, 1e-7 * abs(pole))) > 1:
            w = np.linalg.pinv(np.column_stack([v, v.conj()]))[0]
        # Round-off can split a repeated real pole, such as that of a free mass, into a complex pair.
        if pole.imag * abs(w @ v) > 32 * EPSILON * np.abs(A).max() * np.linalg.norm(w):
            modes.append((complex(pole), v * scale, w / scale / (w @ v)))
    return poles, modes


def _is_delay(poles: ComplexArray) -> bool:
    """Return whether these are the poles of a Padé approximant of a delay.

    The phase of an all-pass filter is 2 Σ (λ/p − λ³/3p³ + …), and that of a delay has no cubic term.
    """
    if not np.all(-poles.real > 0.03 * np.abs(poles)):
        return False
    cubes = (np.abs(poles).min() / poles) ** 3
    return bool(abs(cubes.sum()) < 1e-6 * np.abs(cubes).sum())
