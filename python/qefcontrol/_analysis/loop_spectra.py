"""The spectra that an analyser shows, inside the loop and outside it."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, ComplexArray
from .._display import Rows, Tabular
from .._errors import ModelError, warn_accuracy
from .._linalg.discrete import covariance_root
from .._linalg.shifted import Complex, solutions, turn
from .._linalg.twofold import Twofold
from .._models.controller import Controller
from .._models.problem import Problem
from .._models.sampled_loop import SampledLoop
from .._resources import require_memory, serial_blas
from .feedback import checked_feedback

_TOLERANCE = 1e-8
# Beyond this many radians in a period, double precision leaves a frequency no phase to speak of.
_LARGEST_ANGLE = 1e12


@dataclass(frozen=True, repr=False, eq=False)
class LoopSpectra(Tabular):
    """Two-sided, symmetrised densities S(λ), such that a covariance is ∫ S dλ/2π.

    Each is a Hermitian matrix for each frequency, with the powers on its diagonal: `record[:, 0, 0].real`.

    Attributes:
        frequencies: The angular frequencies λ, (F,).
        record: Of dZ/dt, the signal inside the loop, (F, r, r).
        command: Of U, (F, d, d).
        state: Of the plant's variables X, (F, n, n).
        signal: Of C X, (F, r, r): the record without the detector's noise, as seen from outside the loop.
            If a cavity is read, it includes the vacuum inside, which the record's own noise cancels.
        floor: D Dᵀ, the record's white noise, (r, r). Feedback can squash `record` below it.
        period: That of a digital controller, or None. The densities are then those of the samples: they repeat
            after 2π/period, and the integral runs over |λ| < π/period.
    """

    frequencies: Array
    record: ComplexArray
    command: ComplexArray
    state: ComplexArray
    signal: ComplexArray
    floor: Array
    period: float | None = None

    def _rows(self) -> Rows:
        rows: list[tuple[str, object]] = [("frequencies", len(self.frequencies))]
        for name in ("record", "signal", "command", "state"):
            if (powers := np.diagonal(getattr(self, name), axis1=1, axis2=2).real).size:
                rows.append((name, f"{powers.min():.4g} to {powers.max():.4g}"))
        rows.append(("floor", np.diagonal(self.floor)))
        return rows if self.period is None else [*rows, ("period", self.period)]


class _Equations(NamedTuple):
    """diag(shifts) v = M v + B w for v = (X, y, ξ, U, C X) and white noise w of unit density."""

    shifts: Complex
    M: Twofold
    B: Twofold


def loop_spectra(
    problem: Problem, controller: object, frequencies: ArrayLike, *, delay: int = 0
) -> LoopSpectra:
    """Return S = F F* for the closed loop's responses F from the fields to the record, the command and the state.

    Each power is right to 1e-8 of itself, on a narrow line and far down its tails alike.

    Args:
        problem: The plant. Its weights play no part.
        controller: A stabilising `Controller`, a `DigitalController`, or None for the open loop.
        frequencies: Angular frequencies. The one-sided density per hertz at f is 2 S(2πf).
        delay: The whole periods by which a digital controller's output is late.

    Raises:
        UnstableError: If the loop has no steady state.

    Example:
        >>> problem = qef.examples.cavity(bath_rate=0.25, occupancy=5.0)
        >>> spectra = qef.loop_spectra(problem, None, [0.0, 1e3])
        >>> spectra.record[:, 0, 0].real.round(3)
        array([2.756, 1.   ])
    """
    feedback = checked_feedback(problem, controller, delay)
    points, plant = _checks.vector("frequencies", frequencies), problem.plant
    (n, d), r = plant.E.shape, len(plant.C)
    require_memory(16.0 * len(points) * (n**2 + d**2 + 2 * r**2 + 16 * n), f"{len(points)} frequencies")
    if isinstance(feedback, SampledLoop):
        equations, period = _sampled(feedback, points), feedback.dt
    else:
        equations, period = _continuous(problem, feedback, points), None
    size = len(equations.M)
    record, command, state, signal = (np.empty((len(points), k, k), complex) for k in (r, d, n, r))
    errors, done = np.zeros(len(points)), 0
    with serial_blas(size):
        for F, error in solutions(*equations, np.r_[: n + r, size - d - r : size]):
            here, done = slice(done, done + len(F)), done + len(F)
            parts = np.split(F, [n, n + r, n + r + d], axis=1)
            for density, part in zip((state, record, command, signal), parts, strict=True):
                product = part @ part.conj().swapaxes(1, 2)
                density[here] = (product + product.conj().swapaxes(1, 2)) / 2
            errors[here] = 2 * error
    if not errors.max(initial=0.0) <= _TOLERANCE:
        warn_accuracy(
            f"The loop is so ill-conditioned that its spectra at the angular frequency "
            f"{points[np.argmax(errors)]:.6g} are right only to {errors.max():.1e}. Use other coordinates."
        )
    return LoopSpectra(points, record, command, state, signal, plant.D @ plant.D.T, period)


def _continuous(problem: Problem, controller: Controller, points: Array) -> _Equations:
    # Factorising the loop raises unless it is stable.
    _ = problem.close(controller)._resolvent
    plant, k = problem.plant, controller.order
    (n, d), r = plant.E.shape, len(plant.C)
    X, y, xi, U, signal = (slice(*ends) for ends in itertools.pairwise(np.cumsum([0, n, r, k, d, r])))
    M = np.zeros((signal.stop,) * 2)
    M[X, X], M[X, U], M[y, X], M[signal, X] = plant.A, plant.E, plant.C, plant.C
    M[xi, y], M[xi, xi], M[U, xi] = controller.b, controller.a, controller.c
    dynamic = np.repeat([1.0, 0, 1, 0, 0], [n, r, k, d, r])
    shifts = Twofold(np.tile(1 - dynamic, (len(points), 1))), Twofold(np.outer(points, dynamic))
    B = np.vstack([plant.B, plant.D, np.zeros((k + d + r, plant.B.shape[1]))])
    return _Equations(shifts, Twofold(M), Twofold(B[:, B.any(axis=0)]))


def _sampled(loop: SampledLoop, points: Array) -> _Equations:
    loop.require_stable()
    if np.abs(points).max(initial=0.0) * loop.dt > _LARGEST_ANGLE:
        raise ModelError(
            f"frequencies reach {np.abs(points).max():g}, far beyond the Nyquist frequency "
            f"{np.pi / loop.dt:g}. Check their unit."
        )
    (d, cut), (r, n) = loop.K.shape, loop.plant.C.shape
    outputs = np.vstack([loop.K, np.pad(loop.plant.C, ((0, 0), (0, cut - n)))])
    M = Twofold.block([[loop.F, loop.G, np.zeros((cut, r))], [outputs, np.zeros((d + r, d + r))]])
    # The shifts are z for the states, z^delay for the command, and 1 for the signal.
    real, imaginary = turn(Twofold(points[:, None]) * loop.dt * np.array([1.0, loop.delay, 0.0]))
    columns = np.repeat([0, 1, 2], [cut, d, r])
    root = covariance_root(loop.noise * loop.dt)
    B = Twofold.block([[root], [np.zeros((len(M) - len(root), root.high.shape[1]))]])
    return _Equations(((real + 1.0)[:, columns], imaginary[:, columns]), M, B)
