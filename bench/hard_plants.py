"""Seeded control problems of the kinds that users bring. Their parameters are illustrative."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.signal

import qefcontrol as qef

from . import experiments, plants

Generator = np.random.Generator


def decades(rng: Generator, low: float, high: float) -> float:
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


def oscillators(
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


def butterworth(order: int, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """SciPy's companion form of a low-pass filter."""
    return _companion_form(scipy.signal.butter(order, cutoff, analog=True)[1])


def _companion_form(denominator: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The filter with these poles and a gain of one at zero. SciPy would drop a numerator below 1e-14."""
    A, B, C, _ = scipy.signal.tf2ss(1.0, denominator)
    return A, B, denominator[-1] * C


def dense(rng: Generator) -> qef.Problem:
    return qef.Problem.regulator(random_plant(rng, 2 * int(rng.integers(1, 5))), 1.0, decades(rng, -2, 1))


def resonators(rng: Generator) -> qef.Problem:
    """Coupled modes with Q up to 1e9, in any unit of time."""
    count, unit = int(rng.integers(1, 4)), decades(rng, -3, 7)
    rates = [unit / decades(rng, 2, 9) for _ in range(count)]
    occupancy = unit * decades(rng, -4, -1) / max(rates)
    model, modes = oscillators(rng, list(unit * rng.uniform(0.8, 1.3, count)), rates, occupancy, 0.2)
    model.homodyne(np.sqrt(unit * decades(rng, -3, -0.5)) * modes[0].q, efficiency=rng.uniform(0.2, 1))
    model.actuate(modes[0].q)
    return qef.Problem.regulator(model.plant(), 1.0, decades(rng, -1, 2) / unit**2)


def delayed(rng: Generator) -> qef.Problem:
    """A levitated particle in rad/s, whose force comes from 1e-9 to 2 radians late."""
    unit = decades(rng, 0, 7)
    return experiments.particle(
        unit,
        back_action=unit * decades(rng, -2, -0.5),
        efficiency=rng.uniform(0.1, 1),
        control_weight=decades(rng, -2, 1) / unit**2,
        delay=(decades(rng, -9, -1) if rng.random() < 0.4 else rng.uniform(0.1, 2)) / unit,
        pade_order=int(rng.integers(2, 7)),
    )


def spectators(rng: Generator) -> qef.Problem:
    """A membrane in a cavity, with a delay and up to six other modes."""
    return experiments.membrane(
        int(rng.integers(7)), seed=int(rng.integers(2**31)), delay=rng.uniform(0.2, 2.1)
    )


def coloured(rng: Generator) -> qef.Problem:
    """A mode in a cavity, with a noisy tone and low-pass noise in its force, and a drifting record."""
    unit = decades(rng, 0, 7)
    model, (b,) = oscillators(rng, [unit], [unit / decades(rng, 3, 9)], decades(rng, 0, 2), 0)
    a, linewidth = model.mode("cavity"), unit * decades(rng, 0.3, 2)
    model.hamiltonian(np.sqrt(unit * linewidth * decades(rng, -2.5, -1)) * a.q * b.q)
    centre, corner = unit * rng.uniform(0.5, 1.5), unit * decades(rng, -5, -1)
    width = centre / decades(rng, 1, 5)
    tone = model.noise(unit * decades(rng, -2, 1), ([width, 0], [1, width, centre**2]))
    low_pass = scipy.signal.butter(int(rng.integers(1, 5)), unit * decades(rng, -1, 1), analog=True)
    model.disturb(b.q, tone + model.noise(unit * decades(rng, -3, -1), low_pass))
    drift = model.noise(decades(rng, 0, 3), ([corner], [1, corner]))
    model.homodyne(np.sqrt(linewidth) * a, angle=np.pi / 2, efficiency=rng.uniform(0.3, 1), noise=drift)
    model.actuate(b.q)
    return model.problem(b.dag() * b, control_weight=decades(rng, -1, 2) / unit**2)


def hidden(rng: Generator) -> qef.Problem:
    """A plant with a cavity that nothing sees, or with classical states that nothing drives."""
    if rng.random() < 0.3:
        return experiments.downstream(decades(rng, -2, 1))
    plant, extra = random_plant(rng, 2 * int(rng.integers(1, 3))), int(rng.integers(1, 4))
    n, undriven = len(plant.A), rng.random() < 0.5
    own = np.triu(rng.normal(size=(extra, extra)), 1) - np.diag(10 ** rng.uniform(-2, 1, extra))
    A, B, C, E = (
        scipy.linalg.block_diag(plant.A, own),
        np.pad(plant.B, [(0, extra), (0, 0)]),
        np.pad(plant.C, [(0, 0), (0, extra)]),
        np.pad(plant.E, [(0, extra), (0, 0)]),
    )
    if undriven:
        A[:n, n:], C[:, n:] = rng.normal(size=(n, extra)), rng.normal(size=(len(C), extra))
    else:
        A[n:, n:], A[n:, :n], B[n:] = own, own[:, :1] @ plant.C[:1], own[:, :1] @ plant.D[:1]
        E[n:] = rng.normal(size=E[n:].shape)
    weights = np.concatenate([np.ones(n), np.full(extra, float(undriven))])
    larger = qef.Plant(A, B, C, plant.D, E, np.pad(plant.ccr, (0, extra)))
    return qef.Problem.regulator(larger, weights, decades(rng, -2, 1))


def integrators(rng: Generator) -> qef.Problem:
    count = int(rng.integers(2, 7))
    return experiments.integrators(count, decades(rng, -3, 3) ** count)


def companion(rng: Generator) -> qef.Problem:
    """A classical plant in the companion form of its transfer function, in rad/s, with up to one unstable pair."""
    pairs, unit = int(rng.integers(1, 6)), decades(rng, -3, 7)
    poles = unit * 10 ** rng.uniform(-0.7, 0.7, pairs) * (1j - 10 ** rng.uniform(-3, 0, pairs))
    if rng.random() < 0.3:
        poles[np.argmin(np.abs(poles))] += 0.05 * unit
    denominator = np.poly(np.concatenate([poles, poles.conj()])).real
    A, E, C = _companion_form(denominator)
    B = np.hstack([E / np.sqrt(unit), np.zeros((len(A), 3))])
    plant = qef.Plant(A, B, C * np.sqrt(unit) * decades(rng, -1, 1), [0, 1, 0, 0], E, 0 * A)
    return qef.Problem(plant, np.vstack([C, 0 * C]), [[0], [decades(rng, -1, 1)]])


def large(rng: Generator) -> qef.Problem:
    """A chain, a dense network or a membrane of 21 to 60 states, whose closed loop has twice as many."""
    kind, modes = rng.integers(3), int(rng.integers(11, 31))
    if kind == 0:
        return qef.examples.chain(modes, quality=decades(rng, 3, 8))
    if kind == 1:
        return plants.few_ports(2 * modes)
    return experiments.membrane(modes - 4, seed=int(rng.integers(2**31)))


SMALL: tuple[Callable[[Generator], qef.Problem], ...] = (
    dense,
    resonators,
    delayed,
    spectators,
    coloured,
    hidden,
    integrators,
    companion,
)
# One problem in this many is large.
LARGE_EVERY = 5 * len(SMALL) + 1


def hard_problem(seed: int) -> tuple[str, qef.Problem]:
    """Return a family's name, and one of its problems."""
    turn = seed % LARGE_EVERY
    family = large if turn == LARGE_EVERY - 1 else SMALL[turn % len(SMALL)]
    return family.__name__, family(np.random.default_rng([2, seed]))


def hard_theta(rng: Generator, problem: qef.Problem) -> float:
    """Return a θ that LQG or the classical risk-sensitive controller admits."""
    theta = qef.risk_threshold(problem.close(qef.lqg(problem)), threads=1)
    if rng.random() < 0.3:
        try:
            qef.leqg(problem, 1e3 * theta)
        except qef.InadmissibleError as error:
            theta = max(theta, error.threshold)
    return theta * rng.uniform(0.05, 0.98)
