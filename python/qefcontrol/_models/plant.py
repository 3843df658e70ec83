"""The quantum plant with its measurement."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._display import Rows
from .._errors import ModelError
from .conventions import CLASSICAL_ADVICE, check_field_ordering, checked_convention, real_form, suggestion
from .immutable import Immutable
from .realizability import Condition, check_detectors, conditions, mode_indices, symplectic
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
        ccr: Θ, (n, n), antisymmetric and possibly singular. By default J/2. The number 0 makes the plant
            classical, and each column of B and D an independent white noise of unit density.
        names: One for each mode, in the order of `steady_state(...).occupations`. They label tables and
            plots, and do not count in `==` or `hash`. `Model` sets them, and they are () if unknown.

    Example:
        >>> B = np.sqrt(0.5) * np.array([[0, 1], [-1, 0]])
        >>> cavity = qef.Plant(-np.eye(2) / 2, B, [0, np.sqrt(2)], [1, 0], [0, 1])
        >>> cavity.residual < 1e-15
        True
    """

    _fields = ("A", "B", "C", "D", "E", "ccr")
    _labels = ("names",)
    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    ccr: Array
    names: tuple[str, ...] = ()

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike,
        E: ArrayLike,
        ccr: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        classical = _is_zero(ccr)
        A, B, C, D, E, ccr = _state_space(A, B, C, D, E, ccr, paired=not classical)
        if classical:
            B, D = _commuting(B, D)
        check_detectors(D)
        self._set(A=A, B=B, C=C, D=D, E=E, ccr=ccr, names=_checked_names(names, ccr))
        if violation := _violation(self._conditions):
            raise ModelError(violation + suggestion(A, B, C, D, ccr))

    @classmethod
    def from_energy(
        cls,
        R: ArrayLike,
        M: ArrayLike,
        N: ArrayLike,
        D: ArrayLike,
        ccr: ArrayLike | None = None,
        *,
        ordering: str = "qqpp",
        field_ordering: str | None = None,
        hbar: float = 1.0,
    ) -> Self:
        """Build the plant with H = ½ Xᵀ R X + Uᵀ N X and field coupling L = M X.

        A = 2Θ (R + Mᵀ J M), B = 2Θ Mᵀ, C = 2 D J M and E = 2Θ Nᵀ. H is an angular frequency unless `hbar` is
        given. Any R and M are realizable, so a wrong `ordering` cannot be detected from them.

        Args:
            R: The energy matrix, (n, n), symmetric.
            M: The coupling to the fields, (m, n) with m even.
            N: The coupling to the controller, (d, n).
            D: The measured field quadratures, (r, m).
            ccr: Θ, by default J/2. The variables then stay as they are given.
            ordering: That of the variables, as in `from_quadratures`.
            field_ordering: That of the rows of M and the columns of D, by default the same.
            hbar: If given, [q, p] = iħ, H is an energy and L is the root of a rate. The plant's variables
                are the given ones divided by √ħ.

        Example:
            >>> plant = qef.Plant.from_energy(np.eye(2), [[1, 0], [0, 0]], [1, 0], [0, 1])
            >>> plant.C
            array([[-2.,  0.]])
        """
        convention = checked_convention(ordering, field_ordering, hbar, 1.0, ccr is not None)
        R = _checks.symmetric("R", _checks.square("R", R))
        n = len(R)
        why = f"R is {n}×{n}"
        ccr = _commutation_matrix(ccr, "R", n)
        M = _checks.matrix("M", M, columns=n, why=why)
        _check_fields("M", "rows", len(M))
        N = _checks.matrix("N", N, columns=n, why=why)
        D = _checks.matrix("D", D, columns=len(M), why=f"M has {len(M)} rows")
        if convention.field_ordering == "qqpp":
            check_field_ordering(D)
        R, M, N, D = convention.energy(R, M, N, D)
        JM = symplectic(len(M)) @ M
        # Mᵀ J M is formed as an exact antisymmetric part, or a hot bath's round-off would reach R.
        half = M[: len(M) // 2].T @ M[len(M) // 2 :]
        return cls(2 * ccr @ (R + (half - half.T)), 2 * ccr @ M.T, 2 * D @ JM, D, 2 * ccr @ N.T, ccr)

    @classmethod
    def from_quadratures(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike,
        E: ArrayLike,
        ccr: ArrayLike | None = None,
        *,
        ordering: str = "qqpp",
        field_ordering: str | None = None,
        hbar: float = 1.0,
        field_variance: float = 1.0,
    ) -> Self:
        """Convert dX = (A X + E U) dt + B dW, dZ = C X dt + D dW from another ordering or other units.

        The plant's variables are (q₁, …, p₁, …)/√ħ, and weights and covariances refer to those. The record
        Z and the command U are unchanged, so a controller applies to the given matrices as it is.

        Args:
            A, B, C, D, E: As for `Plant`.
            ccr: Θ, to leave the variables as they are and convert only the fields.
            ordering: "qqpp" for (q₁, q₂, …, p₁, p₂, …), or "qpqp" for (q₁, p₁, q₂, p₂, …).
            field_ordering: That of the columns of B and D, by default the same.
            hbar: ħ in [q, p] = iħ, which is twice the vacuum variance.
            field_variance: v in Re dW dWᵀ = v I dt. It is ½ where the fields are scaled like the modes.

        Example:
            >>> I = np.eye(2)
            >>> cavity = qef.Plant.from_quadratures(-I / 2, -I, [1, 0], [1, 0], [0, 1], hbar=2)
            >>> np.diag(qef.covariance(cavity.open_loop())).round(12)
            array([0.5, 0.5])
        """
        convention = checked_convention(ordering, field_ordering, hbar, field_variance, ccr is not None)
        A, B, C, D, E, ccr = _state_space(A, B, C, D, E, ccr)
        a, b, c, d, e = convention.state_space(A, B, C, D, E)
        # Checked here, so that the advice is about the matrices that the caller has.
        if violation := _violation(conditions(a, b, c, d, ccr)):
            raise ModelError(violation + suggestion(A, B, C, D, ccr, convention.field_variance))
        return cls(a, b, c, d, e, ccr)

    @classmethod
    def from_doubled_up(cls, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, E: ArrayLike) -> Self:
        """Convert dă = (A ă + E U) dt + B db̆, dZ = C ă dt + D db̆ from the complex doubled-up form.

        ă = (a₁, …, a₁†, …) holds the modes, and b̆ the input fields likewise, with db db† = dt. Z and U
        are real. The plant's variables are the quadratures of a = (q + i p)/√2.

        Args:
            A, B: Of the form [[X, Y], [Ȳ, X̄]].
            C, D: Of the form [X, X̄], with a row for each measured current.
            E: Of the form [[X], [X̄]].

        Example:
            >>> A = np.diag([-0.5 - 2j, -0.5 + 2j])
            >>> qef.Plant.from_doubled_up(A, -np.eye(2), [1, 1], [1, 1], [-1j, 1j]).A
            array([[-0.5,  2. ],
                   [-2. , -0.5]])
        """
        A, B, E = real_form("A", A), real_form("B", B), real_form("E", E, columns=False)
        C, D = real_form("C", C, rows=False), real_form("D", D, rows=False)
        A, B, C, D, E, ccr = _state_space(A, B / np.sqrt(2), C, D / np.sqrt(2), E, None)
        # Checked here, because advice on the conventions of real matrices would mislead.
        if violation := _violation(conditions(A, B, C, D, ccr)):
            raise ModelError(violation)
        return cls(A, B, C, D, E)

    @classmethod
    def from_doubled_up_energy(cls, R: ArrayLike, M: ArrayLike, N: ArrayLike, D: ArrayLike) -> Self:
        """Build the plant with H = ½ ă† R ă + Uᵀ N ă, Lindblad operators c̆ = M ă and dZ = D (c̆ dt + db̆).

        ă = (a₁, …, a₁†, …), and likewise the channels c̆ and the input fields b̆, with db db† = dt.

        Args:
            R: Hermitian, of the form [[X, Y], [Ȳ, X̄]].
            M: Of the form [[X, Y], [Ȳ, X̄]].
            N: Of the form [X, X̄].
            D: Of the form [X, X̄]. Homodyne detection of one channel at the angle φ is [e^{−iφ}, e^{iφ}].

        Example:
            >>> qef.Plant.from_doubled_up_energy(2 * np.eye(2), np.eye(2), [1, 1], [1, 1]).A.round(12)
            array([[-0.5,  2. ],
                   [-2. , -0.5]])
        """
        R, M = real_form("R", R), real_form("M", M) / np.sqrt(2)
        N, D = real_form("N", N, rows=False), real_form("D", D, rows=False) / np.sqrt(2)
        # The outputs of a channel carry (2 Im c, −2 Re c), a quarter turn from its quadratures.
        return cls.from_energy(R, M, N, D @ symplectic(D.shape[1]).T)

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
        shown = [*self.names[:6], "…"] if len(self.names) > 7 else self.names
        return [
            *([("modes", ", ".join(shown))] if shown else []),
            ("variables n", len(self.A)),
            ("field quadratures m", self.B.shape[1]),
            ("measurements r", len(self.C)),
            ("actuators d", self.E.shape[1]),
            ("realizability residual", f"{self.residual:.1e}"),
        ]


def _checked_names(names: Sequence[str] | None, ccr: Array) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ModelError(f"names must be a sequence of strings, one for each mode, but is {names!r}.")
    checked = tuple(str(_checks.instance(f"names[{i}]", name, str)) for i, name in enumerate(names))
    modes = len(mode_indices(ccr)[0])
    if checked and len(checked) != modes:
        raise ModelError(f"names has {len(checked)} entries, but the plant has {modes} modes.")
    return checked


def _violation(checked: list[Condition]) -> str:
    """Describe the first condition that fails, if any does."""
    for condition in checked:
        if not condition.holds:
            return (
                f"The plant violates {condition.statement}: the relative residual is "
                f"{condition.residual:.2g}, and at most {condition.tolerance:g} is accepted."
            )
    return ""


def _state_space(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    D: ArrayLike,
    E: ArrayLike,
    ccr: ArrayLike | None,
    paired: bool = True,
) -> tuple[Array, ...]:
    A = _checks.square("A", A)
    n = len(A)
    why = f"A is {n}×{n}"
    ccr = _commutation_matrix(ccr, "A", n)
    B = _checks.matrix("B", B, rows=n, why=why)
    if paired or not B.size:
        _check_fields("B", "columns", B.shape[1])
    C = _checks.matrix("C", C, columns=n, why=why)
    D = _checks.matrix("D", D, len(C), B.shape[1], why="the rows of C by the columns of B")
    E = _checks.matrix("E", E, rows=n, why=why)
    return A, B, C, D, E, ccr


def _is_zero(ccr: ArrayLike | None) -> bool:
    """Tell whether `ccr` is the one number 0, which a file may hold as a 1×1 matrix."""
    return ccr is not None and _checks.real_array("ccr", ccr).ravel().tolist() == [0.0]


def _commuting(B: Array, D: Array) -> tuple[Array, Array]:
    """Return [B, 0] and [D, 0], which give each noise a field of its own, unless the noises commute as it is."""
    noise = np.vstack([B, D])
    if noise.shape[1] % 2 == 0 and not (noise @ symplectic(noise.shape[1]) @ noise.T).any():
        return B, D
    padded = _checks.read_only(np.hstack([noise, np.zeros_like(noise)]))
    return padded[: len(B)], padded[len(B) :]


def _commutation_matrix(ccr: ArrayLike | None, name: str, n: int) -> Array:
    if n == 0:
        raise ModelError(f"{name} is empty, but a plant needs at least one variable.")
    if _is_zero(ccr):
        return _checks.read_only(np.zeros((n, n)))
    if ccr is not None:
        return _checks.symmetric("ccr", _checks.square("ccr", ccr, n, f"{name} is {n}×{n}"), sign=-1)
    if n % 2:
        raise ModelError(
            f"{name} has odd order {n}, but variables come in pairs (q, p) unless ccr is given.{CLASSICAL_ADVICE}"
        )
    return _checks.read_only(symplectic(n) / 2)


def _check_fields(name: str, axis: str, m: int) -> None:
    if m % 2 or m == 0:
        advice = CLASSICAL_ADVICE if m and name == "B" else ""
        raise ModelError(
            f"{name} has {m} {axis}, but needs a positive even number: two quadratures a field.{advice}"
        )
