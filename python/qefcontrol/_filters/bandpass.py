"""Controllers with the structure that laboratories use."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .controller import Controller


def bandpass(
    frequency: ArrayLike,
    width: ArrayLike,
    gain: ArrayLike,
    phase: ArrayLike = 0.0,
    *,
    records: ArrayLike | None = None,
    actuators: ArrayLike | None = None,
) -> Controller:
    """Return the parallel filters K(s) = Σ g γ (s cos φ − ω sin φ) / (s² + γ s + ω²), two states for each.

    At its own frequency a filter's response is exactly g e^{iφ}, so a positive phase is a lead. The loop adds
    the output to the command as it is: negative feedback has g < 0, or π in φ. Each of the four arguments is a
    number, or an array with one entry for each filter. As `tune`'s `build`, it takes them from `start`.

    Args:
        frequency: The angular frequency ω > 0.
        width: γ > 0, the full width at half of the peak power, as an angular frequency.
        gain: g, in the unit of the command over that of the record's rate dZ/dt.
        phase: φ, in radians.
        records: For a plant with r > 1 measurements, the weights with which each filter reads them:
            (filters, r), or (r,) if all read alike. To route by hand, give `functools.partial` of this to `tune`.
        actuators: For d > 1 actuators, the weights with which each filter drives them: (filters, d) or (d,).

    Example:
        >>> filters = qef.bandpass([1.0, 2.5], width=0.1, gain=[3.0, 0.5], phase=np.pi / 2)
        >>> filters.order
        4
        >>> qef.bandpass([1.0, 2.5], 0.1, 3.0, records=np.eye(2)).b.shape
        (4, 2)
    """
    given = {"frequency": frequency, "width": width, "gain": gain, "phase": phase}
    values = {name: checks.vector(name, value) for name, value in given.items()}
    reads, drives = _weights("records", records), _weights("actuators", actuators)
    lengths = {name: len(value) for name, value in (values | {"records": reads, "actuators": drives}).items()}
    count = max(lengths.values())
    for name, length in lengths.items():
        if length == 0:
            raise ModelError(f"{name} is empty, but there must be at least one filter.")
        if length not in (1, count):
            longest = max(lengths, key=lambda other: lengths[other])
            raise ModelError(f"{name} is given for {length} filters, but {longest} for {count}.")
    for name in ("frequency", "width"):
        if values[name].min() <= 0:
            raise ModelError(f"{name} must be positive, but holds {values[name].min():.10g}.")
    omega, gamma, g, phi = (value[:, None] for value in values.values())

    # Each pair of states is the record in phase and in quadrature, with equal variances whatever ω and γ.
    a = np.zeros((2 * count,) * 2)
    b = np.zeros((2 * count, reads.shape[1]))
    c = np.zeros((2 * count, drives.shape[1]))
    first = 2 * np.arange(count)[:, None]
    a[first, first], a[first, first + 1], a[first + 1, first] = -gamma, -omega, omega
    b[::2] = np.sqrt(gamma) * reads
    c[::2], c[1::2] = (g * np.sqrt(gamma) * part * drives for part in (np.cos(phi), -np.sin(phi)))
    return Controller(a, b, c.T)


def _weights(name: str, value: ArrayLike | None) -> Array:
    if value is None:
        return np.ones((1, 1))
    weights = checks.matrix(name, value)
    if weights.size == 0:
        raise ModelError(f"{name} is empty, but needs one weight for each of the plant's {name}.")
    return weights
