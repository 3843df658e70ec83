"""A linear system driven by vacuum fields, such as a closed loop."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .._base.immutable import Immutable
from .._base.resources import serial_blas
from .._filters import foreign
from .._linalg.lyapunov import Lyapunov, warn_if_inaccurate
from .._linalg.resolvent import Resolvent
from .._linalg.whitening import Conditioning, conditioning


class System(Immutable):
    """d𝒳 = A 𝒳 dt + B dW with the weighted output V = C 𝒳, where W is in the vacuum state.

    A must be Hurwitz: every function that evaluates the system raises `UnstableError` otherwise. The
    factorisation of A is computed on first use and kept.

    Args:
        A: (N, N).
        B: (N, m), with m even and the fields ordered (q₁, …, p₁, …).
        C: (ν, N).

    Example:
        >>> cavity = qef.System(-np.eye(2) / 2, np.eye(2) / np.sqrt(2), np.eye(2))
        >>> round(qef.lqg_cost(cavity), 12)
        0.5
    """

    _fields = ("A", "B", "C")
    A: Array
    B: Array
    C: Array

    def __init__(self, A: ArrayLike, B: ArrayLike, C: ArrayLike) -> None:
        A = checks.square("A", A)
        why = f"A is {len(A)}×{len(A)}"
        B = checks.matrix("B", B, rows=len(A), why=why)
        C = checks.matrix("C", C, columns=len(A), why=why)
        for name, value in zip("ABC", (A, B, C), strict=True):
            if value.size == 0:
                raise ModelError(f"{name} is empty: it has shape {value.shape}.")
        if B.shape[1] % 2:
            raise ModelError(
                f"B has {B.shape[1]} columns, but needs an even number: two quadratures a field. "
                "For classical noise, use System.classical."
            )
        self._set(A=A, B=B, C=C)

    @classmethod
    def classical(cls, A: ArrayLike, B: ArrayLike, C: ArrayLike) -> Self:
        """Build the system driven by classical white noise. B is padded to [B, 0], so that Ψ = 0."""
        A = checks.square("A", A)
        B = checks.matrix("B", B, rows=len(A), why=f"A is {len(A)}×{len(A)}")
        return cls(A, np.hstack([B, np.zeros_like(B)]), C)

    @classmethod
    def from_control(cls, system: Any, *, classical: bool) -> Self:
        """Convert a strictly proper state-space model or transfer function of python-control or of scipy.signal.

        Args:
            system: From the noises to V, in continuous time.
            classical: Whether its inputs are classical white noises, or else the quadratures of vacuum fields.
                The rates differ, and the matrices cannot tell.

        Example:
            >>> import scipy.signal
            >>> qef.lqg_cost(qef.System.from_scipy(scipy.signal.lti([2], [1, 2]), classical=True))
            0.5
        """
        if checks.flag("classical", classical) is None:
            raise ModelError("classical must be True or False, but is None.")
        matrices = foreign.strictly_proper("system", *foreign.state_space("system", system))
        return cls.classical(*matrices) if classical else cls(*matrices)

    from_scipy = from_control

    @cached_property
    def ccr(self) -> Array:
        """Γ in [𝒳, 𝒳ᵀ] = 2iΓ: the solution of A Γ + Γ Aᵀ + B J Bᵀ = 0. For a closed loop, diag(Θ, 0)."""
        equations = Lyapunov(self.A, self.B, self.C, self._resolvent)
        with serial_blas(len(self.A)):
            found = equations.commutator()
        warn_if_inaccurate("the commutators", found.error)
        return checks.read_only(equations.unbalanced(found.solution.high))

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.A, self.B, self.C)

    @cached_property
    def _conditioning(self) -> Conditioning:
        with serial_blas(len(self.A)):
            return conditioning(lambda: (self.A, self.B, self.C), self._resolvent)

    @cached_property
    def _strict_resolvent(self) -> Resolvent:
        return Resolvent(self.A, self.B, self.C, largest_limit=30.0)
