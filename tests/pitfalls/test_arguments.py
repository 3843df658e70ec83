"""The numbers and arrays that the functions take. Those of the models are tested with the models."""

import numpy as np
import pytest
import scipy.sparse

import qefcontrol as qef
from variations import lqg_loop, oscillator

PROBLEM = oscillator()
SYSTEM = lqg_loop(PROBLEM)
NONNEGATIVE = {
    "growth_rate theta": lambda x: qef.growth_rate(SYSTEM, x).value,
    "sensitivity theta": lambda x: qef.sensitivity(SYSTEM, x).A,
    "gradient theta": lambda x: qef.gradient(PROBLEM, qef.lqg(PROBLEM), x).b,
    "finite_horizon theta": lambda x: qef.finite_horizon(SYSTEM, x, 1).value,
    "finite_horizon horizon": lambda x: qef.finite_horizon(SYSTEM, 0.01, x).value,
    "tail_bound level": lambda x: qef.tail_bound(SYSTEM, x).value,
    "worst_case entropy_rate": lambda x: qef.worst_case(SYSTEM, x).value,
    "leqg theta": lambda x: qef.leqg(PROBLEM, x).b,
    "design theta": lambda x: qef.design(PROBLEM, x).rate,
    "sweep thetas": lambda x: qef.sweep(PROBLEM, x).rates,
    "compare theta": lambda x: qef.compare(PROBLEM, x).lqg.rate,
}
VECTORS = {
    "spectra frequencies": lambda x: qef.spectra(SYSTEM, x).Phi,
    "two_point lags": lambda x: qef.two_point(SYSTEM, x).covariance,
    "growth_rate rule": lambda x: qef.growth_rate(SYSTEM, 0.01, rule=(x, x)).value,
}


@pytest.mark.parametrize("name", NONNEGATIVE | VECTORS)
def test_a_faulty_number_is_named(name):
    faulty = [np.nan, np.inf, 0.01 + 0.01j, np.complex128(0.01j), "0.01", None, np.full((2, 2), 0.01)]
    for value in faulty + [-0.01] * (name in NONNEGATIVE):
        with pytest.raises(qef.ModelError, match=name.split()[1]):
            (NONNEGATIVE | VECTORS)[name](value)


@pytest.mark.parametrize("name", NONNEGATIVE)
def test_any_form_of_a_number(name):
    entry, value = NONNEGATIVE[name], 4.0 if "level" in name else 1 / 32
    expected = entry(value)
    for form in (np.float32(value), np.array([[value]])):
        assert np.array_equal(entry(form), expected)


@pytest.mark.parametrize("name", VECTORS)
def test_any_form_of_a_vector(name):
    values = np.array([1.0, 20.0, 200.0])
    expected = VECTORS[name](values)
    assert values.tolist() == [1, 20, 200]
    assert values.flags.writeable
    values.flags.writeable = False
    forms = values, [1, 20, 200], values.astype(np.uint8), values.astype(">f4"), values[:, None]
    for form in (*forms, np.repeat(values, 2)[::2], scipy.sparse.csr_array(values[None])):
        assert np.array_equal(VECTORS[name](form), expected)


def test_writing_to_a_result_does_not_change_the_next():
    system = lqg_loop(PROBLEM)
    for entry in (
        lambda: qef.covariance(system),
        lambda: qef.lqg_sensitivity(system).A,
        lambda: qef.sensitivity(system, 0.01).A,
        lambda: qef.kalman(PROBLEM.plant).covariance,
    ):
        first = entry()
        expected = first.copy()
        if first.flags.writeable:
            first[:] = 0
        assert np.array_equal(entry(), expected)
