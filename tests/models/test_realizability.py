"""What the realizability check accepts and refuses."""

import numpy as np
import pytest
import scipy.linalg

import qefcontrol as qef
from problems import CASES, case_problem, random_problem

PLANT = random_problem(3, r=2).plant


def changed(plant, **matrices):
    return {name: getattr(plant, name) for name in ("A", "B", "C", "D", "E", "ccr")} | matrices


def rescaled(matrices, time, units):
    """The matrices for a new unit of time and the variables units · X."""
    A, B, C, D, E, ccr = matrices.values()
    column, root = units[:, None], np.sqrt(time)
    return (
        time * column * A / units,
        root * column * B,
        root * C / units,
        D,
        time * column * E,
        column * ccr * units,
    )


@pytest.mark.parametrize(
    "plant", [PLANT, qef.examples.parametric_amplifier().plant, qef.examples.cavity().plant]
)
def test_matrices_typed_to_four_decimals_are_kept_and_their_residual_reported(plant):
    typed = {name: matrix.round(4) for name, matrix in changed(plant).items()}
    rounded = qef.Plant(**typed)
    assert plant.residual < 1e-14
    assert 1e-6 < rounded.residual < 1e-3
    np.testing.assert_array_equal(rounded.B, typed["B"])


HIGH_Q = qef.examples.cooled_oscillator(quality=1e9).plant
VIOLATIONS = [
    (changed(PLANT, A=PLANT.A - 0.1 * np.eye(4)), "A Θ \\+ Θ Aᵀ \\+ B J Bᵀ = 0"),
    (changed(PLANT, C=-PLANT.C), "Θ Cᵀ \\+ B J Dᵀ = 0"),
    (changed(PLANT, C=1.2 * PLANT.C), "Θ Cᵀ \\+ B J Dᵀ = 0"),
    (changed(PLANT, D=np.eye(4)[[0, 2]]), "D J Dᵀ = 0"),
    (changed(PLANT, D=np.eye(4)[[0, 0]]), "D must have full row rank"),
    (changed(HIGH_Q, A=HIGH_Q.A - 1e-9 * np.eye(2)), "damping of a mode does not match"),
]
UNITS = [
    (1, [1, 1]),
    (1e12, [1e-12, 1e-12]),
    (1e-12, [1e12, 1e12]),
    (1e12, [1e12, 1e-12]),
    (1e6, [1e-15, 1e-19]),
]


@pytest.mark.parametrize(("time", "units"), UNITS)
@pytest.mark.parametrize(("matrices", "condition"), VIOLATIONS)
def test_a_gross_violation_is_named_in_any_units(matrices, condition, time, units):
    with pytest.raises(qef.ModelError, match=condition):
        qef.Plant(*rescaled(matrices, time, np.repeat(units, len(matrices["A"]) // 2)))


@pytest.mark.parametrize(("time", "units"), UNITS[1:])
def test_the_residual_does_not_depend_on_units(time, units):
    typed = {name: matrix.round(4) for name, matrix in changed(PLANT).items()}
    found = qef.Plant(*rescaled(typed, time, np.repeat(units, 2))).residual
    assert found == pytest.approx(qef.Plant(**typed).residual, rel=1e-3, abs=0)


@pytest.mark.parametrize("name", CASES)
def test_reference_plants_are_realizable_to_round_off(name):
    assert case_problem(name).plant.residual < 1e-12


@pytest.mark.parametrize("seed", range(30))
def test_hot_high_q_plants_are_accepted_in_any_variables(seed):
    rng = np.random.default_rng(seed)
    modes = seed % 3 + 1
    plant = qef.examples.chain(
        modes, quality=10 ** rng.uniform(0, 10), occupancy=10 ** rng.uniform(0, 10)
    ).plant
    J = 2 * plant.ccr
    R, M, N = -J @ plant.A, plant.B.T @ J, plant.E.T @ J
    H = rng.normal(size=J.shape)
    for T, symplectic in [
        (scipy.linalg.expm(J @ (H + H.T) / 2), True),
        (scipy.linalg.expm(J), True),
        (H, False),
    ]:
        inverse = np.linalg.inv(T)
        moved_ccr = T @ plant.ccr @ T.T
        ccr = None if symplectic else (moved_ccr - moved_ccr.T) / 2
        built = qef.Plant.from_energy(
            inverse.T @ (R + R.T) @ inverse / 2, M @ inverse, N @ inverse, plant.D, ccr
        )
        moved = qef.Plant(T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse, plant.D, T @ plant.E, ccr)
        assert max(built.residual, moved.residual) < 1e-8


@pytest.mark.parametrize(
    ("B", "D"),
    [
        ([[0, 0], [0.1, 0]], [0, 0.5]),
        ([[0, 0, 0], [0.06, 0.08, 0]], [0, 0, 0.5]),
        ([[0, 0, 0, 0], [0.1, 0, 0, 0]], [0, 0.5, 0, 0]),
    ],
)
def test_a_classical_oscillator_is_offered_and_accepted_with_zero_ccr(B, D):
    A, C, E = np.array([[0, 1], [-1, -1e-3]]), np.array([[1.0, 0]]), [0, 1]
    with pytest.raises(qef.ModelError, match="ccr=0" if len(D) % 2 else 'ccr=0.*damping="viscous"'):
        qef.Plant(A, B, C, D, E)
    plant = qef.Plant(A, B, C, D, E, ccr=0)
    assert plant.residual == 0
    np.testing.assert_array_equal(plant.open_loop().ccr, np.zeros((2, 2)))
    expected = scipy.linalg.solve_continuous_are(A.T, C.T, np.diag([0, 0.01]), 0.25)
    np.testing.assert_allclose(qef.kalman(plant).covariance, expected, rtol=1e-9)
