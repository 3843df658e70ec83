"""Second-order sections of a discrete state-space filter with one input and one output.

The poles and zeros are eigenvalues. No polynomial above the second degree is formed, since its coefficients
cannot resolve roots that crowd near z = 1, as those of a resonant or quickly sampled controller do.
"""

import numpy as np
import scipy.linalg

from .._checks import EPSILON, Array, ComplexArray
from .._linalg.discrete import balanced


def sections(a: Array, b: Array, c: Array, d: float) -> tuple[Array, float]:
    """Return the sections of d + c (zI − a)⁻¹ b for 1-D b and c, and their error relative to its peak."""
    rows = np.tile([1.0, 0, 0, 1, 0, 0], (max(1, (len(a) + 1) // 2), 1))
    # With a − I in place of a, round-off is small beside the distances of the roots from z = 1.
    shifted, scale = balanced(a - np.eye(len(a)))
    b, c = b / scale, c * scale
    points = _test_points(1 + np.linalg.eigvals(shifted).astype(complex))
    states, costates = np.zeros((2, len(points), len(a)), complex)
    for k, z in enumerate(points):
        inverse = np.linalg.inv((z - 1) * np.eye(len(a)) - shifted)
        states[k], costates[k] = inverse @ b, c @ inverse
    noise = 16 * len(a) * EPSILON * (np.abs(states) @ np.abs(c)).max()
    if np.abs(states @ c).max() <= noise:
        rows[-1, 0] = d
        return rows, 0.0
    response = states @ c + d
    peak = np.abs(response).max()

    # Uncoupled modes have no common unit until each state is as strongly driven as it is seen.
    driven, seen = np.abs(states).max(axis=0), np.abs(costates).max(axis=0)
    used = (driven > 0) & (seen > 0)
    shifted, scale = shifted[np.ix_(used, used)], np.exp2(np.round(np.log2(driven[used] / seen[used]) / 2))
    zeros = 1 + _zeros(shifted / scale[:, None] * scale, b[used] / scale, c[used] * scale, d)
    needed = _paired(zeros, 1 + np.linalg.eigvals(shifted).astype(complex))
    rows[-len(needed) :] = needed
    found = np.ones_like(points)
    for row in rows:
        found *= _quadratic(row[:3], points) / _quadratic(row[3:], points)
        # The signal after each section peaks at the level of the input.
        level = np.abs(found).max()
        row[:3] /= level
        found /= level
    trusted = np.abs(response) >= 1e-6 * peak
    gain = np.median((response[trusted] / found[trusted]).real)
    rows[-1, :3] *= gain
    return rows, float(max(np.abs(gain * found - response).max() - noise, 0.0) / peak)


def _zeros(a: Array, b: Array, c: Array, d: float) -> ComplexArray:
    """Return the finite w at which [[a − wI, b], [c, d]] is singular."""
    unit = np.linalg.norm(a, 1) or 1.0
    size_b, size_c = np.abs(b).max(), np.abs(c).max()
    pencil = np.block([[a / unit, b[:, None] / size_b], [c / size_c, d / size_b / size_c * unit]])
    pencil = balanced(pencil)[0]
    # Each sample of pure delay is a zero at infinity. Turning c onto the last state removes it exactly.
    while len(pencil) > 1 and pencil[-1, -1] == 0:
        turn = scipy.linalg.block_diag(scipy.linalg.rq(pencil[-1:, :-1])[1], 1.0)
        pencil = np.delete((turn @ pencil @ turn.T)[:-1], -2, axis=1)
    if len(pencil) == 1:
        return np.zeros(0, complex)
    turn = scipy.linalg.rq(pencil[-1:])[1].T
    zeros = scipy.linalg.eigvals((pencil @ turn)[:-1, :-1], turn[:-1, :-1])
    return unit * zeros[np.isfinite(zeros)]


def _paired(zeros: ComplexArray, poles: ComplexArray) -> Array:
    """Return sections that join each pole to its nearest zeros, with the sharpest resonance last.

    `scipy.signal.zpk2sos` drops the delay that missing zeros stand for or, when told to keep it, can fail.
    """
    real = np.sort(poles[poles.imag == 0].real)
    # A slow pole shares its section with a fast one, because two close roots are sensitive to round-off.
    groups = [list(real[sorted({i, len(real) - 1 - i})]) for i in range((len(real) + 1) // 2)]
    groups += [[pole, pole.conjugate()] for pole in poles[poles.imag > 0]]
    groups.sort(key=lambda group: -np.abs(1 - np.abs(group)).min())
    chosen: list[list[complex]] = [[] for _ in groups]
    # Conjugate pairs go first, while there are still whole sections for them.
    for factors in (
        [[z, z.conjugate()] for z in zeros[zeros.imag > 0]],
        [[z] for z in zeros[zeros.imag == 0]],
    ):
        distances = [
            (min(abs(factor[0] - pole) for pole in group), i, j)
            for i, factor in enumerate(factors)
            for j, group in enumerate(groups)
        ]
        for _, i, j in sorted(distances):
            if len(chosen[j]) + len(factors[i]) <= len(groups[j]):
                chosen[j] += factors[i]
                factors[i] = []
    rows = np.zeros((len(groups), 6))
    for row, above, below in zip(rows, chosen, groups, strict=True):
        row[len(below) - len(above) : len(below) + 1] = np.real(np.poly(above))
        row[3 : len(below) + 4] = np.real(np.poly(below))
    return rows


def _test_points(poles: ComplexArray) -> ComplexArray:
    """Return points of the unit circle on the flank of each resonance, and spread over all time scales."""
    widths = np.abs(1 - np.abs(poles))
    flanks = np.abs(np.angle(poles)) + np.where(widths > 1e-13, widths, 1e-5)
    flanks = np.unique(np.minimum(flanks, 3.14))
    return np.exp(1j * np.concatenate([flanks, np.geomspace(flanks.min(initial=1.0) / 7, 3.1, 24)]))


def _quadratic(k: Array, z: ComplexArray) -> ComplexArray:
    """Return k₀z² + k₁z + k₂, expanded about z = 1 so that nothing cancels there."""
    return (k[0] * (z - 1) + (2 * k[0] + k[1])) * (z - 1) + (k[0] + k[1] + k[2])
