import math

import control
import numpy as np
import pytest
import scipy.optimize

import qefcontrol as qef
from problems import case_problem, random_problem


def growth(problem, controller, factor):
    """The largest real part of a pole when U is multiplied by `factor`."""
    plant = problem.plant
    A = np.block([[plant.A, (plant.E * factor) @ controller.c], [controller.b @ plant.C, controller.a]])
    return np.linalg.eigvals(A).real.max()


@pytest.mark.parametrize(
    "problem",
    [
        qef.examples.cooled_oscillator(),
        qef.examples.levitated_particle(frequency=1, heating_rate=0.2, bandwidth=5, delay=0.3),
        qef.examples.chain(2, quality=1e3, coupling=0.4),
        random_problem(0),
        random_problem(5),
    ],
)
def test_margins_against_python_control(problem):
    plant, controller = problem.plant, qef.lqg(problem)
    loop = -controller.to_control() * control.ss(plant.A, plant.E, plant.C, 0)
    gains, phases, _, _, crossovers, _ = control.stability_margins(loop, returnall=True)
    margins = qef.stability_margins(problem, controller)
    assert margins.gain[0] == pytest.approx(gains[gains < 1].max(initial=0), rel=1e-6, abs=1e-8)
    assert margins.gain[1] == pytest.approx(gains[(gains > 1) & (gains < 1e8)].min(initial=np.inf), rel=1e-6)
    assert np.degrees(margins.phase) == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-6)
    assert margins.delay == pytest.approx(
        (np.radians(phases % 360) / crossovers).min(initial=np.inf), rel=1e-6
    )
    assert margins.decay_rate == pytest.approx(-growth(problem, controller, 1))


@pytest.mark.parametrize("actuator", [None, 1])
@pytest.mark.parametrize(("seed", "r", "d"), [(0, 2, 2), (1, 2, 3), (2, 1, 2), (4, 3, 3)])
def test_margins_of_several_channels_are_the_edge_of_stability(seed, r, d, actuator):
    problem = random_problem(seed, m=6, r=r, d=d)
    controller = qef.lqg(problem)
    margins = qef.stability_margins(problem, controller, actuator=actuator)
    chosen = np.ones(d, bool) if actuator is None else np.arange(d) == actuator

    def stable(factor):
        return growth(problem, controller, np.where(chosen, factor, 1)) < 0

    low, high = margins.gain
    assert all(map(stable, np.geomspace(max(low, 1e-4) * 1.00001, min(high, 1e4) * 0.99999, 60)))
    assert low == 0 or not stable(low * 0.99999)
    assert high == math.inf or not stable(high * 1.00001)
    assert all(map(stable, np.exp(1j * np.linspace(0, min(margins.phase, np.pi) * 0.99999, 60))))
    assert margins.phase == math.inf or not stable(np.exp(1.00001j * margins.phase))


def test_margins_of_a_narrow_loop():
    problem = qef.examples.cooled_oscillator(quality=1e9, measurement_rate=1e-8, control_weight=1e14)
    controller = qef.lqg(problem)
    margins = qef.stability_margins(problem, controller)
    assert margins.decay_rate < 1e-6
    edge = scipy.optimize.brentq(lambda lag: growth(problem, controller, np.exp(1j * lag)), 0, 2)
    assert margins.phase == pytest.approx(edge, rel=1e-5)


def test_margins_without_a_loop():
    problem = case_problem("observer")
    margins = qef.stability_margins(problem, qef.lqg(problem))
    assert (margins.gain, margins.phase, margins.delay) == ((0, math.inf), math.inf, math.inf)
