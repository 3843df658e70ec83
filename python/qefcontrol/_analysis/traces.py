"""The numbers behind the plots."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from .._checks import Array, ComplexArray
from .._cost.moments import spectra
from .._cost.rate import growth_rate
from .._cost.threshold import risk_threshold
from .._errors import InadmissibleError, ModelError
from .._models.problem import Problem
from .._models.system import System
from .._synthesis.classical import leqg, lqg
from .._synthesis.design import design
from .._synthesis.sweep import sweep
from .curve import end
from .response import resolving_grid

_RTOL = 1e-4
# Shares of a threshold, closer together towards it, where Υ has an infinite slope.
_SHARES = 0.9999 * np.sin(np.linspace(0, math.pi / 2, 60))
# A limit of θ is sought up to this many times the threshold of LQG.
_REACH = 1e3


class Curve(NamedTuple):
    """Rates against θ, and the θ at which they end, if that is known and in view."""

    thetas: Array
    rates: Array
    limit: float | None

    def heights(self, per_theta: bool) -> tuple[Array, Array]:
        """Return θ, and Υ or Υ/θ."""
        if not per_theta:
            return self.thetas, self.rates
        positive = self.thetas > 0
        return self.thetas[positive], self.rates[positive] / self.thetas[positive]


class Band(NamedTuple):
    """Frequencies, and the one from which the axis counts them."""

    frequencies: Array
    centre: float

    @property
    def abscissae(self) -> Array:
        return self.frequencies - self.centre


def fixed_loop(system: System, top: float = math.inf) -> Curve:
    """Return Υ up to the threshold or to `top`. That of a nearly pure state ends while it is accurate."""
    limit = end(system)
    reach = limit.theta if limit.resolved else limit.theta / 2
    if min(top, reach) == math.inf:
        raise ModelError("The system's output is zero, so its rate is zero for every theta.")
    thetas = min(top, reach) * _SHARES
    rates = np.array([growth_rate(system, theta, rtol=_RTOL).value for theta in thetas])
    return Curve(thetas, rates, limit.theta if limit.resolved and limit.theta <= top else None)


def designs(problem: Problem, thetas: Array | None) -> tuple[Curve, Curve, Curve]:
    """Return the curves of LQG, and of the classical and the quantum design at each θ."""
    nominal = problem.close(lqg(problem))
    if thetas is None:
        top, limit = _REACH * risk_threshold(nominal), None
        if top == math.inf:
            raise ModelError("The cost of problem is zero under LQG, so there is nothing to plot.")
        try:
            design(problem, top, rtol=_RTOL)
        except InadmissibleError as error:
            top = limit = error.threshold
        # The descent is slow near the limit.
        thetas = top * np.concatenate([[1e-3], np.linspace(0, 0.9, 37)[1:]])
    else:
        top, limit = thetas[-1], None
    results = sweep(problem, thetas, rtol=_RTOL)
    feasible = np.isfinite(results.rates)
    if not feasible.all():
        limit = end(results[-1].system).theta
    quantum = Curve(thetas[feasible], results.rates[feasible], limit)
    # The search for the quantum limit stops just short of it, which can be below the classical limit.
    return fixed_loop(nominal, top), _classical(problem, top if limit is None else 1.05 * top), quantum


def _classical(problem: Problem, top: float) -> Curve:
    limit = None
    try:
        leqg(problem, top)
    except InadmissibleError as error:
        top = limit = error.threshold
    thetas = 0.99 * top * _SHARES if limit else top * _SHARES
    rates = np.full(len(thetas), math.nan)
    for k, theta in enumerate(thetas):
        with contextlib.suppress(InadmissibleError):
            rates[k] = growth_rate(problem.close(leqg(problem, theta)), theta, rtol=_RTOL).value
    return Curve(thetas, rates, limit)


def band(poles: ComplexArray, zeros: ComplexArray, limits: tuple[float, float] | None) -> Band:
    """Return frequencies that resolve the poles and the zeros, within `limits` or all around the poles."""
    centres, widths = np.abs(poles.imag), np.maximum(np.abs(poles.real), 1e-11 * np.abs(poles))
    if limits is not None:
        low, high = limits
    elif (3 * widths < centres).all():
        low = float(np.maximum(centres - 12 * widths, centres / 2).min())
        high = float(np.minimum(centres + 12 * widths, 1.5 * centres).max())
        margin = min(high - low, low) / 10
        low, high = low - margin, high + margin
    else:
        sizes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
        low, high = float(sizes.min()) / 20, float(sizes.max()) * 20
    frequencies = resolving_grid(np.concatenate([poles, zeros, [-low or -high]]), low, high, 0.1)
    digits = 1 - math.floor(math.log10(high - low))
    centre = round((low + high) / 2, digits) if high - low < 1e-2 * high else 0.0
    return Band(np.union1d(frequencies, np.linspace(low, high, 200)), centre)


def densities(system: System, frequencies: Array) -> tuple[Array, Array]:
    """Return Tr Φ and Tr |Ψ|."""
    total, least = [], []
    for chunk in np.array_split(frequencies, 1 + len(frequencies) * len(system.C) ** 2 // 2**20):
        found = spectra(system, chunk)
        total.append(np.trace(found.Phi, axis1=1, axis2=2).real)
        least.append(np.abs(np.linalg.eigvalsh(1j * found.Psi)).sum(axis=1))
    return np.concatenate(total), np.concatenate(least)
