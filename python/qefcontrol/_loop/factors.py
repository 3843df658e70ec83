"""The factors on a stable loop's gain that put a pole on the edge.

The factor k puts one at iλ where k = 1 + 1/t for an eigenvalue t of the closed loop's response at its commands.
"""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.native import core
from .loop import Loop

# A change of the gain by more than the reciprocal of this is taken as without limit.
_NEGLIGIBLE = 1e-8


class Crossings(NamedTuple):
    """Changes that put a pole on the edge, with their errors. The least of them is a margin."""

    sizes: Array
    errors: Array

    @property
    def least(self) -> float:
        return float(self.sizes.min(initial=np.inf))


def is_open(loop: Loop) -> bool:
    """Return whether nothing goes round the loop."""
    plant, controller = loop.plant, loop.controller
    passes = controller._direct.any() or (controller.b.any() and controller.c.any())
    return not (plant.E.any() and plant.C.any() and passes)


def command_loci(loop: Loop, actuator: int | None = None) -> core.Loci:
    """Return the eigenvalues t, for a factor on all commands or on one."""
    return core.Loci(loop.edge, *loop.command_ports(actuator), _NEGLIGIBLE)


def gain_crossings(loci: core.Loci) -> tuple[Crossings, Crossings]:
    """Return the factors by which the gain may be divided, and those by which it may be multiplied."""
    _, _, t, errors = loci.extreme_real(0.0, 1)
    gains, errors = 1 + 1 / t.real, errors / t.real**2
    # An undamped plant is on the edge at k = 0, which round-off moves a little.
    below, above = (gains > np.maximum(_NEGLIGIBLE, 8 * errors)) & (gains < 1), gains > 1
    return Crossings(1 / gains[below], errors[below] / gains[below] ** 2), Crossings(
        gains[above], errors[above]
    )


def phase_crossings(loci: core.Loci) -> tuple[Crossings, Crossings]:
    """Return the shifts of the phase, and the added delays."""
    frequencies, _, t, errors = loci.with_real_part(-0.5)
    lags, errors, moving = -np.angle(1 + 1 / t), errors / np.abs(t) ** 2, frequencies > 0
    turning = frequencies[moving]
    return Crossings(np.abs(lags), errors), Crossings(
        lags[moving] % (2 * np.pi) / turning, errors[moving] / turning
    )
