"""The loop gain along Nyquist's contour."""

import math

import numpy as np
import scipy.optimize

from .._base.checks import ComplexArray
from .._base.native import core
from .._base.progress import in_parts
from .loop import Loop

# The grid of a plot. Double precision could not place points within a line that is relatively narrower.
FINENESS, NARROWEST = 0.15, 1e-11


def loop_loci(loop: Loop) -> tuple[ComplexArray, int]:
    """Return the eigenvalues of the loop gain along the contour's upper half, and the count of unstable poles."""
    poles = loop.open_poles
    closed = loop.poles
    top = math.pi / loop.dt if loop.dt else 100 * np.abs(np.append(poles, closed)).max() or 1.0
    s, undamped = _contour(poles, closed, top, 50 + 30 * loop.delay if loop.dt else 2)
    parts = in_parts(s, loop.plant.E.shape[1] ** 2)
    values = -np.concatenate([np.linalg.eigvals(loop.gain(part)) for part in parts])
    # With fewer measurements than actuators, the other eigenvalues are zero.
    values = np.take_along_axis(values, np.argsort(-np.abs(values))[:, : len(loop.plant.C)], 1)
    for k in range(1, len(values) if values.shape[1] > 1 else 0):
        # Each locus goes on with the eigenvalue that is nearest to it.
        distances = np.abs(values[k - 1, :, None] - values[k])
        values[k] = values[k, scipy.optimize.linear_sum_assignment(distances)[1]]
    return values.astype(complex), int(np.count_nonzero((poles.real > 0) & ~undamped))


def _contour(
    poles: ComplexArray, closed: ComplexArray, top: float, even: int
) -> tuple[ComplexArray, np.ndarray]:
    """Return points from 0 to i·top, `even` of them evenly spaced, and which poles they pass on a half circle."""
    # The half circles leave every pole of the closed loop on its own side, but for those of hidden modes.
    distances = np.abs(poles[:, None] - closed)
    hidden = distances <= NARROWEST * np.abs(closed)
    radii = np.where(hidden, np.inf, distances).min(axis=1, initial=top) / 10
    at_origin = np.abs(poles) < radii
    undamped = np.abs(poles.real) <= np.maximum(NARROWEST * np.abs(poles), 1e-6 * radii * at_origin)
    centres, radii = np.abs(poles[undamped].imag), radii[undamped]
    arcs = centres[:, None] + radii[:, None] * np.cos(np.linspace(0, math.pi, 61))
    features = np.concatenate([poles[~undamped], 1j * centres - radii, closed])
    resolving = core.resolving_grid(features, 0.0, top, FINENESS, NARROWEST)
    grid = np.concatenate([resolving, np.linspace(0, top, even), arcs.ravel()])
    grid = np.unique(grid[(grid >= 0) & (grid <= top)])
    bulge = np.sqrt((radii**2 - (grid[:, None] - centres) ** 2).max(axis=1, initial=0.0))
    return bulge + 1j * grid, undamped
