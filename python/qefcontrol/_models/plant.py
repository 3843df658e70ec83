"""The quantum plant with its measurement."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._display import Rows
from .._errors import ModelError
from .immutable import Immutable
from .realizability import Condition, check_detectors, conditions, symplectic
from .system import System


class Plant(Immutable):
    """dX = (A X + E U) dt + B dW, measured as dZ = C X dt + D dW, with [X, Xᵀ] = 2iΘ.

    The matrices must satisfy A Θ + Θ Aᵀ + B J Bᵀ = 0, Θ Cᵀ + B J Dᵀ = 0, D J Dᵀ = 0 and D Dᵀ ≻ 0.
    Rounded matrices are accepted as they are, and `residual` says how far off they are.

    Args:
        A: The drift, (n, n).
        B: The coupling to the vacuum fields, (n, m) with m even.
        C: The measured variables, (r, n).
        D: The measured field quadratures, (r, m).
        E: The actuators, (n, d).
        ccr: Θ, (n, n), antisymmetric and possibly singular. By default J/2.

    Example:
        >>> B = np.sqrt(0.5) * np.array([[0, 1], [-1, 0]])
        >>> cavity = qef.Plant(-np.eye(2) / 2, B, [0, np.sqrt(2)], [1, 0], [0, 1])
        >>> cavity.residual < 1e-15
        True
    """

    _fields = ("A", "B", "C", "D", "E", "ccr")
    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    ccr: Array

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, E: ArrayLike, ccr: ArrayLike | None = None
    ) -> None:
        A = _checks.square("A", A)
        n = len(A)
        why = f"A is {n}×{n}"
        ccr = _commutation_matrix(ccr, "A", n)
        B = _checks.matrix("B", B, rows=n, why=why)
        _check_fields("B", "columns", B.shape[1])
        C = _checks.matrix("C", C, columns=n, why=why)
        D = _checks.matrix("D", D, len(C), B.shape[1], why="the rows of C by the columns of B")
        E = _checks.matrix("E", E, rows=n, why=why)
        check_detectors(D)
        self._set(A=A, B=B, C=C, D=D, E=E, ccr=ccr)
        for condition in self._conditions:
            if not condition.holds:
                raise ModelError(
                    f"The plant violates {condition.statement}: the relative residual is "
                    f"{condition.residual:.2g}, and at most {condition.tolerance:g} is accepted."
                )

    @classmethod
    def from_energy(
        cls, R: ArrayLike, M: ArrayLike, N: ArrayLike, D: ArrayLike, ccr: ArrayLike | None = None
    ) -> Self:
        """Build the plant with H = ½ Xᵀ R X + Uᵀ N X and field coupling L = M X.

        A = 2Θ (R + Mᵀ J M), B = 2Θ Mᵀ, C = 2 D J M and E = 2Θ Nᵀ. H is an angular frequency: divide an
        energy by ħ.

        Args:
            R: The energy matrix, (n, n), symmetric.
            M: The coupling to the fields, (m, n) with m even.
            N: The coupling to the controller, (d, n).
            D: The measured field quadratures, (r, m).
            ccr: Θ, by default J/2.

        Example:
            >>> plant = qef.Plant.from_energy(np.eye(2), [[1, 0], [0, 0]], [1, 0], [0, 1])
            >>> plant.C
            array([[-2.,  0.]])
        """
        R = _checks.symmetric("R", _checks.square("R", R))
        n = len(R)
        why = f"R is {n}×{n}"
        ccr = _commutation_matrix(ccr, "R", n)
        M = _checks.matrix("M", M, columns=n, why=why)
        _check_fields("M", "rows", len(M))
        N = _checks.matrix("N", N, columns=n, why=why)
        D = _checks.matrix("D", D, columns=len(M), why=f"M has {len(M)} rows")
        JM = symplectic(len(M)) @ M
        # Mᵀ J M is formed as an exact antisymmetric part, or a hot bath's round-off would reach R.
        half = M[: len(M) // 2].T @ M[len(M) // 2 :]
        return cls(2 * ccr @ (R + (half - half.T)), 2 * ccr @ M.T, 2 * D @ JM, D, 2 * ccr @ N.T, ccr)

    @property
    def residual(self) -> float:
        """The largest relative residual of the realizability and nondemolition conditions."""
        return max(condition.residual for condition in self._conditions)

    def open_loop(self) -> System:
        """Return the plant without feedback, with all of its variables as the output."""
        return System(self.A, self.B, np.eye(len(self.A)))

    @cached_property
    def _conditions(self) -> list[Condition]:
        return conditions(self.A, self.B, self.C, self.D, self.ccr)

    def _rows(self) -> Rows:
        return [
            ("variables n", len(self.A)),
            ("field quadratures m", self.B.shape[1]),
            ("measurements r", len(self.C)),
            ("actuators d", self.E.shape[1]),
            ("realizability residual", f"{self.residual:.1e}"),
        ]


def _commutation_matrix(ccr: ArrayLike | None, name: str, n: int) -> Array:
    if n == 0:
        raise ModelError(f"{name} is empty, but a plant needs at least one variable.")
    if ccr is not None:
        return _checks.symmetric("ccr", _checks.square("ccr", ccr, n, f"{name} is {n}×{n}"), sign=-1)
    if n % 2:
        raise ModelError(f"{name} has odd order {n}, but variables come in pairs (q, p) unless ccr is given.")
    return _checks.read_only(symplectic(n) / 2)


def _check_fields(name: str, axis: str, m: int) -> None:
    if m % 2 or m == 0:
        raise ModelError(f"{name} has {m} {axis}, but needs a positive even number: two quadratures a field.")
