"""One controller for a family: design on a few of its plants, search it for worse ones, add them, and repeat."""

import functools
import logging
import math
from collections.abc import Callable, Sequence

from .._base.errors import InadmissibleError, UnstableError
from .._family.box import describe
from .._family.family import Family, checked_problems
from .._family.judge import Judge, Outcome
from .._family.proof import Prover
from .._family.worst_plants import WorstPlant, remembering
from .._filters.controller import Controller
from .._models.problem import Problem
from .adversary import Adversary, Terms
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
    objective = Objective(problems, theta, options.threads, options.executor, detectors, names)
    return objective.replace(
        demands=options.demands, parameters=(plants.middle,) if isinstance(plants, Family) else ()
    )


def optimiser_over(plants: Plants, options: Options) -> Optimiser:
    """Return what finds the best controller for a problem, a list of them or a family."""
    if isinstance(plants, Family):
        return functools.partial(
            _exchange, Terms(plants, remembering(plants, options.executor), Prover(plants), options)
        )
    return lambda objective, solve: solve(objective, None, options.rtol)


def _exchange(terms: Terms, objective: Objective, solve: Solve) -> Progress:
    """The minimum on some plants bounds that on the family from below, and the worst plant bounds it from above."""
    final = max(terms.options.rtol, min(_LOOSER * terms.options.rtol, _ROUGHEST))
    adversary, start, rtol = Adversary(terms), None, max(final, _ROUGHEST)
    for _ in range(_MAX_ROUNDS):
        progress = solve(objective, start, rtol)
        if progress.failed:
            return progress
        variables, cost = progress.point.variables, progress.point.value
        worse, proven = adversary.worse(progress, rtol, last=rtol == final)
        excess = 0.0 if not worse else worse[0].badness.cost / cost - 1 if cost else math.inf
        _log.debug(
            "On %d plants the cost is %.8g, and %.1e more on the worst.",
            len(objective.problems),
            cost,
            excess,
        )
        more = [
            *worse,
            *(
                adversary.failing(progress, objective.demands)
                if objective.demands and excess < math.inf
                else []
            ),
        ]
        objective = _with_plants(objective, more)
        if (
            rtol == final
            and excess <= final
            and not (objective.demands and objective.standings(variables, objective.demands) is None)
        ):
            return (_judged_on(objective, progress, rtol) if more else progress)._replace(proven=proven)
        start = Start("the design for fewer plants", variables)
        rtol = max(final, min(_SHARE * excess, _ROUGHEST))
    unfinished = progress._replace(status=Status.MAX_ITERATIONS, residual=min(excess, 1.0) ** 0.5)
    return _judged_on(objective, unfinished, rtol)


def _with_plants(objective: Objective, plants: list[WorstPlant]) -> Objective:
    if not plants:
        return objective
    return objective.replace(
        problems=(*objective.problems, *(plant.problem for plant in plants)),
        names=(*objective.names, *(f"the plant at {describe(plant.parameters)}" for plant in plants)),
        parameters=(*objective.parameters, *(plant.parameters for plant in plants)),
    )


def _judged_on(objective: Objective, progress: Progress, rtol: float) -> Progress:
    """Return the progress with its rate on the plants that were found last too."""
    variables: Variables = progress.point.variables
    demands = objective.demands
    if (
        point := objective.replace(demands=demands and demands.lifted).at(variables, trial_tolerance(rtol))
    ) is None:
        raise _still_failing(objective, variables)
    end = certified(progress._replace(objective=objective, point=point), rtol)
    return (
        end._replace(status=Status.UNMET, shortfall=math.inf)
        if demands and demands.unmet(point.scores)
        else end
    )


def _still_failing(objective: Objective, variables: Variables) -> Exception:
    judge = Judge(Controller(*variables.gains), objective.theta)
    badness, plant = max((judge(problem).badness, i) for i, problem in enumerate(objective.problems))
    kind = UnstableError if badness.outcome is Outcome.UNSTABLE else InadmissibleError
    return kind(
        f"No controller was found for the whole family: after {_MAX_ROUNDS} rounds the last one is still "
        f"{badness.outcome.name.lower()}{objective.name(plant)}. Narrow the ranges, or lower the order."
    )
