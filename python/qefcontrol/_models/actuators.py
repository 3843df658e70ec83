"""The classical dynamics between a command and the force that it causes."""

from typing import NamedTuple

import numpy as np

from .._checks import Array


class Response(NamedTuple):
    """dz = (a z + b u) dt with the force c z + d u. The states z have the units of the command u."""

    a: Array
    b: Array
    c: Array
    d: float


def response(bandwidth: float | None, delay: float, pade_order: int) -> Response:
    """Return a Padé approximant of exp(−s·delay), followed by the low-pass bandwidth/(s + bandwidth)."""
    a, b, c, d = _pade(delay, pade_order) if delay else (np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0)
    if bandwidth is None:
        return Response(a, b, c, d)
    a = np.vstack([np.column_stack([a, np.zeros(len(a))]), bandwidth * np.append(c, -1.0)])
    return Response(a, np.append(b, bandwidth * d), np.eye(len(a))[-1], 0.0)


def _pade(delay: float, order: int) -> Response:
    """Return the all-pass approximant in ladder form which, unlike a companion form, is well scaled.

    With x = s·delay/2, exp(−2x) = (1 − tanh x)/(1 + tanh x). Truncating the continued fraction of tanh
    makes this 1 − 2 e₁ᵀ (I/x − F)⁻¹ e₁, with F tridiagonal.
    """
    rungs = np.diag(1 / np.sqrt(4.0 * np.arange(1, order) ** 2 - 1), k=1)
    F = rungs - rungs.T
    F[0, 0] = -1.0
    inverse = np.linalg.inv(F)
    return Response(2 / delay * inverse, 2 / delay * inverse[:, 0], 2 * inverse[0], (-1.0) ** order)
