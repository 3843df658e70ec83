"""A plant together with the weights of its cost."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array
from .._base.display import Rows
from .._base.errors import ModelError, warn_accuracy
from .._base.immutable import Immutable
from .._base.native import core
from .._filters.controller import as_controller
from .._linalg.graph import groups
from .plant import Plant, as_plant
from .system import System


class Problem(Immutable):
    """Minimise the growth rate of E exp(θ/2 ∫ VᵀV dt), where V = S X + K U.

    Args:
        plant: The plant, with n variables and d actuators, or a problem that holds it.
        S: (ν, n).
        K: (ν, d).

    Example:
        >>> plant = qef.Plant.from_energy(np.eye(2), [[1, 0], [0, 0]], [1, 0], [0, 1])
        >>> problem = qef.Problem(plant, [[1, 0], [0, 1], [0, 0]], [0, 0, 0.5])
        >>> problem == qef.Problem.regulator(plant, np.eye(2), 0.25)
        True
    """

    _fields = ("plant", "S", "K")
    plant: Plant
    S: Array
    K: Array

    def __init__(self, plant: "Plant | Problem", S: ArrayLike, K: ArrayLike) -> None:
        plant = as_plant(plant)
        n, d = plant.E.shape
        S = checks.matrix("S", S, columns=n, why=f"the plant has {n} variables")
        if len(S) == 0:
            raise ModelError("S has no rows, so there is no cost.")
        K = checks.matrix("K", K, len(S), d, why="the rows of S by the plant's actuators")
        self._set(plant=plant, S=S, K=K)

    @classmethod
    def regulator(cls, plant: "Plant | Problem", state_weight: ArrayLike, control_weight: ArrayLike) -> Self:
        """Build the problem with VᵀV = Xᵀ Π₁ X + Uᵀ Π₂ U.

        Args:
            plant: The plant.
            state_weight: Π₁, (n, n), positive semidefinite. A scalar multiplies the identity, and a 1-D
                array is the diagonal.
            control_weight: Π₂, (d, d), likewise. A design needs it positive definite.
        """
        plant = as_plant(plant)
        n, d = plant.E.shape
        state = weight_root("state_weight", state_weight, n)
        control = weight_root("control_weight", control_weight, d)
        return cls(plant, np.vstack([state, np.zeros((d, n))]), np.vstack([np.zeros((n, d)), control]))

    @classmethod
    def filtering(cls, plant: "Plant | Problem", weight: ArrayLike) -> Self:
        """Build the problem with VᵀV = (X − U)ᵀ Π (X − U), in which U estimates X and drives nothing.

        The problem's plant is a copy of `plant` with E = 0 and d = n.

        Args:
            plant: The plant, which must be stable.
            weight: Π, (n, n), positive semidefinite. A scalar multiplies the identity, and a 1-D array is
                the diagonal.
        """
        plant = as_plant(plant)
        n = len(plant.A)
        root = weight_root("weight", weight, n)
        return cls(plant._replaced(E=np.zeros((n, n)), actuators=(), delays=()), root, -root)

    def close(self, controller: object) -> System:
        """Return the closed loop 𝒜 = [[A, E c], [b C, a]], ℬ = [B; b D], 𝒞 = [S, K c]."""
        controller = as_controller("controller", controller)
        self.plant._check_controller("controller", controller)
        return System(*self._native.close(controller.a, controller.b, controller.c))

    @cached_property
    def _native(self) -> core.Problem:
        plant = self.plant
        return core.Problem(plant.A, plant.B, plant.C, plant.D, plant.E, self.S, self.K)

    def _rows(self) -> Rows:
        return [*self.plant._rows(), ("weighted outputs ν", len(self.S))]


def weight_root(name: str, weight: ArrayLike, order: int) -> Array:
    """Return a square S with SᵀS = weight. It is symmetric if the diagonal is constant or all there is."""
    array = checks.real_array(name, weight)
    if array.ndim == 0 or array.shape == (order,):
        array = array * np.eye(order)
    array = checks.symmetric(name, checks.square(name, array, order, "the size of what it weighs"))
    root = _scaled_root(array)
    if root is not None:
        return root
    # Round-off in a product such as G Π Gᵀ can leave noise of either sign on a vanishing diagonal.
    largest, lowest = np.abs(array).max(), np.linalg.eigvalsh(array)[0]
    if lowest < -8 * order * checks.EPSILON * largest:
        raise ModelError(f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.4g}.")
    # Variables that share no term are rooted apart, so that small weights in other units are not lost with it.
    root = np.zeros_like(array)
    for members in groups(array):
        block = np.ix_(members, members)
        part = _scaled_root(array[block])
        if part is None:
            values, vectors = np.linalg.eigh(array[block])
            if values[0] < -1e-10 * values[-1]:
                warn_accuracy(
                    f"{name} has the eigenvalue {values[0]:.4g} on the variables {members.tolist()}, which is "
                    f"taken for round-off beside the entry {largest:.4g} and set to zero. If the units of "
                    "the variables differ, check its sign."
                )
            part = _root(values, vectors)
        root[block] = part
    return root


def _scaled_root(array: Array) -> Array | None:
    """Return the root, or None if the matrix is indefinite once it is scaled to a unit diagonal."""
    # That scale makes the test of the eigenvalues, and their accuracy, independent of units.
    scale = np.sqrt(np.abs(np.diagonal(array)))
    scale = np.where(scale > 0, scale, np.sqrt(np.abs(array).max(initial=0.0)) or 1.0)
    values, vectors = np.linalg.eigh(array / np.outer(scale, scale))
    return None if values.min(initial=0.0) < -1e-10 * len(array) else _root(values, vectors) * scale


def _root(values: Array, vectors: Array) -> Array:
    kept = np.where(values < 4 * len(values) * checks.EPSILON * values.max(initial=0.0), 0.0, values)
    return (vectors * np.sqrt(kept)) @ vectors.T
