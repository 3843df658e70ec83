"""The filters that colour a noise: reading them from a user's description, and realising them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, ComplexArray
from .._display import Rows
from .._errors import ModelError
from .actuators import Response, gain_only, in_series
from .foreign import is_foreign
from .immutable import Immutable

# Round-off moves a pole on the imaginary axis by about this share of its size, to either side.
_LEAST_DAMPING = 1e-13


class NoiseShape(Immutable):
    """shape(s) = gain · Π(s − zeros)/Π(s − poles), as `fit_noise` returns it for `Model.noise`.

    It unpacks as (numerator, denominator), with the highest power of s first.

    Attributes:
        zeros, poles: In the left half-plane, in angular frequency.
        gain: The factor in front.
        misfit: In each octave of the data, the fitted density is within this relative error at half of the
            frequencies or more.
        largest_miss: The largest factor, at any one frequency, between the fit and the data. It is large
            where a line was left out.

    Example:
        >>> frequencies = np.geomspace(0.1, 100, 50)
        >>> shape = qef.fit_noise(frequencies, 9 / (frequencies**2 + 4), order=1)
        >>> print(f"{shape.poles[0].real:.3f} {shape.density(0.0):.3f}")
        -2.000 2.250
    """

    _fields = ("zeros", "poles", "gain", "misfit", "largest_miss")
    zeros: ComplexArray
    poles: ComplexArray
    gain: float
    misfit: float
    largest_miss: float

    def __init__(
        self,
        zeros: ArrayLike,
        poles: ArrayLike,
        gain: float,
        misfit: float = 0.0,
        largest_miss: float = 1.0,
    ) -> None:
        self._set(
            zeros=_checked_roots("zeros", zeros),
            poles=_checked_roots("poles", poles),
            gain=_checks.number("gain", gain),
            misfit=_checks.number("misfit", misfit, low=0),
            largest_miss=_checks.number("largest_miss", largest_miss, low=1),
        )
        _check_shape(self.zeros, self.poles)

    def density(self, frequencies: ArrayLike) -> Array:
        """Return the two-sided density |shape(iλ)|² at the angular frequencies λ."""
        s = 1j * _checks.real_array("frequencies", frequencies)[..., None]
        factors = 1 / np.abs(s - self.poles)
        factors[..., : len(self.zeros)] *= np.abs(s - self.zeros)
        density: Array = (self.gain * factors.prod(axis=-1)) ** 2
        return density

    def __iter__(self) -> Iterator[Array]:
        yield self.gain * np.atleast_1d(np.poly(self.zeros).real)
        yield np.atleast_1d(np.poly(self.poles).real)

    def _rows(self) -> Rows:
        return [
            ("order", len(self.poles)),
            ("misfit in the worst octave", f"{self.misfit:.3g}"),
            ("largest miss", f"×{self.largest_miss:.3g}"),
        ]


def realised(shape: Any) -> Response:
    """Return a well-scaled realisation of whatever `Model.noise` takes as a shape."""
    if shape is None:
        return gain_only(1.0)
    if isinstance(shape, NoiseShape):
        return _from_roots(shape.zeros, shape.poles, shape.gain)
    if is_foreign(shape):
        if shape.dt:
            raise ModelError(f"shape must be a system in continuous time, but has dt = {shape.dt}.")
        if (getattr(shape, "ninputs", 1), getattr(shape, "noutputs", 1)) != (1, 1):
            raise ModelError("shape must have one input and one output, but has more.")
        if hasattr(shape, "A"):
            return _from_state_space(shape.A, shape.B, shape.C, shape.D)
        if hasattr(shape, "gain"):
            return _from_roots(shape.zeros, shape.poles, shape.gain)
        if hasattr(shape, "num"):
            return _from_polynomials(shape.num, shape.den)
    if isinstance(shape, tuple | list) and len(shape) == 2:
        return _from_polynomials(*shape)
    raise ModelError(
        "shape must be (numerator, denominator), a SciPy or python-control system, or what fit_noise "
        f"returned, but is a {type(shape).__name__}"
        + (f" of length {len(shape)}." if isinstance(shape, tuple | list) else ".")
    )


def _from_polynomials(numerator: ArrayLike, denominator: ArrayLike) -> Response:
    top = np.trim_zeros(_checks.vector("The numerator of shape", numerator), "f")
    bottom = np.trim_zeros(_checks.vector("The denominator of shape", denominator), "f")
    if not len(bottom):
        raise ModelError("The denominator of shape is zero.")
    return _from_roots(_roots(top), _roots(bottom), top[0] / bottom[0] if len(top) else 0.0)


def _roots(polynomial: Array) -> ComplexArray:
    """Return the roots, found in the unit of their geometric mean so that the user's unit does not matter."""
    inner = np.trim_zeros(polynomial, "b")
    degree = len(inner) - 1
    if degree < 1:
        return np.roots(polynomial).astype(complex)
    exponent = round((math.log2(abs(inner[-1])) - math.log2(abs(inner[0]))) / degree)
    scaled = np.ldexp(polynomial, -exponent * np.arange(len(polynomial)))
    return np.asarray(np.roots(scaled) * 2.0**exponent, dtype=complex)


def _from_roots(zeros: ArrayLike, poles: ArrayLike, gain: float) -> Response:
    """Return a chain of first- and second-order sections, each with the zeros nearest to its poles."""
    zeros, poles = _checked_roots("The zeros of shape", zeros), _checked_roots("The poles of shape", poles)
    gain = _checks.number("The gain of shape", gain)
    _check_shape(zeros, poles)
    if not len(poles):
        return gain_only(gain)
    bottoms, tops = _factors(poles), _factors(zeros)
    slowest = np.abs(poles).min()
    distances = [
        [abs(math.log(_size(p) / max(_size(z), slowest))) if len(z) <= len(p) else math.inf for z in tops]
        for p in bottoms
    ]
    partners = dict(zip(*scipy.optimize.linear_sum_assignment(np.array(distances)), strict=True))
    # White noise of density 1/slowest gives the states a variance of about one, in any unit of time.
    chain, gain = gain_only(slowest**-0.5), gain * slowest**0.5
    for i, bottom in enumerate(bottoms):
        section, factor = _section(tops[partners[i]] if i in partners else zeros[:0], bottom)
        chain, gain = in_series(chain, section), gain * factor
    return in_series(chain, gain_only(gain))


def _factors(roots: ComplexArray) -> list[ComplexArray]:
    """Group roots into those of real quadratics, and of at most one linear factor, from slow to fast."""
    real = roots[roots.imag == 0]
    real = real[np.argsort(np.abs(real))]
    groups = [real[i : i + 2] for i in range(0, len(real), 2)]
    return sorted([*groups, *(np.array([z, z.conjugate()]) for z in roots[roots.imag > 0])], key=_size)


def _size(roots: ComplexArray) -> float:
    return float(np.prod(np.abs(roots) ** (1 / len(roots))))


def _section(zeros: ComplexArray, poles: ComplexArray) -> tuple[Response, float]:
    """Return Π(s − zeros)/Π(s − poles) as a system whose gain is about one, and the factor that it lacks."""
    order, size = len(poles), _size(poles)
    # Both polynomials are in s/size, with the constant first. State k is (s/size)ᵏ/bottom times the input.
    bottom = np.poly(poles / size).real[::-1]
    top = np.pad(np.atleast_1d(np.poly(zeros / size).real)[::-1], (0, order - len(zeros)))
    largest = np.abs(top).max()
    top = top / largest
    a = np.eye(order, k=1)
    a[-1] = -bottom[:-1]
    section = Response(size * a, size * np.eye(order)[-1], (top - top[-1] * bottom)[:-1], float(top[-1]))
    return section, float(largest * size ** (len(zeros) - order))


def _from_state_space(A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike) -> Response:
    d = _checks.matrix("D of shape", D, 1, 1, "a shape has one input and one output").item()
    a = _checks.square("A of shape", A)
    if not len(a):
        return gain_only(d)
    b, c = _checks.matrix("B of shape", B, len(a), 1)[:, 0], _checks.matrix("C of shape", C, 1, len(a))[0]
    # SciPy's and python-control's companion forms in rad/s span hundreds of decades until they are balanced.
    a, _, _, scale, _ = scipy.linalg.lapack.dgebal(a, scale=1, permute=0)
    poles = np.linalg.eigvals(a).astype(complex)
    _check_shape(poles[:0], poles)
    b, c = b / scale, c * scale
    unit = np.abs(b).max() / math.sqrt(np.abs(poles).max()) or 1.0
    return Response(a, b / unit, c * unit, d)


def _checked_roots(name: str, value: Any) -> ComplexArray:
    try:
        roots = np.array(value, dtype=complex, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} are not an array of numbers: {error}") from None
    if roots.ndim > 1 or not np.isfinite(roots).all():
        raise ModelError(f"{name} must be one row of finite numbers, but are {roots}.")
    # Filter design leaves round-off in the imaginary part of real roots, and between conjugates.
    roots = np.where(np.abs(roots.imag) <= 100 * _checks.EPSILON * np.abs(roots), roots.real, roots)
    upper, lower = roots[roots.imag > 0], roots[roots.imag < 0].conj()
    apart = ~np.isclose(upper[:, None], lower, rtol=1e-12, atol=0)
    if len(upper) != len(lower) or apart[scipy.optimize.linear_sum_assignment(apart)].any():
        raise ModelError(f"{name} must be real or come in conjugate pairs, but are {roots}.")
    roots.flags.writeable = False
    return roots


def _check_shape(zeros: ComplexArray, poles: ComplexArray) -> None:
    if len(zeros) > len(poles):
        raise ModelError(
            f"shape is improper: its numerator has degree {len(zeros)} and its denominator {len(poles)}, so "
            "the density grows without bound. Add poles where the real noise rolls off."
        )
    undamped = poles[poles.real >= -_LEAST_DAMPING * np.abs(poles)]
    if len(undamped):
        raise ModelError(
            f"shape is unstable: its pole {undamped[undamped.real.argmax()] + 0:.6g} is not in the open left "
            "half-plane, so the noise has no steady state. Mirror a pole on the right, which keeps the "
            "density, and give one on the axis a width. For 1/f noise, use fit_noise."
        )
