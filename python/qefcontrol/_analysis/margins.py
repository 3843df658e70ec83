"""How much gain, phase, delay and drift a loop can bear."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import checks
from .._base.display import Rows, Tabular, frequency_text
from .._base.errors import warn_accuracy
from .._base.native import core
from .._base.progress import counting
from .._base.resources import serial_blas
from .._loop.closing import close
from .._loop.edge import TOLERANCE, least_margin
from .._loop.loop import Loop
from .._models.problem import Problem
from .drift import drift_margin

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
        hertz: Whether the table shows Hz and seconds, for a problem in rad/s. No attribute does.
    """

    decay_rate: float
    gain: tuple[float, float]
    phase: float
    delay: float
    drift: float = math.nan
    drift_frequency: float = math.nan
    hertz: bool = False

    def _rows(self, hertz: bool = False) -> Rows:
        hertz = hertz or self.hertz
        drift = None if math.isnan(self.drift) else f"{self.drift:.3g}"
        if self.drift_frequency > 0:
            drift = f"{drift} at {frequency_text(self.drift_frequency, hertz)}"
        delay = f"{self.delay:.4g} {'s' if hertz else 'time units'}" if self.delay < math.inf else "inf"
        return [
            ("decay rate", frequency_text(self.decay_rate, hertz)),
            ("gain margin", f"×{self.gain[0]:.3g} to ×{self.gain[1]:.3g}"),
            ("phase margin", f"{math.degrees(self.phase):.4g}°" if self.phase < math.inf else "inf"),
            ("delay margin", delay),
            ("drift margin", drift),
        ]


@counting("window")
def stability_margins(
    problem: Problem,
    controller: object,
    *,
    actuator: int | str | None = None,
    delay: int = 0,
    hertz: bool = False,
    progress: bool | None = None,
) -> Margins:
    """Return the limits of the factors k, e^(−iφ) and e^(−sτ) on U, and of drift, for a stable loop.

    With several channels the factor is common to all of them, as is a latency of the electronics, so the
    margins depend neither on the units of the channels nor on where the loop is cut. Unequal errors can be
    worse: `actuator` applies the factor to one alone, with the other loops closed.

    Args:
        problem: The plant.
        controller: A `Controller` or a `DigitalController`. The margins of a digital one are those of the exact
            sampled loop, with averaged samples, and its delay margin treats e^(−sτ) as a phase at the samples.
        actuator: The index or the name of the one actuator to which the factor applies.
        delay: The whole periods by which a digital controller's output is late.
        hertz: Whether the table shows Hz and seconds, for a problem in rad/s.
        progress: Whether to show a progress bar, as for `design`.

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
    loop = close(problem, controller, delay)
    if actuator is not None:
        plant = loop.plant
        actuator = checks.index("actuator", actuator, plant.actuators, plant.E.shape[1], "actuators")
    return loop_margins(loop, actuator, bool(checks.flag("hertz", hertz)))


def loop_margins(loop: Loop, actuator: int | None = None, hertz: bool = False) -> Margins:
    """Return `stability_margins` of a loop, whose factorisation is then shared."""
    loop.require_stable()
    plant = loop.plant
    controller = loop.controller
    if not (
        plant.E.any()
        and plant.C.any()
        and (controller._direct.any() or (controller.b.any() and controller.c.any()))
    ):
        return Margins(-loop.growth, (0.0, math.inf), math.inf, math.inf, math.inf, hertz=hertz)
    with serial_blas(len(plant.A) + controller.order):
        if (error := loop.edge.error) > TOLERANCE:
            warn_accuracy(
                f"The margins may be off by {min(error, 1.0):.1e}, relative: the loop's coordinates mix very narrow "
                "lines with very fast modes. Give the plant and the controller in coordinates that part them."
            )
        if (error := loop.edge.growth_error) > TOLERANCE * -loop.growth:
            warn_accuracy(f"The decay rate is right only to ± {error:.1e}: the loop has a repeated pole.")
        loci = core.Loci(loop.edge, *loop.command_ports(actuator), _NEGLIGIBLE)
        return Margins(-loop.growth, *_factors(loci), *drift_margin(loop), hertz)


def _factors(loci: core.Loci) -> tuple[tuple[float, float], float, float]:
    """Return the margins of gain, phase and delay.

    The factor k puts a pole at iλ where k = 1 + 1/t for an eigenvalue t of the closed loop's response.
    """
    _, _, t, errors = loci.extreme_real(0.0, 1)
    gains, errors = 1 + 1 / t.real, errors / t.real**2
    # An undamped plant is on the edge at k = 0, which round-off moves a little.
    below, above = (gains > np.maximum(_NEGLIGIBLE, 8 * errors)) & (gains < 1), gains > 1
    low = 1 / least_margin("lower gain", 1 / gains[below], errors[below] / gains[below] ** 2)
    high = least_margin("upper gain", gains[above], errors[above])
    frequencies, _, t, errors = loci.with_real_part(-0.5)
    lags, errors, moving = -np.angle(1 + 1 / t), errors / np.abs(t) ** 2, frequencies > 0
    turning = frequencies[moving]
    delay = least_margin("delay", lags[moving] % math.tau / turning, errors[moving] / turning)
    return (low, high), least_margin("phase", np.abs(lags), errors), delay
