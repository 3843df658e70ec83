"""Seeded problems that are hard in one way each, in random bases and units."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

import qefcontrol as qef

from .hard_plants import Generator, decades, dense, hard_theta, oscillators, random_plant, resonators


def _observed(rng: Generator, plant: qef.Plant) -> qef.System:
    n = len(plant.A)
    C = np.eye(n) if rng.random() < 0.5 else rng.normal(size=(int(rng.integers(1, n + 1)), n))
    return qef.System(plant.A, plant.B, C)


def _closed(problem: qef.Problem) -> qef.System:
    return problem.close(qef.lqg(problem))


def generic(rng: Generator) -> qef.System:
    return _closed(
        qef.Problem.regulator(random_plant(rng, 2 * int(rng.integers(1, 3))), 1.0, decades(rng, -2, 1))
    )


def high_q(rng: Generator) -> qef.System:
    count = int(rng.integers(1, 4))
    rates = [1 / decades(rng, 2, 9) for _ in range(count)]
    model, _ = oscillators(
        rng, list(rng.uniform(0.5, 2, count)), rates, decades(rng, -1, 5), decades(rng, -9, -1)
    )
    return _observed(rng, model.plant())


def cooled(rng: Generator) -> qef.System:
    """A weakly measured high-Q oscillator under LQG, which stays high-Q."""
    rate = 1 / decades(rng, 3, 9)
    model, (b,) = oscillators(rng, [1.0], [rate], decades(rng, 0, 3), 0)
    strength = min(0.3, rate * decades(rng, 0, 5))
    model.homodyne(np.sqrt(strength) * b.q, efficiency=rng.uniform(0.2, 1))
    model.actuate(b.q)
    return _closed(qef.Problem.regulator(model.plant(), 1.0, decades(rng, -1, 1) / strength**2))


def stiff(rng: Generator) -> qef.System:
    fast = decades(rng, 3, 9)
    rates = [fast * decades(rng, -2, 0.5), decades(rng, -2, 0.5)]
    model, _ = oscillators(rng, [fast, 1.0], rates, decades(rng, -1, 2), decades(rng, -2, 0))
    return _observed(rng, model.plant())


def repeated(rng: Generator) -> qef.System:
    """Equal modes, or modes that differ by a fraction of their width."""
    count, rate = int(rng.integers(2, 4)), 1 / decades(rng, 0, 9)
    split = rate * decades(rng, -8, 0) * rng.integers(2)
    frequencies = [1 + split * rng.normal() for _ in range(count)]
    model, _ = oscillators(rng, frequencies, [rate] * count, decades(rng, -1, 2), split * rng.integers(2))
    return _observed(rng, model.plant())


def defective(rng: Generator) -> qef.System:
    """Equal, or nearly equal, cavities in series."""
    count, rate = int(rng.integers(2, 4)), 1 / decades(rng, 0, 9)
    split = rate * decades(rng, -8, 0) * rng.integers(2)
    frequencies = [1 + split * rng.normal() for _ in range(count)]
    model, modes = oscillators(rng, frequencies, [0.2 * rate] * count, decades(rng, 0, 2), 0)
    model.cascade(*(np.sqrt(rate) * b for b in modes))
    return _observed(rng, model.plant())


def nearly_pure(rng: Generator) -> qef.System:
    count = int(rng.integers(1, 3))
    rates = [1 / decades(rng, 0, 5) for _ in range(count)]
    model, _ = oscillators(
        rng, list(rng.uniform(0.5, 2, count)), rates, decades(rng, -7, -2), decades(rng, -3, -1)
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
        units, time = 10 ** rng.uniform(-6, 6, len(A)), decades(rng, -9, 9)
        A, B = time * A * units[:, None] / units, np.sqrt(time) * B * units[:, None]
        C = decades(rng, -9, 9) * C / units
    fractions = decades(rng, -12, -1), rng.uniform(0.1, 0.9), 1 - decades(rng, -4, -1), 0.9999
    return name, qef.System(A, B, C), fractions[rng.choice(4, p=[0.3, 0.3, 0.3, 0.1])], units


def design_problem(seed: int) -> tuple[qef.Problem, float]:
    """Return a small problem, and a θ that LQG or the classical risk-sensitive controller admits."""
    rng = np.random.default_rng([2, seed])
    problem = (dense if seed % 2 else resonators)(rng)
    return problem, hard_theta(rng, problem)
