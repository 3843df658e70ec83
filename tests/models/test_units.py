"""The helpers for SI units, against textbook relations that are written in SI."""

import numpy as np
import pytest
from scipy.constants import hbar, k

import qefcontrol as qef
from qefcontrol import units

MASS, FREQUENCY = 2.8e-18, units.from_hertz(104e3)


def test_the_thermal_force_of_the_fluctuation_dissipation_theorem_gives_equipartition():
    model, damping, kelvin = qef.Model(), 3.0, 293.0
    b = model.mode("particle")
    model.hamiltonian(FREQUENCY * b.dag() * b)
    model.bath(b, rate=damping)
    newtons = np.sqrt(4 * k * kelvin * MASS * damping)
    model.disturb(b.q, model.noise(units.density(newtons, units.force_unit(MASS, FREQUENCY))))
    covariance = qef.covariance(model.plant().open_loop())
    square_metres = covariance[0, 0] * units.length_unit(MASS, FREQUENCY) ** 2
    assert MASS * FREQUENCY**2 * square_metres == pytest.approx(k * kelvin, rel=1e-7, abs=0)
    assert model.expect(b.dag() * b, covariance) == pytest.approx(
        units.occupancy(kelvin, FREQUENCY), rel=1e-7, abs=0
    )


def test_an_ideal_measurement_meets_the_uncertainty_relation():
    model = qef.Model()
    model.homodyne(np.sqrt(2 * units.measurement_rate(2e-14, MASS, FREQUENCY)) * model.mode("b").q)
    plant = model.plant()
    metres = units.amplitude(plant.C[0, 0] ** -2, units.length_unit(MASS, FREQUENCY))
    newtons = units.amplitude(plant.B[1] @ plant.B[1], units.force_unit(MASS, FREQUENCY))
    np.testing.assert_allclose([metres, metres * newtons], [2e-14, hbar], rtol=1e-13)


def test_temperatures_from_zero_to_the_classical_limit():
    kelvin = np.array([0, 1e-7, hbar * FREQUENCY / k / np.log(2), 300])
    occupancies = units.occupancy(kelvin, FREQUENCY)
    np.testing.assert_allclose(occupancies[[0, 2, 3]], [0, 1, k * 300 / (hbar * FREQUENCY) - 0.5], rtol=1e-13)
    np.testing.assert_allclose(units.temperature(occupancies, FREQUENCY), kelvin, rtol=1e-13)
    assert units.occupancy(0.01, 1.2e15) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: units.occupancy(-1, 1), "kelvin must be at least 0"),
        (lambda: units.length_unit(0, 1), "kilograms must be positive"),
        (lambda: units.density([1, 2], [1, 2, 3]), "amplitude has shape"),
        (lambda: units.from_hertz("1 kHz"), "hertz must hold real numbers"),
    ],
)
def test_bad_quantities(call, message):
    with pytest.raises(qef.ModelError, match=message):
        call()
