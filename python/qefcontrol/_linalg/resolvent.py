"""The factorisation of a stable system, and the Gramians that follow from it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from .._checks import EPSILON, Array, ComplexArray
from .._errors import ModelError, UnstableError
from .._native import core
from .._resources import evaluation_memory, require_memory, serial_blas

# The largest multipliers with which two poles are decoupled. Small blocks are fast and keep narrow lines accurate;
# the stricter limits are for systems whose modal terms would cancel.
_LIMITS = 1e5, 1e3, 30.0, 2.0
# A pole needs no nodes of its own where the Blaschke product of the others is this small.
_COVER = 0.3
_RANGE = 1e220
# Only a factorisation this accurate overrules one that found an unstable pole.
_OVERRULE = 1e-6


def describe_mode(pole: complex) -> str:
    """Name a mode for a message."""
    return f"the mode at angular frequency {abs(pole.imag):.6g} (pole {pole.real:.4g}{abs(pole.imag):+.6g}j)"


class Resolvent:
    """F(s) = C (s − A)⁻¹ B in a balanced, block-triangular modal basis. Raises unless A is Hurwitz.

    Factorisations are tried until the round-off in F, relative in the H₂ norm, is below `tolerance`, and the best
    is kept. `largest_limit` rules out those with large multipliers.

    Attributes:
        scale: The balancing: the state is `scale` times the balanced state.
        energy: The squared H₂ norm of F.
        energy_error: Its round-off.
        noise: The H₂ norm of the round-off in F.
        peak: A rough upper bound on the squared gain of F.
        memo: What the layers above have learnt of this system.
    """

    def __init__(
        self, A: Array, B: Array, C: Array, tolerance: float = 1e-12, largest_limit: float = math.inf
    ) -> None:
        states = len(A)
        if states > 200 or B.size + C.size > 40_000:
            size = evaluation_memory(states, B.shape[1], len(C), 1)
            require_memory(size, f"A system of {states} states, {B.shape[1]} fields and {len(C)} outputs")
        best, unstable = None, None
        with serial_blas(states):
            for balanced, form in _factorisations(A, B, C, tolerance, largest_limit):
                if (pole := form.unstable_pole) is not None:
                    # A pole of its own is refined and certain. One in a block can be round-off in a poor scaling.
                    if best is None and form.decoupled:
                        raise _unstable(pole)
                    unstable = pole
                    continue
                energy, variance, terms = form.energy()
                if unstable is not None and not variance <= _OVERRULE**2 * energy:
                    continue
                if best is None or variance < best[0]:
                    best = variance, energy, terms, balanced, form
                if variance <= tolerance**2 * energy:
                    break
        if best is None:
            assert unstable is not None
            raise _unstable(unstable)
        variance, energy, terms, balanced, self.form = best
        self.scale, self.poles, self.transfer = balanced.scale, self.form.poles, self.form.transfer
        self.peak = terms / -float(self.poles.real.max())
        size = self.peak or float(np.abs(B / self.scale[:, None]).max()) * float(np.abs(C * self.scale).max())
        if size != 0 and not 1 / _RANGE < size < _RANGE:
            raise ModelError(
                f"B and C give the system a squared gain outside {1 / _RANGE:g} to {_RANGE:g}, too near the ends of "
                "double precision. Choose other units for the cost."
            )
        self.energy, self.noise = max(energy, 0.0), math.sqrt(variance)
        self.energy_error = self.noise * (4 * math.sqrt(self.energy) + self.noise) + 2 * EPSILON * terms
        self.memo: dict[str, Any] = {}

    @property
    def phase(self) -> core.Phase:
        """The phase in which quadrature nodes are equally spaced."""
        if "phase" not in self.memo:
            self.memo["phase"] = core.Phase(self.poles, _COVER)
        return self.memo["phase"]

    def gramian(self, dual: bool = False) -> Array:
        """Solve A P + P Aᵀ + B Bᵀ = 0 or, if `dual`, Aᵀ Q + Q A + Cᵀ C = 0."""
        return self.from_modal(self.form.modal_gramian(dual), dual)

    def modal_commutator(self) -> ComplexArray:
        """Solve A Γ + Γ Aᵀ + B J Bᵀ = 0 in the modal basis."""
        first, second = np.hsplit(self.form.inputs, 2)
        half = first @ second.conj().T
        return self.form.lyapunov(half - half.conj().T, False)

    def commutator(self) -> Array:
        """Solve A Γ + Γ Aᵀ + B J Bᵀ = 0."""
        V = self.right_basis
        with serial_blas(len(V)):
            solution = (V @ self.modal_commutator() @ V.conj().T).real
        return (solution - solution.T) / 2

    def correlations(self, modal: ComplexArray, lags: Array) -> Array:
        """Return C exp(τA) X Cᵀ for each lag τ ≥ 0, where X is given in the modal basis."""
        starts, T, detuning, _, C, *_ = self.transfer.arrays()
        right = modal[: len(T)] @ self.form.outputs.conj().T
        result = np.zeros((len(lags), len(C), len(C)))
        blocks = [slice(*ends) for ends in itertools.pairwise(starts) if ends[1] - ends[0] > 1]
        poles = T.diagonal()
        for k, lag in enumerate(lags):
            # A mode that has long died out is left at zero, whatever its phase.
            alive = -poles.real < 1e4 / max(lag, 1e-300)
            states = np.exp(lag * (poles + 1j * detuning) * alive)[:, None] * alive[:, None] * right
            for block in (block for block in blocks if alive[block].any()):
                centre = 1j * poles[block].imag.mean()
                about = T[block, block] - centre * np.eye(len(poles[block])) + np.diag(1j * detuning[block])
                states[block] = np.exp(lag * centre) * scipy.linalg.expm(lag * about) @ right[block]
            result[k] = 2 * (C @ states).real
        return result

    def solve_dual(self, R: Array) -> Array:
        """Solve Aᵀ X + X A + R = 0 for a symmetric R."""
        V = self.right_basis
        return self.from_modal(self.form.lyapunov(V.conj().T @ R @ V, True), True)

    def from_modal(self, X: ComplexArray, dual: bool = False) -> Array:
        """Return a Gramian in the system's own state."""
        scale = 1 / self.scale if dual else self.scale
        return self.form.from_modal(X, dual) * (scale * scale[:, None])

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


def _factorisations(
    A: Array, B: Array, C: Array, tolerance: float, largest_limit: float
) -> Iterator[tuple[core.BalancedSystem, core.ModalForm]]:
    """Yield the usual factorisation, and then those that suit a system for which it has much round-off."""
    limits = _LIMITS if _LIMITS[0] * EPSILON <= tolerance else (*_LIMITS[1:], _LIMITS[0])
    for k, scale in enumerate(_scalings(A, B, C)):
        try:
            balanced = core.BalancedSystem(A, B, C, scale)
        except ValueError as error:
            if k:
                continue
            raise ModelError(str(error)) from None
        for limit in limits:
            if limit <= largest_limit:
                yield balanced, (form := core.ModalForm(balanced, limit))
                if form.unstable_pole is not None:
                    break


def _scalings(A: Array, B: Array, C: Array) -> Iterator[Array]:
    """Yield both balancings of the state, each followed by its correction for stiffness if it needs one."""
    for alternative in (False, True):
        yield (scale := core.balance_system(A, B, C, alternative))
        if not np.array_equal(graded := core.grade(A, scale), scale):
            yield graded


def _unstable(pole: complex) -> UnstableError:
    behaviour = "grows" if pole.real > 1e-15 * abs(pole) else "does not decay, to within round-off"
    return UnstableError(
        f"A is not Hurwitz: {describe_mode(pole)} {behaviour}, so there is no steady state. "
        "Add damping, or close the loop with a stabilising controller such as lqg(problem)."
    )
