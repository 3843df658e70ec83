"""Seeded problems that are hard in one way each, in random bases and units."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

import qefcontrol as qef

Generator = np.random.Generator


def _decades(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def random_plant(rng: Generator, n: int) -> qef.Plant:
    """A dense realizable plant, unstable as often as not."""
    m = 2 * int(rng.integers(1, n + 1))
    r, d = int(rng.integers(1, min(m // 2, 2) + 1)), int(rng.integers(1, 3))
    root, angles = rng.normal(size=(n, n)), rng.uniform(0, np.pi, (r, 1))
    D = np.cos(angles) * np.eye(r, m) + np.sin(angles) * np.eye(r, m, k=m // 2)
    M = rng.normal(size=(m, n)) / np.sqrt(m + n)
    return qef.Plant.from_energy(
        np.eye(n) + 0.2 * (root + root.T) / np.sqrt(n), M, rng.normal(size=(d, n)), D
    )


def _oscillators(
    rng: Generator, frequencies: list[float], rates: list[float], occupancy: float, coupling: float
):
    """Return a model of coupled warm oscillators, and its modes."""
    model = qef.Model()
    modes = [model.mode(f"b{k}") for k in range(len(frequencies))]
    for k, (b, frequency, rate) in enumerate(zip(modes, frequencies, rates, strict=True)):
        model.hamiltonian(frequency * b.dag() * b)
        model.bath(b, rate=rate, occupancy=occupancy * rng.uniform(0.5, 1.5))
        if k:
            g = coupling * rng.uniform(0.2, 1) * min(frequency, frequencies[k - 1])
            model.hamiltonian(g * (b.dag() * modes[k - 1] + modes[k - 1].dag() * b))
    return model, modes


def _observed(rng: Generator, plant: qef.Plant) -> qef.System:
    n = len(plant.A)
    C = np.eye(n) if rng.random() < 0.5 else rng.normal(size=(int(rng.integers(1, n + 1)), n))
    return qef.System(plant.A, plant.B, C)


def _closed(problem: qef.Problem) -> qef.System:
    return problem.close(qef.lqg(problem))


def generic(rng: Generator) -> qef.System:
    return _closed(
        qef.Problem.regulator(random_plant(rng, 2 * int(rng.integers(1, 3))), 1.0, _decades(rng, -2, 1))
    )


def high_q(rng: Generator) -> qef.System:
    count = int(rng.integers(1, 4))
    rates = [1 / _decades(rng, 2, 9) for _ in range(count)]
    model, _ = _oscillators(
        rng, list(rng.uniform(0.5, 2, count)), rates, _decades(rng, -1, 5), _decades(rng, -9, -1)
    )
    return _observed(rng, model.plant())


def cooled(rng: Generator) -> qef.System:
    """A weakly measured high-Q oscillator under LQG, which stays high-Q."""
    rate = 1 / _decades(rng, 3, 9)
    model, (b,) = _oscillators(rng, [1.0], [rate], _decades(rng, 0, 3), 0)
    strength = min(0.3, rate * _decades(rng, 0, 5))
    model.homodyne(np.sqrt(strength) * b.q, efficiency=rng.uniform(0.2, 1))
    model.actuate(b.q)
    return _closed(qef.Problem.regulator(model.plant(), 1.0, _decades(rng, -1, 1) / strength**2))


def stiff(rng: Generator) -> qef.System:
    fast = _decades(rng, 3, 9)
    rates = [fast * _decades(rng, -2, 0.5), _decades(rng, -2, 0.5)]
    model, _ = _oscillators(rng, [fast, 1.0], rates, _decades(rng, -1, 2), _decades(rng, -2, 0))
    return _observed(rng, model.plant())


def repeated(rng: Generator) -> qef.System:
    """Equal modes, or modes that differ by a fraction of their width."""
    count, rate = int(rng.integers(2, 4)), 1 / _decades(rng, 0, 9)
    split = rate * _decades(rng, -8, 0) * rng.integers(2)
    frequencies = [1 + split * rng.normal() for _ in range(count)]
    model, _ = _oscillators(rng, frequencies, [rate] * count, _decades(rng, -1, 2), split * rng.integers(2))
    return _observed(rng, model.plant())


def defective(rng: Generator) -> qef.System:
    """Equal, or nearly equal, cavities in series."""
    count, rate = int(rng.integers(2, 4)), 1 / _decades(rng, 0, 9)
    split = rate * _decades(rng, -8, 0) * rng.integers(2)
    frequencies = [1 + split * rng.normal() for _ in range(count)]
    model, modes = _oscillators(rng, frequencies, [0.2 * rate] * count, _decades(rng, 0, 2), 0)
    model.cascade(*(np.sqrt(rate) * b for b in modes))
    return _observed(rng, model.plant())


def nearly_pure(rng: Generator) -> qef.System:
    count = int(rng.integers(1, 3))
    rates = [1 / _decades(rng, 0, 5) for _ in range(count)]
    model, _ = _oscillators(
        rng, list(rng.uniform(0.5, 2, count)), rates, _decades(rng, -7, -2), _decades(rng, -3, -1)
    )
    return model.plant().open_loop()


FAMILIES: dict[str, Callable[[Generator], qef.System]] = {
    family.__name__: family for family in (generic, high_q, cooled, stiff, repeated, defective, nearly_pure)
}


def hard_system(seed: int) -> tuple[str, qef.System, float, np.ndarray]:
    """Return a family's name, a system, θ as a fraction of its threshold, and the units of its state."""
    rng = np.random.default_rng([1, seed])
    name = list(FAMILIES)[seed % len(FAMILIES)]
    system = FAMILIES[name](rng)
    A, B, C = system.A, system.B, system.C
    if rng.random() < 0.5:
        Q = scipy.linalg.qr(rng.normal(size=A.shape))[0]
        A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    units = np.ones(len(A))
    if rng.random() < 0.5:
        units, time = 10 ** rng.uniform(-6, 6, len(A)), _decades(rng, -9, 9)
        A, B = time * A * units[:, None] / units, np.sqrt(time) * B * units[:, None]
        C = _decades(rng, -9, 9) * C / units
    fractions = _decades(rng, -12, -1), rng.uniform(0.1, 0.9), 1 - _decades(rng, -4, -1), 0.9999
    return name, qef.System(A, B, C), fractions[rng.choice(4, p=[0.3, 0.3, 0.3, 0.1])], units


def design_problem(seed: int) -> tuple[qef.Problem, float]:
    """Return a problem, and a θ that LQG or the classical risk-sensitive controller admits."""
    rng = np.random.default_rng([2, seed])
    if seed % 2:
        problem = qef.Problem.regulator(
            random_plant(rng, 2 * int(rng.integers(1, 5))), 1.0, _decades(rng, -2, 1)
        )
    else:
        count, unit = int(rng.integers(1, 4)), _decades(rng, -3, 7)
        rates = [unit / _decades(rng, 2, 9) for _ in range(count)]
        occupancy = unit * _decades(rng, -4, -1) / max(rates)
        model, modes = _oscillators(rng, list(unit * rng.uniform(0.8, 1.3, count)), rates, occupancy, 0.2)
        model.homodyne(np.sqrt(unit * _decades(rng, -3, -0.5)) * modes[0].q, efficiency=rng.uniform(0.2, 1))
        model.actuate(modes[0].q)
        problem = qef.Problem.regulator(model.plant(), 1.0, _decades(rng, -1, 2) / unit**2)
    theta = qef.risk_threshold(_closed(problem))
    if rng.random() < 0.3:
        try:
            qef.leqg(problem, 1e3 * theta)
        except qef.InadmissibleError as error:
            theta = max(theta, error.threshold)
    return problem, theta * rng.uniform(0.05, 0.98)
