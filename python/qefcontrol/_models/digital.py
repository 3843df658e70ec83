"""The controller as a digital filter."""

import math
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import ModelError, warn_accuracy
from .._linalg.discrete import balanced
from . import export, foreign
from .immutable import Immutable
from .plant import Plant
from .sampled_loop import SampledLoop
from .sections import sections

_SECTION_TOLERANCE = 1e-4


class DigitalController(Immutable):
    """ξ[k+1] = a ξ[k] + b y[k] and u[k] = c ξ[k] + d y[k], at the times k dt.

    The input y is a sample of the record's rate dZ/dt, not an increment of Z. `Controller.discretize` builds
    one from a design. Build one yourself to check coefficients that were rounded for the hardware.

    Args:
        a: (order, order).
        b: (order, measurements).
        c: (actuators, order).
        d: (actuators, measurements).
        dt: The sampling period, in the reciprocal of the unit of the rates.

    Example:
        >>> qef.DigitalController(0.5, 1.0, 2.0, 0.0, dt=1e-6).order
        1
    """

    _fields = ("a", "b", "c", "d", "dt")
    a: Array
    b: Array
    c: Array
    d: Array
    dt: float

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike, dt: float) -> None:
        a = _checks.square("a", a)
        why = f"a is {len(a)}×{len(a)}"
        if not len(a) and not _checks.real_array("b", b).size and not _checks.real_array("c", c).size:
            # A pure gain. Empty lists have no shape, so d says how many channels there are.
            actuators, measurements = np.shape(c)[:1] if np.ndim(c) == 2 else (0,), np.shape(b)[1:2]
            d = _checks.matrix("d", d, sum(actuators) or None, sum(measurements) or None)
            b, c = np.zeros((0, d.shape[1])), np.zeros((len(d), 0))
        b = _checks.matrix("b", b, rows=len(a), why=why)
        c = _checks.matrix("c", c, columns=len(a), why=why)
        d = _checks.matrix("d", d, len(c), b.shape[1], why="the rows of c by the columns of b")
        self._set(a=a, b=b, c=c, d=d, dt=_checks.positive("dt", dt))

    @classmethod
    def from_control(cls, system: Any) -> Self:
        """Convert a discrete state-space model or transfer function of python-control or of scipy.signal.

        The loop adds its output as it is: negate a filter that was designed for negative feedback.

        Example:
            >>> import scipy.signal
            >>> qef.DigitalController.from_scipy(scipy.signal.dlti([2], [1, -0.5], dt=0.1)).a
            array([[0.5]])
        """
        matrices, dt = foreign.state_space("system", system)
        if dt is None:
            raise ModelError(
                "system is in continuous time: use Controller.from_control(system).discretize(dt)."
            )
        return cls(*matrices, dt)

    from_scipy = from_control

    @property
    def order(self) -> int:
        """The number of controller states."""
        return len(self.a)

    def to_control(self) -> Any:
        """Return the discrete `control.StateSpace` from y to u. It needs the extra `control`.

        Example:
            >>> qef.Controller(-1.0, 2.0, 0.5).discretize(0.1).to_control().dt
            0.1
        """
        return export.to_control(self.a, self.b, self.c, self.d, self.dt)

    def to_scipy(self) -> Any:
        """Return the discrete `scipy.signal.StateSpace` from y to u.

        Example:
            >>> qef.Controller(-1.0, 2.0, 0.5).discretize(0.1).to_scipy().dt
            0.1
        """
        return export.to_scipy(self.a, self.b, self.c, self.d, self.dt)

    def to_sos(self) -> Array:
        """Return second-order sections such that u_i = Σ_j `scipy.signal.sosfilt`(sos[i, j], y_j).

        The shape is (actuators, measurements, sections, 6). A row (b₀, b₁, b₂, 1, a₁, a₂) stands for
        (b₀ + b₁z⁻¹ + b₂z⁻²) / (1 + a₁z⁻¹ + a₂z⁻²). The delay of a filter with d = 0 is included, and the
        overall gain is in the last section.

        Warns:
            AccuracyWarning: The sections' frequency response is off by more than 1e-4 of its peak.
            UserWarning: The controller is unstable by itself and has several channels. Each filter would
                have its own copy of the unstable mode, and the loop cannot stabilise them all.

        Example:
            >>> qef.DigitalController(0.5, 1.0, 2.0, 0.0, dt=1e-6).to_sos()[0, 0]
            array([[ 0. ,  2. ,  0. ,  1. , -0.5,  0. ]])
        """
        if self.d.size > 1 and _radius(self.a) > 1 + 1e-12:
            warnings.warn(
                "The controller is unstable by itself, and the loop cannot stabilise a separate copy of that "
                "mode in each channel's filter. Deploy the matrices a, b, c, d instead.",
                stacklevel=2,
            )
        result = np.empty((*self.d.shape, max(1, (self.order + 1) // 2), 6))
        for i, j in np.ndindex(self.d.shape):
            result[i, j], error = sections(self.a, self.b[:, j], self.c[i], self.d.item(i, j))
            if not error <= _SECTION_TOLERANCE:
                warn_accuracy(
                    f"The sections from measurement {j} to actuator {i} are off by {error:.1e} of the peak "
                    "response: their coefficients cannot resolve so narrow a line. Raise dt, or deploy the "
                    "matrices a, b, c, d."
                )
        return result

    def loop_radius(self, plant: Plant, *, delay: int = 0, sampling: str = "average") -> float:
        """Return the spectral radius of the sampled loop: the factor by which its slowest mode grows in dt.

        The plant evolves in continuous time, with U(t) = u[k − delay] for k dt ≤ t < (k + 1) dt.

        Args:
            plant: The plant.
            delay: Whole periods that the computation and the converters take, at most 1000.
            sampling: With "average", y[k] = (Z(k dt) − Z(k dt − dt))/dt, the record's rate averaged over
                the last period. With "point", y[k] = C X(k dt) plus noise, as behind a fast detector.

        Example:
            >>> plant = qef.Plant.from_energy(np.eye(2), [[1, 0], [0, 0]], [1, 0], [0, 1])
            >>> controller = qef.Controller([[-2, 1], [-2, -1]], [-1, -0.5], [0, 1])
            >>> round(controller.discretize(0.1).loop_radius(plant), 3)
            0.952
        """
        return math.exp(self._loop(plant, delay, sampling).log_radius)

    def stabilizes(self, plant: Plant, *, delay: int = 0, sampling: str = "average") -> bool:
        """Return whether `loop_radius`, which explains the arguments, is below 1 by more than round-off.

        Example:
            >>> plant = qef.Plant.from_energy(np.eye(2), [[1, 0], [0, 0]], [1, 0], [0, 1])
            >>> digital = qef.Controller([[-2, 1], [-2, -1]], [-1, -0.5], [0, 1]).discretize(0.1)
            >>> digital.stabilizes(plant), digital.stabilizes(plant, delay=15)
            (True, False)
        """
        return bool(self._loop(plant, delay, sampling).stable)

    def _loop(self, plant: Plant, delay: int = 0, sampling: str = "average") -> SampledLoop:
        return SampledLoop(plant, (self.a, self.b, self.c, self.d), self.dt, delay, sampling)


def _radius(a: Array) -> float:
    return float(np.abs(np.linalg.eigvals(balanced(a)[0])).max(initial=0.0))
