"""From continuous to discrete time: the hold and the bilinear map."""

import numpy as np

from .._checks import EPSILON, Array
from .._errors import ModelError, warn_accuracy
from .._linalg.discrete import Step, balanced, exact_step
from .._linalg.twofold import Operand, Twofold
from .probing import STOPBANDS, TOLERANCE, levels, probe_angles, states_and_costates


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
    return _rounded(F[:n, :n], F.high[:n, n:], c, np.zeros((len(c), b.shape[1])))


def bilinear(a: Array, b: Array, c: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """Return the matrices of the substitution s = (2/step) (z − 1)/(z + 1)."""
    identity, scale = np.eye(len(a)), balanced(a)[1]
    matrix = Twofold(a * scale / scale[:, None]) * (-step / 2) + identity
    if np.any(np.abs(np.linalg.eigvals(matrix.high)) < 8 * EPSILON):
        raise ModelError(f"Tustin's method maps the controller's pole at {2 / step:g} to infinity. Lower dt.")
    inverse = Twofold(np.linalg.inv(matrix.high).astype(float))
    # Newton's iteration squares the residual: three rounds take one of 1e-3 beyond double precision.
    for _ in range(3):
        inverse = inverse - inverse @ (matrix @ inverse - identity)
    inverse = inverse.scaled(scale[:, None] / scale)
    gain = inverse @ b * step
    return _rounded(inverse.scaled(2.0) - identity, gain.high, (c @ inverse).high, (c @ gain).high / 2)


def _rounded(a: Twofold, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    """Return the filter in double precision, with a warning if a is so near I that this changes its response."""
    if len(a) and d.size and np.diagonal(a.low).any():
        increment, scale = balanced((a - np.eye(len(a))).high)
        poles = np.linalg.eigvals(increment).astype(complex)
        # The zeros are not known, so the angles go down to a hundredth of a hertz at 100 MHz.
        angles = probe_angles(poles, resolution=0.0, lowest=1e-9)
        states, costates = states_and_costates(increment, b / scale[:, None], c * scale, angles)
        change = np.abs(costates * np.diagonal(a.low) @ states)
        # As much as this is already uncertain from the last digits of the continuous matrix.
        inherent = 16 * EPSILON * np.abs(costates) @ np.abs(increment) @ np.abs(states)
        errors = ((change - inherent) / levels(c * scale @ states + d, angles, poles, STOPBANDS)).max(
            axis=(1, 2)
        )
        if errors.max() > TOLERANCE:
            warn_accuracy(
                f"Rounding the filter to double precision changes its response by {errors.max():.1e} at "
                f"{angles[np.argmax(errors)]:.3g} radians a sample: a pole is too near the unit circle. Raise dt."
            )
    return a.high, b, c, d
