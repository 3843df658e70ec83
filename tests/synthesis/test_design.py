"""The descent, its starts and its continuation."""

import numpy as np
import pytest
import scipy.optimize

import qefcontrol as qef
from problems import CASES, case_problem, random_problem


def rate(problem, controller, theta):
    return qef.growth_rate(problem.close(controller), theta).value


def cooled(angle=0.0):
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(b.dag() * b)
    model.bath(b, rate=0.05, occupancy=1.0)
    model.homodyne(0.7 * b.q, angle=angle, efficiency=0.8)
    model.actuate(b.q)
    return qef.Problem.regulator(model.plant(), 1.0, 0.3)


@pytest.mark.parametrize("name", CASES)
def test_stored_designs_are_matched_or_beaten(name):
    problem, stored = case_problem(name), CASES[name]["design"]
    steps = []
    result = qef.design(problem, stored["theta"], callback=steps.append)
    assert result.converged
    assert result.rate <= stored["best_known_rate"] * (1 + 1e-6)
    assert (
        abs(result.rate - rate(problem, result.controller, stored["theta"]))
        <= result.error + 1e-9 * result.rate
    )
    assert result.error <= 1e-9 * result.rate
    assert result.residual < 1e-3
    assert result.history[-1] == result.rate
    rates = np.array([rate(problem, step.controller, step.theta) for step in steps])
    stays = np.diff([step.theta for step in steps]) == 0
    assert (rates[1:] <= rates[:-1] * (1 + 1e-8))[stays].all()


def test_the_optimum_meets_the_first_order_conditions():
    problem = case_problem("cold_oscillator")
    start, end = (
        qef.gradient(problem, k, 0.46)
        for k in (qef.lqg(problem), qef.design(problem, 0.46, rtol=1e-12).controller)
    )
    assert (
        max(np.linalg.norm(getattr(end, name)) / np.linalg.norm(getattr(start, name)) for name in "abc")
        < 1e-5
    )


def test_the_papers_descent_follows_the_gradient_from_lqg():
    problem, theta, steps = case_problem("cold_oscillator"), 0.4637, []
    result = qef.design(problem, theta, method="gradient", rtol=1e-6, callback=steps.append)
    start = qef.lqg(problem)
    slope = qef.gradient(problem, start, theta)
    assert result.history[0] == pytest.approx(slope.value, rel=1e-8, abs=0)
    ratios = np.hstack(
        [((getattr(start, k) - getattr(steps[0].controller, k)) / getattr(slope, k)).ravel() for k in "abc"]
    )
    np.testing.assert_allclose(ratios, abs(ratios[0]), rtol=1e-4)
    assert result.rate == pytest.approx(
        CASES["cold_oscillator"]["design"]["best_known_rate"], rel=1e-6, abs=0
    )


def test_every_accepted_step_is_stabilising_and_admissible():
    problem, theta, steps = case_problem("beyond_leqg"), 1.1, []
    result = qef.design(problem, theta, callback=steps.append)
    assert "continuation" in result.message
    assert steps[0].theta < steps[-1].theta == theta
    for step in steps:
        assert rate(problem, step.controller, step.theta) == pytest.approx(step.rate, rel=1e-5, abs=0)


def test_a_callback_can_stop_the_descent_and_it_can_be_resumed():
    problem = case_problem("invertible_psi")
    stopped = qef.design(problem, 0.06, callback=lambda state: state.iterations == 2)
    assert (stopped.iterations, stopped.converged) == (2, False)
    resumed = qef.design(problem, 0.06, initial=stopped.controller)
    assert resumed.history[0] == pytest.approx(stopped.rate, rel=1e-8, abs=0)
    assert resumed.rate == pytest.approx(qef.design(problem, 0.06).rate, rel=1e-6, abs=0)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(qef.AccuracyWarning, match="max_iterations=1"):
        result = qef.design(case_problem("membrane"), 184900.0, max_iterations=1)
    assert not result.converged
    assert result.rate < result.history[0]


def test_the_progress_bar_shows_when_asked(capsys):
    qef.design(cooled(), 0.1)
    assert capsys.readouterr().err == ""
    qef.design(cooled(), 0.1, progress=True)
    assert "rate=" in capsys.readouterr().err


def test_lower_orders_cost_more_and_improve_on_their_truncation():
    problem = qef.examples.chain(3, quality=100)
    theta = 0.5 * qef.risk_threshold(problem.close(qef.lqg(problem)))
    results = [qef.design(problem, theta, order=order) for order in (6, 4, 2)]
    assert [result.controller.order for result in results] == [6, 4, 2]
    assert results[0].rate < results[1].rate < results[2].rate
    for result in results[1:]:
        assert result.rate < result.history[0]
        assert result.rate == pytest.approx(rate(problem, result.controller, theta), rel=1e-8, abs=0)


def test_a_reduced_order_optimum_is_that_of_a_derivative_free_search():
    problem, theta = cooled(), 0.05
    result = qef.design(problem, theta, order=1)

    def cost(x):
        try:
            return rate(problem, qef.Controller(x[0], 1.0, x[1]), theta)
        except (qef.UnstableError, qef.InadmissibleError):
            return 1e3

    gain = (result.controller.b * result.controller.c).item()
    search = scipy.optimize.minimize(
        cost, [-1, np.sign(gain) / 2], method="Nelder-Mead", options={"fatol": 1e-11}
    )
    assert result.rate == pytest.approx(search.fun, rel=1e-6, abs=0)


def test_the_optimal_angle_is_that_of_a_search_over_plants():
    theta = 0.2
    result = qef.design(cooled(0.9), theta, optimize_angles=True, rtol=1e-9)
    search = scipy.optimize.minimize_scalar(
        lambda angle: qef.design(cooled(angle), theta).rate, bounds=(-1, 1)
    )
    assert result.rate == pytest.approx(search.fun, rel=1e-6, abs=0)
    assert 0.9 + result.angles[0] == pytest.approx(search.x, abs=1e-2)
    np.testing.assert_allclose(result.problem.plant.C, cooled(0.9 + result.angles[0]).plant.C, atol=1e-12)
    assert rate(result.problem, result.controller, theta) == pytest.approx(result.rate, rel=1e-8, abs=0)


def test_several_starts_find_the_better_of_two_angles():
    scan = min(qef.design(cooled(angle), 0.005).rate for angle in np.linspace(-1.2, 1.2, 13))
    assert qef.design(cooled(), 0.005, optimize_angles=True).rate > 1.01 * scan
    # At π/2 the record holds no signal.
    for angle in (0.0, np.pi / 2):
        assert 0.98 * scan < qef.design(cooled(angle), 0.005, optimize_angles=True, starts=4).rate < scan


def test_a_filter_estimates_the_state():
    problem = qef.Problem.filtering(cooled().plant, np.diag([1.0, 0.0]))
    kalman = qef.kalman(problem.plant)
    assert qef.lqg_cost(problem.close(qef.lqg(problem))) == pytest.approx(
        kalman.covariance[0, 0] / 2, rel=1e-10, abs=0
    )
    theta = 0.9 * qef.risk_threshold(problem.close(qef.lqg(problem)))
    assert qef.design(problem, theta).rate < rate(problem, qef.lqg(problem), theta)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "simplex"}, qef.ModelError, "method"),
        ({"order": 0}, qef.ModelError, "order"),
        ({"starts": 0}, qef.ModelError, "starts"),
        ({"callback": 1}, qef.ModelError, "callback"),
        ({"initial": qef.Controller(-1, [1, 1], 1)}, qef.ModelError, "initial takes 2 measurements"),
        ({"initial": qef.Controller(5, 0, 0)}, qef.UnstableError, "initial does not stabilise"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        qef.design(random_problem(0), 1e-3, **options)
