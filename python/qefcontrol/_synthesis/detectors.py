"""The homodyne angles as design variables."""

import numpy as np

from .._checks import Array
from .._errors import ModelError
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.realizability import symplectic


class Detectors:
    """Turns row k of D to D cos φₖ + D J sin φₖ, which adds φₖ to the angle of `Model.homodyne`."""

    def __init__(self, plant: Plant) -> None:
        self._C, self._D = plant.C, plant.D
        gram = plant.D @ plant.D.T
        lengths = np.sqrt(gram.diagonal())
        if (np.abs(gram / np.outer(lengths, lengths) - np.eye(len(gram))) > 5e-3).any():
            raise ModelError(
                "optimize_angles needs each detector on a field of its own, but the rows of D are not orthogonal: "
                "turned apart, they would not commute."
            )
        self._D_quarter = plant.D @ symplectic(plant.D.shape[1])
        # The realizability condition gives Θ Cᵀ = −B J Dᵀ, which for the row D J is −B Dᵀ.
        scale = np.sqrt(np.abs(plant.ccr).max(axis=1, keepdims=True))
        scale[scale == 0] = 1.0
        solution = np.linalg.lstsq(plant.ccr / (scale * scale.T), -plant.B @ plant.D.T / scale, rcond=None)[0]
        self._C_quarter = (solution / scale).T
        # What Θ cannot account for is a classical signal, or noise, in the record.
        classical = np.abs(plant.ccr).max(axis=1) == 0
        if (
            plant.C[:, classical].any()
            or (plant.B[classical] @ np.vstack([plant.D, self._D_quarter]).T).any()
        ):
            raise ModelError(
                "optimize_angles cannot turn a detector whose field is coupled to a classical state."
            )

    def turned(self, angles: Array) -> tuple[Array, Array]:
        """Return C and D."""
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        return cos * self._C + sin * self._C_quarter, cos * self._D + sin * self._D_quarter

    def problem(self, problem: Problem, angles: Array) -> Problem:
        """Return the problem with its detectors turned."""
        plant = problem.plant
        turned = Plant(plant.A, plant.B, *self.turned(angles), plant.E, plant.ccr, names=plant.names)
        return Problem(turned, problem.S, problem.K)
