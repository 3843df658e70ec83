"""The surrogate of a sliding step, against its own differences and against `growth_rate`."""

import numpy as np
import pytest
from bench import experiments
from bench.design_cases import case
from bench.requirement_campaign import measure

import qefcontrol as qef
from problems import random_problem, relative
from qefcontrol._synthesis.chart import free_chart
from qefcontrol._synthesis.classical import Gains
from qefcontrol._synthesis.demands import Demands
from qefcontrol._synthesis.detectors import Detectors
from qefcontrol._synthesis.objective import Objective, Variables
from qefcontrol._synthesis.sliding import Move, Trust
from qefcontrol._synthesis.structure import Structure
from variations import oscillators


def objective_at(problems, controller, share=0.8, **options):
    theta = share * min(qef.risk_threshold(each.close(controller)) for each in problems)
    return Objective(tuple(problems), theta, 1, **options)


def free(*problems, angles=False):
    controller = qef.lqg(problems[0])
    objective = objective_at(
        problems, controller, detectors=tuple(map(Detectors, [problems[0].plant] * angles))
    )
    turns = np.zeros(angles * len(problems[0].plant.C))
    point = objective.at(Variables(Gains(controller.a, controller.b, controller.c), turns), 1e-11)
    return objective, point, free_chart(objective, point, 0.05)


def by_modes(spectators):
    problem = experiments.membrane(spectators)
    controller = qef.design(problem, 1e-6, order=2, rtol=0.1).controller
    objective = objective_at([problem], controller)
    point = objective.at(Variables(Gains(controller.a, controller.b, controller.c)), 1e-9)
    assert point.trials[0].feedback
    return objective, point, free_chart(objective, point, 0.05)


def bounded(problem):
    """The requirements are all a little short of what the controller has."""
    controller = qef.lqg(problem)
    has = measure(problem, controller)
    need = qef.Requirements(
        gain_margin=min(has["gain_margin"], 10) ** 0.9,
        phase_margin=0.9 * has["phase_margin"],
        damping=0.9 * has["damping"],
        command=1.1 * has["command"],
        controller_decay=0.9 * has["controller_decay"],
    )
    objective = objective_at([problem], controller, demands=Demands.of(need, len(controller.c)))
    point = objective.at(Variables(Gains(controller.a, controller.b, controller.c)), 1e-11)
    return objective, point, free_chart(objective, point, 0.05)


def built():
    structure = Structure(qef.bandpass, {"frequency": 1.0, "width": 0.5, "gain": 0.5, "phase": 1.0}, None)
    objective = objective_at([experiments.particle()], structure.first)
    point = objective.at(structure.variables(structure.start), 1e-11)
    return objective, point, structure.chart(objective, point, 0.05)


PATCHES = {
    "one loop": lambda: free(experiments.particle()),
    "several loops": lambda: free(random_problem(1, n=4, m=8, r=2, d=3)),
    "sharp lines": lambda: free(experiments.membrane(3)),
    "many lines": lambda: by_modes(40),
    "two plants": lambda: free(experiments.particle(), experiments.particle(frequency=1.05)),
    "angles": lambda: free(experiments.particle(), angles=True),
    "parameters": built,
    "requirements": lambda: bounded(oscillators([(1.0, 1e-3, 5.0, 1.0)], [1.0], [1.0], 0.5, 1.0, delay=0.3)),
}


def short_move(patch, length=1e-3):
    return Move._make(patch.terrain.slide(Trust(radius=length), 1e-7)).x


@pytest.mark.parametrize("name", PATCHES)
def test_the_derivatives_are_those_of_the_surrogate(name):
    _, point, patch = PATCHES[name]()
    move, shares, weight = short_move(patch), np.ones(len(point.trials)), 0.1 * point.value
    slopes, of_barrier, hessian = patch.terrain.derivatives(0 * move, shares, weight)
    (ahead, barrier_ahead), (behind, barrier_behind) = (patch.terrain.at(sign * move) for sign in (1, -1))
    assert relative(move @ slopes, (ahead - behind) / 2) < 1e-3
    assert move @ of_barrier == pytest.approx((barrier_ahead - barrier_behind) / 2, rel=1e-2, abs=0)
    bend = (ahead + behind - 2 * patch.terrain.at(0 * move)[0]).sum() + weight * (
        barrier_ahead + barrier_behind
    )
    assert move @ hessian @ move == pytest.approx(bend, rel=1e-2, abs=0)


@pytest.mark.parametrize("name", PATCHES)
def test_the_surrogate_has_the_slope_and_the_curvature_of_the_rate(name):
    objective, _, patch = PATCHES[name]()
    move = short_move(patch)

    def true(x):
        variables = patch.variables(x)
        loops = (problem.close(*variables.gains) for problem in objective.natives(variables))
        systems = (qef.System(*loop) for loop in loops)
        return (
            np.array([qef.growth_rate(each, objective.theta, rtol=1e-11).value for each in systems])
            / objective.theta
        )

    expected, found = (
        np.array([cost(sign * move) for sign in (-1, 0, 1)])
        for cost in (true, lambda x: patch.terrain.at(x)[0])
    )
    assert relative(found[2] - found[0], expected[2] - expected[0]) < 1e-3
    assert relative([1, -2, 1] @ found, [1, -2, 1] @ expected) < 0.1


@pytest.mark.parametrize("number", [31, 42])
def test_the_tails_of_a_strong_line_leave_a_minimum_a_minimum(number):
    """Without them the surrogate has a false saddle at these, whose controllers are unstable by themselves."""
    drawn = case("plant", number)
    best = qef.design(drawn.problem, drawn.theta).controller
    objective = Objective((drawn.problem,), drawn.theta, 1)
    patch = free_chart(objective, objective.at(Variables(Gains(best.a, best.b, best.c)), 1e-9), 0.05)
    assert Move._make(patch.terrain.slide(Trust(), 1e-7)).promise < 1e-7
