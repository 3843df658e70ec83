"""Ready-made problems. Their parameters are illustrative, and describe no particular experiment.

Frequencies and rates are angular. A `measurement_rate` Γ stands for the channel √(2Γ) q, whose back-action
adds Γ quanta per unit time. Unless stated otherwise the cost is q² + p² = 2a†a + 1 for each mode, so that
the LQG cost is the sum of the occupations, plus ½ a mode, plus the share of the control.
"""

import math

from ._base import checks
from ._builder.model import Model
from ._builder.operators import Operator
from ._models.problem import Problem

__all__ = [
    "cavity",
    "chain",
    "cooled_oscillator",
    "entangled_pair",
    "levitated_particle",
    "membrane_in_cavity",
    "parametric_amplifier",
]


def cavity(
    *,
    linewidth: float = 1.0,
    detuning: float = 0.5,
    bath_rate: float = 0.2,
    occupancy: float = 5.0,
    efficiency: float = 0.9,
    control_weight: float = 0.1,
) -> Problem:
    """A cavity with H = detuning · a†a, warmed by internal loss, heterodyned, and driven in q and p.

    `linewidth` is that of the detected port alone.

    Example:
        >>> qef.examples.cavity().plant.C.shape
        (2, 2)
    """
    model = Model()
    a = model.mode("cavity")
    model.hamiltonian(checks.number("detuning", detuning) * a.dag() * a)
    model.bath(a, checks.number("bath_rate", bath_rate, low=0), occupancy)
    model.heterodyne(_port(a, linewidth), efficiency)
    model.actuate(a.q)
    model.actuate(a.p)
    return model.problem(_energy(a), control_weight=control_weight)


def parametric_amplifier(
    *,
    linewidth: float = 1.0,
    pump: float = 0.8,
    angle: float = 0.3,
    efficiency: float = 0.9,
    control_weight: float = 0.2,
) -> Problem:
    """A degenerate amplifier with H = pump · (q p + p q)/2, homodyned, and driven in q and p.

    Without feedback q grows once `pump` exceeds half of the `linewidth`, as it does by default.

    Example:
        >>> np.diag(qef.examples.parametric_amplifier().plant.A)
        array([ 0.3, -1.3])
    """
    model = Model()
    a = model.mode("cavity")
    model.hamiltonian(checks.number("pump", pump) * (a.q * a.p + a.p * a.q) / 2)
    model.homodyne(_port(a, linewidth), angle, efficiency)
    model.actuate(a.q)
    model.actuate(a.p)
    return model.problem(_energy(a), control_weight=control_weight)


def cooled_oscillator(
    *,
    frequency: float = 1.3,
    quality: float = 1300.0,
    occupancy: float = 0.1,
    measurement_rate: float = 0.5,
    efficiency: float = 1.0,
    control_weight: float = 0.01,
) -> Problem:
    """A cold oscillator in scaled units, whose position is measured strongly and which a force cools.

    Its state under feedback is nearly pure, which sets the quantum and the classical design far apart.

    Example:
        >>> qef.examples.cooled_oscillator().plant.C
        array([[2., 0.]])
    """
    model = Model()
    b = _oscillator(model, "oscillator", frequency, quality, occupancy)
    model.homodyne(_probe(b, measurement_rate), efficiency=efficiency)
    model.actuate(b.q)
    return model.problem(_energy(b), control_weight=control_weight)


def levitated_particle(
    *,
    frequency: float = 2 * math.pi * 104e3,
    heating_rate: float = 2 * math.pi * 19.4e3,
    efficiency: float = 0.34,
    bandwidth: float | None = None,
    delay: float = 0.0,
    control_weight: float | None = None,
) -> Problem:
    """An undamped particle in an optical trap, measured in position and pushed by a force. Time is in s.

    `heating_rate` counts the quanta per second from all sources, and `efficiency` is the detected share of
    it. `bandwidth` and `delay` are those of `Model.actuate`, with its default `pade_order`: a delay that is too
    long for that warns, and needs a `Model` of its own. `control_weight` is 1/frequency² by default.

    Example:
        >>> plant = qef.examples.levitated_particle().plant
        >>> print(f"{qef.kalman(plant).covariance[0, 0]:.6f}")
        0.838717
    """
    model = Model()
    b = model.mode("particle")
    frequency = checks.positive("frequency", frequency)
    model.hamiltonian(frequency * b.dag() * b)
    model.homodyne(_probe(b, heating_rate, "heating_rate"), efficiency=efficiency)
    model.actuate(b.q, bandwidth=bandwidth, delay=delay)
    weight = frequency**-2 if control_weight is None else control_weight
    return model.problem(_energy(b), control_weight=weight)


def membrane_in_cavity(
    *,
    frequency: float = 2 * math.pi * 1.14e6,
    quality: float = 1e9,
    occupancy: float = 2e5,
    linewidth: float = 2 * math.pi * 16e6,
    detuning: float = 0.0,
    coupling: float = 2 * math.pi * 0.3e6,
    angle: float = math.pi / 2,
    efficiency: float = 0.77,
    control_weight: float | None = None,
) -> Problem:
    """A membrane b read out by a cavity a, with H = frequency · b†b + detuning · a†a + 2 coupling · q_a q_b.

    Time is in s. The membrane is the first mode: the force acts on it, and only it enters the cost.
    `control_weight` is 1/frequency² by default.

    Example:
        >>> qef.examples.membrane_in_cavity().S.shape
        (3, 4)
    """
    model = Model()
    b = _oscillator(model, "membrane", frequency, quality, occupancy)
    a = model.mode("cavity")
    model.hamiltonian(checks.number("detuning", detuning) * a.dag() * a)
    model.hamiltonian(2 * checks.number("coupling", coupling) * a.q * b.q)
    model.homodyne(_port(a, linewidth), angle, efficiency)
    model.actuate(b.q)
    weight = float(frequency) ** -2 if control_weight is None else control_weight
    return model.problem(_energy(b), control_weight=weight)


def entangled_pair(
    *,
    bath_rate: float = 0.05,
    occupancy: float = 1.0,
    measurement_rate: float = 0.5,
    efficiency: float = 0.8,
    control_weight: float = 0.01,
) -> Problem:
    """Two warm modes, in their rotating frames, to be entangled by measurement and feedback.

    The commuting quadratures x = (q₁ − q₂)/√2 and y = (p₁ + p₂)/√2 are measured, and q₁ and p₁ are driven.
    The cost is the EPR variance x² + y², whose mean is at least 1 in every separable state.

    Example:
        >>> problem = qef.examples.entangled_pair()
        >>> 2 * qef.lqg_cost(problem.close(qef.lqg(problem))) < 1
        True
    """
    model = Model()
    a, b = model.mode("first"), model.mode("second")
    for mode in (a, b):
        model.bath(mode, checks.number("bath_rate", bath_rate, low=0), occupancy)
    # The position quadratures of these two combinations are x and y.
    minus, plus = (a - b) / math.sqrt(2), -1j * (a + b) / math.sqrt(2)
    for mode in (minus, plus):
        model.homodyne(_probe(mode, measurement_rate), efficiency=efficiency)
    model.actuate(a.q)
    model.actuate(a.p)
    return model.problem(minus.q**2 + plus.q**2, control_weight=control_weight)


def chain(
    modes: int = 4,
    *,
    quality: float = 1e5,
    occupancy: float = 10.0,
    coupling: float = 0.1,
    spread: float = 0.2,
    measurement_rate: float = 0.05,
    efficiency: float = 0.8,
    control_weight: float = 1.0,
) -> Problem:
    """A row of warm oscillators with H = Σ ω_j b_j†b_j + coupling · Σ q_j q_{j+1}, in scaled units.

    The frequencies are ω_j = 1 + spread · j/modes for j = 0, 1, …. Every fourth oscillator, from the
    first on, is measured in position and pushed by a force.

    Example:
        >>> qef.examples.chain(modes=8).plant.E.shape
        (16, 2)
    """
    modes = checks.count("modes", modes)
    spread = checks.number("spread", spread, low=0)
    coupling = checks.number("coupling", coupling)
    model = Model()
    row = [_oscillator(model, f"b{j}", 1 + spread * j / modes, quality, occupancy) for j in range(modes)]
    for j, b in enumerate(row):
        if j:
            model.hamiltonian(coupling * row[j - 1].q * b.q)
        if j % 4 == 0:
            model.homodyne(_probe(b, measurement_rate), efficiency=efficiency)
            model.actuate(b.q)
    return model.problem(sum(map(_energy, row[1:]), _energy(row[0])), control_weight=control_weight)


def _oscillator(model: Model, name: str, frequency: float, quality: float, occupancy: float) -> Operator:
    frequency = checks.positive("frequency", frequency)
    b = model.mode(name)
    model.hamiltonian(frequency * _energy(b) / 2)
    model.bath(b, frequency / checks.positive("quality", quality), occupancy)
    return b


def _energy(mode: Operator) -> Operator:
    return mode.q**2 + mode.p**2


def _port(mode: Operator, linewidth: float) -> Operator:
    return math.sqrt(checks.positive("linewidth", linewidth)) * mode


def _probe(mode: Operator, rate: float, name: str = "measurement_rate") -> Operator:
    return math.sqrt(2 * checks.number(name, rate, low=0)) * mode.q
