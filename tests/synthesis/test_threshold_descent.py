"""Designs whose descent meets the threshold, or a pole's way across the axis."""

import pytest
from bench import experiments

import qefcontrol as qef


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
