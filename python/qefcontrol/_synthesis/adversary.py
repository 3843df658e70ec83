"""Finds the plants of a family on which each design in turn does worse than on its own."""

import math
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._family.ascent import ascend
from .._family.extremes import Extremes
from .._family.family import Family
from .._family.judge import Badness, Judge, Outcome
from .._family.proof import Prover
from .._family.worst_plants import Maker, Survey, WorstPlant, worst_plants, worst_visited
from .._filters.controller import Controller
from .._models.problem import Problem
from .demands import Demands
from .options import Options
from .stage import Progress

# So many corners and inner points are drawn at first, and so many more before a design is accepted.
_FIRST_DRAWS, _LAST_DRAWS = 8, 100
# A plant that misses a requirement by less than this share is not added. Each further digit takes more plants.
_NEAR_MISS = 3e-6


class Terms(NamedTuple):
    """What all the exchanges of one design share."""

    family: Family
    make: Maker
    prover: Prover
    options: Options


class Adversary:
    """That of one exchange."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._box, self._generator = terms, terms.family._box, np.random.default_rng(0)
        self._chosen = [np.full(len(self._box.free), 0.5)]
        self._survey: Survey | None = None
        self._searched = False

    def worse(self, progress: Progress, rtol: float, last: bool) -> tuple[list[WorstPlant], bool]:
        """Return such plants, the worst first, and whether all members are proven stable.

        New ones are sought only if none that was tried before will do.
        """
        controller, cost = Controller(*progress.point.variables.gains), progress.point.value
        threads = self._terms.options.threads
        survey = self._survey_of(Judge(controller, progress.objective.theta, rtol / 100, threads), progress)
        nominal = progress.objective.with_plants([0])
        proof = self._terms.prover(controller, 0, threads, nominal.growth(progress.point.variables))
        survey.visit(proof.suspects)
        found, bound = worst_visited(survey), Badness(Outcome.FINITE, cost * (1 + rtol))
        if found[0].badness <= bound and survey.is_wide:
            survey.visit(ascend(survey.slopes, found[0].point, rtol / 10).path)
            found, self._searched = worst_visited(survey), True
        if found[0].badness <= bound and (last or not self._searched):
            if last and survey.is_wide:
                survey.visit(self._active(progress, rtol))
            elif last:
                survey.visit(self._generator.random((_LAST_DRAWS, survey.dimension)))
            found, self._searched = worst_plants(survey, self._generator, self._chosen, rtol=rtol / 10), True
        bound = Badness(Outcome.FINITE, cost * (1 + rtol / 100))
        return self._new([plant for plant in found if plant.badness > bound]), proof.proven

    def failing(self, progress: Progress, demands: Demands) -> list[WorstPlant]:
        """Return the plants on which the requirements are missed most."""
        controller = Controller(*progress.point.variables.gains)
        targets = demands.targets[demands.active]
        scale = _NEAR_MISS * float(np.abs(controller._poles).max())

        def scores(problem: Problem) -> Array:
            standing = demands.standing(problem, controller)
            return np.full(len(demands.targets), -math.inf) if standing is None else standing.scores

        found = Extremes(
            self._terms.family, scores, lambda each: -each[demands.active], self._chosen, _NEAR_MISS / 3
        )
        missed = [
            i for i in range(len(targets)) if demands.shortfalls(found.worst(i)[0], scale).max() > _NEAR_MISS
        ]
        assert self._survey is not None
        return self._new(
            [self._survey.plant(point) for point in self._survey.visit(map(found.point, missed))]
        )

    def _active(self, progress: Progress, rtol: float) -> list[Array]:
        """Return the points of the design's own plants that are within a few rtol of its worst."""
        values = np.array([trial.value for trial in progress.point.trials])
        chosen = np.flatnonzero(values >= (1 - 10 * rtol) * values.max())
        return [self._box.point(progress.objective.parameters[i]) for i in chosen]

    def _new(self, plants: list[WorstPlant]) -> list[WorstPlant]:
        new = []
        for plant in plants:
            if not any(np.array_equal(plant.point, point) for point in self._chosen):
                self._chosen.append(plant.point)
                new.append(plant)
        return new

    def _survey_of(self, judge: Judge, progress: Progress) -> Survey:
        if self._survey is not None and not self._survey.is_wide:
            self._survey.again(judge)
            return self._survey
        survey = self._survey = Survey(
            self._terms.family, judge, self._terms.options.executor, self._terms.make
        )
        if survey.is_wide:
            # Among so many parameters a draw is near the mean, so the climb starts from the design's worst plant.
            survey.visit(self._active(progress, 0.0))
            return survey
        survey.visit(np.full(survey.dimension, share) for share in (0.5, 0.0, 1.0))
        survey.visit(self._generator.integers(2, size=(_FIRST_DRAWS, survey.dimension)))
        survey.visit(self._generator.random((_FIRST_DRAWS, survey.dimension)))
        return survey
