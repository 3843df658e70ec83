"""One controller for several plants, against general optimisers and fresh draws."""

import functools
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from bench.experiments import membrane, particle

import qefcontrol as qef


def lqg_cost_by_scipy(problem, controller):
    loop = problem.close(controller)
    if np.linalg.eigvals(loop.A).real.max() >= 0:
        return 1e3
    return (
        np.trace(loop.C @ scipy.linalg.solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T) @ loop.C.T) / 2
    )


def amplifier(gain=1.0, pump=1.0):
    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(pump * (a.q * a.p + a.p * a.q) / 2)
    model.homodyne(a.q)
    model.actuate(gain * a.p)
    model.bath(a, rate=0.1)
    return model.problem(a.dag() * a, control_weight=1.0)


def test_the_particle_family_reaches_the_value_of_general_optimisers():
    family = qef.Family(particle, frequency=(0.8, 1.2), gain=(0.8, 1.2))
    result = qef.design(family, 0.078)
    assert result.converged
    assert result.rate == pytest.approx(0.0723041, rel=1e-5, abs=0)
    rates = [qef.growth_rate(problem.close(result.controller), 0.078).value for problem in result.problems]
    assert result.rate == pytest.approx(max(rates), rel=1e-8, abs=0)


def test_the_worst_lqg_cost_of_plants_of_different_orders_is_that_of_slsqp(tmp_path):
    problems = [particle(), particle(1.3, delay=0.3, pade_order=2), particle(0.7, bandwidth=5)]

    def slack(x):
        controller = qef.Controller([[0, 1], [-x[0], -x[1]]], [[0], [1]], [x[2:4]])
        return [x[4] - lqg_cost_by_scipy(problem, controller) for problem in problems]

    other = scipy.optimize.minimize(
        lambda x: x[4], [2, 2, -0.5, 0.5, 2], constraints={"type": "ineq", "fun": slack}, tol=1e-10
    )
    result = qef.design(problems, 0)
    assert result.cost == pytest.approx(other.fun, rel=1e-6, abs=0)
    qef.save(tmp_path / "design.json", result)
    loaded = qef.load(tmp_path / "design.json")
    assert (loaded.cost, loaded.problems) == (result.cost, result.problems)


def test_a_drifting_membrane_is_stable_on_fresh_draws():
    family = qef.Family(functools.partial(membrane, 6), drift=(np.full(6, -1e-3), np.full(6, 1e-3)))
    result = qef.design(family, 1e-4, order=8)
    assert result.converged
    assert result.rate <= 3.595e-5
    for drift in np.random.default_rng(7).uniform(-1e-3, 1e-3, (20, 6)):
        assert (
            qef.growth_rate(family(drift=drift).close(result.controller), 1e-4).value <= 1.0001 * result.rate
        )


def test_two_states_cool_a_membrane_whose_other_modes_they_could_destabilise():
    problem = membrane(6)
    result = qef.design(problem, 0, order=2, rtol=1e-4)
    assert lqg_cost_by_scipy(problem, result.controller) < 1.2 * lqg_cost_by_scipy(problem, qef.lqg(problem))


def test_unstable_plants_are_stabilised_together():
    problems = [amplifier(), amplifier(0.2, 2.0), amplifier(2.0)]
    assert lqg_cost_by_scipy(problems[1], qef.lqg(problems[0])) == 1e3
    result = qef.design(problems, 0, rtol=1e-3)
    assert all(np.linalg.eigvals(each.close(result.controller).A).real.max() < 0 for each in problems)


def test_errors_name_the_plant_that_fails():
    with pytest.raises(qef.UnstableError, match=r"problem\[1\]"):
        qef.design([amplifier(), amplifier(-1.0)], 0)
    with pytest.raises(qef.InadmissibleError, match=r"on the plant at efficiency="):
        qef.design(qef.Family(particle, efficiency=(0.01, 0.99)), 0.1)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_changes_nothing(pool):
    family = qef.Family(qef.examples.cooled_oscillator, occupancy=(1, 3))
    with pool(1) as executor:
        spread = qef.design(family, 0, executor=executor)
    worst = family(occupancy=3)
    assert spread.cost == pytest.approx(lqg_cost_by_scipy(worst, qef.lqg(worst)), rel=1e-5, abs=0)


def test_a_callback_stops_a_family_and_an_interrupted_search_keeps_the_design():
    stopped = qef.design(
        qef.Family(particle, gain=(0.5, 1.5)), 0.05, callback=lambda now: len(now.problems) > 1
    )
    assert stopped.status is qef.Status.STOPPED
    assert len(stopped.problems) > 1

    def make(gain):
        if gain != 1:
            raise KeyboardInterrupt
        return particle()

    with pytest.raises(qef.DesignInterrupted) as caught:
        qef.design(qef.Family(make, gain=(0.5, 1.5)), 0.05)
    assert caught.value.design.status is qef.Status.INTERRUPTED
    assert not caught.value.design.converged
