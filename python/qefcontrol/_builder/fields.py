"""Squeezed light, thermal light and classical noise, written in terms of vacuum fields as `_models.light` says."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._base import checks
from .._base.checks import Array
from .._models.light import by_field

# Beyond this, which is 87 dB, round-off in the stretched quadrature reaches the squeezed one.
_MOST_SQUEEZING = 10.0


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
        checks.number("squeezing", squeezing, -_MOST_SQUEEZING, _MOST_SQUEEZING),
        checks.number("squeezing_angle", squeezing_angle),
        checks.number("occupancy", occupancy, low=0),
    )
    return light if light.squeezing or light.occupancy else None


def quadrature(angle: float) -> Array:
    """Return the row of D that reads c e^{−i·angle} + h.c. The outputs of a channel carry 2 Im c and −2 Re c."""
    return np.array([math.sin(angle), -math.cos(angle)])


def in_vacuum(
    B: Array, D: Array, beams: Sequence[Beam], classical: Array, recorded: NDArray[np.bool_]
) -> tuple[Array, Array, tuple[float, ...]]:
    """Return B and D for vacuum fields alone, and the stretch of each field.

    Args:
        B, D: The matrices in terms of the channels' inputs.
        beams: The inputs that are not vacuum.
        classical: A further column of [B; D] for each classical white noise.
        recorded: Which of those reach a record, at once or through their filter.
    """
    n = len(B)
    channels = by_field(np.vstack([B, D]))
    lit = {channel for beam in beams for channel in beam.amplitudes}
    fields = [(field, 1.0) for channel, field in enumerate(channels) if channel not in lit]
    for (squeezing, angle, occupancy), amplitudes in beams:
        ports, shares = channels[list(amplitudes)], np.array([*amplitudes.values()])
        # The beam is one combination of its channels' inputs. The others are the vacuum that losses let in.
        fields += [(field, 1.0) for field in np.tensordot(scipy.linalg.null_space(shares[None]).T, ports, 1)]
        axes = np.column_stack([quadrature(angle), quadrature(angle + math.pi / 2)])
        squeezed = np.tensordot(shares, ports, 1) @ axes * np.exp([-squeezing, squeezing])
        # Thermal light is √(n̄ + 1) v + √n̄ w†, where v and w are vacuum.
        rho, seen = math.exp(2 * squeezing), bool(squeezed[n:].any())
        fields += _marked(math.sqrt(occupancy + 1) * squeezed, rho, seen)
        if occupancy:
            fields += _marked(math.sqrt(occupancy) * squeezed * [1, -1], -rho, seen)
    for column, seen in zip(classical.T, recorded, strict=True):
        fields += _marked(np.outer(column, [1, 0]), 0.0, seen)
    columns, stretches = zip(*fields, strict=True)
    stacked = np.array(columns).transpose(1, 2, 0).reshape(n + len(D), -1) + 0.0
    return stacked[:n], stacked[n:], stretches


def _marked(field: Array, rho: float, seen: bool) -> list[tuple[Array, float]]:
    return (
        [(field * (share / math.sqrt(2 + rho**2)), rho) for share in (1, -1, rho)] if seen else [(field, rho)]
    )
