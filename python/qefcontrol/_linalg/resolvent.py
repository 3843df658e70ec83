"""The factorisation of a stable system, and the Gramians that follow from it."""

import math
from typing import Any

import numpy as np

from .._base.checks import EPSILON, Array, ComplexArray
from .._base.errors import ModelError, UnstableError
from .._base.native import core
from .._base.resources import evaluation_memory, require_memory, serial_blas

_RANGE = 1e220


def describe_mode(pole: complex) -> str:
    """Name a mode for a message."""
    return f"the mode at angular frequency {abs(pole.imag):.6g} (pole {pole.real:.4g}{abs(pole.imag):+.6g}j)"


class StableSystem:
    """What a quadrature and a search for the threshold need of a system, however its response is found.

    Attributes:
        peak: Roughly the largest squared gain of F.
        memo: What the layers above have learnt of this system.
    """

    def __init__(self, transfer: core.Spectra, poles: ComplexArray, peak: float) -> None:
        self.transfer, self.poles, self.peak = transfer, poles, peak
        self.memo: dict[str, Any] = {}

    @property
    def phase(self) -> core.Phase:
        """The phase in which quadrature nodes are equally spaced."""
        if "phase" not in self.memo:
            self.memo["phase"] = core.Phase(self.poles, True)
        return self.memo["phase"]


class Resolvent(StableSystem):
    """F(s) = C (s − A)⁻¹ B in a balanced, block-triangular modal basis. Raises unless A is Hurwitz.

    Factorisations are tried until the round-off in F, relative in the H₂ norm, is below `tolerance`, and the best
    is kept. `largest_limit` rules out those with large multipliers.

    Attributes:
        scale: The balancing: the state is `scale` times the balanced state.
        energy: The squared H₂ norm of F.
        energy_error: Its round-off.
        noise: The H₂ norm of the round-off in F.
        peak: A rough upper bound on the squared gain of F.
    """

    transfer: core.Transfer

    def __init__(
        self, A: Array, B: Array, C: Array, tolerance: float = 1e-12, largest_limit: float = math.inf
    ) -> None:
        states = len(A)
        if states > 200 or B.size + C.size > 40_000:
            size = evaluation_memory(states, B.shape[1], len(C), 1)
            require_memory(size, f"A system of {states} states, {B.shape[1]} fields and {len(C)} outputs")
        with serial_blas(states):
            try:
                factorisation, pole = core.factorise(A, B, C, tolerance, largest_limit)
            except ValueError as error:
                raise ModelError(str(error)) from None
        if factorisation is None:
            raise _unstable(pole)
        self._adopt(factorisation)
        size = self.peak or float(np.abs(B / self.scale[:, None]).max()) * float(np.abs(C * self.scale).max())
        if size != 0 and not 1 / _RANGE < size < _RANGE:
            raise ModelError(
                f"B and C give the system a squared gain outside {1 / _RANGE:g} to {_RANGE:g}, too near the ends of "
                "double precision. Choose other units for the cost."
            )

    @classmethod
    def of(cls, factorisation: core.Factorisation) -> "Resolvent":
        """Return the resolvent of a system that the core has factorised already."""
        resolvent = cls.__new__(cls)
        resolvent._adopt(factorisation)
        return resolvent

    def _adopt(self, factorisation: core.Factorisation) -> None:
        self.scale, poles, energy, variance, terms, peak = factorisation.summary()
        self.form, self.attempt = factorisation.form, factorisation.attempt
        super().__init__(self.form.transfer(), poles, peak)
        self.energy, self.noise = max(energy, 0.0), math.sqrt(variance)
        self.energy_error = self.noise * (4 * math.sqrt(self.energy) + self.noise) + 2 * EPSILON * terms

    def gramian(self, dual: bool = False) -> Array:
        """Solve A P + P Aᵀ + B Bᵀ = 0 or, if `dual`, Aᵀ Q + Q A + Cᵀ C = 0."""
        return self.from_modal(self.form.modal_gramian(dual), dual)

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


def if_stable(A: Array, B: Array, C: Array, tolerance: float = 1e-8) -> Resolvent | None:
    """Factorise a trial loop. Return None if it is unstable, or if a wild gain has taken it out of range."""
    try:
        return Resolvent(A, B if B.size else np.zeros((len(A), 2)), C, tolerance)
    except (UnstableError, ModelError):
        return None


def _unstable(pole: complex) -> UnstableError:
    behaviour = "grows" if pole.real > 1e-15 * abs(pole) else "does not decay, to within round-off"
    return UnstableError(
        f"A is not Hurwitz: {describe_mode(pole)} {behaviour}, so there is no steady state. "
        "Add damping, or close the loop with a stabilising controller such as lqg(problem)."
    )
