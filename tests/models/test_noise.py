"""Classical noise, and squeezed or thermal light, against equivalent models and hand-made equations."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import qefcontrol as qef

CONTROLLER = qef.Controller([[-1.5, 1], [-1.2, -0.8]], [[0.9], [0.2]], [[0.1, 0.5]])


def oscillator(frequency=1.0, damping=0.05):
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(frequency * b.dag() * b)
    model.bath(b, rate=damping * frequency, occupancy=0.5)
    return model, b


def cooled(model, b):
    model.actuate(b.q)
    return model.problem(b.dag() * b, control_weight=0.3)


def figures(problem):
    """The LQG cost, rate and threshold, which do not depend on the scale of the record."""
    loop = problem.close(qef.lqg(problem))
    return [
        qef.lqg_cost(loop),
        float(qef.growth_rate(loop, 0.8 * qef.risk_threshold(loop))),
        qef.risk_threshold(loop),
    ]


def record_density(plant, frequency):
    transfer = plant.C @ np.linalg.solve(1j * frequency * np.eye(len(plant.A)) - plant.A, plant.B) + plant.D
    return transfer @ transfer.conj().T


def shape_density(shape, frequencies):
    """The density of a noise, read from a record that holds nothing else. Shot noise is left out."""
    model, b = oscillator(frequencies[0])
    model.homodyne(0 * b.q, noise=model.noise(1.0, shape))
    plant = model.plant()
    A, B, C, D = plant.A[2:, 2:], plant.B[2:], plant.C[:, 2:], plant.D * (np.abs(plant.D) != 1)
    solutions = [
        scipy.linalg.lu_solve(scipy.linalg.lu_factor(1j * f * np.eye(len(A)) - A), B) for f in frequencies
    ]
    return np.array([np.sum(np.abs(C @ x + D) ** 2) for x in solutions])


@pytest.mark.parametrize("density", [0.0, 0.7, 1e6])
def test_white_record_noise_is_a_loss_of_efficiency(density):
    (noisy, b), (lossy, c) = oscillator(), oscillator()
    noisy.homodyne(0.6 * b.q, efficiency=0.8, noise=noisy.noise(density))
    lossy.homodyne(0.6 * c.q, efficiency=0.8 / (1 + density))
    np.testing.assert_allclose(figures(cooled(noisy, b)), figures(cooled(lossy, c)), rtol=1e-7)


@pytest.mark.parametrize("r", [0.8, -0.3])
def test_squeezing_is_a_stronger_position_measurement(r):
    (squeezed, b), (strong, c) = oscillator(), oscillator()
    squeezed.homodyne(0.4 * b.q, squeezing=r)
    strong.homodyne(0.4 * np.exp(r) * c.q)
    np.testing.assert_allclose(figures(cooled(squeezed, b)), figures(cooled(strong, c)), rtol=1e-7)


def test_noise_in_the_force_and_the_record_against_a_lyapunov_equation():
    model, b = oscillator()
    w = model.noise(0.3, shape=([0.5, 1, 4], [1, 0.6, 2]))
    model.disturb(b.q, w)
    model.disturb(0.2 * b.p, model.noise(2.0))
    model.homodyne(0.6 * b.q, noise=-0.7 * w)
    found = qef.covariance(cooled(model, b).close(CONTROLLER))

    # The variables are q, p, z₁, z₂ and the controller's, and w = 3 z₁ + 0.7 z₂ + 0.5 ξ. The noises are the
    # bath's two, the back-action, the shot noise, ξ and the white one.
    A, B = np.zeros((6, 6)), np.zeros((6, 6))
    A[:2, :2], A[2:4, 2:4], A[4:, 4:] = [[-0.025, 1], [-1, -0.025]], [[0, 1], [-2, -0.6]], CONTROLLER.a
    A[1, 2:4], A[1, 4:] = [-3, -0.7], -CONTROLLER.c
    A[4:, :4] = CONTROLLER.b * [1.2, 0, -0.7 * 3, -0.7 * 0.7]
    B[0, 0] = B[1, 1] = np.sqrt(0.05)
    B[1, 2], B[4:, 3], B[0, 5] = 0.6, CONTROLLER.b[:, 0], 0.2 * np.sqrt(2)
    B[:, 4] = np.sqrt(0.3) * np.array([0, -0.5, 0, 1, *(-0.35 * CONTROLLER.b[:, 0])])
    kept = np.ix_([0, 1, 4, 5], [0, 1, 4, 5])
    np.testing.assert_allclose(
        found[kept], scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)[kept], rtol=1e-9
    )


@pytest.mark.parametrize("frequency", [1.0, 6.5e5])
def test_coloured_heating_of_a_high_q_mode_in_any_unit(frequency):
    model, b = oscillator(frequency, damping=1e-9)
    corner = 0.5 * frequency
    model.disturb(b.q, model.noise(3e-7 * frequency, shape=([corner], [1, corner])))
    found = model.expect(b.dag() * b, qef.covariance(model.plant().open_loop()))
    assert found == pytest.approx(0.5 + 3e-7 * 0.2 / 2 / 1e-9, rel=1e-6, abs=0)


def test_each_heterodyne_current_has_its_noise():
    model, b = oscillator()
    shared, own = model.noise(0.5), model.noise(2.0, ([1], [1, 1]))
    model.heterodyne(0 * b, noise=(shared, sum([own, -2 * shared])))
    model.heterodyne(0 * b, noise=[None, own / 2])
    expected = np.eye(4) + np.array([[0.5, -1, 0, 0], [-1, 3, 0, 0.5], [0, 0, 0, 0], [0, 0.5, 0, 0.25]])
    np.testing.assert_allclose(record_density(model.plant(), 1.0), expected, atol=1e-14)


def test_a_noise_that_enters_nowhere_changes_nothing():
    model, _ = oscillator()
    before = model.plant()
    model.noise(1.0, ([1], [1, 1]))
    assert model.plant() == before


@pytest.mark.parametrize("angle", [0.4, 0.4 + np.pi / 2, 1.1])
def test_the_record_shows_the_incoming_light_behind_its_losses(angle):
    model = qef.Model()
    first, second, third = (model.mode(name) for name in "abc")
    # Each resonant cavity reflects the light as it is, but for a sign.
    output = model.cascade(first, 2 * second, third, transmission=0.9)
    model.homodyne(output, angle, 0.7, squeezing=0.9, squeezing_angle=0.4, occupancy=0.3)
    light = 1.6 * (np.exp(-1.8) * np.cos(angle - 0.4) ** 2 + np.exp(1.8) * np.sin(angle - 0.4) ** 2)
    plant = model.plant()
    assert plant.residual < 1e-13
    for frequency in (0, 0.7):
        assert record_density(plant, frequency)[0, 0].real == pytest.approx(
            1 + 0.81 * 0.7 * (light - 1), rel=1e-12, abs=0
        )
    # A cavity holds the state that reaches it.
    occupations = [
        model.expect(a.dag() * a, qef.covariance(plant.open_loop())) for a in (first, second, third)
    ]
    np.testing.assert_allclose(occupations, (0.8 * np.cosh(1.8) - 0.5) * 0.9 ** np.arange(3), rtol=1e-11)


def test_thermal_light_is_a_warm_bath():
    lit, bathed = qef.Model(), qef.Model()
    lit.dissipate(np.sqrt(0.5) * lit.mode("a"), occupancy=1e9)
    bathed.bath(bathed.mode("a"), rate=0.5, occupancy=1e9)
    np.testing.assert_allclose(lit.plant().A, bathed.plant().A, rtol=1e-15)
    np.testing.assert_allclose(*(m.plant().B @ m.plant().B.T for m in (lit, bathed)), rtol=1e-14, atol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 6.5e5])
@pytest.mark.parametrize("form", ["tuple", "lti", "zpk", "ss", "control.tf", "control.ss"])
def test_every_form_of_a_shape(form, unit):
    zeros = unit * np.array([0, 2.0, -0.1 + 3j, -0.1 - 3j, -40])
    poles = unit * np.array([-0.01, -0.5, -90, -0.02 + 1j, -0.02 - 1j])
    top, bottom = 3 * np.poly(zeros), np.poly(poles)
    library = pytest.importorskip("control") if "control" in form else None
    shape = {
        "tuple": lambda: ([0, *top], bottom),
        "lti": lambda: scipy.signal.lti(top, bottom),
        "zpk": lambda: scipy.signal.lti(zeros, poles, 3),
        "ss": lambda: scipy.signal.lti(top, bottom).to_ss(),
        "control.tf": lambda: library.tf(top, bottom),
        "control.ss": lambda: library.ss(*scipy.signal.tf2ss(top, bottom)),
    }[form]()
    frequencies = unit * np.geomspace(1e-3, 1e3, 13)
    expected = np.abs(scipy.signal.freqs_zpk(zeros, poles, 3, frequencies)[1]) ** 2
    np.testing.assert_allclose(shape_density(shape, frequencies), expected, rtol=1e-8)


@pytest.mark.parametrize(("order", "corner"), [(3, 1e-4), (24, 6.3e5), (16, 6.3e9)])
def test_a_steep_shape_in_any_unit(order, corner):
    ratios = np.array([0.1, 1, 1.5])
    shape = scipy.signal.butter(order, corner, analog=True)
    np.testing.assert_allclose(
        shape_density(shape, corner * ratios), 1 / (1 + ratios ** (2 * order)), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (([1], [1, -1]), r"unstable: its pole 1\+0j"),
        (([1], [1, 0]), "unstable.*fit_noise"),
        (([1], [1, 1, 1, 1]), "unstable"),
        (scipy.signal.lti([[0.1]], [[1]], [[1]], [[0]]), "unstable"),
        (([1, 0, 0], [1, 1]), "improper"),
        (scipy.signal.lti([1, 2], [-1], 1), "improper"),
        (scipy.signal.lti([], [-1 + 1j], 1), "conjugate pairs"),
        (([1], [0]), "denominator of shape is zero"),
        (([1], [1, np.nan]), "denominator of shape must be finite"),
        (scipy.signal.dlti([1], [1, 0.5]), "continuous time"),
        (scipy.signal.lti(-np.eye(2), np.eye(2), np.eye(2), np.eye(2)), "one input and one output"),
        ([1, 2, 3], r"\(numerator, denominator\).*of length 3"),
        (np.exp, r"\(numerator, denominator\)"),
    ],
)
def test_bad_shapes(shape, message):
    with pytest.raises(qef.ModelError, match=message):
        qef.Model().noise(1.0, shape)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, b: m.noise(-1), "density must be at least 0"),
        (lambda m, b: m.disturb(b, m.noise(1)), "operator must be Hermitian"),
        (lambda m, b: m.disturb(b.q**2, m.noise(1)), "operator must be linear"),
        (lambda m, b: m.disturb(b.q, 0.1), r"noise must come from model.noise"),
        (lambda m, b: m.homodyne(b, noise=0.1), r"noise must come from model.noise"),
        (lambda m, b: m.homodyne(b, noise=qef.Model().noise(1)), "different model"),
        (lambda m, b: m.noise(1) + qef.Model().noise(1), "different model"),
        (lambda m, b: m.noise(1) * 1j, "factor of a noise is complex"),
        (lambda m, b: m.noise(1) / 0, "divided by zero"),
        (lambda m, b: m.heterodyne(b, noise=m.noise(1)), "noise must be a pair"),
        (lambda m, b: m.heterodyne(b, noise=[m.noise(1), 2]), "noise must come from"),
        (lambda m, b: m.homodyne(b, occupancy=-1), "occupancy must be at least 0"),
        (lambda m, b: m.homodyne(b, squeezing=400), "squeezing must be between"),
    ],
)
def test_bad_noise_leaves_the_model_as_it_was(call, message):
    model, b = oscillator()
    before = model.plant()
    with pytest.raises(qef.ModelError, match=message):
        call(model, b)
    assert model.plant() == before


def test_a_pickled_model_keeps_its_noises():
    model, b = oscillator()
    w = model.noise(0.3, ([1], [1, 1]))
    model.homodyne(b.q, noise=w, squeezing=0.2)
    plants = []
    for each, mode, noise in (pickle.loads(pickle.dumps((model, b, w))), (model, b, w)):
        each.disturb(mode.q, noise)
        plants.append(each.plant())
    assert plants[0] == plants[1]


def test_a_noise_adds_coherently_with_itself_and_in_power_with_another():
    def density(combine):
        model, b = oscillator()
        model.homodyne(0 * b.q, noise=combine(model.noise(1.0), model.noise(1.0)))
        return record_density(model.plant(), 1.0).real.item() - 1

    assert density(lambda x, y: x + 2 * x) == pytest.approx(9, rel=1e-12, abs=0)
    assert density(lambda x, y: x + 2 * y) == pytest.approx(5, rel=1e-12, abs=0)
    assert density(lambda x, y: (x + y) - x) == pytest.approx(1, rel=1e-12, abs=0)
