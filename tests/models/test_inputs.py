"""The forms of input that plants, problems, controllers and systems take, and their behaviour as values."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse

import qefcontrol as qef

# Small non-negative integers, which every dtype holds. Products of them overflow uint8.
ENERGY = {"R": [[3, 1], [1, 2]], "M": [[20, 0], [0, 20]], "N": [[1, 0]], "D": [[0, 1]]}
PLANT = qef.Plant.from_energy(**ENERGY)
BUILDERS = {
    "energy": (qef.Plant.from_energy, ENERGY),
    "plant": (
        qef.Plant,
        {"A": [[0, 1], [2, 0]], "B": [[0, 0], [20, 0]], "C": [[40, 0]], "D": [[0, 1]], "E": [[0], [1]]},
    ),
    "problem": (partial(qef.Problem, PLANT), {"S": [[20, 0], [1, 2], [0, 0]], "K": [[0], [0], [3]]}),
    "controller": (qef.Controller, {"a": [[1, 2], [3, 4]], "b": [[20], [1]], "c": [[5, 6]]}),
    "system": (qef.System, {"A": [[1, 2], [3, 4]], "B": [[20, 0], [0, 1]], "C": [[5, 6]]}),
}
every_builder = pytest.mark.parametrize(("build", "matrices"), BUILDERS.values(), ids=BUILDERS)


def locked(rows):
    array = np.array(rows, dtype=float)
    array.flags.writeable = False
    return array


FORMS = {
    "list": list,
    "uint8": partial(np.array, dtype=np.uint8),
    "float32": partial(np.array, dtype=np.float32),
    "big-endian": partial(np.array, dtype=">f8"),
    "real complex": partial(np.array, dtype=complex),
    "fortran": np.asfortranarray,
    "sparse": scipy.sparse.csr_matrix,
    "one-dimensional": np.squeeze,
    "read-only": locked,
}


@every_builder
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_array_gives_the_same_object(build, matrices, form):
    expected = build(**{name: np.array(rows, dtype=float) for name, rows in matrices.items()})
    found = build(**{name: form(rows) for name, rows in matrices.items()})
    assert found == expected
    assert hash(found) == hash(expected)


def test_small_integers_do_not_overflow():
    plant = qef.Plant.from_energy(**{name: np.uint8(rows) for name, rows in ENERGY.items()})
    assert plant.A.tolist() == [[-399, 2], [-3, -401]]


def test_scalars_are_one_by_one_matrices():
    assert qef.Controller(-1, 2, np.float32(3)) == qef.Controller([[-1]], [[2]], [[3]])


@every_builder
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x + 1j, "is complex"),
        (lambda x: x + np.nan, "must be finite"),
        (lambda x: x - np.inf, "must be finite"),
        (lambda x: np.ones((5, 7)), "shape"),
        (lambda x: x[None], "must be a matrix"),
        (lambda x: [[1, 2], [3]], "not a rectangular array"),
        (lambda x: "matrix", "must hold real numbers"),
        (lambda x: None, "must hold real numbers"),
    ],
)
def test_a_faulty_matrix_is_named(build, matrices, spoil, message):
    for name, rows in matrices.items():
        with pytest.raises(qef.ModelError, match=f"^{name} .*{message}"):
            build(**matrices | {name: spoil(np.array(rows))})


@every_builder
def test_the_callers_arrays_are_neither_changed_nor_shared(build, matrices):
    arrays = {name: np.array(rows, dtype=float) for name, rows in matrices.items()}
    built = build(**arrays)
    for name, array in arrays.items():
        assert array.tolist() == matrices[name]
        array += 1
    assert built == build(**matrices)


@every_builder
@pytest.mark.parametrize("duplicate", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_objects_and_their_copies_are_immutable(build, matrices, duplicate):
    built = duplicate(build(**matrices))
    assert built == build(**matrices)
    for name in "ABCDE" if isinstance(built, qef.Plant) else matrices:
        with pytest.raises(ValueError, match="read-only"):
            getattr(built, name)[0, 0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            setattr(built, name, 0)
        with pytest.raises(AttributeError, match="immutable"):
            delattr(built, name)


def test_objects_with_different_entries_differ():
    assert qef.Controller(-1, 2, 3) != qef.Controller(-1, 2, 4)
    assert qef.Problem(PLANT, [1, 0], 1) != qef.Problem(qef.examples.cooled_oscillator().plant, [1, 0], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qef.Plant.from_energy(**ENERGY | {"R": [[1, 2], [0, 1]]}), "R must be symmetric"),
        (lambda: qef.Plant.from_energy(**ENERGY, ccr=np.eye(2)), "ccr must be antisymmetric"),
        (lambda: qef.Plant.from_energy(**ENERGY | {"R": np.eye(3)}), "R has odd order"),
        (lambda: qef.Plant.from_energy(**ENERGY | {"M": [1, 0]}), "M has 1 rows"),
        (lambda: qef.System(-1, 1, 1), "System.classical"),
        (lambda: qef.Problem(ENERGY, 1, 1), "plant must be a Plant"),
        (lambda: qef.Problem(PLANT, [1, 0], 1).close(qef.Controller(-1, [1, 1], 1)), "takes 2 measurements"),
    ],
)
def test_faulty_structure_is_named(call, message):
    with pytest.raises(qef.ModelError, match=message):
        call()


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_weights_are_judged_relative_to_their_size(scale):
    G = np.array([[0.3, -1.7], [2.9, 0.11]]) / 7
    weight = scale * G @ np.diag([100.5, 3.3]) @ G.T
    weight[0, 1] = np.nextafter(weight[1, 0], np.inf)
    problem = qef.Problem.regulator(PLANT, weight, scale)
    np.testing.assert_allclose(problem.S.T @ problem.S, weight, rtol=1e-13)
    with pytest.raises(qef.ModelError, match="state_weight must be symmetric"):
        qef.Problem.regulator(PLANT, scale * np.array([[1, 5], [0, 1]]), 1)
    with pytest.raises(qef.ModelError, match="state_weight must be positive semidefinite"):
        qef.Problem.regulator(PLANT, scale * np.array([[1, 2], [2, 1]]), 1)


@pytest.mark.parametrize("weight", [np.outer([0.1, 0.7], [0.1, 0.7]), np.array([[1e30, 0.5], [0.5, 1e-30]])])
def test_singular_weights_and_mixed_units_keep_every_entry(weight):
    problem = qef.Problem.filtering(PLANT, weight)
    np.testing.assert_allclose(problem.S.T @ problem.S, weight, rtol=1e-13)
    np.testing.assert_array_equal(problem.K, -problem.S)
    assert not problem.plant.E.any()


def test_a_small_weight_is_not_lost_with_a_negative_one_in_other_units():
    plant = qef.examples.membrane_in_cavity().plant
    with pytest.warns(qef.AccuracyWarning, match=r"eigenvalue -0.001 on the variables \[2\]"):
        S = qef.Problem.filtering(plant, [1e20, 1, -1e-3, 0]).S
    np.testing.assert_allclose(S.T @ S, np.diag([1e20, 1, 0, 0]), rtol=1e-15)
    # Round-off on the vanishing diagonal of a product passes in silence.
    weight = np.array([[1, 1e-9, 0, 0], [1e-9, -1e-17, 0, 0], [0, 0, 1e-20, 0], [0, 0, 0, 0]])
    S = qef.Problem.filtering(plant, weight).S
    np.testing.assert_allclose(S.T @ S, weight, rtol=0, atol=1e-15)
    assert S[2, 2] == pytest.approx(1e-10, rel=1e-15, abs=0)
