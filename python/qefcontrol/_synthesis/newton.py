"""The trust-region Gauss–Newton descent. The core takes each trial and each step; this is the policy between them."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._cost.quadrature import FIRST_LEVEL
from .._native import core
from .classical import Gains
from .descent import State, trial_tolerance
from .objective import Objective, Point, Variables

_log = logging.getLogger("qefcontrol")

_FIRST_DAMPING = 1e-2
# A descent has converged when its model predicts no more than this share of rtol.
_SETTLED = 1 / 3
# A step is taken if it gains this share of what was predicted. Below the second share, the next must predict less.
_ACCEPTED, _TRUSTED = 0.02, 0.3
# The nodes are doubled, up to this level, when they hold back a step that predicts less than this. A longer step is
# held back by any rule, since it moves the poles that the nodes were placed for.
_FINEST_LEVEL, _SHORT_STEP = 64, 1e-5
# New poles are no longer proposed once so many have failed their trial.
_FAILED_SEEDS = 2
# The rate stays finite at the threshold, so a descent can run up against that and then creep along it. After so many
# steps, and again after twice as many, it tries detours: rough descents at these shares of θ, where it has room.
_CREEPING, _DETOURS, _DETOUR_RTOL, _DETOUR_STEPS = 6, (0.85, 0.96), 1e-3, 6


class Step(NamedTuple):
    """What the core proposes; see Step in cpp/step/step.hpp."""

    a: Array
    b: Array
    c: Array
    turn: Array
    damping: float
    multipliers: Array
    predicted: float
    settled: bool
    coarse: bool
    seeded: bool


def propose(
    objective: Objective,
    point: Point,
    rtol: float,
    last: Step | None = None,
    limit: float = math.inf,
    order: int = 0,
) -> Step:
    """Minimise the model at a point, predicting a fall of at most `limit`. With an `order`, idle states are used."""
    count = len(point.trials)
    damping, shares = (
        (last.damping, last.multipliers) if last else (_FIRST_DAMPING, np.full(count, 1 / count))
    )
    gains = objective.shifted(point.variables.gains)
    return Step._make(
        core.take_step(point.trials, *gains, damping, shares, rtol, limit, order, objective.threads)
    )


@dataclass(frozen=True)
class Newton:
    """A `Descent` over all controllers with at most `order` states."""

    order: int

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        patience, states = _CREEPING, self._steps(objective, point, rtol)
        for count in itertools.count(1):
            if (state := next(states, None)) is None:
                return
            yield state
            if count >= patience and objective.theta and state.residual**2 > _SHORT_STEP:
                patience = 2 * count
                if better := self._detour(objective, state.point, rtol):
                    states = self._steps(objective, better, rtol)

    def _detour(self, objective: Objective, point: Point, rtol: float) -> Point | None:
        """Return a better point, if a descent at a lower θ leads to one."""
        for share in _DETOURS:
            lower = objective.replace(theta=share * objective.theta)
            if (start := lower.at(point.variables, trial_tolerance(_DETOUR_RTOL))) is None:
                return None
            *_, end = itertools.islice(self._steps(lower, start, _DETOUR_RTOL), _DETOUR_STEPS + 1)
            if found := objective.at(end.point.variables, trial_tolerance(rtol)):
                _log.debug("A detour at theta=%g gains %.2e.", lower.theta, 1 - found.value / point.value)
                return found if found.value < point.value else None
        return None

    def _steps(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        tolerance, least_level, failed_seeds = trial_tolerance(rtol), FIRST_LEVEL, 0
        # `failed` is the largest fall that was predicted at this point, and that a trial did not find.
        step, limit, failed = None, math.inf, 0.0
        barren: Point | None = None  # where new poles have just failed: the same would be proposed again
        while point.value > 0:
            seeding = failed_seeds < _FAILED_SEEDS and limit == math.inf and point is not barren
            step = propose(objective, point, rtol, step, limit, self.order if seeding else 0)
            idle = step.predicted <= _SETTLED * rtol
            if idle and limit < math.inf and not failed:
                # Under a limit, a small prediction says nothing of the distance to the minimum.
                limit = math.inf
                continue
            # A trial that adds poles for its spikes may end below the level that was asked for.
            level = max(point.level, least_level)
            refine = level < _FINEST_LEVEL and (failed > rtol or step.coarse)
            converged = idle and failed <= rtol and not refine
            yield State(point, math.sqrt(max(step.predicted, failed)), converged)
            if idle and not refine:
                return
            if refine and (idle or (step.coarse and step.predicted < _SHORT_STEP)):
                least_level = 2 * level
            if idle:
                _log.debug("No step is left on this rule: going to level %d.", least_level)
                if (finer := objective.at(point.variables, tolerance, least_level)) is None:
                    return
                point, step, limit, failed = finer, None, math.inf, 0.0
                continue

            gains = objective.shifted(Gains(step.a, step.b, step.c), -1)
            variables = Variables(gains, point.variables.angles + step.turn)
            trial = objective.at(variables, tolerance, max(least_level, _next_level(point, tolerance)))
            quality = (1 - trial.value / point.value) / step.predicted if trial else -math.inf
            _log.debug(
                "At theta=%g and level %d, a step%s predicts %.2e and gains %.2f of that.",
                *(objective.theta, point.level, " with new poles" * step.seeded, step.predicted, quality),
            )
            if trial and quality > _ACCEPTED:
                point, failed = trial, 0.0
            elif not step.seeded:
                failed = max(failed, step.predicted)
            if quality > _TRUSTED:
                limit = 4 * limit if step.predicted > limit / 8 else math.inf
            elif step.seeded:
                failed_seeds, barren = failed_seeds + 1, point
            else:
                limit = step.predicted / 4
        yield State(point, 0.0, True)


def _next_level(point: Point, tolerance: float) -> int:
    """Return the level at which to start a trial. Halving a level takes the square root of its relative error."""
    return max(
        FIRST_LEVEL, min(point.level // (1 + (point.error < tolerance**2 * point.value)), _FINEST_LEVEL // 2)
    )
