"""The seeded cases of the campaign on designs. Their parameters are illustrative, and their draws are fixed.

    drawn = case("plant", 17)  # for 0 ≤ 17 < COUNTS["plant"]; the campaign calls it plant-17
    for order in drawn.orders:
        qef.design(drawn.problem, drawn.theta, order=order)
    print(drawn.model)  # the figures that were drawn

| kind | the call |
| --- | --- |
| plant | `design`, at every order from 1 to the plant's |
| family | `design` for a `Family`, at two orders |
| angles | `design` with `optimize_angles=True`, at two orders |
| sweep | `sweep(drawn.problem, drawn.thetas, order=order)` |
| tune | `tune(drawn.problem, drawn.theta, *drawn.structure)` |
| crowd | `design` at two low orders, for so many modes that the plant is factorised once |
| hard | `design` at full order, for the plants of `hard_plants` |
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import qefcontrol as qef

from . import experiments
from .hard_plants import LARGE_EVERY, Generator, decades, hard_problem, hard_theta

COUNTS = {
    "plant": 200,
    "family": 30,
    "tune": 50,
    "angles": 8,
    "sweep": 6,
    "crowd": 12,
    "hard": 5 * LARGE_EVERY,
}
# One plant in this many is a membrane.
_MEMBRANE_EVERY = 12


class Mode(NamedTuple):
    """`weight` is that of q² + p² in the cost."""

    frequency: float
    damping: float
    occupancy: float
    weight: float


class Loop(NamedTuple):
    """A detector that reads Σ read·q, and a force that pushes Σ push·q."""

    read: tuple[float, ...]
    push: tuple[float, ...]
    efficiency: float


class Oscillators(NamedTuple):
    """`springs` join neighbours, and `pump` squeezes the first mode. Rates are multiplied by `unit`."""

    modes: tuple[Mode, ...]
    loops: tuple[Loop, ...]
    control_weight: float
    springs: tuple[float, ...] = ()
    pump: float = 0.0
    delay: float = 0.0
    pade_order: int = 2
    unit: float = 1.0

    def problem(self, drift: float = 0.0, gain: float = 1.0, angles: Any = 0.0) -> qef.Problem:
        """`drift` is a relative shift of the last mode's frequency, and `gain` multiplies the forces."""
        model, unit = qef.Model(), self.unit
        operators = [model.mode(f"m{i}") for i in range(len(self.modes))]
        first, cost = operators[0], 0 * operators[0].q ** 2
        for b, mode in zip(operators, self.modes, strict=True):
            shift = drift if b is operators[-1] else 0.0
            model.hamiltonian(unit * mode.frequency * (1 + shift) * b.dag() * b)
            model.bath(b, unit * mode.damping, mode.occupancy)
            cost = cost + mode.weight * (b.q**2 + b.p**2)
        if self.pump:
            model.hamiltonian(unit * self.pump * (first.q * first.p + first.p * first.q) / 2)
        for spring, left, right in zip(self.springs, operators, operators[1:], strict=False):
            model.hamiltonian(unit * spring * left.q * right.q)
        late = {"delay": self.delay / unit, "pade_order": self.pade_order} if self.delay else {}
        for loop, angle in zip(self.loops, np.broadcast_to(angles, len(self.loops)), strict=True):
            read, push = (sum(x * b.q for x, b in zip(row, operators, strict=True)) for row in loop[:2])
            model.homodyne(math.sqrt(unit) * read, angle=float(angle), efficiency=loop.efficiency)
            model.actuate(gain * push, **late)
        return model.problem(cost, control_weight=self.control_weight / unit**2)


class Membrane(NamedTuple):
    """The arguments of `experiments.membrane`."""

    spectators: int
    seed: int
    delay: float

    def problem(self) -> qef.Problem:
        return experiments.membrane(**self._asdict())


class Structure(NamedTuple):
    """The arguments of `tune` that follow θ."""

    build: Callable[..., qef.Controller]
    start: dict[str, Any]
    bounds: dict[str, tuple[float, float]]


class Case(NamedTuple):
    """One problem. `thetas` has several entries only for a sweep, and `structure` is for `tune`."""

    kind: str
    number: int
    model: Oscillators | Membrane | str
    problem: qef.Problem | qef.Family | list[qef.Problem]
    thetas: tuple[float, ...]
    orders: tuple[int, ...]
    structure: Structure | None = None

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.number}"

    @property
    def theta(self) -> float:
        return self.thetas[0]


def case(kind: str, number: int) -> Case:
    """Return a case of one of the kinds in `COUNTS`. Numbers beyond the count give further cases."""
    stream, draw = _KINDS[kind]
    with warnings.catch_warnings():
        # θ need not be an exact multiple of the threshold.
        warnings.simplefilter("ignore", qef.AccuracyWarning)
        return draw(np.random.default_rng([stream, number]), number)


def _plant(rng: Generator, number: int) -> Case:
    model: Oscillators | Membrane
    if number % _MEMBRANE_EVERY == _MEMBRANE_EVERY - 1:
        spectators = int(rng.choice(3, p=[0.2, 0.5, 0.3]))
        model = Membrane(spectators, int(rng.integers(1000)), _rounded(rng.uniform(0.2, 2.1)))
    else:
        count = int(rng.choice([1, 2, 3], p=[0.06, 0.52, 0.42]))
        model = draw_oscillators(rng, count, loops=2 if count > 1 and rng.random() < 0.2 else 1)
    problem = model.problem()
    orders = tuple(range(1, len(problem.plant.A) + 1))
    return Case("plant", number, model, problem, (_theta(problem, _fraction(rng)),), orders)


def _family(rng: Generator, number: int) -> Case:
    count = 1 + number % 2
    model = draw_oscillators(rng, count)
    # A lone mode can be held over a wide range, and a sharp spectator only over a narrow one.
    drift = _rounded(rng.uniform(0.02, 0.3) if count == 1 else decades(rng, -4, -1.5))
    ranges = {"drift": (-drift, drift)}
    if rng.random() < 0.5:
        spread = _rounded(rng.uniform(0.05, 0.5))
        ranges["gain"] = 1 - spread, 1 + spread
    family = qef.Family(model.problem, **ranges)
    theta = _theta(family.nominal, 0.7 * _fraction(rng))
    return Case("family", number, model, family, (theta,), (1, 2) if count == 1 else (2, 3))


def _tune(rng: Generator, number: int) -> Case:
    """One band-pass filter, or one for each of two modes. The start is a guess, and may well be unstable."""
    count = 1 + int(rng.random() < 0.7)
    model = draw_oscillators(rng, count, unstable=0.0)
    nominal, filters = model.problem(), 2 if count == 2 and number % 4 == 3 else 1
    frequencies = model.unit * np.array([mode.frequency for mode in model.modes[:filters]])
    gain = np.abs(_response(qef.lqg(nominal), 1.1 * frequencies[0])).item()
    guesses = {
        "frequency": frequencies * rng.uniform(0.8, 1.2, filters),
        "width": frequencies * 10 ** rng.uniform(-1.5, 0, filters),
        "gain": gain * 10 ** rng.uniform(-1, 1, filters),
        "phase": rng.uniform(-np.pi, np.pi, filters),
    }
    start = {
        name: _rounded(values[0]) if filters == 1 else [_rounded(x) for x in values]
        for name, values in guesses.items()
    }
    # Without an upper bound on the width, the best filter is often at infinity.
    bounds = {"width": (1e-3 * model.unit, 3 * model.unit), "frequency": (0.1 * model.unit, 5 * model.unit)}
    problem = [nominal, model.problem(gain=0.8), model.problem(drift=0.01)] if number % 5 == 4 else nominal
    theta, structure = _theta(nominal, 0.7 * _fraction(rng)), Structure(qef.bandpass, start, bounds)
    return Case("tune", number, model, problem, (theta,), (2 * filters,), structure)


def _angles(rng: Generator, number: int) -> Case:
    count = 1 + number % 2
    model = draw_oscillators(rng, count, loops=2 if number % 4 == 3 else 1)
    problem = model.problem()
    return Case("angles", number, model, problem, (_theta(problem, _fraction(rng)),), (count, 2 * count))


def _sweep(rng: Generator, number: int) -> Case:
    model = draw_oscillators(rng, 2)
    problem = model.problem()
    thetas = tuple(_theta(problem, fraction) for fraction in (1e-3, 0.3, 0.8, 1.05))
    return Case("sweep", number, model, problem, thetas, (2, len(problem.plant.A)))


def _crowd(rng: Generator, number: int) -> Case:
    """The cost weighs the first modes alone, one for each loop. A few states are far from LQG, so θ is low."""
    loops = 1 + (number % 4 == 3)
    model = draw_oscillators(rng, int(rng.integers(12, 17)), loops)
    spectators = tuple(mode._replace(weight=0.0) for mode in model.modes[loops:])
    model = model._replace(modes=model.modes[:loops] + spectators)
    problem = model.problem()
    return Case("crowd", number, model, problem, (_theta(problem, decades(rng, -6, -2)),), (2, 3))


def _hard(rng: Generator, number: int) -> Case:
    name, problem = hard_problem(number)
    return Case("hard", number, name, problem, (hard_theta(rng, problem),), (len(problem.plant.A),))


def draw_oscillators(rng: Generator, count: int, loops: int = 1, unstable: float = 0.15) -> Oscillators:
    """Half of the further modes are spectators that the cost does not weight."""
    modes = []
    for i in range(count):
        frequency = rng.uniform(0.5, 2)
        weight = 1.0 if i == 0 else float(rng.choice([0, 1, decades(rng, -3, 0)], p=[0.5, 0.35, 0.15]))
        figures = frequency, frequency / decades(rng, 1, 9), decades(rng, -2, 5), weight
        modes.append(Mode(*map(_rounded, figures)))
    return Oscillators(
        tuple(modes),
        tuple(_loop(rng, count, main) for main in range(loops)),
        control_weight=_rounded(decades(rng, -2, 2.6)),
        springs=tuple(_rounded(decades(rng, -2, -0.7)) for _ in modes[1:]) if rng.random() < 0.3 else (),
        # A pump above the frequency makes the mode unstable.
        pump=_rounded(modes[0].frequency * rng.uniform(1.02, 1.6)) if rng.random() < unstable else 0.0,
        delay=_rounded(decades(rng, -1.3, 0.3)) if rng.random() < 0.25 else 0.0,
        pade_order=int(rng.integers(1, 4)) if loops == 1 else 1,
        unit=_rounded(decades(rng, 3, 7)) if rng.random() < 0.2 else 1.0,
    )


def _loop(rng: Generator, count: int, main: int) -> Loop:
    """A loop for the mode `main`. Three in ten of its couplings to other modes are weak."""

    def couplings(scale: float) -> tuple[float, ...]:
        sizes = np.where(
            rng.random(count) < 0.3, 10 ** rng.uniform(-3, -1, count), rng.uniform(0.1, 1, count)
        )
        signed = sizes * rng.choice([-1, 1], count)
        signed[main] = 1
        return tuple(_rounded(scale * x) for x in signed)

    return Loop(couplings(decades(rng, -1.5, 0.2)), couplings(1.0), _rounded(rng.uniform(0.2, 1)))


def _fraction(rng: Generator) -> float:
    """θ over LQG's threshold: tiny, ordinary, just below it, or beyond it."""
    fractions = decades(rng, -6, -1), rng.uniform(0.1, 0.9), 1 - decades(rng, -2.5, -1), rng.uniform(1, 1.5)
    return float(fractions[rng.choice(4, p=[0.45, 0.33, 0.1, 0.12])])


def _theta(problem: qef.Problem, fraction: float) -> float:
    return _rounded(fraction * qef.risk_threshold(problem.close(qef.lqg(problem)), threads=1), 4)


def _response(controller: qef.Controller, frequency: float) -> np.ndarray:
    return controller.c @ np.linalg.solve(
        1j * frequency * np.eye(controller.order) - controller.a, controller.b
    )


def _rounded(value: float, digits: int = 3) -> float:
    """Few digits make a case easy to write down, and the same however a processor rounds."""
    return float(f"{value:.{digits}g}")


# Each kind has a stream of random numbers of its own.
_KINDS: dict[str, tuple[int, Callable[[Generator, int], Case]]] = {
    "hard": (3, _hard),
    "plant": (4, _plant),
    "family": (5, _family),
    "tune": (6, _tune),
    "angles": (7, _angles),
    "sweep": (8, _sweep),
    "crowd": (9, _crowd),
}
