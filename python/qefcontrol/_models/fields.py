"""Squeezed light, thermal light and classical noise, written in terms of vacuum fields.

A plant is driven by vacuum alone, so its matrices do not tell as such how its detectors turn: squeezed light
on one coupling gives the same B, C and D as vacuum on another. Where a detector sees anything but vacuum, the
field is therefore spread over three in a row, with the amplitudes (1, −1, ρ)/√(2 + ρ²). That is a beam splitter
with two idle ports, which changes no result, and it keeps ρ in the matrices, wherever they are saved.

As the local oscillator turns, the field's two entries (x, y) in a row of D have the derivative (−y/ρ, ρ x).
Vacuum has ρ = 1. Light squeezed by r has ρ = exp(2r), and the partner that makes it thermal has −exp(2r).
Classical noise does not turn, and is marked by ρ = 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .. import _checks
from .._checks import Array

# Beyond this, which is 87 dB, round-off in the stretched quadrature reaches the squeezed one.
_MOST_SQUEEZING = 10.0
# Columns count as proportional to single precision, in which some files store them.
_PROPORTIONAL = 1e-6


class Light(NamedTuple):
    """The state of an incoming field. The quadrature at `angle` has (2·occupancy + 1)·exp(−2·squeezing)."""

    squeezing: float
    angle: float
    occupancy: float


class Beam(NamedTuple):
    """Light that enters several channels, with amplitudes whose squares add up to one."""

    light: Light
    amplitudes: dict[int, float]


def checked_light(squeezing: float, squeezing_angle: float, occupancy: float) -> Light | None:
    """Return the light that a user's options describe, or None for vacuum."""
    light = Light(
        _checks.number("squeezing", squeezing, -_MOST_SQUEEZING, _MOST_SQUEEZING),
        _checks.number("squeezing_angle", squeezing_angle),
        _checks.number("occupancy", occupancy, low=0),
    )
    return light if light.squeezing or light.occupancy else None


def quadrature(angle: float) -> Array:
    """Return the row of D that reads c e^{−i·angle} + h.c. The outputs of a channel carry 2 Im c and −2 Re c."""
    return np.array([math.sin(angle), -math.cos(angle)])


def in_vacuum(
    B: Array, D: Array, beams: Sequence[Beam], classical: Array, recorded: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """Return B and D for vacuum fields alone.

    Args:
        B, D: The matrices in terms of the channels' inputs.
        beams: The inputs that are not vacuum.
        classical: A further column of [B; D] for each classical white noise.
        recorded: Which of those reach a record, at once or through their filter.
    """
    n, channels = len(B), _by_field(np.vstack([B, D]))
    lit = {channel for beam in beams for channel in beam.amplitudes}
    fields = [field for channel, field in enumerate(channels) if channel not in lit]
    for (squeezing, angle, occupancy), amplitudes in beams:
        ports, shares = channels[list(amplitudes)], np.array([*amplitudes.values()])
        # The beam is one combination of its channels' inputs. The others are the vacuum that losses let in.
        fields.extend(np.tensordot(scipy.linalg.null_space(shares[None]).T, ports, 1))
        axes = np.column_stack([quadrature(angle), quadrature(angle + math.pi / 2)])
        squeezed = np.tensordot(shares, ports, 1) @ axes * np.exp([-squeezing, squeezing])
        # Thermal light is √(n̄ + 1) v + √n̄ w†, where v and w are vacuum.
        rho, seen = math.exp(2 * squeezing), bool(squeezed[n:].any())
        fields += _marked(math.sqrt(occupancy + 1) * squeezed, rho, seen)
        if occupancy:
            fields += _marked(math.sqrt(occupancy) * squeezed * [1, -1], -rho, seen)
    for column, seen in zip(classical.T, recorded, strict=True):
        fields += _marked(np.outer(column, [1, 0]), 0.0, seen)
    stacked = _side_by_side(np.array(fields)) + 0.0
    return stacked[:n], stacked[n:]


def turning(B: Array, D: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return the derivative of each row of D by its detector's angle, and which columns are noise on a record."""
    fields = _by_field(np.vstack([B, D]))
    rho, start = np.ones(len(fields)), 0
    while start + 3 <= len(fields):
        mark = _mark(fields[start : start + 3])
        if mark is None:
            start += 1
        else:
            rho[start : start + 3] = mark
            start += 3
    x, y = np.hsplit(D, 2)
    return np.hstack([-y / np.where(rho == 0, np.inf, rho), rho * x]), np.tile(rho == 0, 2)


def _marked(field: Array, rho: float, seen: bool) -> list[Array]:
    return [field * (share / math.sqrt(2 + rho**2)) for share in (1, -1, rho)] if seen else [field]


def _mark(triple: Array) -> float | None:
    """Return ρ if three fields are one, spread as (1, −1, ρ)."""
    first = triple[0]
    if not first.any():
        return None
    largest = np.abs(first).argmax()
    rho = float(triple[2].flat[largest] / first.flat[largest])
    expected = np.multiply.outer([1, -1, rho], first)
    spread = np.abs(triple - expected) <= _PROPORTIONAL * np.abs(expected).max(axis=2, keepdims=True)
    return rho if spread.all() and (rho or not first[:, 1].any()) else None


def _by_field(matrix: Array) -> Array:
    """Return the two columns of each field, as (fields, rows, 2)."""
    return matrix.reshape(len(matrix), 2, -1).transpose(2, 0, 1)


def _side_by_side(fields: Array) -> Array:
    return fields.transpose(1, 2, 0).reshape(fields.shape[1], -1)
