"""A drifting plant and its controller in modal form, each with bounds on what rounding has left out of that form.

The bounds come from residuals, so they hold however the eigenvectors were found.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .._base.checks import EPSILON, Array, ComplexArray
from .._base.native import core
from .._linalg.graph import downstream, groups
from .._models.resonances import Resonances

# Eigenvectors that are worse conditioned give way to a Schur form, whose bounds are dearer but do not cancel.
_MOST_CONDITION = 1e6


class NoProofError(Exception):
    """The proof does not apply. The message says why."""


class Discs(NamedTuple):
    """A matrix, and a bound on the error of each entry."""

    centre: np.ndarray
    radius: Array

    @classmethod
    def exact(cls, matrix: np.ndarray) -> "Discs":
        return cls(matrix, np.zeros(matrix.shape))

    @classmethod
    def stacked(cls, *parts: "Discs") -> "Discs":
        return cls(*map(np.vstack, zip(*parts, strict=True)))

    @property
    def largest(self) -> Array:
        return np.abs(self.centre) + self.radius

    @property
    def T(self) -> "Discs":
        return Discs(self.centre.T, self.radius.T)

    def __matmul__(self, other: "Discs") -> "Discs":
        size = np.abs(self.centre)
        # Terms that are exactly zero add no round-off.
        terms = np.minimum.outer(np.count_nonzero(size, axis=1), np.count_nonzero(other.centre, axis=0))
        rounding = (terms + 2) * EPSILON * (size @ np.abs(other.centre))
        return Discs(self.centre @ other.centre, rounding + size @ other.radius + self.radius @ other.largest)


# T, B, C and D; see Enclosure in cpp/proof/enclosure.hpp.
Enclosure = tuple[Discs, Discs, Discs, Discs]


class DriftingPoles(NamedTuple):
    """See cpp/proof/drifting_loop.hpp."""

    poles: ComplexArray
    resonances: list[int]
    sizes: Array
    errors: list[Array]


class PlantParts(NamedTuple):
    """The arguments of DriftingLoop, in that header, that describe the plant."""

    modes: DriftingPoles
    before: Enclosure
    after: Enclosure


def enclosure(A: Array, B: Discs, C: Discs, D: Discs) -> Enclosure:
    """Return D + C (s − A)⁻¹ B with a diagonal state matrix or, failing that, a triangular one."""
    V = T = np.zeros((0, 0), complex)
    if len(A):
        scale = core.balance(A)
        balanced = A * scale / scale[:, None]
        poles, V = scipy.linalg.eig(balanced)
        T = np.diag(poles)
        if not _condition(V) < _MOST_CONDITION:
            T, V = scipy.linalg.schur(balanced, "complex")
        V = scale[:, None] * V
    W = _inverse(V)
    # A digital controller's a − I has been rounded.
    errors = W.largest @ _residual(Discs(A, EPSILON * np.abs(A)), V, T)
    return Discs(T, errors), W @ B, C @ Discs.exact(V), D


def plant_parts(A: Array, E: Array, C: Array, modes: Resonances, sizes: Array) -> PlantParts:
    """Part the groups of states in which something drifts from the others, and drop those outside the loop."""
    looped = downstream(A, E.any(axis=1)) & downstream(A.T, C.any(axis=0))
    moves = (modes.right != 0) & (sizes > 0)[:, None]
    drifting = [states for states in groups(A) if moves[:, states].any()]
    _refuse_cascades(A, [states for states in drifting if looped[states[0]]])
    z = np.concatenate([np.zeros(0, int), *drifting])
    fixed = np.setdiff1d(np.flatnonzero(looped), z)
    poles, owners, V = np.zeros(len(z), complex), np.full(len(z), -1), np.zeros((len(z), len(z)), complex)
    ends = np.cumsum([0, *map(len, drifting)])
    blocks = [slice(*pair) for pair in itertools.pairwise(ends)]
    for states, block in zip(drifting, blocks, strict=True):
        own = np.flatnonzero(moves[:, states].any(axis=1))
        poles[block], V[block, block], owners[block] = _eigenvectors(A, states, modes, own)
    W = _inverse(V)
    left_out = W.largest @ _drift_residual(A, z, blocks, (poles, V, owners), modes, sizes)
    errors = [left_out[block, block] for block in blocks]

    def part(matrix: Array, rows: np.ndarray, columns: np.ndarray | slice = slice(None)) -> Discs:
        return Discs.exact(matrix[rows][:, columns])

    outputs = Discs.stacked(part(C.T, fixed).T, W @ part(A, z, fixed))
    direct = Discs.stacked(Discs.exact(np.zeros((len(C), E.shape[1]))), W @ part(E, z))
    before = enclosure(A[np.ix_(fixed, fixed)], part(E, fixed), outputs, direct)
    back = Discs.exact(V.T)
    after = enclosure(
        A[np.ix_(fixed, fixed)].T, part(C.T, fixed), back @ part(A.T, z, fixed), back @ part(C.T, z)
    )
    return PlantParts(DriftingPoles(poles, owners.tolist(), sizes, errors), before, after)


def _refuse_cascades(A: Array, drifting: list[np.ndarray]) -> None:
    labels = np.full(len(A), -1)
    for label, states in enumerate(drifting):
        labels[states] = label
    driven = ((A != 0) & (labels >= 0) & (labels[:, None] != labels)).any(axis=1)
    if (downstream(A, driven) & (labels >= 0)).any():
        raise NoProofError(
            "one drifting resonance drives another that does not act back, so their terms multiply. Give one of "
            "them no shift"
        )


def _eigenvectors(
    A: Array, states: np.ndarray, modes: Resonances, own: np.ndarray
) -> tuple[ComplexArray, ComplexArray, np.ndarray]:
    """Return a group's poles and right eigenvectors, and the resonance of each, which has its own vector."""
    vectors = modes.right[np.ix_(own, states)].T
    given = np.append(modes.poles[own], modes.poles[own].conj()), np.hstack([vectors, vectors.conj()])
    if len(given[0]) == len(states):
        return *given, np.tile(own, 2)
    poles, V = scipy.linalg.eig(A[np.ix_(states, states)])
    places = scipy.optimize.linear_sum_assignment(np.abs(given[0][:, None] - poles))[1]
    owners = np.full(len(poles), -1)
    poles[places], V[:, places], owners[places] = *given, np.tile(own, 2)
    return poles, V, owners


def _drift_residual(
    A: Array,
    z: np.ndarray,
    blocks: list[slice],
    form: tuple[np.ndarray, ...],
    modes: Resonances,
    sizes: Array,
) -> Array:
    """Bound A V − V diag(poles) for every member, within each group. `form` has the poles, V and their resonances."""
    poles, V, owners = form
    own = np.zeros((len(z), len(z)))
    for block in blocks:
        own[block, block] = A[np.ix_(z[block], z[block])]
    # A shift by ν adds iν v w and its conjugate to A, where w V should be a row of the identity.
    reach = (sizes * modes.poles.imag)[:, None]
    right, left = reach * np.abs(modes.right[:, z]), modes.left[:, z]
    strays = np.zeros(right.shape)
    for vectors, side in ((left, poles.imag > 0), (left.conj(), poles.imag < 0)):
        seen = Discs.exact(vectors) @ Discs.exact(V)
        strays += np.abs(seen.centre - ((owners == np.arange(len(sizes))[:, None]) & side)) + seen.radius
    # A member's own matrix is rounded too.
    rounding = EPSILON * (
        np.abs(own) + 2 * (np.count_nonzero(right, axis=0)[:, None] + 4) * (right.T @ np.abs(left))
    )
    return _residual(Discs(own, rounding), V, np.diag(poles)) + right.T @ strays


def _residual(A: Discs, V: ComplexArray, T: ComplexArray) -> Array:
    """Bound A V − V T."""
    first, second = A @ Discs.exact(V), Discs.exact(V) @ Discs.exact(T)
    return np.abs(first.centre - second.centre) + first.radius + second.radius


def _condition(V: ComplexArray) -> float:
    """Return the largest condition number of a pole, given eigenvectors of length one."""
    try:
        return float(np.abs(np.linalg.inv(V)).sum(axis=1).max())
    except np.linalg.LinAlgError:
        return np.inf


def _inverse(V: ComplexArray) -> Discs:
    """With W V = I − F, the inverse is W + F V⁻¹. That is bounded by a geometric series."""
    merging = NoProofError("modes that drift are too near to merging for their shapes to be known")
    try:
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        raise merging from None
    product = Discs.exact(W) @ Discs.exact(V)
    F = np.abs(np.eye(len(V)) - product.centre) + product.radius
    first = F @ np.abs(W)
    both = first + F @ first
    if not np.all(F @ both <= both / 2):
        raise merging
    return Discs(W, 2 * both)
