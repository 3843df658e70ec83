"""Requirements hold as the analysis measures them, cost no more than they must, and are refused with their cause."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
from bench import experiments, requirement_campaign
from bench.requirement_campaign import measure, slacks

import qefcontrol as qef
from variations import oscillators


def late_particle(unit=1.0, gain=1.0, control_weight=0.05):
    return oscillators([(1.0, 1e-3, 50.0, 1.0)], [1.0], [gain], 0.5, control_weight, unit=unit, delay=0.3)


NEEDS = {"gain_margin": 3.0, "phase_margin": 1.25, "damping": 1500.0, "command": 1.0, "controller_decay": 4.0}


@pytest.mark.parametrize("name", NEEDS)
def test_each_requirement_binds_at_the_same_cost_in_any_unit(name):
    costs, free = [], qef.design(late_particle(), 0.05, order=2)
    for unit in (1.0, 3e6):
        need = qef.Requirements(
            **{name: NEEDS[name] * (unit if name in ("command", "controller_decay") else 1)}
        )
        found = qef.design(late_particle(unit), 0.05 * unit, order=2, require=need)
        assert (found.converged, found.binding, found.unmet) == (True, (name,), ())
        assert -1e-5 < slacks(found.problem, found.controller, need).min() < 1e-3
        assert found.reached[name] == pytest.approx(
            measure(found.problem, found.controller)[name], rel=1e-6, abs=0
        )
        assert "binds" in str(found)
        costs.append(found.cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-5, abs=0)
    assert costs[0] > free.cost


@pytest.mark.parametrize("number", range(5))
def test_slsqp_does_no_better(number):
    assert requirement_campaign.judge(number).holds


@pytest.mark.parametrize(
    "make", [late_particle, lambda control_weight: experiments.particle(control_weight=control_weight)]
)
def test_a_bound_on_the_command_gives_lqg_with_a_higher_weight(make):
    def command(weight):
        return qef.steady_state(problem, qef.lqg(make(control_weight=weight))).commands[0]

    problem = make(control_weight=0.05)
    limit = 0.7 * command(0.05)
    expected = qef.lqg(make(control_weight=scipy.optimize.brentq(lambda x: command(x) - limit, 0.05, 100)))
    found = qef.design(problem, 0.0, require=qef.Requirements(command=limit))
    assert found.cost == pytest.approx(qef.lqg_cost(problem.close(expected)), rel=1e-6, abs=0)
    frequencies = np.linspace(0, 3, 13)
    gap = np.abs(found.controller.response(frequencies) - expected.response(frequencies)).max()
    assert gap < 1e-4 * np.abs(expected.response(frequencies)).max()


def test_requirements_that_do_not_bind_change_nothing():
    need = qef.Requirements(gain_margin=1.1, phase_margin=0.1, damping=1, command=100, controller_decay=0)
    found = qef.design(late_particle(), 0.05, require=need)
    assert found.rate == pytest.approx(qef.design(late_particle(), 0.05).rate, rel=1e-6, abs=0)
    assert (found.converged, found.binding) == (True, ())


def test_sharp_spectators_keep_their_damping():
    problem, need = experiments.membrane(6), qef.Requirements(damping=1.0, gain_margin=2.0)
    found = qef.design(problem, 1e-4, order=4, require=need)
    assert found.converged
    assert slacks(problem, found.controller, need).min() > -1e-5


def test_each_actuator_has_its_own_limit_and_detectors_may_turn():
    problem = experiments.squeezer(0.4, control_weight=0.1)
    free = qef.design(problem, 0.01, optimize_angles=True)
    limit = 0.8 * qef.steady_state(free.problem, free.controller).commands[0]
    need = qef.Requirements(command=[limit, math.inf], phase_margin=0.6)
    found = qef.design(problem, 0.01, optimize_angles=True, require=need)
    assert found.converged
    assert qef.steady_state(found.problem, found.controller).commands[0] == pytest.approx(
        limit, rel=1e-4, abs=0
    )
    assert qef.stability_margins(found.problem, found.controller).phase >= 0.6


def test_a_family_meets_them_between_the_plants_that_it_kept():
    family, need = qef.Family(late_particle, gain=(0.7, 1.3)), qef.Requirements(gain_margin=2.5, command=1.2)
    found = qef.design(family, 0.02, order=2, require=need)
    assert found.converged
    assert found.binding
    assert (
        min(slacks(family(gain=x), found.controller, need).min() for x in np.linspace(0.7, 1.3, 13)) > -1e-5
    )


def test_tune_and_sweep_take_them():
    problem, need = late_particle(), qef.Requirements(gain_margin=3.0, command=1.0)
    start = {"frequency": 2.0, "width": 3.0, "gain": -1.0, "phase": 1.0}
    tuned = qef.tune(problem, 0.05, qef.bandpass, start, require=need)
    swept = qef.sweep(problem, [0.0, 0.05], order=2, require=need)
    for found in (tuned, *swept):
        assert found.converged
        assert -1e-5 < slacks(problem, found.controller, need).min() < 1e-3
    # One band-pass filter is any controller of order 2 with complex poles.
    assert tuned.rate >= swept[1].rate * (1 - 1e-6)


def impossible():
    """An unstable mode needs some least effort."""
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(b.p * b.p / 2 - b.q * b.q / 2)
    model.homodyne(b.q)
    model.actuate(b.q)
    problem = model.problem(b.dag() * b, control_weight=0.1)
    return problem, qef.Requirements(command=1e-3, phase_margin=0.01)


def test_what_cannot_be_met_is_named_with_the_nearest_design():
    problem, need = impossible()
    with pytest.raises(qef.RequirementError, match=r"meets command=0.001 \(the nearest has") as caught:
        qef.design(problem, 0.0, require=need)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, ValueError)
    assert (error.unmet, error.design.status, error.design.converged) == (
        ("command",),
        qef.Status.UNMET,
        False,
    )
    assert error.design.reached["command"] == pytest.approx(
        qef.steady_state(problem, error.design.controller).commands, rel=1e-6, abs=0
    )
    assert "NOT MET" in str(error.design)
    with pytest.warns(qef.AccuracyWarning, match="meets command"):
        assert qef.sweep(problem, [0.0], require=need)[0].status is qef.Status.UNMET


def test_a_callback_that_stops_too_early_is_told():
    with pytest.warns(qef.AccuracyWarning, match="before it met command"):
        qef.design(
            late_particle(), 0.0, order=2, require=qef.Requirements(command=1e-3), callback=lambda _: True
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gain_margin": 0.5}, "gain_margin must be at least 1"),
        ({"gain_margin": math.inf}, "gain_margin must be finite"),
        ({"phase_margin": 45}, "radians"),
        ({"phase_margin": -0.1}, "phase_margin must be at least 0"),
        ({"damping": -1}, "damping must be at least 0"),
        ({"damping": True}, "damping must be a number"),
        ({"command": 0}, "command must be a positive"),
        ({"command": [1, math.nan]}, "command must be a positive"),
        ({"controller_decay": -1e-3}, "not a pole"),
    ],
)
def test_nonsense_is_refused(arguments, message):
    with pytest.raises(qef.ModelError, match=message):
        qef.Requirements(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"require": {"command": 1}}, "require must be a Requirements"),
        ({"require": qef.Requirements(command=[1, 2])}, "2 limits of the command, but the plant has 1"),
        ({"require": qef.Requirements(command=1), "method": "lbfgs"}, "cannot follow"),
        ({"require": qef.Requirements(command=1), "order": 400}, "too many variables"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(qef.ModelError, match=message):
        qef.design(late_particle(), 0.05, **options)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_the_new_results_are_saved(tmp_path, suffix):
    family = qef.Family.drifting(late_particle(), 0.05, gain=(0.9, 1.1))
    need = qef.Requirements(gain_margin=2.0, command=[1.2])
    found = qef.design(family, 0.02, order=2, require=need)
    margins, checked = (
        qef.stability_margins(family, found.controller),
        qef.robustness(family, found.controller, 0, samples=2),
    )
    copies = []
    for each in (need, qef.Requirements(), found, margins, checked):
        qef.save(path := tmp_path / f"saved.{suffix}", each)
        copies.append(qef.load(path))
        assert str(copies[-1]) == str(each)
    assert copies[0] == copies[2].requirements == need
    assert copies[2].proven
    assert copies[4].proven
    assert [family(**each) for each in copies[2].problem_parameters] == list(found.problems)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_margin_without_limit_is_saved(tmp_path, suffix):
    weak = oscillators([(1.0, 0.5, 1.0, 1.0)], [1.0], [1.0], 0.5, 5.0)
    found = qef.design(weak, 0.02, require=qef.Requirements(phase_margin=0.5, command=math.inf))
    qef.save(path := tmp_path / f"saved.{suffix}", found)
    assert qef.load(path).reached == found.reached == {"phase_margin": math.inf}
    assert qef.load(path).requirements == found.requirements


def test_lqg_is_not_called_enough_where_it_misses_one():
    found = qef.design(late_particle(), 0.05, require=qef.Requirements(command=1.0))
    table = str(qef.compare(late_particle(), 0.05, design=found))
    assert "is enough" not in table
    assert "LQG misses command." in table


def test_the_refusal_of_a_family_says_which_plants_its_figures_are_for():
    with pytest.raises(qef.RequirementError, match="on the 1 of the family's plants that were tried"):
        qef.design(
            qef.Family.drifting(late_particle(), 0.1), 0.05, order=1, require=qef.Requirements(command=0.1)
        )
