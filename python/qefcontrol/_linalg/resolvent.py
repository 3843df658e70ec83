"""The factorisation of a stable system, and the Gramians that follow from it."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._checks import EPSILON, Array, ComplexArray
from .._errors import ModelError, UnstableError
from .._native import core
from .._resources import evaluation_memory, require_memory, serial_blas

# The largest multipliers with which two poles are decoupled, in the order in which they are tried. Small blocks
# are fast, and keep narrow lines accurate; the stricter limits are for systems whose modal terms would cancel.
_LIMITS = 1e5, 1e3, 30.0, 2.0
# A pole needs no nodes of its own where the Blaschke product of the others is this small.
_COVER = 0.3
_RANGE = 1e60


def real_schur(A: Array) -> tuple[Array, Array, Array]:
    """Return S, Q and the real parts of the eigenvalues, where A = Q S Qᵀ."""
    S, _, real_parts, _, Q, _, info = lapack.dgees(bool, A, lwork=64 * len(A))
    if info:
        raise np.linalg.LinAlgError("The Schur decomposition did not converge.")
    return S, Q, real_parts


def describe_mode(pole: complex) -> str:
    """Name a mode for a message."""
    return f"the mode at angular frequency {abs(pole.imag):.6g} (pole {pole.real:.4g}{abs(pole.imag):+.6g}j)"


class Resolvent:
    """F(s) = C (s − A)⁻¹ B in a balanced, block-triangular modal basis. Raises unless A is Hurwitz.

    Attributes:
        scale: The balancing: the state is `scale` times the balanced state.
        energy: The squared H₂ norm of F.
        noise: The round-off in F, relative to F, in the H₂ norm.
        memo: What the layers above have learnt of this system.
    """

    def __init__(self, A: Array, B: Array, C: Array, tolerance: float = 1e-12) -> None:
        states = len(A)
        if states > 200:
            require_memory(evaluation_memory(states, B.shape[1], len(C), 1), f"A system of {states} states")
        self.memo: dict[str, Any] = {}
        best = None
        with serial_blas(states):
            for scale, form in _factorisations(A, B, C, tolerance):
                poles = form.poles
                margins = poles.real + 2 * form.uncertainty
                if not margins.max() < 0:
                    if best is None:
                        raise _unstable(poles[np.argmax(margins)])
                    continue
                energy, variance = form.energy()
                if best is None or variance < best[0]:
                    best = variance, energy, scale, form, poles
                if variance <= tolerance**2 * energy:
                    break
        assert best is not None
        variance, energy, self.scale, self.form, self.poles = best
        if not variance < _RANGE**3:
            raise ModelError("The response of the system overflows double precision. Choose other units.")
        self.energy = max(energy, 0.0)
        self.absolute_noise = math.sqrt(variance)
        self.transfer = self.form.transfer

    @cached_property
    def phase(self) -> core.Phase:
        """The phase in which quadrature nodes are equally spaced."""
        return core.Phase(self.poles, _COVER)

    def modal_gramian(self, dual: bool = False) -> ComplexArray:
        """Return the controllability or, if `dual`, the observability Gramian in the modal basis."""
        factor = self.form.outputs.conj().T if dual else self.form.inputs
        return self.form.lyapunov(factor @ factor.conj().T, dual)

    def gramian(self, dual: bool = False) -> Array:
        """Solve A P + P Aᵀ + B Bᵀ = 0 or, if `dual`, Aᵀ Q + Q A + Cᵀ C = 0."""
        with serial_blas(len(self.poles)):
            solution = self.from_modal(self.modal_gramian(dual), dual)
        return (solution + solution.T) / 2

    def commutator(self) -> Array:
        """Solve A Γ + Γ Aᵀ + B J Bᵀ = 0."""
        first, second = np.hsplit(self.form.inputs, 2)
        with serial_blas(len(self.poles)):
            half = self.from_modal(self.form.lyapunov(first @ second.conj().T, False))
        return half - half.T

    def solve_dual(self, R: Array) -> Array:
        """Solve Aᵀ X + X A + R = 0."""
        V = self.right_basis
        return self.from_modal(self.form.lyapunov(V.conj().T @ R @ V, True), True)

    def from_modal(self, X: ComplexArray, dual: bool = False) -> Array:
        """Return a Gramian in the system's own basis."""
        basis = self.left_basis.conj().T if dual else self.right_basis
        return (basis @ X @ basis.conj().T).real

    @property
    def right_basis(self) -> ComplexArray:
        """V in A = V T W."""
        return self.scale[:, None] * self.form.V

    @property
    def left_basis(self) -> ComplexArray:
        """W in A = V T W."""
        return self.form.W / self.scale

    def unbalance(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """Take a gradient from the balanced state to the system's own."""
        column = self.scale[:, None]
        return A * (self.scale / column), B / column, C * self.scale


def _factorisations(A: Array, B: Array, C: Array, tolerance: float) -> Iterator[tuple[Array, core.ModalForm]]:
    """Yield the usual factorisation, and then those that suit a system for which it has much round-off."""
    for rescaled in (False, True):
        scale = core.balance_system(A, B, C, rescaled)
        column = scale[:, None]
        balanced = A * (scale / column)
        size = np.abs(balanced).max()
        if not (1 / _RANGE < size < _RANGE or size == 0):
            if rescaled:
                return
            raise ModelError(
                f"A has rates of about {size:.3g}, outside 1e-60 to 1e60. Choose another unit of time."
            )
        S, Q, _ = real_schur(balanced)
        for limit in _LIMITS:
            if limit * EPSILON <= tolerance:
                yield scale, core.ModalForm(balanced, B / column, C * scale, S, Q, limit)


def _unstable(pole: complex) -> UnstableError:
    behaviour = "grows" if pole.real > 1e-15 * abs(pole) else "does not decay, to within round-off"
    return UnstableError(
        f"A is not Hurwitz: {describe_mode(pole)} {behaviour}, so there is no steady state. "
        "Add damping, or close the loop with a stabilising controller such as lqg(problem)."
    )
