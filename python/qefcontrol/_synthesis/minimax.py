"""One controller for a family: design on a few of its plants, search it for worse ones, add them, and repeat."""

import functools
import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base.errors import InadmissibleError, UnstableError
from .._family.box import describe
from .._family.family import Family, checked_problems
from .._family.judge import Badness, Judge, Outcome
from .._family.worst_plants import Maker, Survey, WorstPlant, remembering, worst_plants, worst_visited
from .._filters.controller import Controller
from .._models.problem import Problem
from .descent import trial_tolerance
from .detectors import Detectors
from .objective import Objective, Variables
from .options import Options
from .result import Status
from .search import certified
from .stage import Progress
from .starts import Start

_log = logging.getLogger("qefcontrol")

Plants = Problem | Family | Sequence[Problem]
# Searches on some plants, to some rtol: afresh if its second argument is None, and else from that start.
Solve = Callable[[Objective, Start | None, float], Progress]
# Goes on from the first plants, which the objective holds, to all that matter.
Optimiser = Callable[[Objective, Solve], Progress]

_MAX_ROUNDS = 60
# A round is solved to this share of the excess of the plants that were last added, and no more roughly than this.
_SHARE, _ROUGHEST = 0.03, 1e-3
# A family is solved to this multiple of rtol, since each further digit takes more plants and more searches.
_LOOSER = 100.0
# So many corners and inner points are drawn at first, and so many more before a design is accepted.
_FIRST_DRAWS, _LAST_DRAWS = 8, 100


def problems_of(plants: Plants) -> tuple[Problem, ...]:
    """Return the problems with which a design starts."""
    return (plants.nominal,) if isinstance(plants, Family) else checked_problems("problem", plants)


def first_objective(plants: Plants, theta: float, options: Options) -> Objective:
    """Return the objective on those problems."""
    problems = problems_of(plants)
    names = () if isinstance(plants, Problem) else tuple(f"problem[{i}]" for i in range(len(problems)))
    if isinstance(plants, Family):
        names = (f"the plant at {describe(plants.middle)}",)
    detectors = tuple(Detectors(problem.plant) for problem in problems) if options.optimize_angles else ()
    return Objective(problems, theta, options.threads, options.executor, detectors, names)


def optimiser_over(plants: Plants, options: Options) -> Optimiser:
    """Return what finds the best controller for a problem, a list of them or a family."""
    if isinstance(plants, Family):
        return functools.partial(_exchange, plants, remembering(plants, options.executor), options)
    return lambda objective, solve: solve(objective, None, options.rtol)


def _exchange(family: Family, make: Maker, options: Options, objective: Objective, solve: Solve) -> Progress:
    """The minimum on some plants bounds that on the family from below, and the worst plant bounds it from above."""
    final = max(options.rtol, min(_LOOSER * options.rtol, _ROUGHEST))
    adversary, start, rtol = _Adversary(family, make, options), None, max(final, _ROUGHEST)
    for _ in range(_MAX_ROUNDS):
        progress = solve(objective, start, rtol)
        if progress.status is Status.INFEASIBLE:
            return progress
        variables, cost = progress.point.variables, progress.point.value
        worse = adversary.worse(progress, rtol, last=rtol == final)
        excess = 0.0 if not worse else worse[0].badness.cost / cost - 1 if cost else math.inf
        _log.debug(
            "On %d plants the cost is %.8g, and %.1e more on the worst.",
            len(objective.problems),
            cost,
            excess,
        )
        objective = _with_plants(objective, worse)
        if rtol == final and excess <= final:
            return _judged_on(objective, progress, rtol) if worse else progress
        start = Start("the design for fewer plants", variables)
        rtol = max(final, min(_SHARE * excess, _ROUGHEST))
    unfinished = progress._replace(status=Status.MAX_ITERATIONS, residual=min(excess, 1.0) ** 0.5)
    return _judged_on(objective, unfinished, rtol)


class _Adversary:
    """Finds the plants on which each design in turn does worse than on its own."""

    def __init__(self, family: Family, make: Maker, options: Options) -> None:
        self._make = make
        self._family, self._options, self._generator = family, options, np.random.default_rng(0)
        self._chosen = [np.full(len(family._box.free), 0.5)]
        self._survey: Survey | None = None
        self._searched = False

    def worse(self, progress: Progress, rtol: float, last: bool) -> list[WorstPlant]:
        """Return such plants, the worst first. New ones are sought only if none that was tried before will do."""
        controller, cost = Controller(*progress.point.variables.gains), progress.point.value
        judge = Judge(controller, progress.objective.theta, rtol / 100, self._options.threads)
        survey = self._survey_of(judge)
        found, bound = worst_visited(survey), Badness(Outcome.FINITE, cost * (1 + rtol))
        if found[0].badness <= bound and (last or not self._searched):
            if last:
                survey.visit(self._generator.random((_LAST_DRAWS, len(self._family._box.free))))
            found, self._searched = worst_plants(survey, self._generator, self._chosen, rtol=rtol / 10), True
        worse = [
            plant
            for plant in found
            if plant.badness > (Outcome.FINITE, cost * (1 + rtol / 100))
            and not any(np.array_equal(plant.point, point) for point in self._chosen)
        ]
        self._chosen += [plant.point for plant in worse]
        return worse

    def _survey_of(self, judge: Judge) -> Survey:
        if self._survey is not None:
            self._survey.again(judge)
            return self._survey
        self._survey = Survey(self._family, judge, self._options.executor, self._make)
        dimension = len(self._family._box.free)
        self._survey.visit(np.full(dimension, share) for share in (0.5, 0.0, 1.0))
        self._survey.visit(self._generator.integers(2, size=(_FIRST_DRAWS, dimension)))
        self._survey.visit(self._generator.random((_FIRST_DRAWS, dimension)))
        return self._survey


def _with_plants(objective: Objective, plants: list[WorstPlant]) -> Objective:
    if not plants:
        return objective
    return objective.replace(
        problems=(*objective.problems, *(plant.problem for plant in plants)),
        names=(*objective.names, *(f"the plant at {describe(plant.parameters)}" for plant in plants)),
    )


def _judged_on(objective: Objective, progress: Progress, rtol: float) -> Progress:
    """Return the progress with its rate on the plants that were found last too."""
    variables: Variables = progress.point.variables
    if (point := objective.at(variables, trial_tolerance(rtol))) is None:
        raise _still_failing(objective, variables)
    return certified(progress._replace(objective=objective, point=point), rtol)


def _still_failing(objective: Objective, variables: Variables) -> Exception:
    judge = Judge(Controller(*variables.gains), objective.theta)
    badness, plant = max((judge(problem).badness, i) for i, problem in enumerate(objective.problems))
    kind = UnstableError if badness.outcome is Outcome.UNSTABLE else InadmissibleError
    return kind(
        f"No controller was found for the whole family: after {_MAX_ROUNDS} rounds the last one is still "
        f"{badness.outcome.name.lower()}{objective.name(plant)}. Narrow the ranges, or lower the order."
    )
