"""A hard look for an unstable member of a drifting family, with NumPy's eigenvalues alone."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

import qefcontrol as qef

Array = np.ndarray
Filter = qef.Controller | qef.DigitalController

# A growth counts from this share of the fastest rate on, which is far above the round-off of an eigenvalue.
_VISIBLE = 1e-12
_CORNERS, _DRAWS, _CLIMBS, _CLIMB_STEPS = 32, 20, 3, 40


class Members:
    """A point has a coordinate from −1 to 1 for each shift, and a last one for the gain."""

    def __init__(self, family: qef.Family, controller: Filter, delay: int = 0) -> None:
        self._controller, self._delay = controller, delay
        self._sizes, self._gains = family.bounds["shift"][1], family.bounds.get("gain", (1.0, 1.0))
        self._plant = family(**({"gain": 1.0} if "gain" in family.bounds else {})).plant
        self._changes = np.array([family(shift=row).plant.A - self._plant.A for row in np.diag(self._sizes)])
        # A change has the eigenvalues ±i times the frequency's.
        turns = np.sqrt(np.abs(np.einsum("kij,kji->k", self._changes, self._changes)) / 2)
        self._frequencies = np.divide(turns, self._sizes, out=np.zeros_like(turns), where=self._sizes > 0)
        self._rate = np.abs(np.linalg.eigvals(self._plant.A)).max()
        self._dt = getattr(controller, "dt", 0.0)

    def poles(self, point: Array) -> Array:
        plant, k = self._plant, self._controller
        A = plant.A + np.tensordot(point[:-1], self._changes, 1)
        E = plant.E * np.interp(point[-1], (-1, 1), self._gains)
        if not self._dt:
            return np.linalg.eigvals(np.block([[A, E @ k.c], [k.b @ plant.C, k.a]]))
        (n, d), r = E.shape, len(plant.C)
        # The state is X, the record's mean over the last period, the filter's, and the commands that wait.
        flow = np.zeros((n + r + d, n + r + d))
        flow[:n, :n], flow[:n, n + r :], flow[n : n + r, :n] = A * self._dt, E * self._dt, plant.C
        step, cut = scipy.linalg.expm(flow), n + r + k.order
        size = cut + self._delay * d
        commands = np.vstack([np.zeros((d, size)), np.eye(size)[cut:]])
        commands[:d, n:cut] = np.hstack([k.d, k.c])
        F = np.zeros((size, size))
        F[: n + r, :n], F[n + r : cut, n:cut], F[cut:] = (
            step[: n + r, :n],
            np.hstack([k.b, k.a]),
            commands[:-d],
        )
        F[: n + r] += step[: n + r, n + r :] @ commands[-d:]
        return np.log(np.linalg.eigvals(F).astype(complex) + 1e-300) / self._dt

    def is_unstable(self, point: Array) -> bool:
        return bool(self.poles(point).real.max() > _VISIBLE * max(self._rate, self._dt and 1 / self._dt))

    def find_unstable(self, hints: list[Array]) -> Array | None:
        """Try the hints, corners, draws and modes pulled together, and climb from the most fragile."""
        rng, tried = np.random.default_rng(0), []
        for point in itertools.chain(hints, self._starts(rng)):
            if (height := self._fragility(point)) == np.inf and self.is_unstable(point):
                return point
            tried.append((height, point))
        for height, point in sorted(tried, key=lambda pair: -pair[0])[:_CLIMBS]:
            if self.is_unstable(top := self._climb(rng, point, height)):
                return top
        return None

    def _fragility(self, point: Array) -> float:
        """Unlike the largest growth, this sees any one mode lose its damping."""
        decays = -self.poles(point).real
        return -np.log(np.minimum(decays, self._rate)).sum() if decays.min() > 0 else np.inf

    def _starts(self, rng: np.random.Generator) -> Iterator[Array]:
        size = len(self._sizes) + 1
        few = 2**size <= _CORNERS
        yield from np.array(list(itertools.product((-1.0, 1.0), repeat=size))) if few else ()
        yield from rng.choice([-1.0, 1.0], (0 if few else _CORNERS, size))
        yield from rng.uniform(-1, 1, (_DRAWS, size))
        for frequency in self._targets():
            gaps, reaches = frequency - self._frequencies, self._frequencies * self._sizes
            shifts = np.divide(gaps, reaches, out=np.full(size - 1, np.inf), where=reaches > 0)
            if np.abs(shifts).min() <= 1:
                yield from (
                    np.append(np.clip(shifts, -1, 1), gain)
                    for gain in {-1.0, 2.0 * (self._gains[0] < self._gains[1]) - 1}
                )

    def _targets(self) -> Array:
        """Return frequencies across each range, and at and beside each narrow pole and notch of the controller."""
        k = self._controller
        roots = [np.linalg.eigvals(k.a)]
        if k.b.shape[1] == len(k.c):
            pencil = np.block([[k.a, k.b], [k.c, getattr(k, "d", np.zeros((len(k.c),) * 2))]])
            roots.append(scipy.linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) < k.order) * 1.0))
        features = np.concatenate(roots).astype(complex)
        features = features[np.isfinite(features) & (features.imag > 0)]
        features = np.log(features) / self._dt if self._dt else features
        beside = features.imag[:, None] + features.real[:, None] * [-3, -1, -0.3, 0, 0.3, 1, 3]
        across = self._frequencies[:, None] * (1 + self._sizes[:, None] * np.linspace(-1, 1, 7))
        return np.append(beside, across)

    def _climb(self, rng: np.random.Generator, point: Array, height: float) -> Array:
        for _ in range(_CLIMB_STEPS if height < np.inf else 0):
            move = rng.normal(size=len(point)) * (rng.random(len(point)) < 0.5) * 10 ** rng.uniform(-3, 0)
            if (found := self._fragility(trial := np.clip(point + move, -1, 1))) > height:
                point, height = trial, found
        return point
