"""Fixed-point coefficients for a digital filter, in the coordinates where rounding harms it least."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .._base.checks import Array, ComplexArray
from .._linalg.discrete import balanced
from .._linalg.graph import eigenvalues
from .foreign import Matrices
from .probing import balancing, even_scale, levels, probe_angles, states_and_costates, widths

# The least shifts of a − I, b, c and d. Below 2⁻⁵², the sum of I and a − I would be rounded.
LEAST_SHIFTS = -52, -1000, -1000, -1000
_STOPBANDS = 1e-3, 1e-3
# The share of the largest weight that an undriven or unseen state gets.
_IDLE = 1e-6


def fixed_point(matrix: Array, bits: int, least: int) -> tuple[Array, int]:
    """Return the nearest integers, below 2^(bits − 1) in size, and the least shift that lets them fit.

    Applied to its own result integers · 2^shift, it finds the same again.
    """
    if not (largest := float(np.abs(matrix).max(initial=0.0))):
        return np.zeros_like(matrix), 0
    shift = max(math.frexp(largest)[1] - (bits - 1), least)
    if round(math.ldexp(largest, -shift)) == 2 ** (bits - 1):
        shift += 1
    return np.rint(np.ldexp(matrix, -shift)), shift


def quantized(given: Matrices, bits: int) -> tuple[Matrices, float, bool]:
    """Return a − I, b, c and d rounded, the largest relative change of the response, and whether stability is lost."""
    increment, scale = balanced(given[0])
    b, c, d = given[1] / scale[:, None], given[2] * scale, given[3]
    if not d.size:
        return _rounded(given, bits), 0.0, False
    poles = eigenvalues(increment)
    # Poles near z = 0, as those of a moving average, say nothing of where the response varies.
    quick = np.count_nonzero(np.abs(1 + poles) < 0.8)
    angles = np.union1d(probe_angles(poles), np.linspace(0.01, 3.1, 2 * quick))
    points = np.expm1(1j * angles)
    states, costates = states_and_costates(increment, b, c, points)
    response = c @ states + d
    level = levels(response, angles, poles, _STOPBANDS)
    stable = bool((widths(poles) > 1e-14).all())

    def judged(exact: Matrices) -> tuple[Matrices, float, bool]:
        rounded = _rounded(exact, bits)
        M, unit = balanced(rounded[0])
        B, C = rounded[1] / unit[:, None], rounded[2] * unit
        try:
            change = C @ states_and_costates(M, B, C, points)[0] + rounded[3] - response
        except np.linalg.LinAlgError:
            return rounded, math.inf, stable
        lost = stable and bool((widths(eigenvalues(M)) <= 0).any())
        return rounded, float((np.abs(change) / level).max()), lost

    candidates = [given]
    for T, inverse in _bases(increment, states, costates) if len(increment) else ():
        unit = even_scale(inverse @ states, costates @ T)
        T, inverse = T * unit, inverse / unit[:, None]
        candidates.append((inverse @ increment @ T, inverse @ b, c @ T, d))
    return min(map(judged, candidates), key=lambda result: (result[2], result[1]))


def _rounded(exact: Matrices, bits: int) -> Matrices:
    a, b, c, d = (
        np.ldexp(*fixed_point(m, bits, least)) for m, least in zip(exact, LEAST_SHIFTS, strict=True)
    )
    return a, b, c, d


def _bases(increment: Array, states: ComplexArray, costates: ComplexArray) -> Iterator[tuple[Array, Array]]:
    """Yield changes of coordinates with their inverses. None suits every filter.

    The given coordinates keep exact zeros, such as an integrator's. Modal ones keep narrow lines apart. Balanced
    ones suit repeated poles, which have no modes, and their Schur form makes each pole a coefficient of its own.
    """
    identity, unit = np.eye(len(increment)), even_scale(states, costates)
    yield identity, identity
    poles, modes = np.linalg.eig(increment * unit / unit[:, None])
    modes = np.where(poles.imag < 0, modes.imag, modes.real)
    # Dependent modes are no basis.
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.linalg.cond(modes) < 1e12:
            yield unit[:, None] * modes, np.linalg.inv(modes) / unit
    if states.any() and costates.any():
        T, inverse, _ = balancing(states, costates, _IDLE)
        turn = scipy.linalg.schur(inverse @ increment @ T)[1]
        yield T, inverse
        yield T @ turn, turn.T @ inverse
