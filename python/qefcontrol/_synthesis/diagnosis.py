"""Why a Riccati equation has no stabilising solution."""

import math

import numpy as np
import scipy.linalg

from .._base.checks import Array
from .._base.errors import ModelError, UnstableError
from .._base.native import core
from .._linalg.resolvent import describe_mode

# For the regulator, and for its dual.
_UNREACHED = (
    "does not decay and no actuator reaches it, so no controller can stabilise the plant. "
    "Add damping to it, or an actuator",
    "does not decay and no measurement sees it, so no controller can stabilise the plant. "
    "Add damping to it, or a detector",
)
_UNSEEN = (
    "is left undamped at no cost, so the optimal controller does not stabilise it. Give it a weight in S",
    "is undamped and driven by no noise beyond what is measured, so the optimal filter does not "
    "stabilise it. Add a bath, or a loss to the detector",
)


def unstabilisable(A: Array, E: Array, drift: Array, S: Array, dual: bool) -> UnstableError:
    """Name the mode that E cannot move or, failing that, the undamped mode of `drift` that S does not see."""
    hidden, pole = _weakest_mode(A, E, on_axis=False)
    unseen, zero = _weakest_mode(drift.T, S.T, on_axis=True)
    unreached = hidden < 1e-7 or hidden <= unseen
    if min(hidden, unseen) > 1e-4:
        return UnstableError(
            f"The {'filter' if dual else 'control'} Riccati equation is too ill-conditioned for double "
            f"precision: {describe_mode(pole)} can hardly be {'seen' if dual else 'reached'}. "
            "Add damping, or a port."
        )
    mode = describe_mode(pole if unreached else zero)
    return UnstableError(f"T{mode[1:]} {(_UNREACHED if unreached else _UNSEEN)[dual]}.")


def _weakest_mode(A: Array, B: Array, on_axis: bool) -> tuple[float, complex]:
    """Return the least singular value of [A − λ, B], scaled, over the modes λ that do not decay, and λ."""
    scale = core.balance(A)
    A, B = A * (scale / scale[:, None]), B / scale[:, None]
    size = np.abs(A).max() or 1.0
    if not 1e-60 < size < 1e60:
        raise ModelError(
            f"The plant has rates of {size:.3g}, outside 1e-60 to 1e60. Choose another unit of time."
        )
    norms = np.linalg.norm(B, axis=0)
    B = B / np.where(norms > 0, norms, 1.0)
    poles = scipy.linalg.eigvals(A)
    growth = -np.abs(poles.real) if on_axis else poles.real
    weakest = math.inf, complex(poles[np.argmax(growth)])
    for pole in poles[(growth > (-1e-7 if on_axis else -1e-13) * size) & (poles.imag >= 0)]:
        value = scipy.linalg.svdvals(np.hstack([(A - pole * np.eye(len(A))) / size, B]))[-1]
        if value < weakest[0]:
            weakest = value, complex(pole)
    return weakest
