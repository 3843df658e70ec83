"""The modes of a controller, found from those of the one before it, against NumPy's eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from qefcontrol._base.native import core


def pair(decay, frequency):
    return np.array([[-decay, frequency], [-frequency, -decay]])


def mixed(blocks, rng):
    size = sum(map(len, blocks))
    basis = np.eye(size) + rng.normal(size=(size, size)) / (3 * np.sqrt(size))
    return basis @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(basis)


def check(matrix, found):
    S, V, W = found
    assert np.abs(V @ S @ W - matrix).max() < 1e-11 * np.abs(matrix).max()
    above, below = np.diag(S, 1), np.diag(S, -1)
    assert np.array_equal(S, np.diag(np.diag(S)) + np.diag(above, 1) - np.diag(above, -1))
    assert (above >= 0).all()
    assert not (above[1:] * above[:-1]).any()
    poles = np.diag(S) + 1j * (np.append(above, 0) + np.append(0, below))
    distances = np.abs(poles[:, None] - np.linalg.eigvals(matrix))
    assert distances[scipy.optimize.linear_sum_assignment(distances)].max() < 1e-11 * np.abs(poles).max()
    return poles


@pytest.mark.parametrize("unit", [1.0, 6.5e5])
@pytest.mark.parametrize("change", [0, 1e-9, 1e-4, 3e-3])
@pytest.mark.parametrize("seed", range(3))
def test_crowded_modes_follow_a_change_of_the_matrix(seed, change, unit):
    rng = np.random.default_rng(seed)
    blocks = [pair(10 ** rng.uniform(-7, -1), rng.uniform(0.7, 1.3)) for _ in range(20)]
    old = unit * mixed([*blocks, [[-0.5]], [[-0.51]], [[-3.0]]], rng)
    new = old + change * unit * rng.normal(size=old.shape)
    check(new, core.moved_modes(old, new))


@pytest.mark.parametrize(("before", "after"), [(0.9, 1.1), (1.1, 0.9)])
def test_a_pair_splits_into_real_poles_and_back(before, after):
    def matrix(damping):
        others = [pair(0.1, frequency) for frequency in range(2, 7)]
        return mixed([np.array([[0, 1], [-1, -2 * damping]]), *others], np.random.default_rng(0))

    poles = check(matrix(after), core.moved_modes(matrix(before), matrix(after)))
    assert np.count_nonzero(poles.imag == 0) == (2 if after > 1 else 0)


def test_equal_poles_that_are_coupled_have_no_modes():
    old = np.diag(-np.arange(1.0, 9.0))
    new = old.copy()
    new[1, 1], new[0, 1] = new[0, 0], 0.5
    assert core.moved_modes(old, new) is None


def test_an_unrelated_matrix_is_left_to_the_qr_iteration():
    old, new = np.random.default_rng(0).normal(size=(2, 30, 30))
    assert core.moved_modes(old, new) is None
