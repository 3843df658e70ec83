"""Plants given in other orderings, units and complex forms."""

import numpy as np
import pytest

import qefcontrol as qef
from problems import random_problem

HBAR = 1.054571817e-34
J = np.array([[0.0, 1.0], [-1.0, 0.0]])
PLANT = random_problem(0, n=6, m=6, r=2, d=2).plant
POSITIONS = {"qqpp": [0, 1, 2, 3, 4, 5], "qpqp": [0, 3, 1, 4, 2, 5]}


def assert_same(found, expected):
    for name in ("A", "B", "C", "D", "E", "ccr"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-13, err_msg=name)


def rewritten(plant, ordering="qqpp", field_ordering=None, hbar=1.0, field_variance=1.0):
    """The state-space matrices for the variables T X and the fields U W."""
    T = np.sqrt(hbar) * np.eye(6)[POSITIONS[ordering]]
    U = np.sqrt(field_variance) * np.eye(6)[POSITIONS[field_ordering or ordering]]
    Ti, Ui = np.linalg.inv(T), np.linalg.inv(U)
    return T @ plant.A @ Ti, T @ plant.B @ Ui, plant.C @ Ti, plant.D @ Ui, T @ plant.E


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"ordering": "qpqp"}, 'variables and fields ordered .*E, ordering="qpqp"\\)'),
        ({"field_ordering": "qpqp"}, 'the fields ordered .*E, field_ordering="qpqp"\\)'),
        ({"ordering": "qpqp", "field_ordering": "qqpp"}, 'ordering="qpqp", field_ordering="qqpp"\\)'),
        ({"hbar": 2}, r"vacuum variance 1 .*from_quadratures\(A, B, C, D, E, hbar=2\)"),
        ({"hbar": 0.5}, r"hbar=0.5\)"),
        ({"field_variance": 0.5}, "field_variance=0.5"),
        ({"ordering": "qpqp", "hbar": HBAR}, r'ordering="qpqp", hbar=1.05457e-34\)'),
    ],
)
def test_another_convention_is_recognised_and_converted(options, advice):
    matrices = rewritten(PLANT, **options)
    with pytest.raises(qef.ModelError, match=advice):
        qef.Plant(*matrices)
    assert_same(qef.Plant.from_quadratures(*matrices, **options), PLANT)


def test_advice_after_a_wrong_conversion_is_about_the_given_matrices():
    with pytest.raises(qef.ModelError, match=r"E, hbar=2\)"):
        qef.Plant.from_quadratures(*rewritten(PLANT, hbar=2), ordering="qpqp", hbar=4)
    with pytest.raises(qef.ModelError, match=r"call Plant\(A, B, C, D, E\)"):
        qef.Plant.from_quadratures(*rewritten(PLANT), hbar=2)


def test_no_advice_where_no_convention_helps():
    with pytest.raises(qef.ModelError, match=r"is accepted\.$"):
        qef.Plant(PLANT.A + np.eye(6), PLANT.B, PLANT.C, PLANT.D, PLANT.E)


def test_only_the_fields_are_converted_when_ccr_is_given():
    plant = qef.examples.levitated_particle(bandwidth=1e6).plant
    w = [0, 2, 1, 3]
    matrices = plant.A, plant.B[:, w], plant.C, plant.D[:, w], plant.E, plant.ccr
    with pytest.raises(qef.ModelError, match='E, ccr, field_ordering="qpqp"'):
        qef.Plant(*matrices)
    assert qef.Plant.from_quadratures(*matrices, field_ordering="qpqp") == plant
    with pytest.raises(qef.ModelError, match="ccr fixes the order"):
        qef.Plant.from_quadratures(*matrices, ordering="qpqp")


def test_interleaved_energy_matrices():
    rng = np.random.default_rng(1)
    R, M, N = np.cov(rng.normal(size=(6, 9))), rng.normal(size=(6, 6)), rng.normal(size=(1, 6))
    D, pairs = np.eye(6)[[0, 3]], np.kron(np.eye(3), J)
    with pytest.raises(qef.ModelError, match='from_energy the option ordering="qpqp"'):
        qef.Plant.from_energy(R, M, N, D)
    plant = qef.Plant.from_energy(R, M, N, D, ordering="qpqp")
    expected = pairs @ (R + M.T @ pairs @ M), pairs @ M.T, 2 * D @ pairs @ M, D, pairs @ N.T
    for found, matrix in zip(rewritten(plant, "qpqp"), expected, strict=True):
        np.testing.assert_allclose(found, matrix, atol=1e-13)


def test_an_oscillator_in_si_units():
    mass, frequency, heating = 1e-12, 2e6 * np.pi, 1e6
    length = np.sqrt(HBAR / (mass * frequency))
    R, M = np.diag([mass * frequency**2, 1 / mass]), [[np.sqrt(2 * heating) / length, 0], [0, 0]]
    converted = qef.Plant.from_energy(R, M, [-1, 0], [0, -1], hbar=HBAR)
    kept = qef.Plant.from_energy(R / HBAR, M, [-1 / HBAR, 0], [0, -1], ccr=HBAR * J / 2)
    from_state_space = qef.Plant.from_quadratures(kept.A, kept.B, kept.C, kept.D, kept.E, hbar=HBAR)
    for name in "ABCDE":
        np.testing.assert_allclose(getattr(converted, name), getattr(from_state_space, name), rtol=1e-14)
    np.testing.assert_allclose(kept.E, [[0], [1]])

    variance = length**2 / np.sqrt(2 * (np.sqrt(1 + 16 * (heating / frequency) ** 2) + 1))
    assert qef.kalman(kept).covariance[0, 0] / variance == pytest.approx(1, rel=1e-6, abs=0)
    assert HBAR * qef.kalman(converted).covariance[0, 0] / variance == pytest.approx(1, rel=1e-6, abs=0)


def doubled(X, Y):
    return np.block([[X, Y], [Y.conj(), X.conj()]])


def test_doubled_up_forms_agree_with_the_operators_that_they_stand_for():
    rng = np.random.default_rng(2)
    X, Y, minus, plus, drive = rng.normal(size=(5, 2, 2)) + 1j * rng.normal(size=(5, 2, 2))
    R, M = doubled(X + X.conj().T, Y + Y.T), doubled(minus, plus)
    N, D = np.append(drive[0], drive[0].conj()), np.array([np.exp(-0.4j), 0, np.exp(0.4j), 0])

    model = qef.Model()
    a = [model.mode("a"), model.mode("b")]
    a += [x.dag() for x in a]
    model.hamiltonian(sum(R[i, j] * a[i].dag() * a[j] for i in range(4) for j in range(4)) / 2)
    first, second, force = (sum(w * x for w, x in zip(row, a, strict=True)) for row in (M[0], M[1], N))
    model.homodyne(first, angle=0.4)
    model.dissipate(second)
    model.actuate(force)
    expected = model.plant()
    assert_same(qef.Plant.from_doubled_up_energy(R, M, N, D), expected)

    # The quantum Langevin equations, whose inputs are a quarter turn from the library's fields.
    Z = np.diag([1, 1, -1, -1])
    B = -Z @ M.conj().T @ Z
    plant = qef.Plant.from_doubled_up(-1j * Z @ R + B @ M / 2, B, D @ M, D, -1j * Z @ N.conj())
    turn = np.kron(J, np.eye(2)).T
    assert_same(qef.Plant(plant.A, plant.B @ turn, plant.C, plant.D @ turn, plant.E), expected)


def test_doubled_up_forms_need_no_detector_or_actuator():
    I = np.eye(2)
    for plant in (
        qef.Plant.from_doubled_up(-I / 2, -I, [], [], []),
        qef.Plant.from_doubled_up_energy(I, I, [], []),
    ):
        np.testing.assert_allclose(qef.covariance(plant.open_loop()), I / 2, atol=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.diag([-0.5 + 1j, -0.5 + 1j])}, "A must have the doubled-up form"),
        ({"A": -0.5 + 1j}, "A has shape .* even number of rows"),
        ({"C": [1, 0]}, "C must have the doubled-up form"),
        ({"E": [1j, 1j]}, "E must have the doubled-up form"),
        ({"B": [[np.nan, 0], [0, 1]]}, "B must be finite"),
        ({"B": -2 * np.eye(2)}, r"violates the realizability condition.*accepted\.$"),
    ],
)
def test_faulty_doubled_up_matrices_are_named(change, message):
    matrices = {"A": -np.eye(2) / 2, "B": -np.eye(2), "C": [1, 1], "D": [1, 1], "E": [1j, -1j]}
    with pytest.raises(qef.ModelError, match=message):
        qef.Plant.from_doubled_up(**matrices | change)


@pytest.mark.parametrize(
    "option", [{"ordering": "xpxp"}, {"field_ordering": 1}, {"hbar": 0}, {"field_variance": -1}]
)
def test_faulty_options_are_named(option):
    with pytest.raises(qef.ModelError, match=f"^{next(iter(option))} must"):
        qef.Plant.from_quadratures(*rewritten(PLANT), **option)
