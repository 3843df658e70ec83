"""Second-order sections of a discrete state-space filter with one input and one output.

The poles and zeros are eigenvalues. No polynomial above the second degree is formed, since its coefficients
cannot resolve roots that crowd near z = 1, as those of a resonant or quickly sampled controller do.
"""

import math

import numpy as np

from .._base.checks import EPSILON, Array, ComplexArray
from .._linalg import transfer
from .._linalg.discrete import balanced
from .._linalg.graph import eigenvalues
from .._linalg.twofold import Twofold
from .probing import (
    STOPBANDS,
    TOLERANCE,
    even_scale,
    levels,
    probe_angles,
    quiet_order,
    states_and_costates,
    widths,
)

IDENTITY = np.array([1.0, 0, 0, 1, 0, 0])
# Round-off splits a double real root into a pair. Joining a pair this close changes the response by its square.
_NEARLY_REAL = 1e-3


def sections(increment: Twofold, b: Array, c: Array, d: float) -> tuple[Array, float, float]:
    """Return the sections of d + c (w − increment)⁻¹ b for 1-D b and c, their largest relative error, and its angle."""
    A, scale = balanced(increment.high)
    exact = increment.scaled(scale / scale[:, None])
    b = (b / scale)[:, None]
    c = (c * scale)[None]
    states, costates = states_and_costates(A, b, c, np.expm1(1j * probe_angles(eigenvalues(A))))
    if np.all(np.abs(c @ states) <= _round_off(c, states)):
        return np.array([[d, 0, 0, 1, 0, 0]]), 0.0, 0.0

    # Uncoupled modes have no common unit until each state is as strongly driven as it is seen.
    used = states.any(axis=(0, 2)) & costates.any(axis=(0, 1))
    even = even_scale(states, costates)[used]
    kept = A[np.ix_(used, used)]
    zeros = transfer.zeros(kept / even[:, None] * even, b[used, 0] / even, c[0, used] * even, d)
    poles = eigenvalues(kept)

    angles = probe_angles(np.concatenate([poles, zeros]))
    response = transfer.transfer(exact, b, c, np.array([[d]]), transfer.on_edge(angles, 1.0))[0].ravel()
    states, costates = states_and_costates(A, b, c, np.expm1(1j * angles))
    # No realisation is held to this round-off. The last digit of a's diagonal is what makes a high-pass leak.
    noise = (_round_off(c, states) + EPSILON * np.abs(costates) @ np.abs(states)).ravel()
    level = levels(response[:, None, None], angles, poles, STOPBANDS).ravel()
    attempts = []
    # Two roots near z = 1 cannot share a quadratic. If the fewest sections fail, each real root gets its own.
    for closeness, spread in ((0.0, False), (_NEARLY_REAL, False), (_NEARLY_REAL, True)):
        rows = _paired(_joined(zeros, closeness), _joined(poles, closeness), spread)
        rows = _with_gain(rows[quiet_order(_factors(rows, angles))], angles, response, noise)
        errors = np.maximum(np.abs(_factors(rows, angles).prod(axis=0) - response) - noise, 0.0) / level
        attempts.append((rows, float(errors.max()), float(angles[np.argmax(errors)])))
        if attempts[-1][1] <= TOLERANCE:
            break
    return min(attempts, key=lambda attempt: attempt[1])


def _round_off(c: Array, states: ComplexArray) -> Array:
    """Return how far the sum c · states is from its value when the matrices themselves are run."""
    return 16 * c.size * EPSILON * (np.abs(c) @ np.abs(states))


def _joined(roots: ComplexArray, closeness: float) -> ComplexArray:
    return np.where(np.abs(roots.imag) <= closeness * np.abs(widths(roots)), roots.real + 0j, roots)


def _paired(zeros: ComplexArray, poles: ComplexArray, spread: bool) -> Array:
    """Return sections that join each pole to its nearest zeros.

    `scipy.signal.zpk2sos` drops the delay that missing zeros stand for or, when told to keep it, can fail.
    """
    real = sorted(poles[poles.imag == 0], key=abs)
    # A slow pole shares its section with a fast one, because two close roots are sensitive to round-off.
    groups = [[real[j] for j in {i, len(real) - 1 - i}] for i in range((len(real) + 1) // 2)]
    groups = [[pole] for pole in real] if spread else groups
    groups += [[pole, pole.conjugate()] for pole in poles[poles.imag > 0]]
    groups.sort(key=lambda group: -np.abs(widths(np.array(group))).min())
    chosen: list[list[complex]] = [[] for _ in groups]
    # Conjugate pairs go first, while there are still whole sections for them.
    pairs = dict(enumerate(zeros[zeros.imag > 0]))
    distances = [
        (_distance(zero, group), i, j) for i, zero in pairs.items() for j, group in enumerate(groups)
    ]
    for _, i, j in sorted(distances):
        if i in pairs and not chosen[j]:
            chosen[j] = [pairs[i], pairs.pop(i).conjugate()]
    # The slowest real zeros get a section each. The others join the fastest that is still alone.
    for zero in sorted(zeros[zeros.imag == 0], key=abs):
        if empty := [(_distance(zero, group), j) for j, group in enumerate(groups) if not chosen[j]]:
            chosen[min(empty)[1]].append(zero)
        else:
            alone = (others for others in chosen if len(others) == 1)
            max(alone, key=lambda others: abs(others[0])).append(zero)
    rows, delay = np.zeros((len(groups), 6)), len(poles) - len(zeros)
    for row, above, below in zip(rows, chosen, groups, strict=True):
        late = min(delay, 2 - len(above))
        row[late : late + len(above) + 1], row[3 : len(below) + 4] = _monic(above), _monic(below)
        delay -= late
    return rows


def _distance(zero: complex, poles: list[complex]) -> float:
    return min(abs(zero - pole) for pole in poles)


def _monic(roots: list[complex]) -> list[float]:
    """Return the coefficients of the product of z − 1 − w over at most two roots w."""
    if len(roots) < 2:
        return [1.0, *(-1 - root.real for root in roots)]
    total, product = (roots[0] + roots[1]).real, (roots[0] * roots[1]).real
    linear = -2 - total
    # The last coefficient makes up for the rounding of the other, so that the value at z = 1 is kept.
    return [1.0, linear, math.fsum([product, -1.0, -linear])]


def _with_gain(rows: Array, angles: Array, response: ComplexArray, noise: Array) -> Array:
    """Scale the sections so that the signal after each peaks near the input's level, and the last has the gain."""
    found = np.ones_like(response)
    for row, factor in zip(rows, _factors(rows, angles), strict=True):
        found *= factor
        # A power of two moves no zero.
        level = 2.0 ** round(math.log2(np.abs(found).max()))
        row[:3] /= level
        found /= level
    clearness = np.abs(response) / (np.abs(response) + 1e8 * noise + 1e-300)
    trusted = (clearness >= clearness.max() / 2) & (found != 0)
    # Deep in a stopband the zeros are too rough to give the gain. It is where a quarter of the angles agree best.
    ratios = np.sort((response[trusted] / found[trusted]).real)
    quarter = np.count_nonzero(trusted) // 4
    ends = ratios[: len(ratios) - quarter], ratios[quarter:]
    spans = (ends[1] - ends[0]) / (np.abs(ends[0]) + np.abs(ends[1]) + 1e-300)
    rows[-1, :3] *= ratios[spans.argmin() + quarter // 2]
    return rows


def _factors(rows: Array, angles: Array) -> ComplexArray:
    """Return the response of each section, expanded about z = 1 so that nothing cancels there."""
    w = np.expm1(1j * angles)
    values = np.array([(k[0] * w + (2 * k[0] + k[1])) * w + math.fsum(k) for k in rows.reshape(-1, 3)])
    return values[::2] / values[1::2]
