"""What the evaluations of the cost return."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from .._base.checks import Array, ComplexArray
from .._base.display import Rows, Tabular
from .._base.resources import thread_count
from .._models.system import System
from .threshold import highest_load


@dataclass(frozen=True, repr=False, eq=False)
class Rate(Tabular):
    """The growth rate Υ.

    Attributes:
        value: Υ, in the unit of the system's rates.
        error: An estimate of its absolute error, from the quadrature and from round-off. It is NaN on a
            rule that the caller gave.
        nodes: The number of frequencies in the rules that were tried.
        theta: The risk sensitivity θ.
    """

    value: float
    error: float
    nodes: int
    theta: float
    _system: System = field(kw_only=True)
    _blocks = ""

    @cached_property
    def load(self) -> float:
        """θ sup λmax(Φ tanc θΨ), which is below one for an admissible θ. It is computed on first use."""
        resolvent = self._system._conditioning.resolvent
        return highest_load(resolvent, self.theta, thread_count(None)) if self.theta else 0.0

    def __float__(self) -> float:
        return self.value

    def _rows(self) -> Rows:
        rows = [("value", f"{self.value:.12g} ± {self.error:.1e}"), ("theta", self.theta)]
        # For a large system the search for the load takes too long to start by printing.
        if "load" in self.__dict__ or len(self._system.A) <= 64:
            rows.append(("load", f"{self.load:.6g}"))
        return [*rows, ("nodes", self.nodes), *((f"∂/∂{name}", getattr(self, name)) for name in self._blocks)]


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Rate):
    """A `Rate` with its derivatives in the matrices of a system: the blocks of θχᵀ.

    Attributes:
        A, B, C: ∂Υ/∂A, ∂Υ/∂B and ∂Υ/∂C.
        A_error, B_error, C_error: Estimates of their absolute errors, in the Frobenius norm.
    """

    A: Array
    B: Array
    C: Array
    A_error: float
    B_error: float
    C_error: float

    _blocks = "ABC"


@dataclass(frozen=True, repr=False, eq=False)
class Gradient(Rate):
    """A `Rate` with its derivatives in the matrices of a controller.

    Attributes:
        a, b, c: ∂Υ/∂a, ∂Υ/∂b and ∂Υ/∂c.
        a_error, b_error, c_error: Estimates of their absolute errors, in the Frobenius norm.
    """

    a: Array
    b: Array
    c: Array
    a_error: float
    b_error: float
    c_error: float

    _blocks = "abc"


@dataclass(frozen=True, repr=False, eq=False)
class LqgSensitivity(Tabular):
    """The LQG cost with its derivatives: the blocks of χ₀ᵀ.

    Attributes:
        value: ½ E[VᵀV].
        A, B, C: Q P, Q B and C P, with the controllability and observability Gramians P and Q.
    """

    value: float
    A: Array
    B: Array
    C: Array

    def _rows(self) -> Rows:
        return [("value", self.value), ("∂/∂A", self.A), ("∂/∂B", self.B), ("∂/∂C", self.C)]


@dataclass(frozen=True, repr=False, eq=False)
class Spectra(Tabular):
    """The two parts of the quantum spectral density Φ + iΨ of V.

    Attributes:
        frequencies: The angular frequencies, (k,).
        Phi: F F*, (k, ν, ν), Hermitian.
        Psi: F J F*, (k, ν, ν), skew-Hermitian.
        hertz: Whether the table shows Hz.
    """

    frequencies: Array
    Phi: ComplexArray
    Psi: ComplexArray
    hertz: bool = False

    def _rows(self) -> Rows:
        unit, size = ("Hz", math.tau) if self.hertz else ("rad/time", 1.0)
        return [(f"frequencies in {unit}", self.frequencies / size), ("Phi", self.Phi), ("Psi", self.Psi)]


@dataclass(frozen=True, repr=False, eq=False)
class TwoPoint(Tabular):
    """The two parts of E[V(t + τ) V(t)ᵀ] = P(τ) + i ℧(τ).

    Attributes:
        lags: The lags τ, (k,).
        covariance: P, (k, ν, ν).
        commutator: ℧, (k, ν, ν), so that [V(t + τ), V(t)ᵀ] = 2i ℧(τ).
    """

    lags: Array
    covariance: Array
    commutator: Array

    def _rows(self) -> Rows:
        return [("lags", self.lags), ("covariance", self.covariance), ("commutator", self.commutator)]
