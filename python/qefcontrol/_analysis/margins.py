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
from .._models.problem import Problem
from .._models.sampled_loop import SampledLoop
from .._models.system import System
from .._resources import serial_blas
from .drift import drift_margin, sampled_drift_margin
from .edge import Edge
from .feedback import checked_feedback
from .loci import TOLERANCE, Loci, least_margin

# A change of the gain by more than the reciprocal of this is taken as without limit.
_NEGLIGIBLE = 1e-8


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

    def _rows(self, hz: bool = False) -> Rows:
        scale, unit = (math.tau, " Hz") if hz else (1.0, "")
        drift = None if math.isnan(self.drift) else f"{self.drift:.3g}"
        if self.drift_frequency > 0:
            drift = f"{drift} at {self.drift_frequency / scale:.6g}{unit}"
        return [
            ("decay rate", f"{self.decay_rate / scale:.6g}{unit}"),
            ("gain margin", f"×{self.gain[0]:.3g} to ×{self.gain[1]:.3g}"),
            ("phase margin", f"{math.degrees(self.phase):.4g}°" if self.phase < math.inf else "inf"),
            ("delay margin", f"{self.delay:.4g}"),
            ("drift margin", drift),
        ]


def stability_margins(
    problem: Problem, controller: object, *, actuator: int | None = None, delay: int = 0
) -> Margins:
    """Return the limits of the factors k, e^(−iφ) and e^(−sτ) on U, and of drift, for a stable loop.

    With several channels the factor is common to all of them, as is a latency of the electronics, so the
    margins depend neither on the units of the channels nor on where the loop is cut. Unequal errors can be
    worse: `actuator` applies the factor to one alone, with the other loops closed.

    Args:
        problem: The plant.
        controller: A `Controller` or a `DigitalController`. The margins of a digital one are those of the exact
            sampled loop, with averaged samples, and its delay margin treats e^(−sτ) as a phase at the samples.
        actuator: The index of the one actuator to which the factor applies.
        delay: The whole periods by which a digital controller's output is late.

    Warns:
        AccuracyWarning: Round-off may exceed 1e-6 of a margin.

    Raises:
        UnstableError: If the controller does not stabilise the plant.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> margins = qef.stability_margins(problem, qef.lqg(problem))
        >>> 0.1 < margins.delay < 1, margins.gain[1] > 2
        (True, True)
    """
    feedback = checked_feedback(problem, controller, delay)
    if actuator is not None and _checks.count("actuator", actuator, low=0) >= (d := problem.K.shape[1]):
        raise ModelError(f"actuator must be below the number of actuators, {d}, but is {actuator}.")
    if isinstance(feedback, SampledLoop):
        return _sampled_margins(feedback, actuator)
    return loop_margins(problem, feedback, problem.close(feedback), actuator)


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
        into, out = into[:, [actuator]], out[[actuator]]
    decay_rate = -float(resolvent.poles.real.max())
    if not all(part.any() for part in (plant.E, plant.C, controller.b, controller.c)):
        return Margins(decay_rate, (0.0, math.inf), math.inf, math.inf, math.inf)
    with serial_blas(n + order):
        edge = _checked_edge(resolvent)
        return Margins(decay_rate, *_factors(edge, into, out), *drift_margin(edge, plant))


def _sampled_margins(loop: SampledLoop, actuator: int | None) -> Margins:
    loop.require_stable()
    (F, G, K), decay_rate = loop.closed, -loop.log_radius / loop.dt
    if not all(part.any() for part in (loop.plant.E, loop.plant.C, K)):
        return Margins(decay_rate, (0.0, math.inf), math.inf, math.inf, math.inf)
    # F − I keeps the digits of poles near 1, and is Hurwitz, as the factorisation needs.
    increment, chosen = (F - np.eye(loop.size)).high, slice(None) if actuator is None else [actuator]
    resolvent = System.classical(increment, G.high, K)._resolvent
    with serial_blas(loop.size):
        edge = _checked_edge(resolvent, loop.dt)
        factors = _factors(edge, G.high[:, chosen], K[chosen])
        return Margins(decay_rate, *factors, *sampled_drift_margin(edge, increment, loop))


def _checked_edge(resolvent: Resolvent, dt: float = 0.0) -> Edge:
    if (edge := Edge(resolvent, dt)).error > TOLERANCE:
        warn_accuracy(
            f"The margins may be off by {min(edge.error, 1.0):.1e}, relative: the loop's coordinates mix very "
            "narrow lines with very fast modes. Give the plant and the controller in coordinates that part them."
        )
    return edge


def _factors(edge: Edge, into: Array, out: Array) -> tuple[tuple[float, float], float, float]:
    """Return the margins of gain, phase and delay.

    The factor k puts a pole at iλ where k = 1 + 1/t for an eigenvalue t of the closed loop's response.
    """
    loci = Loci(edge, into[None], out[None], _NEGLIGIBLE)
    _, _, t, errors = loci.real()
    gains, errors = 1 + 1 / t.real, errors / t.real**2
    # An undamped plant is on the edge at k = 0, which round-off moves a little.
    below, above = (gains > np.maximum(_NEGLIGIBLE, 8 * errors)) & (gains < 1), gains > 1
    low = 1 / least_margin("lower gain", 1 / gains[below], errors[below] / gains[below] ** 2)
    high = least_margin("upper gain", gains[above], errors[above])
    frequencies, _, t, errors = loci.crossings(lambda t: t.real + 0.5)
    lags, errors, moving = -np.angle(1 + 1 / t), errors / np.abs(t) ** 2, frequencies > 0
    delay = least_margin(
        "delay", lags[moving] % math.tau / frequencies[moving], errors[moving] / frequencies[moving]
    )
    return (low, high), least_margin("phase", np.abs(lags), errors), delay
