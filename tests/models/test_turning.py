"""Turned detectors against plants that are built again at the turned angles."""

import numpy as np
import pytest
import scipy.optimize

import qefcontrol as qef
from qefcontrol._synthesis.detectors import Detectors


def cavity(angles, light, efficiency=1.0, noise=None, transmission=None):
    model = qef.Model()
    b, a = model.mode("mirror"), model.mode("cavity")
    model.hamiltonian(b.dag() * b + 0.3 * a.dag() * a + 0.5 * a.q * b.q)
    model.bath(b, rate=0.05, occupancy=1.0)
    w = None
    if noise:
        w = model.noise(0.4, ([0.5, 2], [1, 1]) if "coloured" in noise else None)
    if noise and "force" in noise:
        model.disturb(b.q, w)
    c = 1.5 * a if transmission is None else model.cascade(1.5 * a, 0.3 * b.q, transmission=transmission)
    model.homodyne(c, angles[0], efficiency, noise=w, **light)
    for angle in angles[1:]:
        model.homodyne(0.2 * b.q, angle, noise=w)
    model.actuate(b.q, bandwidth=9.0)
    return model.problem(b.dag() * b, control_weight=0.1)


def invariants(plant):
    """Everything about a plant that does not depend on how its vacuum fields are numbered."""
    noise = np.vstack([plant.B, plant.D])
    q, p = np.hsplit(noise, 2)
    return np.concatenate([plant.C.ravel(), ((q + 1j * p) @ (q - 1j * p).T).ravel()])


LIGHTS = [
    {},
    {"squeezing": 0.7},
    {"occupancy": 0.4},
    {"squeezing": -1.1, "squeezing_angle": 0.5, "occupancy": 2.0},
    {"squeezing": np.log(3) / 2, "occupancy": 1.0},  # At angle 0 the record is as noisy as with vacuum.
]


@pytest.mark.parametrize("light", LIGHTS, ids=str)
@pytest.mark.parametrize("noise", [None, "white", "white force", "coloured", "coloured force"])
@pytest.mark.parametrize("losses", [{}, {"efficiency": 0.6, "transmission": 0.8}], ids=str)
def test_a_turn_is_that_of_the_local_oscillator(light, noise, losses):
    start, turn = np.array([0.0, 0.2]), np.array([0.9, -2.0])
    problem, rebuilt = (cavity(angles, light, noise=noise, **losses) for angles in (start, start + turn))
    # In two steps, since a turned plant must turn as well as a new one.
    for _ in range(2):
        problem = Detectors(problem.plant).problem(problem, turn / 2)
    np.testing.assert_allclose(invariants(problem.plant), invariants(rebuilt.plant), rtol=0, atol=1e-12)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_saved_plant_turns_too(tmp_path, suffix):
    options = {"light": LIGHTS[3], "efficiency": 0.6, "noise": "coloured force"}
    qef.save(tmp_path / f"problem.{suffix}", cavity([0.3], **options))
    loaded = qef.load(tmp_path / f"problem.{suffix}")
    turned = Detectors(loaded.plant).problem(loaded, np.array([0.8]))
    np.testing.assert_allclose(
        invariants(turned.plant), invariants(cavity([1.1], **options).plant), atol=1e-12
    )


def test_the_derivative_against_differences():
    detectors, angles = Detectors(cavity([0.3, 0], LIGHTS[3], 0.6, "coloured").plant), np.array([0.4, 1.0])
    difference = np.hstack(detectors.turned(angles + 1e-5)) - np.hstack(detectors.turned(angles - 1e-5))
    np.testing.assert_allclose(np.hstack(detectors.derivative(angles)), difference / 2e-5, atol=1e-8)


def test_the_currents_of_a_heterodyne_detector_turn_together_with_the_squeezing():
    def build(phase):
        model = qef.Model()
        a = model.mode("a")
        model.heterodyne(np.exp(-1j * phase) * a, 0.8, squeezing=0.6, squeezing_angle=0.3 - phase)
        return model.problem(a.dag() * a)

    problem = build(0.0)
    turned = Detectors(problem.plant).problem(problem, np.full(2, 0.7))
    np.testing.assert_allclose(invariants(turned.plant), invariants(build(0.7).plant), atol=1e-13)


@pytest.mark.parametrize("noise", [None, "coloured force"])
def test_a_design_finds_the_best_real_angle(noise):
    def cost(angle):
        problem = cavity([angle], LIGHTS[1], 0.7, noise)
        return qef.lqg_cost(problem.close(qef.lqg(problem)))

    best = scipy.optimize.minimize_scalar(cost, (1.0, 1.5), tol=1e-4)
    result = qef.design(cavity([best.x + 0.3], LIGHTS[1], 0.7, noise), 0, optimize_angles=True)
    assert qef.lqg_cost(result.problem.close(result.controller)) == pytest.approx(best.fun, rel=1e-5, abs=0)


def test_what_the_matrices_leave_open_is_refused():
    plant = cavity([0.3], {}).plant
    # The same plant, with the actuator's state mixed into the mirror's position.
    T = np.eye(5)
    T[4, 0] = 1.0
    inverse = np.linalg.inv(T)
    mixed = qef.Plant(
        T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse, plant.D, T @ plant.E, T @ plant.ccr @ T.T
    )
    with pytest.raises(qef.ModelError, match="mix modes with classical states"):
        Detectors(mixed)
    leaking = qef.Plant(plant.A, plant.B, plant.C + np.eye(5)[4], plant.D, plant.E, plant.ccr)
    with pytest.raises(qef.ModelError, match="coupled to a classical state"):
        Detectors(leaking)
    C, D = (
        np.vstack([rows[0], rows[0] + rows[1]])
        for rows in Detectors(cavity([0, 0], {}).plant).turned(np.zeros(2))
    )
    plant = cavity([0, 0], {}).plant
    with pytest.raises(qef.ModelError, match="a field of its own"):
        Detectors(qef.Plant(plant.A, plant.B, C, D, plant.E, plant.ccr))
