"""From continuous to discrete time: the hold, the bilinear map, and a plant inside a sampled loop."""

import numpy as np
import scipy.linalg

from .._checks import EPSILON, Array
from .._errors import ModelError
from .plant import Plant


def balanced(a: Array) -> tuple[Array, Array]:
    """Return T⁻¹ a T and the diagonal of T: powers of two that take the units of the states out of a."""
    if len(a) < 2:
        return a, np.ones(len(a))
    # LAPACK counts the diagonal in its norms, and would leave a matrix near the identity as it is.
    scale = scipy.linalg.lapack.dgebal(a - np.diag(np.diagonal(a)), scale=1, permute=0)[3]
    return a / scale[:, None] * scale, scale


def hold_integrals(a: Array, dt: float) -> tuple[Array, Array, Array]:
    """Return e^X, (e^X − I)/X and (e^X − I − X)/X² at X = a dt, which may be singular."""
    n = len(a)
    block = np.eye(3 * n, k=n)
    block[:n, :n], scale = balanced(a * dt)
    with np.errstate(all="ignore"):
        top = scipy.linalg.expm(block)[:n] if n else block
    if not np.isfinite(top).all():
        raise ModelError(f"dt={dt:g} is so long that a mode overflows within one period. Check its unit.")
    exponential, first, second = (part * scale[:, None] / scale for part in np.hsplit(top, 3))
    return exponential, first, second


def zero_order_hold(a: Array, b: Array, c: Array, dt: float) -> tuple[Array, Array, Array, Array]:
    """Return the matrices that are exact for an input that is constant over each period."""
    exponential, first, _ = hold_integrals(a, dt)
    return exponential, dt * first @ b, c, np.zeros((len(c), b.shape[1]))


def bilinear(a: Array, b: Array, c: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """Return the matrices of the substitution s = (2/step) (z − 1)/(z + 1)."""
    half, scale = balanced(a * step / 2)
    if np.any(np.abs(np.linalg.eigvals(half) - 1) < 8 * EPSILON):
        raise ModelError(f"Tustin's method maps the controller's pole at {2 / step:g} to infinity. Lower dt.")
    inverse = np.linalg.inv(np.eye(len(a)) - half) * scale[:, None] / scale
    gain = step * inverse @ b
    return np.eye(len(a)) + step * inverse @ a, gain, c @ inverse, c @ gain / 2


def sampled_plant(plant: Plant, dt: float, averaged: bool) -> tuple[Array, Array, Array]:
    """Return (F, G, H) of x[k+1] = F x[k] + G u[k], y[k] = H x[k]: the plant's mean under a held input.

    If `averaged`, y[k] is the mean of C X over the period that ends at sample k, and joins the state.
    """
    exponential, first, second = hold_integrals(plant.A, dt)
    drive = dt * first @ plant.E
    if not averaged:
        return exponential, drive, plant.C
    n, r = len(plant.A), len(plant.C)
    F = np.hstack([np.vstack([exponential, plant.C @ first]), np.zeros((n + r, r))])
    return F, np.vstack([drive, dt * plant.C @ second @ plant.E]), np.eye(r, n + r, k=n)
