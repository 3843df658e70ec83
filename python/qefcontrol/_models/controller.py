"""The classical linear controller."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import ModelError
from . import export, foreign, sampling
from .digital import DigitalController
from .immutable import Immutable


class Controller(Immutable):
    """dξ = a ξ dt + b dZ and U = c ξ. The sign of the feedback is in c: the loop adds U as it is.

    Args:
        a: (k, k), for a controller of any order k.
        b: (k, r).
        c: (d, k).

    Example:
        >>> qef.Controller(-1.0, 2.0, 0.5).order
        1
    """

    _fields = ("a", "b", "c")
    a: Array
    b: Array
    c: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> None:
        a = _checks.square("a", a)
        why = f"a is {len(a)}×{len(a)}"
        b = _checks.matrix("b", b, rows=len(a), why=why)
        self._set(a=a, b=b, c=_checks.matrix("c", c, columns=len(a), why=why))

    @classmethod
    def from_control(cls, system: Any) -> Self:
        """Convert a strictly proper state-space model or transfer function of python-control or of scipy.signal.

        It leads from y = dZ/dt to u, which the loop adds as it is: negate a filter that was designed for
        negative feedback.

        Example:
            >>> import scipy.signal
            >>> qef.Controller.from_scipy(scipy.signal.lti([3], [1, 2])).a
            array([[-2.]])
        """
        return cls(*foreign.strictly_proper("system", system))

    from_scipy = from_control

    @property
    def order(self) -> int:
        """The number of controller states."""
        return len(self.a)

    def to_control(self) -> Any:
        """Return c (sI − a)⁻¹ b as a `control.StateSpace` from y = dZ/dt to u. It needs the extra `control`.

        Close the loop with `sign=+1`: python-control's default is negative feedback.

        Example:
            >>> float(qef.Controller(-1.0, 2.0, 0.5).to_control().dcgain())
            1.0
        """
        return export.to_control(self.a, self.b, self.c, np.zeros((len(self.c), self.b.shape[1])), None)

    def to_scipy(self) -> Any:
        """Return c (sI − a)⁻¹ b as a `scipy.signal.StateSpace` from y = dZ/dt to u.

        Example:
            >>> qef.Controller(-1.0, 2.0, 0.5).to_scipy().B
            array([[2.]])
        """
        return export.to_scipy(self.a, self.b, self.c, np.zeros((len(self.c), self.b.shape[1])), None)

    def discretize(
        self, dt: float, *, method: str = "zoh", prewarp: float | None = None
    ) -> DigitalController:
        """Return the digital filter that stands in for c (sI − a)⁻¹ b, from samples of dZ/dt to those of U.

        Sampling adds lag that the design knows nothing of: check the result with its `stabilizes`.

        Args:
            dt: The sampling period, in the reciprocal of the unit of the rates.
            method: "zoh", the zero-order hold, is exact for an input that is constant over each period, and
                its output depends on earlier samples only. "tustin" substitutes s = (2/dt) (z − 1)/(z + 1):
                it lags half a period less, but needs the present sample.
            prewarp: For "tustin", an angular frequency below π/dt at which the response is kept exactly.

        Warns:
            AccuracyWarning: dt is so short that double precision changes the response by more than 1e-4.

        Example:
            >>> qef.Controller(-1.0, 2.0, 0.5).discretize(np.log(2)).a
            array([[0.5]])
        """
        step = dt = _checks.positive("dt", dt)
        if _checks.choice("method", method, ("zoh", "tustin")) == "zoh":
            if prewarp is not None:
                raise ModelError("prewarp applies only to method='tustin', but method is 'zoh'.")
            return DigitalController(*sampling.zero_order_hold(self.a, self.b, self.c, dt), dt)
        if prewarp is not None:
            angle = _checks.number("prewarp", prewarp, low=0.0) * dt / 2
            if angle >= math.pi / 2:
                raise ModelError(
                    f"prewarp must be below the Nyquist frequency π/dt = {math.pi / dt:.6g}, but is "
                    f"{2 * angle / dt:.6g}. Lower dt."
                )
            step *= math.tan(angle) / angle if angle else 1.0
        return DigitalController(*sampling.bilinear(self.a, self.b, self.c, step), dt)


def as_any_controller(name: str, value: object) -> Controller | DigitalController:
    """Return a controller of either kind, converted if it is a system of python-control or scipy.signal."""
    if isinstance(value, Controller | DigitalController):
        return value
    if not foreign.is_foreign(value):
        raise ModelError(
            f"{name} must be a Controller, or a system of python-control or scipy.signal, but is a "
            f"{type(value).__name__}."
        )
    matrices, dt = foreign.state_space(name, value)
    return (
        Controller(*foreign.strictly_proper(name, value)) if dt is None else DigitalController(*matrices, dt)
    )


def as_controller(name: str, value: object) -> Controller:
    """Return a controller in continuous time, converted like those of `as_any_controller`."""
    controller = as_any_controller(name, value)
    if isinstance(controller, DigitalController):
        raise ModelError(
            f"{name} must be a Controller in continuous time, but is digital, with dt={controller.dt:g}. "
            "steady_state, loop_spectra, simulate and stability_margins take digital ones."
        )
    return controller
