"""The matrices of a system of python-control or scipy.signal. A transfer function is realised channel by channel."""

import sys
from typing import Any

import numpy as np
import scipy.linalg

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .._base.native import core
from .._linalg.discrete import balanced
from .._linalg.graph import eigenvalues
from .._linalg.twofold import Twofold
from .probing import balancing, rounded_filter, states_and_costates
from .realisation import Channel, from_polynomials, from_roots

Matrices = tuple[Array, Array, Array, Array]

# Channels share a pole if keeping it once changes none of them by more than this, relatively.
_SHARED = 1e-6


def is_foreign(system: object) -> bool:
    """Return whether this is a linear system of either library. One that is not imported has made none."""
    return _is(system, "control", "LTI") or any(_is(system, "scipy.signal", k) for k in ("lti", "dlti"))


def state_space(name: str, system: Any, factored: bool = False) -> tuple[Matrices, float]:
    """Return (a, b, c, d) and the sampling period, or 0. `factored` is that of `from_polynomials`."""
    if not is_foreign(system) or not any(hasattr(system, part) for part in ("A", "num", "gain")):
        raise ModelError(
            f"{name} must be a state-space model or transfer function of python-control or scipy.signal, but "
            f"is a {type(system).__name__}."
        )
    if system.dt is True or (_is(system, "scipy.signal", "dlti") and not system.dt):
        raise ModelError(f"{name} is in discrete time, but has no sampling period: give its dt as a number.")
    dt = checks.period(f"dt of {name}", system.dt) if system.dt else 0.0
    if hasattr(system, "A"):
        a, b, c, d = (checks.real_array(name, matrix) for matrix in (system.A, system.B, system.C, system.D))
        return (a, b, c, d), dt
    # The libraries' own conversions drop small coefficients, multiply factors out, and seek a common denominator.
    if hasattr(system, "gain"):
        channels = [[from_roots(name, system.zeros, system.poles, system.gain, dt > 0)]]
    elif hasattr(system, "ninputs"):
        rows = (zip(*row, strict=True) for row in zip(system.num, system.den, strict=True))
        several = system.ninputs * system.noutputs > 1
        channels = [
            [from_polynomials(name, *pair, dt > 0, factored, several) for pair in row] for row in rows
        ]
    else:
        channels = [
            [from_polynomials(name, row, system.den, dt > 0, factored)] for row in np.atleast_2d(system.num)
        ]
    a, b, c, d = _joined(channels, dt > 0)
    return rounded_filter(Twofold(a) + np.eye(len(a)), b, c, d) if dt else (a, b, c, d), dt


def strictly_proper(name: str, matrices: Matrices, dt: float) -> tuple[Array, Array, Array]:
    """Return (a, b, c) of a system that is in continuous time and has no direct term."""
    if dt:
        raise ModelError(f"{name} must be in continuous time, but has the sampling period {dt:g}.")
    if matrices[3].any():
        raise ModelError(
            f"{name} has a direct term D, which would pass white noise of infinite variance. Add a low-pass."
        )
    return matrices[:3]


def _is(system: object, module: str, kind: str) -> bool:
    return isinstance(system, getattr(sys.modules.get(module), kind, ()))


def _joined(channels: list[list[Channel]], sampled: bool) -> Matrices:
    """Return the system with these channels. Those of one input that have the same dynamics share their states."""
    d = np.array([[channel.d for channel in row] for row in channels])
    blocks: dict[tuple[int, bytes, bytes], tuple[Array, Array, Array]] = {}
    for i, j in np.ndindex(d.shape):
        a, b, c, _ = channels[i][j]
        block = a, np.outer(b, np.eye(d.shape[1])[j]), np.zeros((len(d), len(a)))
        blocks.setdefault((j, a.tobytes(), b.tobytes()), block)[2][i] = c
    As, Bs, Cs = zip(*blocks.values(), strict=True)
    whole = scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    a, b, c = _merged(*whole, sampled) if sum(len(a) > 0 for a in As) > 1 else whole
    return a, b, c, d


def _merged(a: Array, b: Array, c: Array, sampled: bool) -> tuple[Array, Array, Array]:
    """Keep once each pole that channels share: a loop could not stabilise two copies of an integrator."""
    poles = core.in_s(eigenvalues(a), sampled)
    flanks = (np.abs(poles.imag) + np.maximum(np.abs(poles.real), 1e-3 * np.abs(poles)))[poles != 0]
    low, high = (flanks.min(), flanks.max()) if len(flanks) else (1.0, 1.0)
    frequencies = np.append(flanks, np.geomspace(low / 11, 3.1 if sampled else 11 * high, len(a) + 8))
    points = np.expm1(1j * frequencies) if sampled else 1j * frequencies
    A, scale = balanced(a)
    B, C = b / scale[:, None], c * scale
    states, costates = states_and_costates(A, B, C, points)
    response = C @ states
    size = np.abs(response)
    if not size.any():
        return a[:0, :0], b[:0], c[:, :0]
    # Every frequency, input and output counts alike, whatever its units.
    columns = size.max(axis=1, keepdims=True) + 1e-300
    rows = (size / columns).max(axis=2, keepdims=True) + 1e-300
    T, inverse, values = balancing(states / columns, costates / rows, 1e-15)
    for order in np.flatnonzero(values < _SHARED * values[0])[: 1 + len(a) // 2]:
        fewer = inverse[:order] @ A @ T[:, :order], inverse[:order] @ B, C @ T[:, :order]
        change = fewer[2] @ states_and_costates(*fewer, points)[0] - response
        if np.all(np.abs(change) <= _SHARED * (size + 1e-3 * rows * columns)):
            return fewer
    return a, b, c
