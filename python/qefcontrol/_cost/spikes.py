"""Admissibility between the nodes.

Where the load nears one, −ln det Δ has a logarithmic spike, whichever eigenvalue causes it and however little
its line adds to the rate. If the load passes one between two admissible nodes, the values at the nodes have a
second difference of at least ½ ln 9. Halving the spacing there either meets an inadmissible node or resolves the
spike, and then gives the distance of the singularity from the axis.
"""

import numpy as np

from .._checks import Array, ComplexArray
from .._native import core
from .integrand import Integrand

# A sixth difference: it answers a spike about as the second does, and hardly sees a smooth background.
_HIGH_PASS = np.array([-1, 6, -15, 20, -15, 6, -1]) / 16
_SUSPECT, _RESOLVED = 0.3, 0.35
_MAX_HALVINGS = 32
_LADDER_RATIO = 4.0
NO_POLES = np.empty(0, complex)


def spike_poles(integrand: Integrand, phase: core.Phase, values: Array, step: float) -> ComplexArray | None:
    """Return the poles that a rule needs to resolve the spikes, or None if θ is inadmissible.

    `values` are those at the positions 0, step, 2 step, … to the end of the phase.
    """
    # The integrand is even about both ends.
    padded = np.concatenate([values[3:0:-1], values, values[-2:-5:-1]])
    sharpness = np.convolve(padded, _HIGH_PASS, "valid")
    if sharpness.max() < _SUSPECT:
        return NO_POLES
    around = np.concatenate([sharpness[1:2], sharpness, sharpness[-2:-1]])
    found = np.flatnonzero((sharpness >= _SUSPECT) & (sharpness >= around[:-2]) & (sharpness >= around[2:]))
    centres, triples = found.astype(float) * step, padded[np.add.outer(found, [2, 3, 4])]

    poles: list[complex] = []
    for halvings in range(_MAX_HALVINGS + 1):
        resolved = (_bend(triples)[:, 0] < _RESOLVED) | (halvings == _MAX_HALVINGS)
        if halvings and resolved.any():
            poles += _ladders(phase.nodes(centres[resolved]), step)
        centres, triples = centres[~resolved], triples[~resolved]
        if len(centres) == 0:
            break
        step /= 2
        between = integrand.sum(phase.nodes((centres[:, None] + [-step, step]).ravel()), False)
        if not between.admissible:
            return None
        five = np.empty((len(centres), 5))
        five[:, ::2], five[:, 1::2] = triples, between.values.reshape(-1, 2)
        sharpest = np.argmax(_bend(five), axis=1)
        centres = centres + (sharpest - 1) * step
        triples = np.take_along_axis(five, sharpest[:, None] + [0, 1, 2], axis=1)
    return np.array(poles, complex)


def _bend(rows: Array) -> Array:
    return rows[:, 1:-1] - (rows[:, :-2] + rows[:, 2:]) / 2


def _ladders(nodes: Array, step: float) -> list[complex]:
    """Return poles from the width of each spike up to that of its line: the singularity is a branch cut."""
    poles = []
    for anchor, offset, stretch in nodes.tolist():
        width = 2 * step
        while width < 0.15:
            poles.append(complex(-width * stretch, anchor + offset))
            width *= _LADDER_RATIO
    return poles
