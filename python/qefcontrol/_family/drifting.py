"""The members of `Family.drifting`: one problem, with each of its resonances shifted."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .._base.immutable import Immutable
from .._base.native import core
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.resonances import Resonances, resonances


class Drifting(Immutable):
    """The `make` of such a family. Its arguments are the relative shifts, by rising frequency, and the gain."""

    __name__ = "drifting"
    _fields = ("problem",)
    problem: Problem

    def __init__(self, problem: Problem) -> None:
        self._set(problem=problem)

    @cached_property
    def modes(self) -> Resonances:
        return resonances(self.problem.plant)

    def __call__(self, shift: ArrayLike = 0.0, gain: float = 1.0) -> Problem:
        shifts = checks.each("shift", shift, len(self.modes.poles), "resonance")
        gain, plant = checks.number("gain", gain), self.problem.plant
        if gain == 1 and not shifts.any():
            return self.problem
        changes = {"A": plant.A + self.modes.changes(shifts), "E": gain * plant.E}
        if (coupled := shifts * self._coupled).any():
            changes |= _with_vacuum(plant, self.modes.changes(coupled))
        return Problem(plant._replaced(**changes), self.problem.S, self.problem.K)

    @cached_property
    def _coupled(self) -> np.ndarray:
        """Which resonances are normal modes of more than one quantum mode."""
        states = (self.modes.right != 0) | (self.modes.left != 0)
        return (states.sum(axis=1) > 2) & (states & self.problem.plant.ccr.any(axis=1)).any(axis=1)

    def slopes(self, by_A: Array, by_E: Array) -> dict[str, Any]:
        """Take the derivatives of a figure by the plant's A and E to those by the parameters."""
        poles, right, left = self.modes
        by_shift = -2 * poles.imag * np.sum((right @ by_A) * left, axis=1).imag
        return {"shift": by_shift, "gain": np.sum(by_E * self.problem.plant.E)}


def _with_vacuum(plant: Plant, change: Array) -> dict[str, Any]:
    """Return B, D and the stretches with further vacuum fields, which keep the commutators under this change of A.

    Normal modes of unequal damping are not quite orthogonal, so to shift one alone takes a little noise.
    """
    scale = core.balance(plant.A)
    defect = change @ plant.ccr / np.outer(scale, scale)
    states = np.flatnonzero(defect.any(axis=0) | defect.any(axis=1))
    values, vectors = np.linalg.eigh(1j * (defect - defect.T)[np.ix_(states, states)])
    kept = values > 8 * len(states) * checks.EPSILON * np.abs(defect).max()
    fields = np.zeros((len(scale), np.count_nonzero(kept)), complex)
    fields[states] = scale[states, None] * vectors[:, kept] * np.sqrt(2 * values[kept])
    (Bq, Bp), (Dq, Dp) = np.hsplit(plant.B, 2), np.hsplit(plant.D, 2)
    unseen = np.zeros((len(Dq), fields.shape[1]))
    return {
        "B": np.hstack([Bq, fields.real, Bp, fields.imag]),
        "D": np.hstack([Dq, unseen, Dp, unseen]),
        "stretches": plant.stretches and (*plant.stretches, *[1.0] * fields.shape[1]),
    }


def drifting_bounds(make: Drifting, shift: Any, gain: Any) -> dict[str, tuple[Any, Any]]:
    """Check the arguments of `Family.drifting`, and return the bounds of its parameters."""
    frequencies, bounds = make.modes.poles.imag, dict[str, tuple[Any, Any]]()
    if callable(shift):
        sizes = np.array([checks.number(f"shift({each:.6g})", shift(each)) for each in frequencies.tolist()])
    else:
        sizes = checks.each("shift", shift, len(frequencies), "resonance")
    for k in np.flatnonzero((sizes < 0) | (sizes >= 1)):
        raise ModelError(
            f"shift is a share of the frequency, from 0 to below 1, but is {sizes[k]:.10g} at {frequencies[k]:.6g}."
        )
    if len(sizes):
        bounds["shift"] = -sizes, sizes
    if gain is not None:
        if len(ends := checks.vector("gain", gain)) != 2 or not 0 < ends[0] <= ends[1]:
            raise ModelError(f"gain must be a pair (low, high) with 0 < low ≤ high, but is {gain!r}.")
        bounds["gain"] = ends[0], ends[1]
    if not bounds:
        raise ModelError(
            "problem has no resonance that could drift, and no gain is given. Use Family(make, ...)."
        )
    return bounds
