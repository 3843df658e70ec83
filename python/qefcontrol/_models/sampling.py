"""From continuous to discrete time: the hold and the bilinear map."""

import numpy as np

from .._checks import EPSILON, Array
from .._errors import ModelError, warn_accuracy
from .._linalg.discrete import Step, balanced, exact_step
from .._linalg.twofold import Operand, Twofold


def held_step(A: Operand, B: Operand | None, C: Operand, D: Array | None, E: Array, dt: float) -> Step:
    """Return the step of (x, y, u) for dx = (A x + E u) dt + B dW, dy = (C x dt + D dW)/dt and a constant u.

    From y = 0, it ends with the record's rate averaged over the step. Without B and D it has no noise.
    """
    (n, d), top = E.shape, Twofold.block([[A], [C]])
    r = len(top) - n
    moving = Twofold.block([[top, np.zeros((n + r, r)), np.vstack([E, np.zeros((r, d))])]])
    drift = Twofold.block([[moving[:n]], [moving[n:] / dt], [np.zeros((d, n + r + d))]])
    noise = None
    if B is not None and D is not None:
        noise = Twofold.block([[B], [Twofold(D) / dt], [np.zeros((d, D.shape[1]))]])
    step = exact_step(drift, noise, dt)
    if not (np.isfinite(step.F.high).all() and np.isfinite(step.Q.high).all()):
        raise ModelError(f"dt={dt:g} is so long that a mode overflows within one period. Check its unit.")
    return step


def zero_order_hold(a: Array, b: Array, c: Array, dt: float) -> tuple[Array, Array, Array, Array]:
    """Return the matrices that are exact for an input that is constant over each period."""
    n = len(a)
    F = held_step(a, None, np.zeros((0, n)), None, b, dt).F
    return _rounded(F[:n, :n]), F.high[:n, n:], c, np.zeros((len(c), b.shape[1]))


def bilinear(a: Array, b: Array, c: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """Return the matrices of the substitution s = (2/step) (z − 1)/(z + 1)."""
    identity, scale = np.eye(len(a)), balanced(a)[1]
    matrix = Twofold(a * scale / scale[:, None]) * (-step / 2) + identity
    if np.any(np.abs(np.linalg.eigvals(matrix.high)) < 8 * EPSILON):
        raise ModelError(f"Tustin's method maps the controller's pole at {2 / step:g} to infinity. Lower dt.")
    inverse = Twofold(np.linalg.inv(matrix.high))
    # Newton's iteration squares the residual: three rounds take one of 1e-3 beyond double precision.
    for _ in range(3):
        inverse = inverse - inverse @ (matrix @ inverse - identity)
    inverse = inverse.scaled(scale[:, None] / scale)
    gain = inverse @ b * step
    return _rounded(inverse.scaled(2.0) - identity), gain.high, (c @ inverse).high, (c @ gain).high / 2


def _rounded(a: Twofold) -> Array:
    """Return a in double precision, with a warning if that changes the width of one of its lines."""
    increment, scale = balanced((a - np.eye(len(a))).high)
    poles, modes = np.linalg.eig(increment)
    widths = np.abs(poles.real + np.abs(poles) ** 2 / 2)
    # An integrator or an undamped line has no width to keep. Repeated poles have no modes to measure it by.
    resolved = widths > 1e3 * EPSILON * np.abs(poles).max(initial=0.0)
    if resolved.any() and np.linalg.cond(modes) < 1e6:
        shifts = np.diagonal(np.linalg.solve(modes, (a.low * scale / scale[:, None]) @ modes))
        if (error := (np.abs(shifts[resolved]) / widths[resolved]).max()) > 1e-4:
            warn_accuracy(
                f"Rounding the filter to double precision moves a pole by {error:.1e} of its distance from the "
                "unit circle. Raise dt."
            )
    return a.high
