"""Built models against closed forms."""

import pickle

import numpy as np
import pytest
import scipy.interpolate
import scipy.special

import qefcontrol as qef


def oscillator(frequency=1.0):
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(frequency * b.dag() * b)
    return model, b


def transfer(A, B, C, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


@pytest.mark.parametrize(
    ("frequency", "heating", "efficiency"), [(104, 19.4, 0.34), (6.5e5, 1e3, 0.05), (1e-3, 4e-3, 1.0)]
)
def test_conditional_variance_of_a_measured_position(frequency, heating, efficiency):
    model, b = oscillator(frequency)
    model.homodyne(np.sqrt(2 * heating) * b.q, efficiency=efficiency)
    xi = np.sqrt(1 + 16 * efficiency * (heating / frequency) ** 2)
    expected = np.sqrt(2 / (efficiency * (xi + 1))) / 2
    assert qef.kalman(model.plant()).covariance[0, 0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_an_empty_cavity_teaches_nothing():
    model, a = oscillator()
    model.homodyne(a, angle=0.3)
    kalman = qef.kalman(model.plant())
    np.testing.assert_allclose(kalman.gain, 0, atol=1e-12)
    np.testing.assert_allclose(kalman.covariance, np.eye(2) / 2, atol=1e-12)


def test_channels_and_detectors_have_the_documented_matrices():
    model, b = oscillator(2.0)
    model.homodyne((1 + 2j) * b.q + (3 + 4j) * b.p, angle=0.3, efficiency=0.36)
    model.bath(b, rate=2.0, occupancy=3.0)
    model.actuate(b.q - 2 * b.p)
    rows = np.array([[0.6 + 1.2j, 1.8 + 2.4j], [0.8 + 1.6j, 2.4 + 3.2j], [2, 2j], [3**0.5, -1j * 3**0.5]])
    D = [np.sin(0.3), 0, 0, 0, -np.cos(0.3), 0, 0, 0]
    expected = qef.Plant.from_energy(2 * np.eye(2), np.vstack([rows.real, rows.imag]), [1, -2], D)
    for name in ("A", "B", "C", "D", "E", "ccr"):
        np.testing.assert_allclose(getattr(model.plant(), name), getattr(expected, name), atol=1e-14)


def test_heterodyne_measures_both_quadratures_at_half_the_efficiency():
    model, a = oscillator()
    model.heterodyne(3 * a, efficiency=0.64)
    plant = model.plant()
    np.testing.assert_allclose(plant.C, 2.4 * np.eye(2), atol=1e-15)
    np.testing.assert_allclose(plant.D @ plant.D.T, np.eye(2), atol=1e-15)


@pytest.mark.parametrize(("damping", "shares"), [("rotating", [0.5, 0.5]), ("viscous", [0, 1])])
def test_a_hot_bath_keeps_the_damping_of_a_high_q_mode(damping, shares):
    model, b = oscillator()
    model.bath(b, rate=1e-9, occupancy=1e9, damping=damping)
    plant = model.plant()
    np.testing.assert_allclose(np.diag(plant.A) / -1e-9, shares, rtol=0, atol=1e-15)
    assert model.expect(b.dag() * b, qef.covariance(plant.open_loop())) == pytest.approx(1e9, rel=1e-6, abs=0)


def test_a_bath_may_couple_to_a_normal_mode():
    model = qef.Model()
    a, b = model.mode("a"), model.mode("b")
    even, odd = (a + b) / np.sqrt(2), (a - b) / np.sqrt(2)
    model.bath(even, 1.0, 4.0)
    model.bath(odd, 0.3)
    assert model.expect(a.dag() * b, qef.covariance(model.plant().open_loop())) == pytest.approx(
        2, rel=1e-6, abs=0
    )


def test_a_model_needs_no_channel_detector_or_actuator():
    plant = oscillator()[0].plant()
    assert (plant.C.shape, plant.D.shape, plant.E.shape) == ((0, 2), (0, 2), (2, 0))
    assert not plant.B.any()


def test_the_detected_output_of_a_cascade_is_the_product_of_its_reflections():
    linewidths, s = [1.0, 2.0, 0.5], 0.7j
    model = qef.Model()
    model.homodyne(model.cascade(*(np.sqrt(k) * model.mode(str(k)) for k in linewidths)), angle=0.4)
    plant = model.plant()
    expected = np.prod([(s - k / 2) / (s + k / 2) for k in linewidths])
    np.testing.assert_allclose(
        transfer(plant.A, plant.B, plant.C, s) + plant.D, expected * plant.D, atol=1e-14
    )


def test_a_cascade_is_one_channel_whether_it_is_detected_or_not():
    model = qef.Model()
    output = model.cascade(model.mode("a"), model.mode("b"))
    before = model.plant()
    model.dissipate(output)
    model.heterodyne(output, efficiency=0.5)
    after = model.plant()
    np.testing.assert_allclose(after.A, before.A)
    np.testing.assert_allclose(after.B @ after.B.T, before.B @ before.B.T, atol=1e-15)
    with pytest.raises(qef.ModelError, match="has a detector already"):
        model.homodyne(output)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("bandwidth", [None, 3.0])
def test_actuator_lag_is_the_pade_approximant_and_the_low_pass(order, bandwidth):
    model, b = oscillator()
    model.actuate(b.p, bandwidth=5.0)
    model.actuate(b.q, bandwidth=bandwidth, delay=0.4, pade_order=order)
    plant = model.plant()
    n = 3 + order + (bandwidth is not None)
    np.testing.assert_array_equal(plant.ccr, np.pad([[0, 0.5], [-0.5, 0]], (0, n - 2)))

    powers = np.arange(2 * order + 1)
    top, bottom = scipy.interpolate.pade((-0.4) ** powers / scipy.special.factorial(powers), order)
    for s in (0, 2j, 1 + 9j):
        lag = top(s) / bottom(s) * (bandwidth / (s + bandwidth) if bandwidth else 1)
        expected = np.array([5 / (s + 5) * s, -lag]) / (s**2 + 1)
        np.testing.assert_allclose(transfer(plant.A, plant.E, np.eye(n)[0], s), expected, atol=1e-10)


@pytest.mark.parametrize(("order", "reach"), [(1, 0.5), (2, 1.5), (3, 2.8), (4, 4.2), (20, 30.0)])
def test_the_delay_has_its_documented_phase(order, reach):
    model = qef.Model()
    model.actuate(model.mode("b").p, delay=1e-7, pade_order=order)
    plant, s = model.plant(), 1j * reach / 1e-7
    assert abs(s * transfer(plant.A, plant.E, np.eye(2 + order)[0], s)[0] - np.exp(-1j * reach)) < 0.0101


def test_costs_are_the_forms_of_their_operators():
    model = qef.Model()
    a, b = model.mode("a"), model.mode("b")
    model.actuate(a.q, bandwidth=1.0)
    model.actuate(b.q)
    epr = np.array([[1, -1, 0, 0], [-1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1]])
    for cost, form in [
        (b.dag() * b, np.diag([0, 0.5, 0, 0.5])),
        (a.p**2 - 7, np.diag([0, 0, 1, 0])),
        ((a.q - b.q) ** 2 + (a.p + b.p) ** 2, epr),
    ]:
        problem = model.problem(cost, control_weight=[2, 3])
        weights = np.hstack([problem.S, problem.K])
        np.testing.assert_allclose(
            weights.T @ weights, np.pad(form, (0, 3)) + np.diag([0, 0, 0, 0, 0, 2, 3]), atol=1e-14
        )


def test_a_pickled_model_keeps_its_operators():
    model, b = pickle.loads(pickle.dumps(oscillator(3.0)))
    model.hamiltonian(b.q**2)
    np.testing.assert_allclose(model.plant().A, [[0, 3], [-5, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, b: m.mode("b"), "name 'b' is taken"),
        (lambda m, b: m.mode(3), "name must be a str"),
        (lambda m, b: m.bath(b, rate=-1), "rate must be at least 0"),
        (lambda m, b: m.bath(b, rate=1j), "rate is complex"),
        (lambda m, b: m.bath(b, rate=1, occupancy=-0.1), "occupancy must be at least 0"),
        (lambda m, b: m.bath(b, rate=1, occupancy=np.inf), "occupancy must be finite"),
        (lambda m, b: m.bath(b, rate=1, damping="ohmic"), "damping must be one of"),
        (lambda m, b: m.bath(b.q, rate=1), "mode must be an annihilation operator"),
        (lambda m, b: m.bath(b.dag(), rate=1), "mode must be an annihilation operator"),
        (lambda m, b: m.dissipate(b.dag() * b), "c must be linear"),
        (lambda m, b: m.dissipate(b + 1), "c must be linear.*constant"),
        (lambda m, b: m.homodyne(b, efficiency=1.2), "efficiency must be between 0 and 1"),
        (lambda m, b: m.homodyne(b, angle=np.nan), "angle must be finite"),
        (lambda m, b: m.heterodyne(b, efficiency=-0.1), "efficiency must be between 0 and 1"),
        (lambda m, b: m.homodyne(qef.Model().mode("b")), "different model"),
        (lambda m, b: m.cascade(b), "couplings must be two or more"),
        (lambda m, b: m.cascade(b, b * b), r"couplings\[1\] must be linear"),
        (lambda m, b: m.cascade(b, b, transmission=2), "transmission must be between"),
        (lambda m, b: m.actuate(b), "operator must be Hermitian"),
        (lambda m, b: m.actuate(b.q**2), "operator must be linear"),
        (lambda m, b: m.actuate(b.q, bandwidth=0), "bandwidth must be positive"),
        (lambda m, b: m.actuate(b.q, delay=-1), "delay must be at least 0"),
        (lambda m, b: m.actuate(b.q, delay=1, pade_order=0), "pade_order must be an integer"),
        (lambda m, b: m.problem(b.q**2), "control_weight is missing"),
        (lambda m, b: m.problem(b.q**2, control_weight=-1), "control_weight must be positive semidefinite"),
        (lambda m, b: m.problem(b.q**2 - b.p**2, control_weight=1), "cost must be positive semidefinite"),
        (lambda m, b: m.problem(b.q, control_weight=1), "cost must be quadratic"),
        (lambda m, b: m.problem(b * b, control_weight=1), "cost must be Hermitian"),
        (lambda m, b: m.problem(0 * b + 1, control_weight=1), "cost must depend on the modes"),
        (lambda m, b: qef.Model().plant(), "no modes"),
    ],
)
def test_unphysical_input_is_named_and_leaves_the_model_as_it_was(call, message):
    model, b = oscillator()
    model.actuate(b.q)
    before = model.plant()
    with pytest.raises(qef.ModelError, match=message):
        call(model, b)
    assert model.plant() == before
