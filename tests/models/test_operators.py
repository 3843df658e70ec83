"""Operator expressions, read through the plants and expectations that they give."""

from fractions import Fraction

import numpy as np
import pytest

import qefcontrol as qef


@pytest.fixture
def model():
    return qef.Model()


@pytest.mark.parametrize(
    "two",
    [2, 2.0, 2 + 0j, np.float32(2), np.uint8(2), np.complex128(2), np.array(2.0), Fraction(2)],
    ids=repr,
)
def test_any_scalar_acts_from_either_side(model, two):
    q = model.mode("a").q
    values = [
        model.expect(x, 3 * np.eye(2)) for x in (two * q * q, q * q * two, q**2 / two, two - q**2, two + q)
    ]
    assert values == [6, 6, 1.5, -1, 2]


def test_commutators(model):
    a, b = model.mode("a"), model.mode("b")
    state = np.cov(np.random.default_rng(0).normal(size=(4, 9)))
    for x, y, expected in [(a, a.dag(), 1), (a.q, a.p, 1j), (b.p, b.q, -1j), (a.q, b.p, 0), (a, b.dag(), 0)]:
        assert model.expect(x * y - y * x, state) == pytest.approx(expected, abs=1e-14)


def test_expectation_reads_the_leading_block_in_the_order_qqpp(model):
    a, b = model.mode("a"), model.mode("b")
    state = np.cov(np.random.default_rng(0).normal(size=(6, 9)))
    assert model.expect(b.q * a.p, state) == state[1, 2]
    occupation = model.expect(sum(x.dag() * x for x in (a, b)), state)
    assert isinstance(occupation, float)
    assert occupation == pytest.approx(np.trace(state[:4, :4]) / 2 - 1, rel=1e-6, abs=0)
    with pytest.raises(qef.ModelError, match=r"covariance has shape \(2, 2\)"):
        model.expect(a.q**2, np.eye(2))


def test_terms_that_cancel_do_not_count(model):
    a = model.mode("a")
    shifted = (a + 0.1).dag() * (a + 0.1) - 0.3 * (a + a.dag()) + 0.2 * (a + a.dag())
    model.hamiltonian(shifted + (a.q**2 - a.q**2) * a.p + np.exp(1j * np.pi) * a.q**2)
    np.testing.assert_allclose(model.plant().A, [[0, 1], [1, 0]], atol=1e-15)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (lambda a, b: a.dag() * b, "must be Hermitian"),
        (lambda a, b: a.q * a.p, "must be Hermitian"),
        (lambda a, b: 1e15 * (a.dag() * a + b.dag() * b) + a.dag() * b, "must be Hermitian"),
        (lambda a, b: a.dag() * a + 3 * b.q, r"linear term 3 b\.q.*actuate"),
        (lambda a, b: a.dag() * a * b.q, "degree 3"),
        (lambda a, b: a.q**4, "degree 3"),
        (lambda a, b: a.q**0.5, "exponent"),
        (lambda a, b: a.q**2 / 0, "divided by zero"),
        (lambda a, b: a.q**2 / b.q, "one number"),
        (lambda a, b: np.nan * a.q**2, "finite"),
        (lambda a, b: (1e200 * a.q) ** 2, "overflows"),
        (lambda a, b: np.ones(2) * a.q**2, "one number"),
        (lambda a, b: a.q * qef.Model().mode("a").q, "different models"),
        (lambda a, b: qef.Model().mode("a").q ** 2, "different model"),
        (lambda a, b: np.eye(4), "model.mode"),
    ],
)
def test_faulty_hamiltonians_are_refused(model, expression, message):
    a, b = model.mode("a"), model.mode("b")
    with pytest.raises(qef.ModelError, match=message):
        model.hamiltonian(expression(a, b))
