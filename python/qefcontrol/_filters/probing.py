"""Where to compare two digital filters, and what to measure their difference against. Roots are given as z − 1."""

import math

import numpy as np

from .._base.checks import EPSILON, Array, ComplexArray
from .._base.errors import warn_accuracy
from .._linalg.discrete import balanced
from .._linalg.graph import eigenvalues
from .._linalg.twofold import Twofold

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
    # Among many zeros on the circle, as a moving average has, the response peaks between them.
    flanks = np.append(flanks, (np.sort(flanks)[1:] + np.sort(flanks)[:-1]) / 2)
    return np.union1d(flanks, np.geomspace(lowest, 3.1, math.ceil(4 * math.log10(3.1 / lowest))))


def states_and_costates(
    A: Array, b: Array, c: Array, points: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return (w − A)⁻¹ b and c (w − A)⁻¹, point first, for a balanced A."""
    states = np.empty((len(points), *b.shape), complex)
    costates = np.empty((len(points), *c.shape), complex)
    for k, w in enumerate(points):
        inverse = np.linalg.inv(w * np.eye(len(A)) - A)
        states[k], costates[k] = inverse @ b, c @ inverse
    return states, costates


def balancing(states: ComplexArray, costates: ComplexArray, ridge: float) -> tuple[Array, Array, Array]:
    """Return the balanced basis, its inverse, and the weight of each state in it, the heaviest first.

    Its Gramians are sums over the points, which exist for unstable filters too. A state that is undriven or unseen
    gets the share `ridge` of the largest entry, so that it can be transformed.
    """

    def root(rows: ComplexArray) -> Array:
        rows = rows.reshape(-1, len(unit))
        idle = ridge * np.abs(rows).max() * np.eye(len(unit))
        return np.asarray(np.linalg.qr(np.vstack([rows.real, rows.imag, idle]), "r"))

    unit = even_scale(states, costates)
    driven = root(states.swapaxes(1, 2) / unit)
    seen = root(costates * unit)
    left, values, right = np.linalg.svd(seen @ driven.T)
    sizes = np.sqrt(np.maximum(values, ridge**2 * values[0]))
    return unit[:, None] * (driven.T @ right.T / sizes), left.T @ seen / sizes[:, None] / unit, values


def quiet_order(factors: ComplexArray) -> list[int]:
    """Return an order for sections in series, from their responses, in which round-off is least amplified.

    An error after a section is as large as the peak of those so far, and grows by the peak of the rest.
    """
    logs = np.log(np.abs(factors) + 1e-300)
    order = list[int]()
    total = logs.sum(axis=0)
    done = np.zeros(logs.shape[1])
    for _ in logs:
        noise = (done + logs).max(axis=1) + (total - done - logs).max(axis=1)
        noise[order] = math.inf
        order.append(int(noise.argmin()))
        done += logs[order[-1]]
    return order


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


def rounded_filter(a: Twofold, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    """Return the filter in double precision, with a warning if a is so near I that this changes its response."""
    if len(a) and d.size and np.diagonal(a.low).any():
        increment, scale = balanced((a - np.eye(len(a))).high)
        poles = eigenvalues(increment)
        # The zeros are not known, so the angles go down to a hundredth of a hertz at 100 MHz.
        angles = probe_angles(poles, resolution=0.0, lowest=1e-9)
        points = np.expm1(1j * angles)
        states, costates = states_and_costates(increment, b / scale[:, None], c * scale, points)
        change = np.abs(costates * np.diagonal(a.low) @ states)
        # As much as this is already uncertain from the last digits of the continuous matrix.
        inherent = 16 * EPSILON * np.abs(costates) @ np.abs(increment) @ np.abs(states)
        level = levels(c * scale @ states + d, angles, poles, STOPBANDS)
        errors = ((change - inherent) / level).max(axis=(1, 2))
        if errors.max() > TOLERANCE:
            warn_accuracy(
                f"Rounding the filter to double precision changes its response by {errors.max():.1e} at "
                f"{angles[np.argmax(errors)]:.3g} radians a sample: a pole is too near the unit circle. Raise dt."
            )
    return a.high, b, c, d
