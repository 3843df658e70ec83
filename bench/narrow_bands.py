"""Sampled loops in which a drifting mode passes one band of frequencies where the loop is only just unstable."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

import qefcontrol as qef

from . import sampled_campaign

# The growth at the top of the band, as a share of the mode's own damping.
_SHARES = 1e-1, 1e-2, 1e-4


class Case(sampled_campaign.Case):
    """A spectator lies near the cooled mode, or near an alias of it, and is pushed with a sign that can heat it.

    Feedback heats it most at the shift `summit`. Its damping falls just short of that heating.
    """

    def __init__(self, seed: int) -> None:
        rng, alias = np.random.default_rng([16, seed]), seed % 4
        self.family = "aliased" if alias else "1 loop"
        self.delay, self.unit = int(rng.choice([0, 1, 3, 20])), rng.choice([1.0, 6.5e5])
        angle = 10 ** rng.uniform(-1.3, -0.2) / (1 + self.delay / 10)
        self.dt = angle / self.unit
        target = alias * math.tau / angle + (rng.choice([-1, 1]) if alias else 1)
        self.frequencies = np.array([1.0, target * (1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.15))])
        self._dampings = np.array([1e-3, 1e-12])
        self._ports = np.array([[[1, rng.uniform(0.2, 1)]], [[1, -rng.uniform(0.2, 1)]]])
        self._weight, self._bandwidth = 10 ** rng.uniform(2, 4), rng.choice([None, 30 * self.unit])
        known = self.made(self.frequencies[:1], delay=(self.delay + 1) * self.dt, pade_order="auto")
        self.digital = qef.lqg(known).discretize(self.dt, method="tustin", prewarp=self.unit)

        shifts = (target + np.sinh(np.linspace(-5, 5, 41)) / 200) / self.frequencies[1] - 1
        self.problem = self.made(self.frequencies)
        if self._peak(shifts)[1] < 0:
            self._ports[1, 0, 1] *= -1
            self.problem = self.made(self.frequencies)
        for _ in range(4):
            self.summit, growth = self._peak(shifts)
            self._scale_damping(1 + growth / -self.problem.plant.A[1, 1])
        self._scale_damping(1 - _SHARES[seed % len(_SHARES)])

    def _scale_damping(self, factor: float) -> None:
        self._dampings[1] *= factor
        self.problem = self.made(self.frequencies)

    def _peak(self, shifts: np.ndarray) -> tuple[float, float]:
        """Return the shift of the spectator at which the loop grows fastest, and that growth."""

        def decay(shift: float) -> float:
            loop = self.closed(*self.cut(self.shifted(1, shift), exact=False))[0]
            return -math.log(np.abs(np.linalg.eigvals(loop)).max()) / self.dt

        best = 1 + int(np.argmin([decay(shift) for shift in shifts[1:-1]]))
        found = scipy.optimize.minimize_scalar(
            decay, bounds=shifts[[best - 1, best + 1]], options={"xatol": 1e-12}
        )
        return found.x, -found.fun


def narrow_band(case: Case) -> float:
    """The drift margin must end before the band, and at the edge of stability."""
    found = case.margins()
    return 0.0 if found.drift <= abs(case.summit) and sampled_campaign.ends_at_edge(case, found) else math.inf


def checks(case: Case) -> list[Callable[[Case], float]]:
    """Return the check if mpmath agrees that the loop is stable as it is, and unstable at the summit."""
    drifted = case.polynomials(case.shifted(1, case.summit))
    return [narrow_band] if case.is_stable(case.nominal) and not case.is_stable(drifted) else []
