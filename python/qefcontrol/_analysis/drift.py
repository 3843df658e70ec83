"""The least relative shift of one resonance's frequency that destabilises a loop."""

import math

import numpy as np

from .._checks import EPSILON, Array, ComplexArray
from .._models.plant import Plant
from .._models.sampled_loop import SampledLoop
from .._models.sampling import held_step
from .edge import Edge, sampled_poles
from .loci import TOLERANCE, Loci, least_margin
from .resonances import resonances

# The shifts that are searched take a frequency from nearly zero to a hundred times its value.
_LOWEST, _HIGHEST = -1 + 1e-6, 99.0


def drift_margin(edge: Edge, plant: Plant) -> tuple[float, float]:
    """Return the margin of the closed loop with this edge, and the frequency of the resonance that sets it.

    A shift δ adds δω (i v w − i v̄ w̄) to A, which is feedback through two ports. It puts a pole at iλ where
    1/δ is an eigenvalue of the closed loop's response at those ports.
    """
    poles, right, left = resonances(plant)
    if not len(poles):
        return math.inf, math.nan
    size = len(edge.V)
    loci = Loci(edge, *_ports(right, 1j * poles.imag[:, None] * left, size), 0.25 / _HIGHEST)
    # Small shifts are found from the few nodes near each resonance, so those are tried first.
    for floor in (3000.0, 100.0, 3.0, 0.0) if len(poles) > 2 else (0.0,):
        _, groups, values, errors = loci.real(floor)
        shifts = 1 / values.real
        kept = (shifts > _LOWEST) & (shifts < _HIGHEST) & (np.abs(values) > floor)
        if kept.any():
            break
    return _margin(np.abs(shifts[kept]), (errors * shifts**2)[kept], poles.imag[groups[kept]])


def sampled_drift_margin(edge: Edge, increment: Array, loop: SampledLoop) -> tuple[float, float]:
    """Return the same for the sampled loop x ↦ x + increment x.

    In one period the shift turns the mode by φ = δ ω dt. Applied all at once in the middle of the period, that
    puts the mode's pole in exactly the right place, and is feedback of the gain e^(iφ) − 1 = 2iτ/(1 − iτ), with
    τ = tan(φ/2). So it is found as in continuous time, and the least shifts are then solved for exactly.
    """
    plant, dt, K = loop.plant, loop.dt, loop.closed[2]
    poles, right, left = resonances(plant)
    if not len(poles):
        return math.inf, math.nan
    n, r = len(plant.A), len(plant.C)
    half = _held(plant, plant.A, dt / 2)
    into = right @ half[:, :n].T * np.repeat([1.0, 0.5], [n, r])
    out = left @ _across(half[:n], n, K)
    loci = Loci(edge, *_ports(into, 2j * out, loop.size), 1e-3, np.diag([1j, -1j]))
    frequencies, groups, values, errors = loci.real(extremes=False)
    shifts = 2 * np.arctan(1 / values.real) / (poles.imag[groups] * dt)

    found: list[tuple[float, float, float]] = []
    nominal, reach = _held(plant, plant.A, dt), math.inf
    for i in sorted(np.flatnonzero((shifts > _LOWEST) & (shifts < _HIGHEST)), key=lambda i: abs(shifts[i])):
        if abs(shifts[i]) > reach:
            break
        frequency = float(poles[groups[i]].imag)
        shift, error = shifts[i], math.nan
        if not math.isnan(errors[i]):
            shift, error = _settle(loop, increment, nominal, int(groups[i]), shift, frequencies[i])
        if _LOWEST < shift < _HIGHEST:
            found.append((abs(shift), error, frequency))
            # The estimates are off by a share of the order of φ.
            reach = min(reach, abs(shift) * (1.01 + abs(shift) * frequency * dt))
    return _margin(*np.array(found).reshape(-1, 3).T)


def _settle(
    loop: SampledLoop, increment: Array, nominal: Array, k: int, shift: float, frequency: float
) -> tuple[float, float]:
    """Return the shift near an estimate at which the pole near i·frequency stops decaying, and its error."""
    plant, pole = loop.plant, 1j * frequency

    def growth(shift: float) -> float:
        nonlocal pole
        change = _held(plant, plant.A + resonances(plant).change(k, shift), loop.dt) - nominal
        shifted = increment.copy()
        shifted[: len(change)] += _across(change, len(plant.A), loop.closed[2])
        poles = sampled_poles(np.linalg.eigvals(shifted).astype(complex), loop.dt)
        pole = poles[np.argmin(np.abs(poles - pole))]
        return float(pole.real)

    estimate, before, previous = shift, shift, growth(shift)
    shift *= 1 + 1e-4
    for _ in range(12):
        slope = ((current := growth(shift)) - previous) / (shift - before)
        if not abs(current) < abs(slope * estimate) / 2:
            break
        before, previous, shift = shift, current, shift - current / slope
        noise = 4 * EPSILON * abs(pole / slope)
        if abs(shift - before) < max(TOLERANCE * abs(shift) / 10, noise):
            return shift, noise
    return estimate, abs(estimate) * min(
        1.0, abs(estimate) * float(resonances(plant).poles[k].imag) * loop.dt
    )


def _held(plant: Plant, A: Array, dt: float) -> Array:
    """Return the map from (X, U) at the start of a period to X at its end, and the mean of C X over it."""
    n, r = len(A), len(plant.C)
    return np.delete(held_step(A, None, plant.C, None, plant.E, dt).F.high[: n + r], np.s_[n : n + r], axis=1)


def _across(rows: Array, n: int, K: Array) -> Array:
    """Take rows that act on (X, U) to rows that act on the closed loop's state."""
    result = rows[:, n:] @ K
    result[:, :n] += rows[:, :n]
    return result


def _ports(into: ComplexArray, out: ComplexArray, size: int) -> tuple[ComplexArray, ComplexArray]:
    """Pair the port of each resonance with its conjugate, in a loop of `size` states."""
    into, out = (np.pad(port, ((0, 0), (0, size - port.shape[1]))) for port in (into, out))
    return np.stack([into, into.conj()], 2), np.stack([out, out.conj()], 1)


def _margin(sizes: Array, errors: Array, frequencies: Array) -> tuple[float, float]:
    if not len(sizes):
        return math.inf, math.nan
    return least_margin("drift", sizes, errors), float(frequencies[sizes.argmin()])
