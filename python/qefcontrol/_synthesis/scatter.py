"""Starts for the lowest orders that owe nothing to a descent: the best of many filters, drawn with a fixed seed.

New poles only find the minima beside the order below. These find others, such as a filter of the opposite sign, or
one of the high gain that an unstable plant needs.
"""

import math

import numpy as np
import scipy.linalg

from .._base.checks import Array
from .classical import Gains
from .continuation import reach_of
from .objective import Objective
from .starts import Start

# Higher orders have too many parameters for a draw to come near anything.
_HIGHEST_ORDER = 4
# So many filters are drawn for a loop of up to so many states, and fewer as a factorisation costs more. A handful
# would find nothing.
_DRAWS, _SMALL_LOOP, _FEWEST_DRAWS = 150, 20, 16
_KEPT = 3
# The decades over which a section is drawn: its frequency about a resonance's, its half-width relative to that, and
# its gain relative to the guide's.
_FREQUENCY, _WIDTH, _GAIN = (-0.5, 1.0), (-2.0, 0.2), (-2.0, 2.0)
# Those of a free draw: its frequency, and its damping ratio.
_FREE_FREQUENCY, _DAMPING = (-1.0, 1.0), (-1.0, 0.7)
# The draws are only ranked.
_TOLERANCE = 1e-2
# Before an order up to this is given up, so many times more filters are drawn, of which so many get a threshold.
_RESCUED_ORDER, _RESCUE, _THRESHOLDS = 2, 8, 60


def scattered(
    objective: Objective, guide: Start, frequencies: list[float], order: int, needy: bool
) -> list[Start]:
    """Return the draws of the least LQG cost. If none is stable and the caller is `needy`, those that grow least.

    Args:
        guide: A controller of any order, which gives the ports their directions and the gain its size.
        frequencies: Those of the plant's resonances.
    """
    count = _count(objective, order) if order <= _HIGHEST_ORDER else 0
    if not count:
        return []
    generator, neutral = np.random.default_rng(order), objective.replace(theta=0.0)
    sections = [_Section(guide.variables.gains, frequency) for frequency in frequencies]
    draws = [guide.variables._replace(gains=_drawn(sections, order, generator)) for _ in range(count)]
    points = [neutral.at(each, _TOLERANCE) for each in draws]
    best = [point.variables for point in sorted(filter(None, points), key=lambda point: point.value)]
    if needy and not best:
        best = sorted(draws, key=objective.growth)
    return [Start("a drawn filter", each) for each in best[:_KEPT]]


def far_flung(objective: Objective, guide: Start, frequencies: list[float], order: int) -> list[Start]:
    """Return the draws that admit the largest θ, and those that grow least, among many of any shape and direction."""
    count = _RESCUE * _count(objective, order) // len(objective.problems) if order <= _RESCUED_ORDER else 0
    generator = np.random.default_rng([order, 1])
    sections = [_Section(guide.variables.gains, frequency) for frequency in frequencies]
    draws = [
        guide.variables._replace(gains=sections[i % len(sections)].draw_freely(order, generator))
        for i in range(count)
    ]
    ranked = sorted(draws, key=objective.growth)
    stable = [(each, loops) for each in ranked[:_THRESHOLDS] if (loops := objective.factor(each))]
    reaches = sorted((reach_of(*each, objective.threads) for each in stable), key=lambda reach: -reach.theta)
    best = [reach.variables for reach in reaches] + ranked[len(stable) :]
    return [Start("a drawn filter", each) for each in best[: 2 * _KEPT]]


def _count(objective: Objective, order: int) -> int:
    count = int(_DRAWS * min(1.0, _SMALL_LOOP / (len(objective.problems[0].plant.A) + order)) ** 2)
    return count if count >= _FEWEST_DRAWS else 0


class _Section:
    """Draws filters of one or two states, whose peaks are multiples of the guide's response near one frequency."""

    def __init__(self, guide: Gains, frequency: float) -> None:
        # Off the axis, since the guide may have a notch or a peak at the resonance itself.
        s = (0.1 + 1j) * frequency
        response = guide.c @ np.linalg.lstsq(s * np.eye(len(guide.a)) - guide.a, guide.b)[0]
        left, sizes, right = np.linalg.svd(response)
        self._frequency, self._command, self._record = frequency, sizes[0] * left[:, 0], right[0]

    def draw(self, states: int, generator: np.random.Generator) -> tuple[Array, Array, Array]:
        frequency, width, gain = (10 ** generator.uniform(*span) for span in (_FREQUENCY, _WIDTH, _GAIN))
        # Half of the pairs lie on the resonance, to within their width.
        if states == 2 and generator.random() < 0.5:
            frequency = 1 + min(width, 0.5) * generator.uniform(-1, 1)
        frequency *= self._frequency
        command = gain * np.exp(2j * math.pi * generator.random()) * self._command
        if states == 1:
            return np.array([[-frequency]]), frequency * self._record.real[None], command.real[:, None]
        a = frequency * np.array([[-width, -1], [1, -width]])
        b = width * frequency * np.array([self._record.real, self._record.imag])
        return a, b, 2 * np.column_stack([command.real, -command.imag])

    def draw_freely(self, states: int, generator: np.random.Generator) -> Gains:
        """Draw one whose ports have any direction, and whose poles may be real."""
        frequency, damping, gain = (
            10 ** generator.uniform(*span) for span in (_FREE_FREQUENCY, _DAMPING, _GAIN)
        )
        frequency *= self._frequency
        a = np.array([[-2 * damping, -1], [1, 0]]) if states == 2 else -np.eye(1)
        b = np.zeros((states, len(self._record)))
        b[0] = -a[0, 0] * generator.normal(size=len(self._record))
        c = gain * np.linalg.norm(self._command) * generator.normal(size=(len(self._command), states))
        return Gains(frequency * a, frequency * b, c)


def _drawn(sections: list[_Section], order: int, generator: np.random.Generator) -> Gains:
    sizes = [2] * (order // 2) + [1] * (order % 2)
    parts = (sections[generator.integers(len(sections))].draw(size, generator) for size in sizes)
    a, b, c = zip(*parts, strict=True)
    return Gains(scipy.linalg.block_diag(*a), np.vstack(b), np.hstack(c))
