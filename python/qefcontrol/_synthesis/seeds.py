"""New poles for a controller. They are driven by nothing at first, so that the loop stays as it is."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .._base.checks import Array
from .._models.problem import Problem
from .classical import Gains
from .objective import Variables
from .plant_modes import suits
from .starts import Start

# So many resonances get a pair of poles, of this relative half-width. One that is nearer than that to a stronger
# resonance shares its pair.
_RESONANCES, _WIDTH = 5, 0.1
# Broad pairs and real poles lie at these multiples of the strongest resonance. A descent moves them by that much.
_BROAD, _REAL = (0.5 + 1j, 1.5 + 3j), (1.0, 0.2, 5.0)
# A pair this narrow leaves all other modes alone, so that it is safe beside any number of them.
_NARROW = 0.005


class Seeds:
    """The places at which a new pole may serve one problem."""

    def __init__(self, problem: Problem, threads: int) -> None:
        self._resonances = problem._native.resonances(_RESONANCES, _WIDTH, suits(problem, 1), threads)
        self.frequencies = [frequency for frequency, _ in self._resonances]

    def with_pole(self, base: Variables | None) -> Iterator[Start]:
        """Yield the controller with one more state, in several ways, the safest first."""
        frequency, command = self._resonances[0]
        for multiple in _REAL if base else ():
            yield _grown(base, np.array([[-multiple * frequency]]), command.real[:, None])

    def with_pair(self, base: Variables | None) -> Iterator[Start]:
        """Yield the controller with two more states, in several ways, the safest first."""
        places = [(_NARROW + 1j, self._resonances[0]), *((_WIDTH + 1j, each) for each in self._resonances)]
        places += [(multiple, self._resonances[0]) for multiple in _BROAD]
        for multiple, (frequency, command) in places if base else ():
            a = frequency * np.array([[-multiple.real, multiple.imag], [-multiple.imag, -multiple.real]])
            yield _grown(base, a, np.column_stack([command.real, command.imag]))


def _grown(base: Variables | None, a: Array, c: Array) -> Start:
    assert base is not None
    old = base.gains
    size = np.abs(old.c).max(initial=0.0) or 1.0
    b = np.pad(old.b, ((0, len(a)), (0, 0)))
    gains = Gains(scipy.linalg.block_diag(old.a, a), b, np.hstack([old.c, size * c]))
    name = f"the design of order {len(old.a)}" if len(old.a) else "no feedback"
    return Start(f"{name}, with new poles", base._replace(gains=gains))
