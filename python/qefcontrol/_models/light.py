"""How the light that a plant's detectors see turns with their local oscillators.

A field's two entries (x, y) in a row of D have the derivative (−y/ρ, ρ x), where ρ is its entry of `Plant.stretches`.
Matrices do not tell ρ as such: squeezed light on one coupling gives the same B, C and D as vacuum on another. So that
they do, also once they are copied, `Model` spreads each such field over three in a row, with the amplitudes
(1, −1, ρ)/√(2 + ρ²). That is a beam splitter with two idle ports, which changes no result.
"""

import numpy as np
from numpy.typing import NDArray

from .._base.checks import Array
from .plant import Plant

# How far three fields may be from that pattern: as far as rounded matrices may be from realizable ones.
_PROPORTIONAL = 3e-2


def turning(plant: Plant) -> tuple[Array, NDArray[np.bool_]]:
    """Return the derivative of each row of D by its detector's angle, and which columns are noise on a record."""
    rho = np.array(plant.stretches or _read_stretches(plant))
    x, y = np.hsplit(plant.D, 2)
    return np.hstack([-y / np.where(rho == 0, np.inf, rho), rho * x]), np.tile((rho == 0), 2)


def by_field(matrix: Array) -> Array:
    """Return the two columns of each field, as (fields, rows, 2)."""
    return matrix.reshape(len(matrix), 2, -1).transpose(2, 0, 1)


def _read_stretches(plant: Plant) -> Array:
    fields = by_field(np.vstack([plant.B, plant.D]))
    rho, start = np.ones(len(fields)), 0
    while start + 3 <= len(fields):
        if (mark := _mark(*fields[start : start + 3])) is not None:
            rho[start : start + 3] = mark
        start += 1 if mark is None else 3
    return rho


def _mark(first: Array, second: Array, third: Array) -> float | None:
    """Return ρ if three fields are one, spread as (1, −1, ρ)."""
    sizes = np.abs(first).max(axis=1, keepdims=True)
    # Rounding keeps opposite numbers opposite, so the first two are held to that in every row.
    if not first.any() or np.any(np.abs(first + second) > _PROPORTIONAL * sizes):
        return None
    rho = float(np.vdot(first, third) / np.vdot(first, first))
    spread = np.linalg.norm(third - rho * first) <= _PROPORTIONAL * np.linalg.norm([first, third])
    return rho if spread and (rho or not first[:, 1].any()) else None
