"""Moves a controller until it stabilises the plants, by descending the LQG cost of loops with shifted poles.

A sharp mode that the cost hardly sees is no barrier to a descent, which would leave it at the edge of instability,
and then crawl along that edge. So each such mode is guarded: it gets the weight that makes its variance a set
share of the cost. Renewed in each round, these weights act as the logarithmic barrier of an interior-point method.
"""

import itertools
import logging
from dataclasses import dataclass, fields

import numpy as np
import scipy.linalg

from .._checks import Array
from .._errors import UnstableError
from .._linalg.resolvent import Resolvent, describe_mode
from .._models.problem import Problem
from .._native import core
from .descent import Descent, trial_tolerance
from .objective import Objective, Variables

_log = logging.getLogger("qefcontrol")

# The shift exceeds the growth of the worst pole by this factor. The cost then rises steeply enough towards the shifted
# axis to push that pole away, and the next shift can be smaller.
_MARGIN = 1.5
_ROUNDS, _STEPS, _RTOL = 60, 6, 1e-4
# The search is given up when so many rounds have not lowered the growth by a hundredth.
_PATIENCE = 10
# A mode of the plant is guarded if its damping ratio is below this.
_SHARP = 1e-2
# A guard's first share of the cost. It is raised after a round that does not halve the growth, and in the end lowered.
_FIRST_SHARE, _MOST_SHARE, _LEAST_SHARE, _FACTOR = 3e-3, 1.0, 3e-4, 4.0
# When the share can rise no more, the caution is cut instead.
_LEAST_CAUTION = 1e-4


@dataclass(frozen=True)
class _Bold(Objective):
    """An objective whose record has less noise, and whose effort costs less, both by the factor `caution`.

    A shifted plant is stable, and if feedback is dear or noisy, its best controller does next to nothing.
    """

    caution: float = 1.0

    def _native(self, problem: Problem, C: Array, D: Array) -> core.Problem:
        cheaper = Problem(problem.plant, problem.S, self.caution * problem.K)
        return super()._native(cheaper, C, self.caution * D)


def stabilise(target: Objective, variables: Variables, descent: Descent, advice: str) -> Variables:
    """Return variables that stabilise every plant, or raise an error that names the mode and ends with `advice`."""
    growths: list[float] = []
    objective = _Bold(**{field.name: getattr(target, field.name) for field in fields(target)}).replace(
        theta=0.0
    )
    share, modes = _FIRST_SHARE, [_sharp_modes(problem) for problem in target.problems]
    for _ in range(_ROUNDS):
        if target.factor(variables) is not None:
            while share > _LEAST_SHARE and any(map(len, modes)):
                variables = _round(target.replace(theta=0.0), variables, descent, modes, share) or variables
                share /= _FACTOR
            return variables
        spectra = [np.linalg.eigvals(loop[0]) for loop in target.loops(variables)]
        plant = int(np.argmax([poles.real.max() for poles in spectra]))
        worst = complex(spectra[plant][np.argmax(spectra[plant].real)])
        growths.append(max(worst.real, 1e-9 * (abs(worst) or float(np.abs(spectra[plant]).max()))))
        _log.debug("Stabilising: %s grows, and a guard has the share %.1e.", describe_mode(worst), share)
        if min(growths[-_PATIENCE:]) > 0.99 * min(growths[:-_PATIENCE], default=np.inf):
            break
        if len(growths) > 1 and growths[-1] > growths[-2] / 2:
            if share == _MOST_SHARE:
                objective = objective.replace(caution=max(objective.caution / _FACTOR, _LEAST_CAUTION))
            share = min(_FACTOR * share, _MOST_SHARE)
        objective = objective.replace(shift=_MARGIN * growths[-1])
        if (moved := _round(objective, variables, descent, modes, share)) is None:
            break
        variables = moved
    raise UnstableError(
        f"No stabilising controller was found: {describe_mode(worst)} stays unstable{target.name(plant)}. {advice}"
    )


def _round(
    objective: Objective, variables: Variables, descent: Descent, modes: list[Array], share: float
) -> Variables | None:
    """Take a few steps with the modes guarded. Return None if the loops have no cost."""
    point = objective.at(variables, trial_tolerance(_RTOL))
    if point is not None and any(map(len, modes)):
        problems = tuple(
            _guarded(problem, rows, Resolvent.of(trial.factorisation), share * point.value)
            for problem, rows, trial in zip(objective.problems, modes, point.trials, strict=True)
        )
        objective = objective.replace(problems=problems)
        point = objective.at(variables, trial_tolerance(_RTOL))
    if point is None:
        return None
    *_, state = itertools.islice(descent(objective, point, _RTOL), _STEPS + 1)
    return state.point.variables


def _sharp_modes(problem: Problem) -> Array:
    """Return two rows for each sharp or growing mode of the plant, which give its quadratures."""
    poles, left = scipy.linalg.eig(problem.plant.A, left=True, right=False)
    rows = left.T[(poles.imag >= 0) & (poles.real >= -_SHARP * poles.imag)]
    return np.stack([rows.real, rows.imag], axis=1)


def _guarded(problem: Problem, modes: Array, loop: Resolvent, cost: float) -> Problem:
    """Return the problem with weights that add `cost` for each of the modes that noise drives."""
    n = len(problem.plant.A)
    variances = np.einsum("mki,ij,mkj->m", modes, loop.gramian(False)[:n, :n], modes)
    driven = variances > 0
    rows = (modes[driven] * np.sqrt(2 * cost / variances[driven])[:, None, None]).reshape(-1, n)
    return Problem(problem.plant, np.vstack([problem.S, rows]), np.pad(problem.K, ((0, len(rows)), (0, 0))))
