"""The trust-region Gauss–Newton descent. The core takes each trial and each step; this is the policy between them."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.native import core
from .._cost.quadrature import FIRST_LEVEL
from .classical import Gains
from .descent import FINEST_LEVEL, SETTLED, Gain, State, next_level, trial_tolerance
from .objective import Objective, Point, Variables

_log = logging.getLogger("qefcontrol")

# States that carry less than this share of the cost are held back in a first step.
_FIRST_DAMPING = 1e-2
# A step is taken if it gains this share of what was predicted. Below the second share, the next must predict less.
_ACCEPTED, _TRUSTED = 0.02, 0.3
# The nodes are doubled when they hold back a step that predicts less than this. A longer step is held back by any
# rule, since it moves the poles that the nodes were placed for.
_SHORT_STEP = 1e-5
# New poles are no longer proposed once so many have failed their trial.
_FAILED_SEEDS = 2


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
    by_gain: Array
    peak: float

    @property
    def gain(self) -> Gain:
        return Gain(self.by_gain.tolist(), self.peak)

    def variables(self, objective: Objective, point: Point) -> Variables:
        """Return where the step from this point ends."""
        gains = objective.shifted(Gains(self.a, self.b, self.c), -1)
        return Variables(gains, point.variables.angles + self.turn)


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
    damping = last.damping if last else _FIRST_DAMPING
    shares = last.multipliers if last else np.full(count, 1 / count)
    gains = objective.shifted(point.variables.gains)
    found = core.take_step(point.trials, gains, (damping, shares), rtol, limit, order, objective.threads)
    return Step._make(found)


class _Trust(NamedTuple):
    """What the trials have shown of the model.

    Attributes:
        level: The least level of a trial's rule.
        limit: The largest fall that a step may predict.
        failed: The largest fall that was predicted at this point, and that a trial did not find.
        failed_seeds: How many proposals of new poles have failed their trial.
        barren: Whether one has at this point, where the same would be proposed again.
    """

    level: int = FIRST_LEVEL
    limit: float = math.inf
    failed: float = 0.0
    failed_seeds: int = 0
    barren: bool = False

    @property
    def seeding(self) -> bool:
        return self.failed_seeds < _FAILED_SEEDS and self.limit == math.inf and not self.barren

    def after(self, step: Step, quality: float) -> "_Trust":
        """Return the trust after a step that gained this share of its prediction."""
        trust = self._replace(failed=0.0, barren=False) if quality > _ACCEPTED else self
        if quality > _TRUSTED:
            # A limit that the step came nowhere near is dropped.
            return trust._replace(limit=4 * self.limit if step.predicted > self.limit / 8 else math.inf)
        if step.seeded:
            return trust._replace(failed_seeds=self.failed_seeds + 1, barren=True)
        failed = 0.0 if quality > _ACCEPTED else max(self.failed, step.predicted)
        return trust._replace(limit=step.predicted / 4, failed=failed)


@dataclass(frozen=True)
class Newton:
    """A `Descent` over all controllers with at most `order` states."""

    order: int

    def __call__(self, objective: Objective, point: Point, rtol: float) -> Iterator[State]:
        tolerance, trust, step = trial_tolerance(rtol), _Trust(), None
        while point.value > 0:
            step = propose(objective, point, rtol, step, trust.limit, self.order if trust.seeding else 0)
            idle = step.predicted <= SETTLED * rtol
            if idle and trust.limit < math.inf and not trust.failed:
                # Under a limit, a small prediction says nothing of the distance to the minimum.
                trust = trust._replace(limit=math.inf)
                continue
            # A trial that adds poles for its spikes may end below the level that was asked for.
            level = max(point.level, trust.level)
            refine = level < FINEST_LEVEL and (trust.failed > rtol or step.coarse)
            converged = idle and trust.failed <= rtol and step.settled and not refine
            yield State(point, math.sqrt(max(step.predicted, trust.failed)), converged, step.gain)
            if idle:
                if not refine or (finer := objective.at(point.variables, tolerance, 2 * level)) is None:
                    return
                _log.debug("No step was left on this rule: going on at level %d.", 2 * level)
                point, step, trust = finer, None, trust._replace(level=2 * level, limit=math.inf, failed=0.0)
                continue
            if refine and step.coarse and step.predicted < _SHORT_STEP:
                trust = trust._replace(level=2 * level)

            level = max(trust.level, next_level(point, tolerance))
            trial = objective.at(step.variables(objective, point), tolerance, level)
            quality = (1 - trial.value / point.value) / step.predicted if trial else -math.inf
            _log.debug(
                "At theta=%g and level %d, a step%s predicts %.2e and gains %.2f of that.",
                *(objective.theta, point.level, " with new poles" * step.seeded, step.predicted, quality),
            )
            point, trust = trial if trial and quality > _ACCEPTED else point, trust.after(step, quality)
        yield State(point, 0.0, True)
