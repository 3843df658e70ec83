"""A plant's resonances: its oscillating poles, other than those of delays and noise shapes."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.checks import EPSILON, Array, ComplexArray
from .._linalg.graph import downstream, groups
from .plant import Plant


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

    def changes(self, shifts: Array) -> Array:
        """Return what a shift of each adds."""
        return -2 * ((self.right.T * (shifts * self.poles.imag)) @ self.left).imag


def resonances(plant: Plant) -> Resonances:
    """Return the resonances of a plant, which may have none.

    They are the oscillating poles of the variables whose role is "mode". In a plant that was told no roles, a classical
    pole is one unless it belongs to the Padé approximant of a delay or, like those of a noise shape, is out of
    the reach of all actuators.
    """
    # A comparison asks about one plant several times.
    return _resonances(plant, plant.roles)


@functools.lru_cache(maxsize=1)
def _resonances(plant: Plant, roles: tuple[str, ...]) -> Resonances:
    # In a classical plant without actuators nothing tells a noise shape from what it shakes.
    actuated = downstream(plant.A, plant.E.any(axis=1)) | (not plant.E.any() and not plant.ccr.any())
    moving = np.array(roles) == "mode" if roles else actuated | plant.ccr.any(axis=1)
    n, found = len(plant.A), []
    for states in groups(plant.A):
        if len(states) < 2 or not moving[states].any():
            continue
        ccr = plant.ccr[states]
        poles, modes = _modes(plant.A[np.ix_(states, states)])
        if not (roles or ccr.any()) and _is_delay(poles):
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
