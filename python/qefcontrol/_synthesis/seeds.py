"""New poles for a controller. They are driven by nothing at first, so that the loop stays as it is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.checks import EPSILON, Array, ComplexArray
from .._models.problem import Problem
from .classical import Gains
from .objective import Variables
from .plant_modes import Modes, modes_of
from .starts import Start

# So many resonances get a pair of poles, of this relative half-width. One that is nearer than that to a stronger
# resonance shares its pair.
_RESONANCES, _WIDTH = 5, 0.1
# Broad pairs and real poles lie at these multiples of the strongest resonance. A descent moves them by that much.
_BROAD, _REAL = (0.5 + 1j, 1.5 + 3j), (1.0, 0.2, 5.0)


# A pair this narrow leaves all other modes alone, so that it is safe beside any number of them.
_NARROW = 0.005


class _Resonance(NamedTuple):
    frequency: float
    command: ComplexArray  # that drives it at the least cost


class Seeds:
    """The places at which a new pole may serve one problem."""

    def __init__(self, problem: Problem, threads: int) -> None:
        self._resonances = _resonances(problem, modes_of(problem, threads) or _eigenmodes(problem))
        self.frequencies = [each.frequency for each in self._resonances]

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


def _eigenmodes(problem: Problem) -> Modes:
    """Return all modes from the plain eigenvectors, which are good enough to rank them."""
    plant = problem.plant
    poles, left, right = scipy.linalg.eig(plant.A, left=True)
    left = left.conj().T
    overlaps = np.maximum(np.abs(np.einsum("ij,ji->i", left, right)), EPSILON)
    B = left @ plant.B / overlaps[:, None]
    return Modes(np.diag(poles), B, left @ plant.E, problem.S @ right, plant.C @ right, 0)


def _resonances(problem: Problem, modes: Modes) -> list[_Resonance]:
    """Return those that grow, and then by turns those that weigh most in the cost and in the record."""
    poles = modes.T.diagonal()
    sizes = np.where(poles != 0, np.abs(poles), np.abs(poles).max() or 1.0)
    decays = np.maximum(-poles.real, EPSILON * sizes)
    variances = np.linalg.norm(modes.B, axis=1) ** 2 / decays
    noises = np.maximum(np.linalg.norm(problem.plant.D, axis=1, keepdims=True), np.finfo(float).tiny)
    # Broad poles come last, since they can have large terms that cancel, as those of a cavity or a delay do.
    shares = [variances * np.linalg.norm(rows, axis=0) ** 2 for rows in (modes.S, modes.C / noises)]
    rankings = [np.lexsort((-each, decays > _WIDTH * sizes)) for each in shares]
    commands = modes.E.conj() @ np.linalg.pinv(problem.K.T @ problem.K)
    found: list[_Resonance] = []
    for i in np.column_stack(rankings).ravel():
        apart = all(abs(sizes[i] - each.frequency) > _WIDTH * each.frequency for each in found)
        if poles[i].imag >= 0 and apart and len(found) < _RESONANCES:
            largest = commands[i, np.argmax(np.abs(commands[i]))]
            command = commands[i] / largest if largest else np.ones_like(commands[i])
            found.append(_Resonance(sizes[i], command))
    return found
