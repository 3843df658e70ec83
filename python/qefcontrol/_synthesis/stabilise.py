"""Moves a controller until it stabilises the plants, by descending the LQG cost of loops with shifted poles."""

import itertools

import numpy as np

from .._errors import UnstableError
from .._linalg.resolvent import describe_mode
from .descent import Descent, trial_tolerance
from .objective import Objective, Variables

# The shift exceeds the growth of the worst pole by this factor. The cost then rises steeply enough towards the shifted
# axis to push that pole away, and the next shift can be smaller.
_MARGIN = 1.2
_ROUNDS, _STEPS, _RTOL = 60, 8, 1e-3
# The search is given up when so many rounds have not lowered the growth by a hundredth.
_PATIENCE = 6


def stabilise(target: Objective, variables: Variables, descent: Descent, advice: str) -> Variables:
    """Return variables that stabilise every plant, or raise an error that names the mode and ends with `advice`."""
    growths: list[float] = []
    for _ in range(_ROUNDS):
        if target.factor(variables) is not None:
            return variables
        spectra = [np.linalg.eigvals(loop[0]) for loop in target.loops(variables)]
        plant = int(np.argmax([poles.real.max() for poles in spectra]))
        worst = complex(spectra[plant][np.argmax(spectra[plant].real)])
        growths.append(max(worst.real, 1e-9 * float(np.abs(spectra[plant]).max())))
        if min(growths[-_PATIENCE:]) > 0.99 * min(growths[:-_PATIENCE], default=np.inf):
            break
        objective = target.replace(theta=0.0, shift=_MARGIN * growths[-1])
        if (point := objective.at(variables, trial_tolerance(_RTOL))) is None:
            break
        *_, state = itertools.islice(descent(objective, point, _RTOL), _STEPS + 1)
        variables = state.point.variables
    raise UnstableError(
        f"No stabilising controller was found: {describe_mode(worst)} stays unstable{target.name(plant)}. {advice}"
    )
