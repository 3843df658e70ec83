"""Loops that are closed around the plant's modal form, against mpmath and the closed loop's factorisation."""

import mpmath
import numpy as np
import pytest
import scipy.optimize
from bench import experiments
from bench.design_cases import case

import qefcontrol as qef
from problems import random_problem, relative
from qefcontrol._base.native import core
from qefcontrol._cost.threshold import threshold
from qefcontrol._synthesis import plant_modes
from qefcontrol._synthesis.classical import Gains
from qefcontrol._synthesis.detectors import Detectors
from qefcontrol._synthesis.objective import Objective, Variables, loop_of


@pytest.fixture
def always(monkeypatch):
    """Small plants take the path of large ones."""
    monkeypatch.setattr(plant_modes, "suits", lambda problem, order: True)


def variables_of(controller):
    return Variables(Gains(controller.a, controller.b, controller.c))


def poles_by_modes(problem, controller):
    return problem._native.feed_back((controller.a, controller.b, controller.c), 1).poles


def with_lqg(problem, gain=1.0):
    return problem, gain * qef.lqg(problem)


def equal_modes(count, rate):
    """Only one combination of them is seen and driven."""
    model = qef.Model()
    modes = [model.mode(f"mode {i}") for i in range(count)]
    for b in modes:
        model.hamiltonian(b.dag() * b)
        model.bath(b, rate, 10)
    surface = sum((b.q / (i + 2) for i, b in enumerate(modes[1:])), modes[0].q)
    model.homodyne(0.1 * surface)
    model.actuate(surface)
    return model.problem(modes[0].dag() * modes[0], control_weight=1.0)


def idle(problem):
    return problem, qef.Controller([[-0.1, 1], [-1, -0.1]], [0, 0], [1, 0])


def beside_spectators(count):
    return experiments.membrane(count), 1e-4 * qef.lqg(experiments.membrane(0))


LOOPS = {
    "undamped": lambda: with_lqg(experiments.particle()),
    "overdamped": lambda: with_lqg(experiments.particle(back_action=30, control_weight=1e-3)),
    "rad/s": lambda: with_lqg(
        experiments.particle(6.5e5, back_action=1.2e5, control_weight=2e-12, delay=3e-7)
    ),
    "unstable plant": lambda: with_lqg(qef.examples.parametric_amplifier()),
    "several loops": lambda: with_lqg(random_problem(1, n=4, m=8, r=2, d=3)),
    "many fields": lambda: with_lqg(random_problem(4, n=2, m=40, r=2)),
    "notches": lambda: with_lqg(experiments.membrane(3)),
    "identical modes": lambda: (
        equal_modes(3, 1e-3),
        qef.design(equal_modes(3, 1e-3), 0, order=2).controller,
    ),
    "no feedback": lambda: idle(experiments.membrane(3)),
}


@pytest.mark.parametrize("gain", [1, -3])
@pytest.mark.parametrize("name", LOOPS)
def test_each_pole_is_found_to_a_share_of_its_own_width(name, gain):
    problem, controller = LOOPS[name]()
    found = poles_by_modes(problem, gain * controller)
    with mpmath.workdps(60):
        exact = mpmath.eig(mpmath.matrix(problem.close(gain * controller).A.tolist()), right=False)
    exact = np.array(exact, complex)
    rows, columns = scipy.optimize.linear_sum_assignment(np.abs(found[:, None] - exact))
    assert len(rows) == len(exact) == len(found)
    found, exact = found[rows], exact[columns]
    # A multiple pole has only a root of the precision.
    multiple = (np.abs(exact[:, None] - exact) < 1e-3 * np.abs(exact.real)).sum(0) > 1
    allowed = np.where(multiple, 1e-4, 1e-8) * np.abs(exact.real)
    assert np.all(np.abs(found.real - exact.real) <= allowed)
    assert np.all(np.abs(found.imag - exact.imag) <= allowed + 1e-15 * np.abs(exact.imag))


@pytest.mark.parametrize("threads", [1, 2])
def test_hundreds_of_poles_are_those_of_lapack(threads):
    problem, controller = experiments.membrane(150), qef.lqg(experiments.membrane(0))
    found = problem._native.feed_back((controller.a, controller.b, controller.c), threads).poles
    expected = np.linalg.eigvals(problem.close(controller).A)
    rows, columns = scipy.optimize.linear_sum_assignment(np.abs(found[:, None] - expected))
    assert len(found) == len(expected)
    assert found[rows].real == pytest.approx(expected[columns].real, rel=1e-4, abs=0)


def assert_no_pole_is_lost(problem, controllers):
    """The iteration may decline, but not often."""
    loops = [(k, problem._native.feed_back((k.a, k.b, k.c), 1)) for k in controllers]
    assert sum(loop is None for _, loop in loops) <= len(loops) // 4
    for k, loop in loops:
        if loop:
            found, expected = loop.poles, np.linalg.eigvals(problem.close(k).A)
            rows, columns = scipy.optimize.linear_sum_assignment(np.abs(found[:, None] - expected))
            allowed = 1e-3 * np.abs(expected[columns].real) + 1e-13 * np.abs(expected).max()
            assert np.all(np.abs(found[rows] - expected[columns]) <= allowed)


def drawn_controllers(count):
    rng = np.random.default_rng(0)
    for order in rng.integers(1, 4, count):
        a, b, c = rng.normal(size=(order, order)) - np.eye(order), *rng.normal(size=(2, order))
        yield qef.Controller(a, b, 10 ** rng.uniform(-3, 1) * c)


@pytest.mark.parametrize("rate", [1e-3, 1e-6])
@pytest.mark.parametrize("count", [2, 3, 4, 8, 12])
def test_no_pole_is_lost_among_equal_modes(count, rate):
    """One of them moves, but its approximation can stay with the others."""
    assert_no_pole_is_lost(equal_modes(count, rate), drawn_controllers(40))


def test_an_unstable_filter_beside_equal_modes_is_not_called_converged():
    def build(gain):
        return qef.Controller(-1, 1, gain)

    problem = equal_modes(12, 1e-3)
    assert np.linalg.eigvals(problem.close(build(-10)).A).real.max() > 0.1
    with pytest.raises(qef.UnstableError):
        qef.tune(problem, 1e-6, build, {"gain": -10}, {"gain": (-10.1, -9.9)})


def assert_trial(problem, controller, share, threads=1):
    loop = problem.close(controller)
    limit = qef.risk_threshold(loop)
    objective = Objective((problem,), share * limit, threads)
    point = objective.at(variables_of(controller), 1e-8)
    expected = qef.growth_rate(loop, objective.theta, rtol=1e-8)
    certified = objective.certify(point, 1e-9)
    assert objective.theta * point.value == pytest.approx(expected.value, rel=1e-7, abs=0)
    assert (
        abs(objective.theta * certified.value - expected.value)
        <= objective.theta * certified.error + expected.error
    )
    assert threshold(loop_of(point.trials[0]), threads).theta == pytest.approx(limit, rel=1e-7, abs=0)
    assert objective.replace(theta=(1 + 1e-5) * limit).at(variables_of(controller), 1e-3) is None
    return objective, point


@pytest.mark.parametrize("share", [0.3, 0.999])
@pytest.mark.parametrize("name", LOOPS)
def test_a_trial_has_the_rate_the_threshold_and_the_gradient(always, name, share):
    problem, controller = LOOPS[name]()
    objective, point = assert_trial(problem, controller, share)
    assert point.trials[0].feedback
    expected, k = qef.gradient(problem, controller, objective.theta, rtol=1e-6), controller.order
    found = objective.theta * objective.slope(point).gradient(0).reshape(k + len(controller.c), -1, order="F")
    assert relative(found[:k, k:], expected.b) < 1e-3


@pytest.mark.parametrize("number", range(40))
def test_drawn_plants_have_the_rate_and_the_threshold(always, number):
    assert_trial(*with_lqg(case("plant", number).problem), 0.9)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_plant_of_many_separate_modes_has_the_rate_and_the_threshold(threads):
    _, point = assert_trial(*beside_spectators(110), 0.9, threads)
    assert point.trials[0].feedback


def comb(count):
    """A hot mode is cooled hard, beside weakly coupled ones."""
    model = qef.Model()
    modes = [model.mode(f"mode {i}") for i in range(count)]
    for i, b in enumerate(modes):
        model.hamiltonian((1 + 0.17 * i) * b.dag() * b)
        model.bath(b, 2e-7, 1e5)
    couplings = np.random.default_rng(1).uniform(0.001, 0.02, count - 1)
    surface = sum((g * b.q for g, b in zip(couplings, modes[1:], strict=True)), modes[0].q)
    model.homodyne(0.86 * surface)
    model.actuate(surface)
    return model.problem(modes[0].dag() * modes[0], control_weight=0.017)


def test_the_final_integration_is_within_its_error_near_the_threshold():
    """At some of these gains, two of its rules agree by chance."""
    problem, lqg = comb(13), qef.lqg(comb(1))
    for gain in np.linspace(0.98, 1.02, 81):
        controller = gain * lqg
        loop = problem.close(controller)
        objective = Objective((problem,), 0.99 * qef.risk_threshold(loop), 1)
        point = objective.certify(objective.at(variables_of(controller), 1e-7), 1e-9)
        expected = qef.growth_rate(loop, objective.theta, rtol=1e-11)
        assert (
            abs(objective.theta * point.value - expected.value)
            <= objective.theta * point.error + expected.error
        )


def test_a_plant_in_a_dense_basis_has_the_same_cost():
    problem, controller = beside_spectators(40)
    plant = problem.plant
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=plant.A.shape))[0]
    mixed = qef.Plant(
        Q @ plant.A @ Q.T, Q @ plant.B, plant.C @ Q.T, plant.D, Q @ plant.E, Q @ plant.ccr @ Q.T
    )
    _, point = assert_trial(qef.Problem(mixed, problem.S @ Q.T, problem.K), controller, 0.9)
    assert point.trials[0].feedback


def test_at_zero_theta_the_cost_is_that_of_lqg():
    problem, controller = beside_spectators(20)
    objective = Objective((problem,), 0.0, 1)
    point = objective.certify(objective.at(variables_of(controller), 1e-8), 1e-9)
    assert point.trials[0].feedback
    assert point.value == pytest.approx(qef.lqg_cost(problem.close(controller)), rel=1e-9, abs=0)


def classical_chain(A):
    """Noise and force enter at one end, and the other is measured and weighted."""
    identity, B = np.eye(len(A)), np.zeros((len(A), 2))
    B[-1, 0] = 1
    return qef.Problem.regulator(qef.Plant(A, B, identity[0], [0, 1], identity[-1], 0), identity[0], 1.0)


@pytest.mark.parametrize(
    "A",
    [[[0, 1], [0, 0]], [[0, 1], [-1e-14, 0]], np.eye(20, k=1) - np.eye(20)],
    ids=["a free mass", "almost one", "one large block"],
)
def test_a_plant_without_a_useful_modal_form_is_factorised_with_its_controller(always, A):
    problem, controller = with_lqg(classical_chain(A))
    point = Objective((problem,), 0.0, 1).at(variables_of(controller), 1e-8)
    assert point.trials[0].factorisation
    assert point.value == pytest.approx(qef.lqg_cost(problem.close(controller)), rel=1e-6, abs=0)


def test_an_unstable_loop_is_refused():
    problem, controller = experiments.membrane(20), qef.lqg(experiments.membrane(0))
    objective, variables = Objective((problem,), 0.0, 1), variables_of(controller)
    growth = np.linalg.eigvals(problem.close(controller).A).real.max()
    assert growth > 0
    assert objective.growth(variables) == pytest.approx(growth, rel=1e-6, abs=0)
    assert objective.at(variables, 1e-3) is None
    assert objective.factor(variables) is None


def test_detectors_that_turn_leave_nothing_to_share():
    problem, controller = beside_spectators(20)
    objective = Objective((problem,), 0.0, 1, detectors=(Detectors(problem.plant),))
    assert objective.at(variables_of(controller)._replace(angles=np.zeros(1)), 1e-3).trials[0].factorisation


def test_an_outline_leaves_out_the_spectators_alone():
    """Without them the plant is membrane(0), whose LQG controller does not depend on the basis."""
    outline, frequencies = plant_modes.outline(experiments.membrane(60), 1), np.linspace(0.2, 3, 15)
    assert len(outline.plant.A) < 16
    found, expected = (qef.lqg(each).response(frequencies) for each in (outline, experiments.membrane(0)))
    assert relative(found, expected) < 0.01
    weighted = qef.examples.chain(14)
    assert plant_modes.outline(weighted, 1) is weighted


@pytest.mark.parametrize("threads", [1, 2])
def test_the_rule_of_hundreds_of_poles_integrates_each_line(threads):
    """∫ γ / (γ² + (λ − ω)²) dλ over the whole axis is π."""
    rng = np.random.default_rng(0)
    centres = np.concatenate([rng.uniform(0.2, 2, 300), 10 ** rng.uniform(-3, 3, 50), np.zeros(3)])
    widths = np.maximum(centres, 0.1) * 10 ** rng.uniform(-9, 0, len(centres))
    anchors, offsets, weights = (
        core.Phase(-widths + 1j * centres, False).rule(0, 1 / 4, threads).T[:, :, None]
    )
    lines = sum(widths / (widths**2 + ((anchors - side * centres) + offsets) ** 2) for side in (1, -1))
    assert (weights * lines).sum(0) == pytest.approx(0.5, rel=1e-11, abs=0)


def test_an_outline_has_no_more_noises_than_its_plant():
    rng, frequencies = np.random.default_rng(0), np.linspace(1, 3, 70)
    A = np.kron(np.diag(frequencies), [[-1e-4, 1], [-1, -1e-4]])
    B, C, E, S = (rng.normal(size=shape) for shape in ((140, 4), (1, 140), (140, 1), (2, 140)))
    outline = plant_modes.outline(qef.Problem(qef.Plant(A, B, C, np.eye(1, 4), E, 0), S, [0, 1]), 1)
    assert len(outline.plant.A) == 48
    assert np.count_nonzero(outline.plant.B.any(axis=0)) == 4


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_gramian_that_is_not_finite_gives_no_truncation(entry):
    problem = experiments.membrane(0)
    gains, identity = variables_of(qef.lqg(problem)).gains, np.eye(7)
    assert len(problem._native.truncations(gains, identity, identity, 2)) == 2
    assert not problem._native.truncations(gains, np.diag([entry, *[1] * 6]), identity, 2)
