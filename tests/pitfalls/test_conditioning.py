"""Systems whose basis is badly scaled, or far from orthogonal: each result is right, or warns."""

import math

import mpmath
import numpy as np
import pytest
from bench import accuracy, experiments, results
from bench.hard_plants import butterworth
from bench.hard_problems import hard_system

import qefcontrol as qef
from variations import lqg_loop


def test_the_small_variances_of_a_chain_of_integrators():
    problem = experiments.integrators()
    variances = qef.covariance(lqg_loop(problem)).diagonal()
    assert variances[[5, 11]] == pytest.approx([22.6405, 18.7768], rel=3e-6, abs=0)
    assert qef.steady_state(problem, qef.lqg(problem)).covariance[5, 5] == pytest.approx(
        22.6405, rel=3e-6, abs=0
    )
    assert qef.lqg_cost(lqg_loop(problem)) == pytest.approx(9.76785e16, rel=1e-6, abs=0)


@pytest.mark.parametrize("weight", [1e18, 1e-18])
@pytest.mark.parametrize(
    "name", ["covariance", "lqg_cost", "lqg_sensitivity", "spectra", "two_point", "kalman", "lqg"]
)
def test_a_chain_of_integrators_against_100_digits(name, weight):
    assert results.CHECKS[name](results.Case(experiments.integrators(6, weight), 0)) <= 1


@pytest.mark.parametrize(("count", "weight"), [(6, 1e18), (8, 1e-24)])
def test_the_rate_of_a_chain_of_integrators(count, weight):
    case = results.Case(experiments.integrators(count, weight), 0)
    case.classical = case.system, 0.01 / case.cost * np.abs(case.poles).min()
    assert results.classical_rate(case) <= 1
    if count == 6:
        assert results.finite_horizon(case) <= 1


def test_the_gradient_returns_from_the_whitened_basis():
    system = lqg_loop(experiments.integrators(6, 1e-18))
    assert system._conditioning.whitened is not None
    theta = 1e-12 / qef.lqg_cost(system)
    found, limit = qef.sensitivity(system, theta), qef.lqg_sensitivity(system)
    for name in "ABC":
        expected = theta * getattr(limit, name)
        assert np.linalg.norm(getattr(found, name) - expected) <= 1e-7 * np.linalg.norm(expected)


def test_what_twice_the_precision_cannot_resolve_warns():
    system = lqg_loop(experiments.integrators(6, 1e32))
    for result in (qef.lqg_cost, qef.lqg_sensitivity, lambda loop: qef.two_point(loop, [1.0])):
        with pytest.warns(qef.AccuracyWarning):
            result(system)


@pytest.mark.parametrize(("order", "hertz"), [(24, 1e5), (16, 1e9), (28, 1e9), (20, 1e-9), (32, 1e3)])
def test_the_companion_form_of_a_butterworth_filter(order, hertz):
    cutoff = 2 * math.pi * hertz
    system = qef.System.classical(*butterworth(order, cutoff))
    variance = cutoff / (2 * order * math.sin(math.pi / (2 * order)))
    # Rounding the coefficients has already changed the filter, by up to 1e-8.
    assert qef.lqg_cost(system) == pytest.approx(variance / 2, rel=1e-7, abs=0)
    assert qef.two_point(system, [0.0]).covariance.item() == pytest.approx(variance, rel=1e-7, abs=0)
    assert qef.growth_rate(system, 1e-9).value == pytest.approx(1e-9 * variance / 2, rel=1e-7, abs=0)
    ratios = np.array([0.0, 1.0, 2.0, 30.0])
    Phi = qef.spectra(system, cutoff * ratios).Phi.real.ravel()
    assert Phi == pytest.approx(1 / (1 + ratios ** (2 * order)), rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(14))
def test_units_eighty_decades_apart_do_not_make_a_system_unstable(seed):
    system = hard_system(seed)[1]
    units = 2.0 ** np.random.default_rng(seed).integers(-133, 133, len(system.A))
    column = units[:, None]
    other = qef.System(system.A * (column / units), system.B * column, system.C / units)
    assert qef.lqg_cost(other) == pytest.approx(qef.lqg_cost(system), rel=1e-10, abs=0)
    assert qef.covariance(other).diagonal() / units**2 == pytest.approx(
        qef.covariance(system).diagonal(), rel=1e-9, abs=0
    )


def test_a_line_keeps_its_phase_through_a_billion_periods():
    frequency, rate, lag = 6.5e5 + 0.1, 6.5e-5, 1.1e4 / 3
    system = qef.System.classical([[-rate, frequency], [-frequency, -rate]], np.eye(2), [1, 0])
    with mpmath.workdps(40):
        expected = mpmath.exp(-rate * lag) * mpmath.cos(mpmath.mpf(frequency) * lag) / (2 * rate)
    assert qef.two_point(system, [lag]).covariance.item() == pytest.approx(float(expected), rel=1e-11, abs=0)


def test_undriven_states_have_no_variance_at_all():
    system = qef.System.classical([[-1, 3, 1], [0, -1e-3, 2], [0, -2, -1e-3]], [1, 0, 0], np.eye(3))
    assert qef.covariance(system) == pytest.approx(np.diag([0.5, 0, 0]), rel=1e-14, abs=0)


@pytest.mark.parametrize("seed", [1, 5, 7])
def test_a_sample_of_the_campaign(seed):
    outcomes = accuracy.check_results(seed)
    assert {name: found for name, found in outcomes.items() if found.verdict != accuracy.RIGHT} == {}
