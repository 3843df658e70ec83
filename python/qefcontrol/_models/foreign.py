"""The matrices of a system of python-control or scipy.signal."""

import sys
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, ComplexArray
from .._errors import ModelError

Matrices = tuple[Array, Array, Array, Array]


def is_foreign(system: object) -> bool:
    """Return whether this is a linear system of either library. One that is not imported has made none."""
    kinds = ("control", "LTI"), ("scipy.signal", "lti"), ("scipy.signal", "dlti")
    return any(isinstance(system, getattr(sys.modules.get(module), kind, ())) for module, kind in kinds)


def state_space(name: str, system: Any) -> tuple[Matrices, float | None]:
    """Return (a, b, c, d) and the sampling period, which is None in continuous time."""
    if not is_foreign(system) or not any(hasattr(system, part) for part in ("A", "num", "gain")):
        raise ModelError(
            f"{name} must be a state-space model or transfer function of python-control or scipy.signal, but "
            f"is a {type(system).__name__}."
        )
    if system.dt is True:
        raise ModelError(f"{name} is in discrete time, but has no sampling period: give its dt as a number.")
    # SciPy's own conversions drop numerator coefficients below 1e-14, and expand zeros and poles into polynomials.
    if hasattr(system, "A"):
        found = system.A, system.B, system.C, system.D
    elif hasattr(system, "gain"):
        found = _cascade(name, system.zeros, system.poles, system.gain)
    elif not hasattr(system, "ninputs"):
        found = _companion(name, system.num, system.den)
    elif system.ninputs == system.noutputs == 1:
        found = _companion(name, system.num[0][0], system.den[0][0])
    else:
        try:
            return state_space(name, sys.modules["control"].ss(system))
        except (ValueError, NotImplementedError, ImportError) as error:
            raise ModelError(f"python-control cannot put {name} in state space: {error}") from error
    a, b, c, d = (_checks.real_array(name, matrix) for matrix in found)
    return (a, b, c, d), float(system.dt) if system.dt else None


def strictly_proper(name: str, system: Any) -> tuple[Array, Array, Array]:
    """Return (a, b, c) of a system in continuous time that has no direct term."""
    (a, b, c, d), dt = state_space(name, system)
    if dt is not None:
        raise ModelError(f"{name} must be in continuous time, but has the sampling period {dt:g}.")
    if d.any():
        raise ModelError(
            f"{name} has a direct term D, which would pass white noise of infinite variance. Add a low-pass."
        )
    return a, b, c


def _companion(name: str, numerators: Any, denominator: Any) -> Matrices:
    """Realise one input's transfer functions, whose numerators are rows over one denominator."""
    above = np.atleast_2d(_checks.real_array(name, numerators))
    below = np.trim_zeros(_checks.vector(name, denominator), "f")
    order = len(below) - 1
    if order < 0 or above[:, : -len(below)].any():
        raise ModelError(f"{name} is improper: it has more zeros than poles. Add a low-pass.")
    above, below = np.pad(above, ((0, 0), (order, 0)))[:, -len(below) :] / below[0], below[1:] / below[0]
    a = np.eye(order, k=-1)
    a[:1] = -below
    return a, np.eye(order, 1), above[:, 1:] - above[:, :1] * below, above[:, :1]


def _cascade(name: str, zeros: ComplexArray, poles: ComplexArray, gain: float) -> Matrices:
    """Realise a product of factors of at most the second degree."""
    above, below = _factors(name, zeros), _factors(name, poles)
    if len(zeros) > len(poles):
        raise ModelError(f"{name} is improper: it has more zeros than poles. Add a low-pass.")
    a, b, c, d = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), _checks.matrix(name, gain, 1, 1)
    for i, factor in enumerate(below):
        A, B, C, D = _companion(name, above[i] if i < len(above) else 1.0, factor)
        a = np.block([[a, np.zeros((len(a), len(A)))], [B @ c, A]])
        b, c, d = np.vstack([b, B @ d]), np.hstack([D @ c, C]), D @ d
    return a, b, c, d


def _factors(name: str, roots: ComplexArray) -> list[Array]:
    """Return real polynomials with these roots: quadratics, and last a linear one if their number is odd."""
    if np.ndim(roots) != 1:
        raise ModelError(f"{name} has zeros for several outputs. Give it in state space.")
    off_axis = np.abs(roots.imag) > 100 * _checks.EPSILON * np.abs(roots)
    upper, lower = roots[off_axis & (roots.imag > 0)], roots[off_axis & (roots.imag < 0)].conj()
    if len(upper) != len(lower) or not all(np.abs(lower - z).min() <= 1e-12 * abs(z) for z in upper):
        raise ModelError(f"{name} must be real, but its complex zeros or poles are not in conjugate pairs.")
    real = np.sort(roots[~off_axis].real)
    pairs = [np.array([1.0, -2 * z.real, z.real**2 + z.imag**2]) for z in upper]
    return pairs + [np.poly(real[i : i + 2]) for i in range(0, len(real), 2)]
