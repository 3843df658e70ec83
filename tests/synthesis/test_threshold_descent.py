"""Designs whose descent meets the threshold, or a pole's way across the axis."""

import pytest
from bench import experiments

import qefcontrol as qef
from problems import random_problem


# The rates are those of the L-BFGS engine of release 0.1.0.
@pytest.mark.parametrize(("theta", "rate"), [(1.0, 1.81184964), (1.1, 2.29355458), (1.3, 4.28574005)])
def test_a_descent_does_not_creep_along_the_threshold(theta, rate):
    result = qef.design(qef.examples.cooled_oscillator(), theta)
    assert result.rate == pytest.approx(rate, rel=1e-6, abs=0)
    assert result.evaluations < 100


def test_a_search_that_is_out_of_reach_ends_near_the_largest_theta():
    with pytest.raises(qef.InadmissibleError) as caught:
        qef.design(qef.examples.cooled_oscillator(), 2.0)
    assert caught.value.threshold > 1.3


@pytest.mark.parametrize(("delay", "theta"), [(2.1, 0.0020846387), (1.0, 0.0015261051)])
def test_a_fast_pole_does_not_jump_across_the_axis(delay, theta):
    result = qef.design(experiments.membrane(delay=delay), theta, rtol=1e-9)
    assert result.converged
    assert result.evaluations < 20


def test_several_loops_reach_theta_without_a_slide_while_no_wall_is_near(caplog):
    problem = random_problem(4, n=6, m=8, r=4, d=4)
    with pytest.raises(qef.InadmissibleError) as refusal:
        qef.leqg(problem, 1e6)
    theta = 1.1 * refusal.value.threshold
    with caplog.at_level("DEBUG", "qefcontrol"):
        found = qef.design(problem, theta)
    assert found.converged
    assert "by continuation" in found.message
    assert "for room" not in caplog.text
    assert found.rate <= (1 + 1e-6) * qef.design(problem, theta, method="lbfgs").rate
