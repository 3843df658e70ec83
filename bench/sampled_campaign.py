"""Sampled loops and their drift margins, against mpmath. A check returns the true error over the promised one.

The reference knows a loop by its characteristic polynomial, and decides stability by the test of Schur and Cohn.
"""

import math
from collections.abc import Callable
from functools import cached_property

import mpmath
import numpy as np
import scipy.linalg

import qefcontrol as qef

mp = mpmath.mp.clone()
mp.dps = 120
# Margins are right to this, and covariances and spectra to the second.
MARGIN, TOLERANCE = 1e-6, 1e-8
LATENCIES = 0, 1, 4, 9, 17, 25, 40, 0, 2, 120, 0, 3, 20, 60, 1, 1000
# The longest latency whose states the plain references can afford.
_SCANNED, _DOUBLED = 25, 25


def _wide(array: np.ndarray) -> np.ndarray:
    return np.vectorize(mp.mpf, otypes=[object])(np.asarray(array, float))


def _through(function: Callable, array: np.ndarray) -> np.ndarray:
    return np.array(function(mp.matrix(array.tolist())).tolist())


class Case:
    """One to three modes, of which some lie above the Nyquist frequency, under a digital LQG controller."""

    def __init__(self, seed: int) -> None:
        rng, self.delay = np.random.default_rng([15, seed]), LATENCIES[seed % len(LATENCIES)]
        self.unit, loops = rng.choice([1.0, 6.5e5]), 2 if seed % 5 == 4 else 1
        self.dt = (
            min(10 ** rng.uniform(-2.5, -0.2), 10 ** rng.uniform(-1, 0.3) / (self.delay + 1)) / self.unit
        )
        aliased = seed % 3 == 0 and self.dt * self.unit > 0.03
        spectator = rng.uniform(2, 14) / (self.dt * self.unit) if aliased else rng.uniform(1.3, 3)
        self.frequencies = np.array([1.0, spectator, rng.uniform(0.3, 0.8)][: 1 + rng.integers(aliased, 3)])
        self.family = "aliased" if aliased else f"{loops} loop{'s' * (loops > 1)}"
        self._dampings, self._ports = 10 ** rng.uniform(-8, -2.5, 3), rng.uniform(0.05, 1, (2, loops, 3))
        self._weight, self._bandwidth = 10 ** rng.uniform(0, 3), rng.choice([None, 8 * self.unit])
        self.problem = self.made(self.frequencies)
        # The design knows the lag, and all modes but an aliased one.
        lag, method = (self.delay + 1.5) * self.dt, rng.choice(["zoh", "tustin"])
        known = self.made(self.frequencies[:1] if aliased else self.frequencies, delay=lag, pade_order="auto")
        self.digital = qef.lqg(known).discretize(self.dt, method=method)

    def made(self, frequencies: np.ndarray, **lag: object) -> qef.Problem:
        model, unit = qef.Model(), self.unit
        modes = [model.mode(f"mode {k}") for k in range(len(frequencies))]
        for b, frequency, damping in zip(modes, frequencies, self._dampings, strict=False):
            model.hamiltonian(unit * frequency * b.dag() * b)
            model.bath(b, unit * damping * (100 if frequency > 3 else 1), occupancy=1e-3 / damping)
        for read, push in zip(*self._ports, strict=True):
            model.homodyne(
                0.3 * unit**0.5 * sum(x * b.q for x, b in zip(read, modes, strict=False)), efficiency=0.7
            )
            model.actuate(
                sum(x * b.q for x, b in zip(push, modes, strict=False)), bandwidth=self._bandwidth, **lag
            )
        return model.problem(modes[0].dag() * modes[0], control_weight=self._weight / unit**2)

    def shifted(self, mode: int, shift: float) -> np.ndarray:
        """Return A with one mode's frequency moved."""
        A, pair = self.problem.plant.A.copy(), [mode, mode + len(self.frequencies)]
        A[pair, pair[::-1]] *= 1 + shift
        return A

    def cut(self, A: np.ndarray, exact: bool = True) -> tuple[np.ndarray, ...]:
        """Return F, G and K of the loop that is cut at the actuators. Its state is (X, y, ξ)."""
        plant, k = self.problem.plant, self.digital
        (n, d), r, convert = plant.E.shape, len(plant.C), _wide if exact else np.asarray
        M = convert(np.block([[A, np.zeros((n, r)), plant.E], [np.zeros((r + d, n + r + d))]])) * self.dt
        M[n : n + r, :n] = convert(plant.C)
        step = (_through(mp.expm, M) if exact else scipy.linalg.expm(M))[: n + r]
        F = convert(np.block([[np.zeros((n + r, n + r + k.order))], [np.zeros((k.order, n)), k.b, k.a]]))
        F[: n + r, :n] = step[:, :n]
        G = np.vstack([step[:, n + r :], convert(np.zeros((k.order, d)))])
        return F, G, convert(np.hstack([np.zeros((d, n)), k.d, k.c]))

    def closed(self, F: np.ndarray, G: np.ndarray, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the closed loop with a state for each waiting command, and the matrix that gives U."""
        (d, cut), size = K.shape, len(F) + self.delay * len(K)
        commands = np.eye(size - cut + d, size, k=cut - d, dtype=int).astype(F.dtype)
        commands[:d, :cut] = K
        top = np.hstack([F, np.zeros((cut, size - cut), int)]) + G @ commands[size - cut :]
        return np.vstack([top, commands[: size - cut]]), commands[size - cut :]

    def polynomials(self, A: np.ndarray) -> np.ndarray:
        """Return c with det(z − F − x G K) = Σ xʲ c[j](z), by Faddeev's recursion at several x."""
        (F, G, K), rows = self.cut(A), []
        for x in range(len(K) + 1):
            M = power = F + x * G @ K
            rows.append([mp.one])
            for k in range(1, len(F) + 1):
                rows[-1].append(-np.trace(power) / k)
                power = M @ power + rows[-1][-1] * M
        return _through(mp.inverse, _wide(np.vander(range(len(K) + 1), increasing=True))) @ np.array(rows)

    @cached_property
    def nominal(self) -> np.ndarray:
        return self.polynomials(self.problem.plant.A)

    def is_stable(self, polynomials: np.ndarray, factor: complex = 1, radius: float = 1) -> bool:
        """Return whether all poles lie within the radius when the command is multiplied by the factor."""
        p = _wide(np.zeros(polynomials.shape[1] + (len(polynomials) - 1) * self.delay))
        for j, row in enumerate(polynomials):
            p[j * self.delay :][: len(row)] += row * mp.mpmathify(factor) ** j
        p = p / np.array([mp.mpf(radius) ** k for k in range(len(p))])
        while len(p) > 1 and abs(reflection := p[-1] / p[0].conjugate()) < 1:
            p = p[:-1] - p[:0:-1].conjugate() * reflection
        return len(p) == 1

    def margins(self) -> qef.Margins:
        return qef.stability_margins(self.problem, self.digital, delay=self.delay)

    @cached_property
    def noise(self) -> np.ndarray:
        """The covariance that one period adds to (X, y), by Van Loan's exponential."""
        plant, n = self.problem.plant, len(self.problem.plant.A)
        A = _wide(np.pad(np.vstack([plant.A, plant.C]), ((0, 0), (0, len(plant.C)))))
        B = _wide(np.vstack([plant.B, plant.D]))
        A[n:], B[n:] = A[n:] / self.dt, B[n:] / self.dt
        whole = _through(mp.expm, np.block([[-A, B @ B.T], [0 * A, A.T]]) * self.dt)
        return whole[len(A) :, len(A) :].T @ whole[: len(A), len(A) :]


def _is_edge(stable: Callable[[float], bool], limit: float) -> bool:
    """A band of instability can be narrower than the tolerance, as when a sharp mode passes the Nyquist frequency."""
    beyond = (stable(limit * (1 + MARGIN / 10**k)) for k in range(4))
    return stable(limit * (1 - MARGIN)) and not all(beyond)


def sampled_stability(case: Case) -> float:
    """The spectral radius, whether or not the loop is stable."""
    growth = math.log(case.digital.loop_radius(case.problem, delay=case.delay))
    slack = MARGIN * abs(growth) + 4e-16
    inside, outside = (case.is_stable(case.nominal, radius=mp.exp(growth + each)) for each in (-slack, slack))
    return 0.0 if outside and not inside else math.inf


def sampled_margins(case: Case) -> float:
    """The loop must be stable up to each margin, and unstable just beyond."""
    found = case.margins()
    (low, high), phase = found.gain, found.phase
    paths = [(high, lambda x: x), (1 / low if low else math.inf, lambda x: 1 / x), (phase, mp.expj)]
    right = all(
        _is_edge(lambda x, factor=factor: case.is_stable(case.nominal, factor(x)), limit)
        for limit, factor in paths
        if limit < math.inf
    )
    between = np.geomspace(max(low, 1e-4), min(high, 1e4), 7)[1:-1] if case.delay < 1000 else []
    return 0.0 if right and all(case.is_stable(case.nominal, x) for x in between) else math.inf


def ends_at_edge(case: Case, found: qef.Margins) -> bool:
    """Return whether the drift margin brings the mode that it names to the edge, on one side."""
    mode = int(np.abs(case.frequencies * case.unit - found.drift_frequency).argmin())

    def stable(size: float) -> bool:
        return all(case.is_stable(case.polynomials(case.shifted(mode, x))) for x in (size, -size) if x > -1)

    return _is_edge(stable, found.drift)


def drift_margin(case: Case) -> float:
    """The margin must end at the edge, and a scan in double precision must find no lesser shift."""
    found = case.margins()
    margin, modes = found.drift, range(len(case.frequencies))
    if margin < math.inf and not ends_at_edge(case, found):
        return math.inf
    shifts = np.linspace(-min(margin, 1), min(margin, 3), 600)[1:-1] if case.delay <= _SCANNED else []
    loops = (
        case.closed(*case.cut(case.shifted(k, shift), exact=False))[0] for k in modes for shift in shifts
    )
    return 0.0 if all(np.abs(np.linalg.eigvals(loop)).max() < 1 + 1e-12 for loop in loops) else math.inf


def sampled_spectra(case: Case) -> float:
    frequencies = np.append(case.frequencies * case.unit, [0.9 * case.unit, 3 / case.dt])
    found, worst = qef.loop_spectra(case.problem, case.digital, frequencies, delay=case.delay), 0.0
    (F, G, K), driven = case.cut(case.problem.plant.A), len(case.noise)
    for frequency, state, record, command in zip(
        frequencies, found.state, found.record, found.command, strict=True
    ):
        z = mp.expj(mp.mpf(frequency) * case.dt)
        H = _through(mp.inverse, z * np.eye(len(F), dtype=int) - F - G @ K / z**case.delay)[:, :driven]
        H = np.vstack([H[:driven], K @ H])
        truth = ((H @ case.noise) * H.conjugate()).sum(axis=1).astype(complex).real * case.dt
        powers = np.concatenate([np.diagonal(each).real for each in (state, record, command)])
        worst = max(worst, np.abs(powers / truth - 1).max())
    return worst / TOLERANCE


def sampled_state(case: Case) -> float:
    """Variances and commands, against doubling with a state for each waiting command. FLINT does the products."""
    import flint

    def converted(array: np.ndarray) -> flint.arb_mat:
        return flint.arb_mat([[flint.arb(mp.nstr(mp.mpf(x), 60)) for x in row] for row in array])

    found = qef.steady_state(case.problem, case.digital, delay=case.delay)
    with flint.ctx.workprec(200):
        F, K = map(converted, case.closed(*case.cut(case.problem.plant.A)))
        Sigma = converted(np.pad(case.noise, (0, F.nrows() - len(case.noise))))
        for _ in range(64):
            F, Sigma = (F * F).mid(), (F * Sigma * F.transpose() + Sigma).mid()
        truth = [float(Sigma[k, k]) for k in range(len(found.covariance))]
        truth += [float((K * Sigma * K.transpose())[k, k]) for k in range(K.nrows())]
    return (
        float(np.abs(np.append(np.diagonal(found.covariance), found.commands**2) / truth - 1).max())
        / TOLERANCE
    )


def checks(case: Case) -> list[Callable[[Case], float]]:
    """Return those that apply. An unstable loop has only its radius."""
    if not case.is_stable(case.nominal):
        return [sampled_stability]
    return [sampled_stability, sampled_margins, drift_margin, sampled_spectra] + [sampled_state] * (
        case.delay <= _DOUBLED
    )
