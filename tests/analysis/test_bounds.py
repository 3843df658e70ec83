import math

import numpy as np
import pytest
import scipy.optimize

import qefcontrol as qef
from problems import case_system

VACUUM = qef.System(-np.eye(2), np.eye(2), np.eye(2))


def scalar(time=1.0, state=1.0, cost=1.0):
    """In unit scales Υ = (1 − √(1 − θ))/2, and the mean square is ½."""
    return qef.System.classical(-time, np.sqrt(time) * state, np.sqrt(cost) / state)


@pytest.mark.parametrize("level", [0.5 + 1e-7, 0.51, 1, 30, 1e4, 1e9])
def test_tail_bound_closed_form(level):
    bound = qef.tail_bound(scalar(), level)
    assert abs(bound.value + (2 * level - 1) ** 2 / (8 * level)) <= bound.error < 1e-8 * level
    assert bound.theta == pytest.approx(1 - 1 / (4 * level**2), rel=1e-6, abs=0)


@pytest.mark.parametrize("budget", [1e-200, 1e-14, 1e-3, 1, 1e4, 1e12])
def test_worst_case_closed_form(budget):
    bound = qef.worst_case(scalar(), budget)
    expected = (math.sqrt(budget) + math.sqrt(budget + 1)) ** 2 / 2
    assert abs(bound.value - expected) <= bound.error < 1e-7 * expected


@pytest.mark.parametrize("name", ["cold_oscillator", "membrane"])
def test_against_a_search_without_derivatives(name):
    system = case_system(name)
    limit, mean = qef.risk_threshold(system), 2 * qef.lqg_cost(system)

    def least(objective):
        def at(share):
            return objective(share * limit, qef.growth_rate(system, share * limit).value)

        return scipy.optimize.minimize_scalar(at, bounds=(1e-3, 0.999), options={"xatol": 1e-7}).fun

    tail = least(lambda theta, rate: rate - theta * mean)
    assert qef.tail_bound(system, 2 * mean).value == pytest.approx(tail, rel=1e-8, abs=0)
    worst = least(lambda theta, rate: 2 * (0.1 * limit * mean + rate) / theta)
    assert qef.worst_case(system, 0.1 * limit * mean).value == pytest.approx(worst, rel=1e-8, abs=0)


@pytest.mark.parametrize("units", [(1e12, 1e-12, 1e-12), (1e-12, 1e12, 1e12), (1e12, 1e12, 1e12)])
def test_units_do_not_matter(units):
    time, _, cost = units
    assert qef.tail_bound(scalar(*units), cost).value / time == pytest.approx(-1 / 8, rel=1e-9, abs=0)
    assert qef.worst_case(scalar(*units), time / 8).value / cost == pytest.approx(1, rel=1e-9, abs=0)


def test_the_bounds_are_inverse_to_each_other_at_high_q():
    system = case_system("warm_cavity_q9")
    level = 50 * qef.lqg_cost(system)
    budget = -qef.tail_bound(system, level).value
    assert qef.worst_case(system, budget).value == pytest.approx(level, rel=1e-7, abs=0)


def test_at_the_mean_and_below():
    for level in (0, 0.2, 2 * qef.lqg_cost(scalar())):
        bound = qef.tail_bound(scalar(), level)
        assert (bound.value, bound.theta) == (0, 0)
    bound = qef.worst_case(scalar(), 0)
    assert (bound.value, bound.theta) == (pytest.approx(0.5, rel=1e-6, abs=0), 0)


def test_zero_system():
    silent = qef.System.classical(-1, 1, 0)
    assert (qef.tail_bound(silent, 1).value, qef.tail_bound(silent, 0).value) == (-math.inf, 0)
    assert qef.worst_case(silent, 1).value == 0


def test_pure_state_gives_a_bound_and_says_so():
    # The vacuum has Υ = θ/2 for every θ: the infima are −∞ and 1.
    with pytest.warns(qef.AccuracyWarning, match="pure"):
        tail = qef.tail_bound(VACUUM, 2)
    assert (tail.value, tail.error) == (pytest.approx(-tail.theta / 2, rel=1e-2, abs=0), math.inf)
    with pytest.warns(qef.AccuracyWarning, match="pure"):
        worst = qef.worst_case(VACUUM, 1)
    assert 0 < worst.value - 1 <= worst.error < 0.3


def test_bad_input():
    with pytest.raises(qef.ModelError, match="level"):
        qef.tail_bound(scalar(), math.nan)
    with pytest.raises(qef.ModelError, match="entropy_rate"):
        qef.worst_case(scalar(), -1)
    with pytest.raises(qef.ModelError, match="system"):
        qef.worst_case(qef.examples.cavity(), 1)


@pytest.mark.parametrize("ratio", [1.001, 2, 100])
def test_a_weak_narrow_line_that_sets_the_threshold(ratio):
    # Beside Υ = (1 − √(1 − θ))/2, a slow state adds 1e-9 (1 − √(1 − 4θ))/2, and ends the range at θ = 1/4.
    system = qef.System.classical(np.diag([-1, -1e-9]), np.diag([1, 2e-9]), np.eye(2))
    level, theta = ratio / 2, (1 - np.geomspace(1e-17, 1, 400_000)) / 4
    least = np.min((1 - np.sqrt(1 - theta)) / 2 + 1e-9 * (1 - np.sqrt(1 - 4 * theta)) / 2 - theta * level / 2)
    bound = qef.tail_bound(system, level)
    assert abs(bound.value - least) <= bound.error + 1e-10
    assert bound.error <= 1e-7 * bound.theta * level / 2


@pytest.mark.parametrize("rtol", [1e-1, 1e-3])
@pytest.mark.parametrize("name", ["cold_oscillator", "warm_cavity_q9"])
def test_a_loose_search_knows_its_error(name, rtol):
    system = case_system(name)
    mean, limit = 2 * qef.lqg_cost(system), qef.risk_threshold(system)
    for bound, argument in ((qef.tail_bound, 3 * mean), (qef.worst_case, 0.01 * limit * mean)):
        loose, tight = bound(system, argument, rtol=rtol), bound(system, argument)
        assert abs(loose.value - tight.value) <= loose.error + tight.error
