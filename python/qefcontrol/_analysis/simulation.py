"""Time traces of a loop, exact at any step."""

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._display import Rows, Tabular
from .._errors import ModelError, UnstableError
from .._linalg.discrete import Step, covariance_root
from .._linalg.lyapunov import warn_if_inaccurate
from .._linalg.recursion import sample_paths
from .._linalg.twofold import Twofold
from .._models.controller import Controller
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.sampled_loop import SampledLoop
from .._models.sampling import held_step
from .._resources import require_memory, serial_blas
from .feedback import FINEST, checked_feedback, command_matrix, loop_covariance

_FINEST_DIVISION = 1000
# The relative mismatch of two times that is put down to the rounding of decimal fractions.
_ROUNDING = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class Traces(Tabular):
    """Samples of the loop's Wigner function in time. Their averages are the symmetrically ordered moments.

    Attributes:
        times: 0, dt, 2 dt, …, (T,).
        state: The plant's variables X at those times, (paths, T, n).
        record: ΔZ/dt over the step that ends at each time, (paths, T, r).
        command: U at those times, (paths, T, d). A digital controller holds it from then on.
    """

    times: Array
    state: Array
    record: Array
    command: Array

    def _rows(self) -> Rows:
        return [
            ("paths", len(self.state)),
            ("times", f"{len(self.times)}, from 0 to {self.times[-1]:.6g}"),
            *(
                (f"rms {name}", np.sqrt(np.mean(getattr(self, name) ** 2, axis=(0, 1))))
                for name in ("state", "record", "command")
            ),
        ]


def simulate(
    problem: Problem,
    controller: object,
    duration: float,
    dt: float,
    *,
    paths: int = 1,
    seed: int | np.random.Generator | None = None,
    initial: ArrayLike | None = None,
    delay: int = 0,
) -> Traces:
    """Draw paths of dX = (A X + E U) dt + B dW and dZ = C X dt + D dW in closed loop, with classical noise W.

    Each step is drawn from its exact distribution, so dt may be far longer than the fastest time scale. The record
    and the command have the statistics of the experiment. The state is a Wigner sample: it gives symmetrically
    ordered averages, and the quantum exponential cost is not one of them.

    Args:
        problem: The plant. Its weights play no part.
        controller: A `Controller`, a `DigitalController`, or None for the open loop.
        duration: The traces end at the last multiple of dt within it.
        dt: The step of the traces. With a digital controller it is p/q periods, for whole p and q ≤ 1000.
        paths: The number of independent paths.
        seed: An integer or a NumPy generator, for traces that can be repeated.
        initial: X at time 0, (n,) or (paths, n). The controller then starts at rest, the first entry of the
            record is 0, and the loop need not be stable. By default the start is stationary.
        delay: The whole periods by which a digital controller's output is late.

    Raises:
        UnstableError: If there is no steady state to start from, or the traces overflow.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> qef.simulate(problem, qef.lqg(problem), 10.0, 0.1, paths=3, seed=0).state.shape
        (3, 101, 2)
    """
    feedback, plant = checked_feedback(problem, controller, delay), problem.plant
    duration, dt = _checks.positive("duration", duration), _checks.positive("dt", dt)
    paths, rng, (n, d), r = _checks.count("paths", paths), _generator(seed), plant.E.shape, len(plant.C)
    if (length := duration / dt * (1 + _ROUNDING)) < 1:
        raise ModelError(f"duration must be at least dt={dt:g}, but is {duration:g}.")
    require_memory(8.0 * (length + 1) * (paths * (n + r + d) + 1), f"{paths} paths of {length:.3g} steps")
    with serial_blas(n), np.errstate(over="ignore", invalid="ignore"):
        if isinstance(feedback, SampledLoop):
            cycle = _sampled_cycle(feedback, dt)
        else:
            cycle = [_continuous_step(plant, feedback, dt)]
        K = command_matrix(problem, feedback)
        # The state of a step is the loop's, then any sums that it needs, and last the record.
        start, size = np.zeros((paths, len(cycle[0].F))), K.shape[1]
        if initial is None:
            root = covariance_root(_stationary(problem, feedback)).high
            start[:, :size] = rng.standard_normal((paths, root.shape[1])) @ root.T
            # One cycle before time 0 gives the record its first entry.
            start = next(sample_paths(cycle, start, len(cycle), rng))[-1]
        else:
            start[:, :n] = _checked_initial(initial, paths, n)
        times = dt * np.arange(math.floor(length) + 1, dtype=np.float64)
        state, record, command = (np.empty((paths, len(times), k)) for k in (n, r, d))
        done = 0
        for piece in itertools.chain([start[None]], sample_paths(cycle, start, len(times) - 1, rng)):
            if not np.isfinite(piece).all():
                raise UnstableError("The loop is unstable, and its traces overflow. Shorten the duration.")
            here, done = slice(done, done + len(piece)), done + len(piece)
            state[:, here] = piece[:, :, :n].swapaxes(0, 1)
            record[:, here] = piece[:, :, piece.shape[2] - r :].swapaxes(0, 1)
            command[:, here] = np.tensordot(piece[:, :, :size], K.T, 1).swapaxes(0, 1)
    return Traces(times, state, record, command)


def _generator(seed: object) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(_checks.count("seed", seed, low=0))


def _checked_initial(initial: ArrayLike, paths: int, n: int) -> Array:
    values = np.atleast_1d(_checks.real_array("initial", initial))
    if values.shape not in ((n,), (1, n), (paths, n)):
        raise ModelError(
            f"initial must hold the plant's variables, with the shape ({n},) or ({paths}, {n}), but has the shape "
            f"{values.shape}."
        )
    return values


def _stationary(problem: Problem, feedback: Controller | SampledLoop) -> Twofold:
    loop = feedback if isinstance(feedback, SampledLoop) else problem.close(feedback)
    try:
        found = loop_covariance(loop, FINEST)
    except UnstableError as error:
        raise UnstableError(f"{error} To simulate it as it is, give a start with initial=.") from None
    warn_if_inaccurate("the covariance of the start", found.error)
    return found.solution


def _continuous_step(plant: Plant, controller: Controller, dt: float) -> Step:
    """Return the step of (X, ξ, record)."""
    b, size = Twofold(controller.b), len(plant.A) + controller.order
    A = Twofold.block([[plant.A, Twofold(plant.E) @ controller.c], [b @ plant.C, controller.a]])
    B, C = Twofold.block([[plant.B], [b @ plant.D]]), np.pad(plant.C, ((0, 0), (0, controller.order)))
    return _restarting(held_step(A, B, C, plant.D, np.zeros((size, 0)), dt), len(C))


def _restarting(step: Step, r: int) -> Step:
    """Return the step in which the last r entries, the record, start from zero."""
    return Step(step.F.scaled(np.repeat([1.0, 0.0], [len(step.F) - r, r])), step.Q)


def _sampled_cycle(loop: SampledLoop, dt: float) -> list[Step]:
    """Return the q steps of p/q periods that lead from one sampling instant to another."""
    ratio = Fraction(dt / loop.dt).limit_denominator(_FINEST_DIVISION)
    if not abs(ratio * loop.dt - dt) <= _ROUNDING * dt:
        raise ModelError(
            f"dt must be p/q of the controller's period {loop.dt:g}, for whole p and q ≤ {_FINEST_DIVISION}, but "
            f"is {dt / loop.dt:.12g} of it."
        )
    p, q = ratio.as_integer_ratio()
    flow, tick = _flow_and_tick(loop, p, q)
    flows = flow.repetitions()
    periods = flows(q).then(tick).repetitions()

    @functools.cache
    def step(before: int, ticks: int, after: int) -> Step:
        parts = [flows(before), tick] if ticks else []
        parts += ([periods(ticks - 1)] if ticks > 1 else []) + ([flows(after)] if after else [])
        return _restarting(functools.reduce(Step.then, parts), len(loop.plant.C))

    offsets = (j * p % q for j in range(q))
    return [step(q - at, *divmod(at + p, q)) if at + p >= q else step(0, 0, p) for at in offsets]


def _flow_and_tick(loop: SampledLoop, p: int, q: int) -> tuple[Step, Step]:
    """Return the motion over 1/q of a period, and the controller's update at a sampling instant.

    Their state is the closed loop's, then the sum that becomes the next sample y, and then the record's.
    """
    plant, (F, _, K) = loop.plant, loop.closed
    (r, n), size = plant.C.shape, loop.size
    identity = np.eye(size + 2 * r)
    X, sample, record = identity[:n], identity[size : size + r], identity[size + r :]
    held = held_step(plant.A, plant.B, plant.C, plant.D, plant.E, loop.dt / q)
    into = np.vstack([X, sample / q + record / p]).T
    moved = held.F[: n + r] @ np.vstack([X, 0 * sample, K @ identity[:size]])
    flow = Step(into @ moved + (identity - X.T @ X), into @ held.Q[: n + r, : n + r] @ into.T)
    update = np.vstack([X, sample, F.high[n + r :] @ identity[:size], 0 * sample, record])
    return flow, Step(Twofold(update), Twofold(0 * identity))
