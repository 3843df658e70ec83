"""Where to compare two digital filters, and what to measure their difference against.

Poles and zeros are given as w = z − 1, and a filter by its increment a − I. Those of a quickly sampled filter crowd
near z = 1, and keep their digits only so.
"""

import math

import numpy as np

from .._checks import EPSILON, Array, ComplexArray

# What a filter in double precision is held to. With the tolerance, its stopbands are right to −260 and −200 dB.
TOLERANCE, STOPBANDS = 1e-4, (1e-9, 1e-6)
# A notch is judged to this share of the response around it.
_DEPTH = 1e-3


def widths(roots: ComplexArray) -> Array:
    """Return 1 − |z|."""
    return -(2 * roots.real + np.abs(roots) ** 2) / (1 + np.abs(1 + roots))


def probe_angles(roots: ComplexArray, resolution: float = 4 * EPSILON, lowest: float = 0.1) -> Array:
    """Return sorted angles λ dt on the flank of each line, and over all time scales down to at least `lowest`.

    A root within `resolution` of the unit circle, or within the round-off of an eigenvalue, counts as on it.
    """
    centres, width = np.abs(np.angle(1 + roots)), np.abs(widths(roots))
    resolution += 64 * EPSILON * min(np.abs(roots).max(initial=0.0), 2.0)
    flanks = centres + np.where(width > resolution, width, 1e-3 * centres)
    flanks = np.minimum(flanks[flanks > resolution], 3.14)
    lowest = min(flanks.min(initial=1.0) / 30, lowest)
    return np.union1d(flanks, np.geomspace(lowest, 3.1, math.ceil(4 * math.log10(3.1 / lowest))))


def states_and_costates(
    increment: Array, b: Array, c: Array, angles: Array
) -> tuple[ComplexArray, ComplexArray]:
    """Return (z − a)⁻¹ b and c (z − a)⁻¹, angle first, for a balanced increment."""
    states, costates = np.empty((len(angles), *b.shape), complex), np.empty((len(angles), *c.shape), complex)
    for k, w in enumerate(np.expm1(1j * angles)):
        inverse = np.linalg.inv(w * np.eye(len(increment)) - increment)
        states[k], costates[k] = inverse @ b, c @ inverse
    return states, costates


def even_scale(states: ComplexArray, costates: ComplexArray) -> Array:
    """Return the powers of two in whose units each state is as strongly driven as it is seen, or 1."""
    driven, seen = np.linalg.norm(states, axis=(0, 2)), np.linalg.norm(costates, axis=(0, 1))
    ratio = np.divide(driven, seen, out=np.ones_like(seen), where=(driven > 0) & (seen > 0))
    return np.exp2(np.round(np.log2(ratio) / 2))


def levels(
    response: ComplexArray, angles: Array, poles: ComplexArray, stopbands: tuple[float, float]
) -> Array:
    """Return the size against which an error counts, for each angle and channel: that of the response itself.

    The peak would not do, since an integrator's hides every other error. But a zero has no size to keep. So a
    notch counts to a share of the response within a decade, and crosstalk by the channels that it joins. Of the two
    `stopbands`, the first is the share of the response at higher frequencies, and the second, for the final
    roll-off, that of the response at the fastest pole.
    """
    size, fastest = np.abs(response), np.abs(poles).max(initial=0.0) or math.inf
    found = size.copy()
    for level, angle in zip(found, angles, strict=True):
        level += _DEPTH * size[(angle / 10 <= angles) & (angles <= 10 * angle)].max(axis=0)
        level += stopbands[0] * size[angles >= angle].max(axis=0)
        if angle > fastest:
            level += stopbands[1] * size[angles >= fastest / 10].max(axis=0)
    rows, columns = found.max(axis=2, keepdims=True), found.max(axis=1, keepdims=True)
    largest = rows.max(axis=1, keepdims=True)
    found = np.maximum(found, rows * (columns / np.where(largest > 0, largest, 1.0)))
    return np.where(found > 0, found, math.inf)
