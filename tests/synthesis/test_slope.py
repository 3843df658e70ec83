"""The derivatives that steer a design, against `gradient` and against differences of the rate."""

import numpy as np
import pytest
import scipy.linalg
from bench import experiments

import qefcontrol as qef
from problems import random_problem, relative
from qefcontrol._synthesis.classical import Gains
from qefcontrol._synthesis.detectors import Detectors
from qefcontrol._synthesis.newton import propose
from qefcontrol._synthesis.objective import Objective, Variables


def tall(problem, rows=14):
    """The same cost, spread over many more outputs than there are fields."""
    spread = np.linalg.qr(np.random.default_rng(0).normal(size=(rows, len(problem.S))))[0]
    return qef.Problem(problem.plant, spread @ problem.S, spread @ problem.K)


def cascaded(problem):
    """The plant is also pushed by one field through three equal filters, whose poles no feedback can part."""
    plant, n = problem.plant, len(problem.plant.A)
    A = scipy.linalg.block_diag(plant.A, np.eye(3, k=1) - np.eye(3))
    A[:n, n] = 1
    B = np.vstack([plant.B, np.outer([0, 0, 1], np.eye(plant.B.shape[1])[-1])])
    C, S, E = (np.pad(each, ((0, 0), (0, 3))) for each in (plant.C, problem.S, plant.E.T))
    return qef.Problem(qef.Plant(A, B, C, plant.D, E.T, ccr=0), S, problem.K)


PROBLEMS = {
    "one loop": experiments.particle,
    "several loops": lambda: random_problem(1, n=4, m=8, r=2, d=3),
    "42 entries of Q": lambda: random_problem(2, n=4, m=14, r=6, d=7),
    "tall F": lambda: tall(random_problem(3, n=4, m=4)),
    "many fields": lambda: random_problem(4, n=2, m=24, r=2),
    "many fields, defective": lambda: cascaded(random_problem(4, n=2, m=40, r=2)),
    "poles and residues": lambda: random_problem(5, n=12, m=4, r=1, d=1),
    "poles and residues, several loops": lambda: random_problem(6, n=18, m=8, r=3, d=2),
    "nearly pure": lambda: experiments.particle(back_action=0.05, efficiency=0.99, control_weight=0.01),
    "cold": lambda: qef.examples.cavity(bath_rate=0.25, occupancy=0.02),
    "amplifier": qef.examples.parametric_amplifier,
    "delay": lambda: experiments.particle(delay=0.5, bandwidth=5),
    "high Q": lambda: experiments.membrane(2),
    "rad/s": lambda: experiments.particle(6.5e5, back_action=1.2e5, control_weight=2e-12, delay=3e-7),
}


def packed(a, b, c):
    """A direction in the core's layout."""
    return np.block([[a, b], [c, np.zeros((len(c), b.shape[1]))]]).ravel(order="F")


def slope_at(problems, controller, theta, angles=(), threads=1):
    detectors = tuple(Detectors(problem.plant) for problem in problems) if len(angles) else ()
    objective = Objective(tuple(problems), theta, threads, detectors=detectors)
    gains = Gains(controller.a, controller.b, controller.c)
    point = objective.at(Variables(gains, np.array(angles, float)), 1e-11, 64)
    return point, objective.slope(point)


def share_of_threshold(problem, controller, share):
    return share * qef.risk_threshold(problem.close(controller))


def assert_gradient(found, expected, theta, tolerance=1e-6):
    k = len(expected.a)
    blocks = theta * found.reshape(k + len(expected.c), -1, order="F")
    assert relative(blocks[:k, :k], expected.a) < tolerance
    assert relative(blocks[:k, k:], expected.b) < tolerance
    assert relative(blocks[k:, :k], expected.c) < tolerance
    assert not blocks[k:, k:].any()


@pytest.mark.parametrize("share", [0.3, 0.999])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_trial_has_the_rate_and_the_gradient(name, share):
    problem = PROBLEMS[name]()
    controller = qef.lqg(problem)
    theta = share_of_threshold(problem, controller, share)
    point, slope = slope_at([problem], controller, theta)
    expected = qef.gradient(problem, controller, theta, rtol=1e-6, kernel="spectral")
    assert theta * point.value == pytest.approx(expected.value, rel=1e-8, abs=0)
    assert_gradient(slope.gradient(0), expected, theta, 1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_trial_finds_the_threshold_on_its_coarsest_rule(name):
    problem = PROBLEMS[name]()
    k = qef.lqg(problem)
    below, above = (
        Objective((problem,), share_of_threshold(problem, k, share), 1).at(
            Variables(Gains(k.a, k.b, k.c)), 1e-3
        )
        for share in (1 - 1e-6, 1 + 1e-6)
    )
    assert below is not None
    assert above is None


@pytest.mark.parametrize("threads", [1, 2])
def test_each_of_several_plants_has_its_own_gradient(threads):
    problems = [experiments.particle(frequency, gain) for frequency, gain in ((1, 1), (1.2, 0.8), (0.9, 1.3))]
    controller = qef.lqg(problems[0])
    theta = min(share_of_threshold(problem, controller, 0.7) for problem in problems)
    point, slope = slope_at(problems, controller, theta, threads=threads)
    expected = [qef.gradient(problem, controller, theta) for problem in problems]
    assert theta * point.value == pytest.approx(max(each.value for each in expected), rel=1e-9, abs=0)
    for plant, each in enumerate(expected):
        assert_gradient(slope.gradient(plant), each, theta)


def test_two_threads_give_the_gradient_and_the_products_of_one():
    problem = random_problem(0, n=16, m=16, r=4, d=4)
    controller = qef.lqg(problem)
    theta = share_of_threshold(problem, controller, 0.5)
    one, two = (slope_at([problem], controller, theta, threads=threads)[1] for threads in (1, 2))
    direction = one.gradient(0)[:, None]
    assert relative(two.gradient(0), one.gradient(0)) < 1e-10
    assert relative(two.curve(0, direction), one.curve(0, direction)) < 1e-10


@pytest.mark.parametrize(("states", "fields"), [(4, 8), (4, 56), (12, 8)])
def test_the_gradient_in_the_angles_is_that_of_differences(states, fields):
    problem, angles, h = random_problem(1, n=states, m=fields, r=2, d=2), np.array([0.3, -0.2]), 1e-4

    def turned(angles):
        return Detectors(problem.plant).problem(problem, angles)

    controller = qef.lqg(turned(angles))
    theta = share_of_threshold(turned(angles), controller, 0.6)
    found = slope_at([problem], controller, theta, angles)[1].gradient(0)
    assert_gradient(found[:-2], qef.gradient(turned(angles), controller, theta), theta)
    rates = [
        [qef.growth_rate(turned(angles + j * step).close(controller), theta).value for j in (-2, -1, 1, 2)]
        for step in h * np.eye(2)
    ]
    assert relative(theta * found[-2:], np.dot(rates, [1, -8, 8, -1]) / (12 * h)) < 1e-6


def response(A, B, C, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def along(problem, controller, direction):
    """The loops with F = F₀ + t dF, where dF is the derivative of F along a change of the controller.

    The Gauss–Newton product is the second derivative of the rate in t, at any controller.
    """
    loop = problem.close(controller)
    matrices = controller.a, controller.b, controller.c
    moved = problem.close(qef.Controller(*map(np.add, matrices, direction)))
    dA, dB, dC = moved.A - loop.A, moved.B - loop.B, moved.C - loop.C
    A = np.block([[loop.A, 0 * dA], [dA, loop.A]])
    return lambda t: qef.System(A, np.vstack([loop.B, dB]), np.hstack([loop.C + t * dC, t * loop.C]))


@pytest.mark.parametrize("share", [1e-3, 0.8])
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "high Q"])
def test_gauss_newton_products_are_second_differences(name, share):
    problem, rng = PROBLEMS[name](), np.random.default_rng(0)
    controller = qef.lqg(problem)
    theta = share_of_threshold(problem, controller, share)
    point, slope = slope_at([problem], controller, theta)
    directions = [
        [x * rng.normal(size=x.shape) for x in (controller.a, controller.b, controller.c)] for _ in range(3)
    ]
    columns = np.transpose([packed(*direction) for direction in directions])
    products = columns.T @ slope.curve(0, columns)
    assert relative(products, products.T) < 1e-8
    for direction, product in zip(directions, products.diagonal(), strict=True):
        loop, h = along(problem, controller, direction), 1e-2 * np.sqrt(point.value / abs(product))
        low, mid, high = (qef.growth_rate(loop(t), theta, rtol=1e-8).value / theta for t in (-h, 0, h))
        assert product == pytest.approx((low - 2 * mid + high) / h**2, rel=5e-3, abs=0)


def test_the_product_has_even_its_smallest_term():
    """The crossed term from the second derivative of R is 1.4e-5 of this product, and the fractions err far less."""
    problem, rng = random_problem(22, n=2, m=2, r=1, d=1), np.random.default_rng(0)
    controller = 0.3 * qef.lqg(problem)
    theta = share_of_threshold(problem, controller, 0.3)
    point, slope = slope_at([problem], controller, theta)
    for _ in range(3):
        direction = [x * rng.normal(size=x.shape) for x in (controller.a, controller.b, controller.c)]
        product = packed(*direction) @ slope.curve(0, packed(*direction)[:, None])[:, 0]
        loop, h = along(problem, controller, direction), 4e-3 * np.sqrt(point.value / abs(product))
        low, mid, high = (qef.growth_rate(loop(t), theta, rtol=1e-11).value / theta for t in (-h, 0, h))
        assert product == pytest.approx((low - 2 * mid + high) / h**2, rel=4e-6, abs=0)


@pytest.mark.parametrize("fields", [8, 56])
def test_the_product_in_the_angles_is_a_second_difference(fields):
    """A turn changes C and D by their quarter turn, to first order. The loop is affine in those too."""
    problem = random_problem(1, n=4, m=fields, r=2, d=2)
    plant, controller, turn = problem.plant, qef.lqg(problem), np.array([1.0, -0.6])
    theta = share_of_threshold(problem, controller, 0.6)
    _, slope = slope_at([problem], controller, theta, [0, 0])
    direction = np.append(0 * packed(controller.a, controller.b, controller.c), turn)
    product = direction @ slope.curve(0, direction[:, None])[:, 0]
    quarter = Detectors(plant).problem(problem, np.full(2, np.pi / 2)).plant
    loop, n = problem.close(controller), len(plant.A)
    dA, dB = np.zeros_like(loop.A), np.zeros_like(loop.B)
    dA[n:, :n], dB[n:] = controller.b * turn @ quarter.C, controller.b * turn @ quarter.D
    A, B, h = np.block([[loop.A, 0 * dA], [dA, loop.A]]), np.vstack([loop.B, dB]), 1e-2
    low, mid, high = (
        qef.growth_rate(qef.System(A, B, np.hstack([loop.C, t * loop.C])), theta).value / theta
        for t in (-h, 0, h)
    )
    assert product == pytest.approx((low - 2 * mid + high) / h**2, rel=5e-3, abs=0)


@pytest.mark.parametrize("fields", [8, 56])
def test_at_theta_zero_a_long_step_gains_what_it_predicts(fields):
    """The LQG cost is quadratic in Q, so the model is exact, however far the detectors turn."""
    problem = random_problem(1, n=4, m=fields, r=2, d=2)
    k, objective = qef.lqg(problem), Objective((problem,), 0.0, 1, detectors=(Detectors(problem.plant),))
    point = objective.at(Variables(Gains(k.a, k.b, k.c), np.zeros(2)), 1e-11, 64)
    step = propose(objective, point, 1e-7)
    turned = Detectors(problem.plant).problem(problem, step.turn)
    ratio = qef.lqg_cost(turned.close(qef.Controller(step.a, step.b, step.c))) / qef.lqg_cost(
        problem.close(k)
    )
    assert np.abs(step.turn).max() > 0.1
    assert step.predicted == pytest.approx(1 - ratio, rel=1e-3, abs=0)
