"""Moves a controller until it stabilises the plants: the method of centres, in a shift of all poles to the left.

With a shift beyond the fastest growth, the loops have an LQG cost. The controller is moved away from the walls of
stability, the shift follows the growth down, and so on until none is needed.
"""

import itertools
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import UnstableError
from .._linalg.resolvent import describe_mode
from .descent import Room, State, trial_tolerance
from .newton import Newton
from .objective import Objective, Point, Variables

_log = logging.getLogger("qefcontrol")

# It ends after so many rounds, or once so many have lowered the growth by less than this share.
_ROUNDS, _PATIENCE, _PROGRESS = 60, 7, 0.03
# Feedback is then all but free. Less noise or effort would only make the loop stiff.
_LEAST_CAUTION = 1e-5
# A round only prepares the next, so its trials are rough.
_RTOL = 1e-3
# The growth that a pole on the axis is taken to have, relative to its frequency.
_LEAST_GROWTH = 1e-9
# The least margin of a sliding round, which a tighter one would leave no room to gain; and that of a quick round,
# whose steps end at a near wall.
_TIGHT_MARGIN, _WIDE_MARGIN = 0.05, 0.5
# A quick round takes so many steps, each to this tolerance.
_QUICK_STEPS, _QUICK_RTOL = 6, 1e-4


class NotStabilisedError(UnstableError):
    """Holds the controller that came nearest, from which one of a higher order may succeed."""

    def __init__(self, message: str, nearest: Variables, growth: float) -> None:
        super().__init__(message)
        self.nearest, self.growth = nearest, growth


class _Pressure(NamedTuple):
    """The share of the growth by which the shift exceeds it, the walls' weight, and the objective's `caution`."""

    margin: float = _WIDE_MARGIN
    weight: float = 0.01
    caution: float = 1.0

    def after(self, left: float, least_margin: float) -> "_Pressure":
        """Return the pressure after a round that left this share of the growth. At last the walls outweigh the cost."""
        if left <= 0.5:
            return self
        caution = max(self.caution / (8 if left > 1 - _PROGRESS else 2), _LEAST_CAUTION)
        return _Pressure(max(self.margin / 2, least_margin), min(self.weight * 3, 1.0), caution)


class _Growth(NamedTuple):
    """The pole of each closed loop that lies farthest to the right, and what the worst of them counts as."""

    variables: Variables
    poles: list[complex]
    rate: float

    @classmethod
    def of(cls, target: Objective, variables: Variables) -> "_Growth":
        spectra = target.poles(variables)
        poles = [complex(each[np.argmax(each.real)]) for each in spectra]
        worst = max(poles, key=lambda pole: pole.real)
        frequency = abs(worst) or float(np.abs(spectra[0]).max())
        return cls(variables, poles, max(worst.real, _LEAST_GROWTH * frequency))


def stabilise(target: Objective, variables: Variables, room: Room, advice: str) -> Variables:
    """Return variables that stabilise every plant, or raise an error that names the mode and ends with `advice`."""
    first = growth = _Growth.of(target, variables)
    # Sliding does best beside sharp modes. Quick steps can give new poles to the states of a poor truncation.
    ways: list[tuple[Room, float]] = [(room, _TIGHT_MARGIN), (quick_round, _WIDE_MARGIN)]
    for way, least_margin in ways if variables.parameters is None else ways[:1]:
        reached = _rounds(target, first, way, least_margin)
        if _is_stable(target, reached):
            return reached.variables
        growth = min(growth, reached, key=lambda each: each.rate)
    # The rounds level the plants, so the one to blame is that which was the worst at first.
    plant = max(range(len(first.poles)), key=lambda i: (growth.poles[i].real >= 0, first.poles[i].real))
    cause = f"{describe_mode(growth.poles[plant])} stays unstable{target.name(plant)}"
    raise NotStabilisedError(
        f"No stabilising controller was found: {cause}. {target.crossing() or advice}",
        growth.variables,
        growth.rate,
    )


def _rounds(target: Objective, growth: _Growth, room: Room, least_margin: float) -> _Growth:
    """Return the first stable end of a round, or else the one that grows least."""
    pressure, rates = _Pressure(), [growth.rate]
    for _ in range(_ROUNDS):
        _log.debug("Stabilising: the growth is %.3e, under %s.", growth.rate, pressure)
        shift = (1 + pressure.margin) * growth.rate
        objective = target.replace(theta=0.0, shift=shift, caution=pressure.caution)
        if (point := objective.at(growth.variables, trial_tolerance(_RTOL))) is None:
            break
        *_, (point, *_) = room(objective, point, _RTOL, weight=pressure.weight, stability=1.0)
        reached = _Growth.of(target, point.variables)
        if _is_stable(target, reached):
            return reached
        pressure, before = pressure.after(reached.rate / growth.rate, least_margin), pressure
        if reached.rate < growth.rate:
            growth = reached
        elif pressure == before:
            break
        rates.append(growth.rate)
        if len(rates) > _PATIENCE and rates[-1] > (1 - _PROGRESS) * rates[-1 - _PATIENCE]:
            break
    return growth


def _is_stable(target: Objective, growth: _Growth) -> bool:
    return all(pole.real < 0 for pole in growth.poles) and target.factor(growth.variables) is not None


def quick_round(objective: Objective, point: Point, rtol: float, **weights: float) -> Iterator[State]:
    """A `Room` in which only the cost pushes the poles away."""
    newton = Newton(len(point.variables.gains.a))
    return itertools.islice(newton(objective, point, _QUICK_RTOL), _QUICK_STEPS + 1)
