"""Designs on awkward plants, and every way in which a design can end."""

import dataclasses
import itertools

import numpy as np
import pytest
from bench.experiments import downstream, membrane, particle, squeezer

import qefcontrol as qef
from problems import case_problem, random_problem
from qefcontrol._synthesis import ladder, newton
from qefcontrol._synthesis.objective import Objective, Point
from qefcontrol._synthesis.stage import Progress
from variations import lqg_loop, oscillator, transformed

OMEGA = 6.5e5
in_both_units = pytest.mark.parametrize("time", [1.0, OMEGA], ids=["scaled", "rad/s"])


def in_units(problem, time):
    """Rates, and with them θ and Υ, are `time` times as large, and the states differ in size."""
    return transformed(problem, np.resize([time**-0.5, time**0.5, 1], len(problem.plant.A)), time)


def assert_sound(result):
    assert result.status is qef.Status.CONVERGED
    assert result.converged
    assert result.rate == pytest.approx(qef.growth_rate(result.system, result.theta).value, rel=1e-8, abs=0)


def with_spare_state(problem, driven, seen):
    """A classical state that no cost weighs. Either the plant drives it, or it is silent and drives the plant."""
    plant = problem.plant
    A = np.pad(plant.A, (0, 1))
    A[-1, -1], A[-1, 0], A[0, -1] = -0.7, driven, seen
    below, beside = ((0, 1), (0, 0)), ((0, 0), (0, 1))
    B, C, E = np.pad(plant.B, below), np.pad(plant.C, beside), np.pad(plant.E, below)
    return qef.Problem(
        qef.Plant(A, B, C, plant.D, E, np.pad(plant.ccr, (0, 1))), np.pad(problem.S, beside), problem.K
    )


@in_both_units
@pytest.mark.parametrize(("order", "best"), [(None, 1.538035), (2, 1.540943)])
def test_a_cavity_downstream_does_not_stop_the_descent(order, best, time):
    result = qef.design(in_units(downstream(), time), 1.58 * time, order=order)
    assert_sound(result)
    assert result.rate <= best * time


@in_both_units
def test_lqg_is_converged_at_theta_zero(time):
    problem = in_units(downstream(), time)
    result = qef.design(problem, 0)
    assert (result.status, result.iterations, result.rate) == (qef.Status.CONVERGED, 0, 0)
    assert result.cost == pytest.approx(qef.lqg_cost(lqg_loop(downstream())), rel=1e-9, abs=0)


@pytest.mark.parametrize(("driven", "seen"), [(0, 0), (0, 1)], ids=["idle", "undriven"])
def test_a_state_that_does_not_matter_costs_nothing(driven, seen):
    result = qef.design(with_spare_state(oscillator(), driven, seen), 0.05)
    assert_sound(result)
    assert result.rate <= qef.design(oscillator(), 0.05).rate * (1 + 1e-7)


@in_both_units
def test_the_membrane_converges_to_its_tolerance(time):
    result = qef.design(in_units(membrane(), time), 0.00128 * time)
    assert_sound(result)
    assert result.rate <= 5.438507e-4 * time * (1 + 1e-7)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_converged_design_is_near_a_far_tighter_one(method, rtol):
    problem = oscillator()
    theta = 0.95 * qef.risk_threshold(lqg_loop(problem))
    result = qef.design(problem, theta, method=method, rtol=rtol)
    assert result.converged
    assert result.rate <= qef.design(problem, theta, rtol=1e-10).rate * (1 + 10 * rtol)


@pytest.mark.parametrize(("angle", "time"), [(np.pi / 2, 1), (np.pi / 2, OMEGA), (1.2, 1), (0.3, 1)])
def test_the_squeezers_detector_turns_all_the_way(angle, time):
    result = qef.design(in_units(squeezer(angle), time), 0, optimize_angles=True)
    assert result.converged
    assert 2 * qef.lqg_cost(result.system) == pytest.approx(1.128696, rel=1e-6, abs=0)


def test_the_long_way_from_a_blind_detector_leaves_a_sound_basis():
    # The cost falls by eight decades, along a path that the last bits of the input choose.
    for time in 1 + 2e-15 * np.arange(60):
        result = qef.design(in_units(squeezer(np.pi / 2), time), 0, optimize_angles=True)
        assert result.message == "converged, from LQG"
        assert 2 * qef.lqg_cost(result.system) == pytest.approx(1.128696, rel=1e-6, abs=0)


@pytest.mark.parametrize(("cost", "kept"), [(1 + 5e-8, 1), (1 + 2e-7, 0)])
def test_of_two_ends_within_rtol_the_converged_one_is_kept(cost, kept):
    objective = Objective((oscillator(),), 0.0, 1)
    ends = [
        Progress(objective, Point(None, value), (value,), "", status=status)
        for value, status in ((1.0, qef.Status.UNCERTIFIED), (cost, qef.Status.CONVERGED))
    ]
    assert ladder._either(lambda: ends[0], lambda: ends[1], lambda end: False, 1e-7) is ends[kept]


@pytest.mark.parametrize(
    ("actuator", "time"),
    [
        ({"delay": 1e-9, "pade_order": 4}, 1),
        ({"delay": 1e-9, "pade_order": 4}, OMEGA),
        ({"delay": 1e-7, "pade_order": 2}, 1),
        ({"bandwidth": 1e9}, 1),
    ],
)
def test_a_very_fast_actuator_is_as_good_as_an_instant_one(actuator, time):
    problem = in_units(particle(efficiency=0.4, control_weight=0.1, **actuator), time)
    result = qef.design(problem, 0.16258162 * time)
    assert_sound(result)
    assert result.rate <= 0.104455 * time


@pytest.mark.parametrize(("spectators", "order", "time"), [(6, 2, 1), (2, 1, 1), (2, 2, OMEGA)])
def test_a_low_order_is_no_worse_than_no_feedback(spectators, order, time):
    problem = in_units(membrane(spectators), time)
    result = qef.design(problem, 0, order=order)
    idle = qef.Controller(-time, 0, 0)
    assert result.controller.order == order
    assert qef.lqg_cost(result.system) <= qef.lqg_cost(problem.close(idle)) * (1 + 1e-9)


def test_orders_above_the_plants_gain_a_little():
    results = [qef.design(downstream(), 1.58, order=order) for order in (2, 4, 7)]
    for result in results:
        assert_sound(result)
    assert [result.controller.order for result in results] == [2, 4, 7]
    assert results[2].rate <= results[1].rate * (1 + 1e-7) < results[0].rate * (1 - 1e-3)


def test_at_theta_zero_further_states_stay_idle():
    problem = particle()
    result = qef.design(problem, 0, order=5)
    assert (result.controller.order, result.converged) == (5, True)
    assert qef.lqg_cost(result.system) == pytest.approx(qef.lqg_cost(lqg_loop(problem)), rel=1e-9, abs=0)


@pytest.mark.parametrize("pole", [-1.0, 0.0, 1.0])
def test_a_classical_plant_of_one_state_has_the_riccati_optimum(pole):
    plant = qef.Plant(pole, [1, 0, 0, 0], 1, [0, 1, 0, 0], 1, 0)
    problem = qef.Problem.regulator(plant, 1, 1)
    theta = 0.8 * qef.risk_threshold(lqg_loop(problem))
    result = qef.design(problem, theta, initial=qef.Controller(-9, 5, -5))
    assert_sound(result)
    expected = qef.growth_rate(problem.close(qef.leqg(problem, theta)), theta).value
    assert result.rate == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("make", "theta", "options"),
    [
        (downstream, 1.58, {}),
        (membrane, 0.00128, {}),
        (lambda: case_problem("beyond_leqg"), 1.1, {}),
        (oscillator, 0.05, {"order": 1}),
        (oscillator, 0.05, {"method": "lbfgs"}),
        (oscillator, 0.05, {"method": "gradient", "rtol": 1e-4}),
    ],
)
def test_the_rate_of_the_iterates_never_rises(make, theta, options):
    steps = []
    result = qef.design(make(), theta, callback=steps.append, **options)
    assert_sound(result)
    assert {step.status for step in steps} == {qef.Status.IN_PROGRESS}
    rates = [qef.growth_rate(step.system, step.theta, rtol=1e-8).value for step in steps]
    same_stage = [
        (before, after)
        for (first, before), (second, after) in itertools.pairwise(zip(steps, rates, strict=True))
        if first.theta == second.theta and second.iterations > first.iterations
    ]
    assert same_stage
    assert all(after <= before * (1 + 1e-8) for before, after in same_stage)
    assert result.rate <= rates[-1] * (1 + 1e-8)


@in_both_units
def test_the_methods_agree(time):
    problem, theta = in_units(oscillator(), time), 0.05 * time
    best, other = (qef.design(problem, theta, method=method) for method in ("newton", "lbfgs"))
    assert_sound(other)
    assert other.rate == pytest.approx(best.rate, rel=1e-6, abs=0)


def test_lbfgs_leaves_a_saddle_by_way_of_the_usual_start():
    result = qef.design(
        oscillator(), 0.005, method="lbfgs", initial=qef.Controller(-np.eye(2), [0, 0], [0, 0])
    )
    assert result.rate == pytest.approx(qef.design(oscillator(), 0.005).rate, rel=1e-6, abs=0)


def test_lbfgs_turns_detectors_too():
    best, other = (
        qef.design(squeezer(0.3, 0.1), 0.05, optimize_angles=True, method=method)
        for method in ("newton", "lbfgs")
    )
    assert_sound(other)
    assert other.rate == pytest.approx(best.rate, rel=1e-6, abs=0)
    assert other.rate < 0.999 * qef.design(squeezer(0.3, 0.1), 0.05).rate


def test_two_threads_find_the_design_of_one():
    problem = random_problem(0, n=12, m=12, r=3, d=3)
    theta = 0.7 * qef.risk_threshold(lqg_loop(problem))
    one, two = (qef.design(problem, theta, threads=threads) for threads in (1, 2))
    assert_sound(two)
    assert two.rate == pytest.approx(one.rate, rel=2e-7, abs=0)


def test_a_stop_on_the_way_to_theta_is_announced():
    with pytest.warns(qef.AccuracyWarning, match="theta=1.2 was not reached"):
        result = qef.design(qef.examples.cooled_oscillator(), 1.2, callback=lambda design: True)
    assert (result.status, result.converged) == (qef.Status.THETA_NOT_REACHED, False)
    assert result.theta < 1.2
    assert result.rate == pytest.approx(qef.growth_rate(result.system, result.theta).value, rel=1e-8, abs=0)


def test_a_stop_at_theta_is_silent_and_its_rate_is_exact():
    result = qef.design(downstream(), 1.58, rtol=1e-3, callback=lambda design: design.theta == 1.58)
    assert (result.status, result.converged, result.iterations) == (qef.Status.STOPPED, False, 1)
    assert result.rate == pytest.approx(qef.growth_rate(result.system, 1.58).value, rel=1e-9, abs=0)


def test_ctrl_c_keeps_the_last_step():
    steps = []

    def interrupt(design):
        steps.append(design)
        raise KeyboardInterrupt

    with pytest.raises(qef.DesignInterrupted) as caught:
        qef.design(downstream(), 1.58, callback=interrupt)
    assert (caught.value.design.status, caught.value.design.rate) == (qef.Status.INTERRUPTED, steps[0].rate)


def test_running_out_of_iterations_has_its_status():
    with pytest.warns(qef.AccuracyWarning, match="max_iterations=2"):
        result = qef.design(downstream(), 1.58, max_iterations=2)
    assert (result.status, result.converged, result.iterations) == (qef.Status.MAX_ITERATIONS, False, 2)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_descent_whose_steps_all_fail_has_stalled(method, monkeypatch):
    at, first = Objective.at, []

    def only_the_start(objective, variables, *options):
        first.append(variables)
        return at(objective, variables, *options) if variables is first[0] else None

    monkeypatch.setattr(Objective, "at", only_the_start)
    with pytest.warns(qef.AccuracyWarning, match="no step lowers the rate"):
        result = qef.design(oscillator(), 0.05, method=method)
    assert (result.status, result.converged, result.iterations) == (qef.Status.STALLED, False, 0)


def test_a_step_that_raises_the_rate_is_not_taken(monkeypatch):
    propose, proposals, steps = newton.propose, itertools.count(), []

    def spoil_the_second(*arguments, **options):
        step = propose(*arguments, **options)
        return step._replace(c=0.9 * step.c) if next(proposals) == 1 else step

    monkeypatch.setattr(newton, "propose", spoil_the_second)
    assert_sound(qef.design(oscillator(), 0.05, rtol=1e-10, callback=steps.append))
    rates = np.array([qef.growth_rate(step.system, 0.05).value for step in steps])
    assert next(proposals) > 2
    assert (rates[1:] <= rates[:-1] * (1 + 1e-9)).all()


@pytest.mark.parametrize("fault", ["inadmissible", "another rate"])
def test_a_design_that_the_final_integration_contradicts_has_not_converged(fault, monkeypatch):
    def certify(objective, point, rtol):
        return None if fault == "inadmissible" else point._replace(value=point.value * (1 + 1e-5))

    monkeypatch.setattr(Objective, "certify", certify)
    with pytest.warns(qef.AccuracyWarning, match="has not converged"):
        result = qef.design(oscillator(), 0.05)
    assert (result.status, result.converged) == (qef.Status.UNCERTIFIED, False)
    assert (result.error == np.inf) == (fault == "inadmissible")


def test_one_refusal_by_the_final_integration_is_answered_with_a_finer_descent(monkeypatch):
    certify, calls = Objective.certify, itertools.count()
    monkeypatch.setattr(Objective, "certify", lambda *given: certify(*given) if next(calls) else None)
    assert_sound(qef.design(oscillator(), 0.05))


def test_a_theta_out_of_reach_is_refused_with_one_that_is_not():
    with pytest.raises(qef.InadmissibleError, match="out of reach") as caught:
        qef.design(particle(), 50)
    (result,) = qef.sweep(particle(), [50])
    assert (result.status, result.feasible) == (qef.Status.INFEASIBLE, False)
    assert qef.risk_threshold(result.system) == pytest.approx(caught.value.threshold, rel=1e-6, abs=0)
    assert caught.value.threshold > qef.risk_threshold(lqg_loop(particle()))


@pytest.mark.parametrize(
    ("converged", "rate", "status"),
    [(True, 1, "CONVERGED"), (False, 1, "UNCONVERGED"), (False, np.inf, "INFEASIBLE")],
)
def test_a_design_made_without_a_status_derives_it(converged, rate, status):
    result = qef.design(particle(), 0)
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)[:11]}
    assert qef.Design(**fields | {"converged": converged, "rate": rate}).status is qef.Status[status]
