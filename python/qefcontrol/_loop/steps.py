"""Exact steps of a sampled loop that are no whole number of its periods."""

import functools
from fractions import Fraction

import numpy as np

from .._base.checks import Array
from .._base.errors import ModelError
from .._filters.sampling import held_step
from .._linalg.discrete import Step
from .._linalg.twofold import Twofold
from .._models.plant import Plant

_FINEST_DIVISION = 1000
# The relative mismatch of two times that is put down to the rounding of decimal fractions.
ROUNDING = 1e-12


def sampled_cycle(plant: Plant, F: Array, K: Array, period: float, dt: float) -> list[Step]:
    """Return the q steps of p/q periods that lead from one sampling instant to another, for the closed loop (F, K)."""
    ratio = Fraction(dt / period).limit_denominator(_FINEST_DIVISION)
    if not abs(ratio * period - dt) <= ROUNDING * dt:
        raise ModelError(
            f"dt must be p/q of the controller's period {period:g}, for whole p and q ≤ {_FINEST_DIVISION}, but "
            f"is {dt / period:.12g} of it."
        )
    p, q = ratio.as_integer_ratio()
    flow, tick = _flow_and_tick(plant, F, K, period, p, q)
    flows = flow.repetitions()
    periods = flows(q).then(tick).repetitions()

    @functools.cache
    def step(before: int, ticks: int, after: int) -> Step:
        parts = [flows(before), tick] if ticks else []
        parts += ([periods(ticks - 1)] if ticks > 1 else []) + ([flows(after)] if after else [])
        return functools.reduce(Step.then, parts).restarting(len(plant.C))

    offsets = (j * p % q for j in range(q))
    return [step(q - at, *divmod(at + p, q)) if at + p >= q else step(0, 0, p) for at in offsets]


def _flow_and_tick(plant: Plant, F: Array, K: Array, period: float, p: int, q: int) -> tuple[Step, Step]:
    """Return the motion over 1/q of a period, and the controller's update at a sampling instant.

    Their state is the closed loop's, then the sum that becomes the next sample y, and then the record's.
    """
    r, n = plant.C.shape
    size = len(F)
    identity = np.eye(size + 2 * r)
    X, sample, record = identity[:n], identity[size : size + r], identity[size + r :]
    held = held_step(plant.A, plant.B, plant.C, plant.D, plant.E, period / q)
    into = np.vstack([X, sample / q + record / p]).T
    moved = held.F[: n + r] @ np.vstack([X, 0 * sample, K @ identity[:size]])
    flow = Step(into @ moved + (identity - X.T @ X), into @ held.Q[: n + r, : n + r] @ into.T)
    update = np.vstack([X, sample, F[n + r :] @ identity[:size], 0 * sample, record])
    return flow, Step(Twofold(update), Twofold(0 * identity))
