"""What a controller can do, whether it is continuous or sampled."""

import math
import numbers
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array, ComplexArray
from .._base.errors import ModelError
from .._base.immutable import Immutable
from .._base.native import core
from .._base.resources import serial_blas
from .._linalg.graph import eigenvalues
from .._linalg.lyapunov import warn_if_inaccurate
from .._linalg.transfer import on_edge, transfer, zeros
from .._linalg.twofold import Twofold
from . import foreign


class Filter(Immutable):
    """u = (d + c (x − a)⁻¹ b) y, where x is s or, with a sampling period, z."""

    # Makes NumPy's numbers leave their products with a filter to the methods below.
    __array_ufunc__ = None

    a: Array
    b: Array
    c: Array

    @classmethod
    def _of(cls, name: str, matrices: foreign.Matrices, dt: float) -> Self:
        """Build a filter of this kind, or say why `name` is none. In continuous time dt is 0."""
        raise NotImplementedError

    @property
    def _direct(self) -> Array:
        return np.zeros((len(self.c), self.b.shape[1]))

    @property
    def _period(self) -> float:
        return 0.0

    def _set_matrices(self, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> None:
        a = checks.square("a", a)
        why = f"a is {len(a)}×{len(a)}"
        b = checks.matrix("b", b, rows=len(a), why=why)
        self._set(a=a, b=b, c=checks.matrix("c", c, columns=len(a), why=why))

    @classmethod
    def from_control(cls, system: Any) -> Self:
        """Convert a state-space model or a transfer function of python-control or of scipy.signal.

        It leads from y = dZ/dt to u, which the loop adds as it is: negate a filter that was designed for negative
        feedback. A `Controller` needs a strictly proper one, and a `DigitalController` one with a sampling period.

        Example:
            >>> import scipy.signal
            >>> qef.Controller.from_scipy(scipy.signal.lti([3], [1, 2])).a
            array([[-2.]])
        """
        return cls._of("system", *foreign.state_space("system", system))

    from_scipy = from_control

    @property
    def order(self) -> int:
        """The number of controller states."""
        return len(self.a)

    def response(self, frequencies: ArrayLike, *, hertz: bool = False) -> ComplexArray:
        """Return u/y at s = iλ, or at z = exp(iλ dt), with the shape (frequencies, actuators, measurements).

        The frequencies are angular unless `hertz` is set. The values are right to 1e-8, on a narrow line and far down
        a roll-off alike, or an `AccuracyWarning` says what was reached. On a pole itself they are NaN.

        Example:
            >>> (2 * qef.Controller(-1.0, 2.0, 0.5)).response([0.0, 1.0])[:, 0, 0].round(12)
            array([2.+0.j, 1.-1.j])
        """
        values, error = self._at(checks.frequencies(frequencies, hertz))
        warn_if_inaccurate("the response", error, "a frequency lies on a pole, or within round-off of one")
        return values

    def scaled(self, *, records: ArrayLike = 1.0, commands: ArrayLike = 1.0) -> Self:
        """Return the filter with each input multiplied by `records`, and each output by `commands`.

        Each is one factor, or one for each channel. To read a converter's counts and give volts, `records` is y per
        count, and `commands` is volts per u.

        Example:
            >>> qef.Controller(-1.0, [1.0, 1.0], 1.0).scaled(records=[2, 3], commands=-1).b
            array([[2., 3.]])
        """
        into = checks.each("records", records, self.b.shape[1], "measurement")
        out = checks.each("commands", commands, len(self.c), "actuator")[:, None]
        return self._of("", (self.a, self.b * into, out * self.c, out * self._direct * into), self._period)

    def __mul__(self, factor: float) -> Self:
        return self.scaled(commands=checks.number("The factor of a controller", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        if not checks.number("The divisor of a controller", divisor):
            raise ModelError("The divisor of a controller is zero.")
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self * -1.0

    def __add__(self, other: object) -> Self:
        if isinstance(other, numbers.Number) and not other:
            return self  # `sum` starts from zero.
        other = checks.instance("What is added to a controller", checks.part(other, "controller"), Filter)
        if other._direct.shape != self._direct.shape or not math.isclose(other._period, self._period):
            raise ModelError(
                f"Filters in parallel must have the same channels and period, but one has {self._describe()}, and "
                f"the other {other._describe()}."
            )
        a = scipy.linalg.block_diag(self.a, other.a)
        b = np.vstack([self.b, other.b])
        return self._of("", (a, b, np.hstack([self.c, other.c]), self._direct + other._direct), self._period)

    __radd__ = __add__

    def __sub__(self, other: object) -> Self:
        return -(-self + other)

    def to_control(self) -> Any:
        """Return the `control.StateSpace` from y = dZ/dt to u. It needs python-control.

        Close the loop with `sign=+1`: python-control's default is negative feedback.

        Example:
            >>> qef.Controller(-1.0, 2.0, 0.5).discretize(0.1).to_control().dt
            0.1
        """
        return self._to_control("y", "u")

    def to_scipy(self) -> Any:
        """Return the `scipy.signal.StateSpace` from y = dZ/dt to u.

        Example:
            >>> qef.Controller(-1.0, 2.0, 0.5).to_scipy().B
            array([[2.]])
        """
        import scipy.signal

        return scipy.signal.StateSpace(*self._copies(), **({"dt": self._period} if self._period else {}))

    def _to_control(self, into: str, out: str) -> Any:
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control() needs python-control: pip install control.") from error
        inputs = [f"{into}[{j}]" for j in range(self.b.shape[1])]
        outputs = [f"{out}[{i}]" for i in range(len(self.c))]
        return control.ss(*self._copies(), self._period, inputs=inputs, outputs=outputs)

    def _copies(self) -> list[Array]:
        return [matrix.copy() for matrix in (self.a, self.b, self.c, self._direct)]

    def _describe(self) -> str:
        period = f"dt={self._period:g}" if self._period else "continuous time"
        return f"{self.b.shape[1]} measurements, {len(self.c)} actuators and {period}"

    @cached_property
    def _increment(self) -> Twofold:
        """a or, with a period, a − I."""
        return Twofold(self.a) - bool(self._period) * np.eye(self.order)

    def _at(self, frequencies: Array) -> tuple[ComplexArray, float]:
        with serial_blas(self.order):
            return transfer(self._increment, self.b, self.c, self._direct, on_edge(frequencies, self._period))

    @cached_property
    def _poles(self) -> ComplexArray:
        """As values of s."""
        return core.in_s(eigenvalues(self._increment.high), self._period)

    def _zeros(self) -> ComplexArray:
        """Return those of each channel by itself, as values of s."""
        A = self._increment.high
        d = self._direct
        found = [zeros(A, self.b[:, j], self.c[i], d.item(i, j)) for i, j in np.ndindex(d.shape)]
        return core.in_s(np.concatenate([np.zeros(0, complex), *found]), self._period)
