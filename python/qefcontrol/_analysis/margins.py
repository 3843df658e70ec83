"""How much gain, phase, delay and drift a loop can bear."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._checks import Array
from .._display import Rows, Tabular
from .._errors import ModelError, warn_accuracy
from .._linalg.resolvent import Resolvent
from .._models.controller import Controller
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.system import System
from .._resources import serial_blas
from .loci import Loci
from .resonances import resonances

# A change of the gain by more than the reciprocal of this is taken as without limit.
_NEGLIGIBLE = 1e-8
# The relative shifts of a frequency that are searched: from nearly zero to a hundredfold.
_SHIFTS = -1 + 1e-6, 99.0
_TOLERANCE = 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Tabular):
    """The changes, one at a time, that bring a loop to the edge of stability.

    Attributes:
        decay_rate: The least −Re s over the closed-loop poles s.
        gain: The factors below and above 1 between which the loop gain may be scaled: (0, inf) at best.
        phase: The least phase shift, in radians, or inf.
        delay: The least added delay, in the reciprocal of the unit of the rates, or inf.
        drift: The least relative shift, up or down, of the frequency of one of the plant's resonances. It is
            inf if each may lie anywhere between zero and a hundred times its frequency. The poles of delays
            and noise shapes are not resonances. Several shifts at once can be worse: see `robustness`.
        drift_frequency: The angular frequency of the resonance that sets `drift`, or NaN if none does.
    """

    decay_rate: float
    gain: tuple[float, float]
    phase: float
    delay: float
    drift: float = math.nan
    drift_frequency: float = math.nan

    def _rows(self) -> Rows:
        where = f", of the resonance at {self.drift_frequency:.6g}" if self.drift_frequency > 0 else ""
        return [
            ("decay rate", f"{self.decay_rate:.6g}"),
            ("gain margin", f"×{self.gain[0]:.3g} to ×{self.gain[1]:.3g}"),
            ("phase margin", f"{math.degrees(self.phase):.4g}°" if self.phase < math.inf else "inf"),
            ("delay margin", f"{self.delay:.4g}"),
            ("drift margin", None if math.isnan(self.drift) else f"{self.drift:.3g}{where}"),
        ]


def stability_margins(problem: Problem, controller: Controller, *, actuator: int | None = None) -> Margins:
    """Return the limits of the factors k, e^(−iφ) and e^(−sτ) on U within which the loop stays stable.

    With several channels the factor is common to all of them, as is a latency of the electronics, so the
    margins depend neither on the units of the channels nor on where the loop is cut. Unequal errors can be
    worse: `actuator` applies the factor to one alone, with the other loops closed.

    Raises:
        UnstableError: If the controller does not stabilise the plant.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> margins = qef.stability_margins(problem, qef.lqg(problem))
        >>> 0.1 < margins.delay < 1, margins.gain[1] > 2
        (True, True)
    """
    system = _checks.instance("problem", problem, Problem).close(controller)
    return loop_margins(problem, controller, system, actuator)


def loop_margins(
    problem: Problem, controller: Controller, system: System, actuator: int | None = None
) -> Margins:
    """Return `stability_margins`, given the closed loop, whose factorisation is then shared."""
    resolvent, plant, order = system._resolvent, problem.plant, controller.order
    (n, d), r = plant.E.shape, len(plant.C)
    if actuator is None and r < d:
        # Cut at the detectors, where the nonzero eigenvalues are the same and the matrices smaller.
        into = np.vstack([np.zeros((n, r)), controller.b])
        out = np.hstack([plant.C, np.zeros((r, order))])
    else:
        into = np.vstack([plant.E, np.zeros((order, d))])
        out = np.hstack([np.zeros((d, n)), controller.c])
    if actuator is not None:
        if _checks.count("actuator", actuator, low=0) >= d:
            raise ModelError(f"actuator must be below the number of actuators, {d}, but is {actuator}.")
        into, out = into[:, [actuator]], out[[actuator]]
    decay_rate = -float(resolvent.poles.real.max())
    if not all(part.any() for part in (plant.E, plant.C, controller.b, controller.c)):
        return Margins(decay_rate, (0.0, math.inf), math.inf, math.inf, math.inf)
    with serial_blas(n + order):
        return Margins(decay_rate, *_factors(resolvent, into, out), *_drift(resolvent, plant))


def _factors(resolvent: Resolvent, into: Array, out: Array) -> tuple[tuple[float, float], float, float]:
    """Return the margins of gain, phase and delay.

    The factor k puts a pole at iλ where k = 1 + 1/t for an eigenvalue t of the closed loop's response.
    """
    loci = Loci(resolvent, into[None], out[None], _NEGLIGIBLE)
    _, _, t, errors = loci.real()
    gains, errors = 1 + 1 / t.real, errors / t.real**2
    # An undamped plant is on the edge at k = 0, which round-off moves a little.
    below, above = (gains > np.maximum(_NEGLIGIBLE, 8 * errors)) & (gains < 1), gains > 1
    low = 1 / _least("lower gain", 1 / gains[below], errors[below] / gains[below] ** 2)
    high = _least("upper gain", gains[above], errors[above])
    frequencies, _, t, errors = loci.crossings(lambda t: t.real + 0.5)
    lags, errors, moving = -np.angle(1 + 1 / t), errors / np.abs(t) ** 2, frequencies > 0
    delay = _least(
        "delay", lags[moving] % math.tau / frequencies[moving], errors[moving] / frequencies[moving]
    )
    return (low, high), _least("phase", np.abs(lags), errors), delay


def _drift(resolvent: Resolvent, plant: Plant) -> tuple[float, float]:
    """Return the drift margin, and the frequency of the resonance that sets it.

    A shift δ adds δω (i v w − i v̄ w̄) to the drift, which is feedback through two ports. It puts a pole at iλ
    where 1/δ is an eigenvalue of the closed loop's response at those ports.
    """
    poles, right, left = resonances(plant)
    if not len(poles):
        return math.inf, math.nan
    padding = (0, 0), (0, len(resolvent.poles) - len(plant.A))
    v, w = np.pad(right, padding), 1j * poles.imag[:, None] * np.pad(left, padding)
    loci = Loci(resolvent, np.stack([v, v.conj()], 2), np.stack([w, w.conj()], 1), 0.5 / _SHIFTS[1])
    # A shift that is surely in range makes all that are much larger irrelevant.
    reached = loci.real_reached()
    _, groups, values, errors = loci.real(reached / 3 if reached > 1.5 else 0.0)
    shifts = 1 / values.real
    kept = (_SHIFTS[0] < shifts) & (shifts < _SHIFTS[1])
    if not kept.any():
        return math.inf, math.nan
    sizes = np.abs(shifts[kept])
    return _least("drift", sizes, errors[kept] * sizes**2), float(poles[groups[kept][sizes.argmin()]].imag)


def _least(name: str, margins: Array, errors: Array) -> float:
    """Return the least margin, and warn if its own error or a rival's leaves it in doubt."""
    least = float(margins.min(initial=math.inf))
    if len(margins) and (doubt := 1 - float((margins - errors).min()) / least) > _TOLERANCE:
        warn_accuracy(
            f"Round-off limits the {name} margin to about {doubt:.1e}, relative: the loop's modes nearly cancel."
        )
    return least
