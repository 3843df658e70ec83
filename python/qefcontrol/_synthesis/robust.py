"""One controller for a family: design on a few of its plants, search it for worse ones, add them, and repeat."""

import logging
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._cost.badness import Badness, Outcome, RateJudge
from .._cost.worst_plants import Survey, WorstPlant, worst_plants
from .._errors import InadmissibleError, UnstableError
from .._models.controller import Controller
from .._models.family import Family, checked_problems, describe
from .._models.problem import Problem
from .descent import trial_tolerance
from .driver import STOPS, Driver, objective_for
from .objective import Objective, Variables
from .result import Status
from .search import certified
from .stage import Progress
from .starts import Start, StartSet

_log = logging.getLogger("qefcontrol")

Plants = Problem | Family | Sequence[Problem]
# Gives the searches on some plants: the first ones if its second argument is None, and else those from that start.
Starts = Callable[[Objective, Start | None], Iterable[StartSet]]

_MAX_ROUNDS = 60
# A round is solved to this share of the excess of the plants that were last added, and no more roughly than this.
_SHARE, _ROUGHEST = 0.03, 1e-3
# A plant is worse if it exceeds the others by this many times rtol.
_WORSE = 10.0
# Before a design is accepted, so many more plants are drawn.
_LAST_DRAWS = 100


def problems_of(plants: Plants) -> tuple[Problem, ...]:
    """Return the problems with which a design starts."""
    return (plants.nominal,) if isinstance(plants, Family) else checked_problems("problem", plants)


def optimise_over(plants: Plants, theta: float, driver: Driver, starts: Starts) -> Progress:
    """Return the best controller for a problem, a list of them or a family."""
    problems = problems_of(plants)
    if isinstance(plants, Family):
        nominal = objective_for(problems, theta, driver.options, (f"the plant at {describe(plants.middle)}",))
        return _exchange(plants, nominal, driver, starts)
    names = () if isinstance(plants, Problem) else tuple(f"problem[{i}]" for i in range(len(problems)))
    objective = objective_for(problems, theta, driver.options, names)
    return driver.best(objective, starts(objective, None))


def _exchange(family: Family, objective: Objective, driver: Driver, starts: Starts) -> Progress:
    options, generator = driver.options, np.random.default_rng(0)
    points, start, rtol = [np.full(family._dimension, 0.5)], None, max(options.rtol, _ROUGHEST)
    for _ in range(_MAX_ROUNDS):
        progress = driver.best(objective, starts(objective, start), rtol)
        if progress.status is Status.INFEASIBLE or progress.status in STOPS:
            return progress
        variables, cost = progress.point.variables, progress.point.value
        judge = RateJudge(Controller(*variables.gains), objective.theta, min(rtol, 1e-4), options.threads)
        survey, bound = (
            Survey(family, judge, options.executor),
            Badness(Outcome.FINITE, cost * (1 + _WORSE * rtol)),
        )
        found = worst_plants(survey, generator, points, rtol=rtol)
        if rtol == options.rtol and found[0].badness <= bound:
            survey.visit(generator.random((_LAST_DRAWS, family._dimension)))
            found = worst_plants(survey, generator, points, rtol=rtol)
        worse = [plant for plant in found if plant.badness > (Outcome.FINITE, cost * (1 + rtol))]
        excess = found[0].badness.cost / cost - 1 if cost else 0.0
        _log.debug(
            "On %d plants the cost is %.8g, and the worst found exceeds it by %.1e.",
            len(points),
            cost,
            excess,
        )
        objective = _with_plants(objective, worse)
        points += [plant.point for plant in worse]
        if rtol == options.rtol and found[0].badness <= bound:
            return _judged_on(objective, progress, rtol) if worse else progress
        start = Start("the design for fewer plants", variables)
        rtol = max(options.rtol, min(_SHARE * excess, _ROUGHEST if excess > _WORSE * rtol else _SHARE * rtol))
    return _judged_on(
        objective, progress._replace(status=Status.MAX_ITERATIONS, residual=min(excess, 1.0) ** 0.5), rtol
    )


def _with_plants(objective: Objective, plants: list[WorstPlant]) -> Objective:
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
    judge = RateJudge(Controller(*variables.gains), objective.theta)
    badness, plant = max((judge(problem).badness, i) for i, problem in enumerate(objective.problems))
    kind = UnstableError if badness.outcome is Outcome.UNSTABLE else InadmissibleError
    return kind(
        f"No controller was found for the whole family: after {_MAX_ROUNDS} rounds the last one is still "
        f"{badness.outcome.name.lower()}{objective.name(plant)}. Narrow the ranges, or lower the order."
    )
