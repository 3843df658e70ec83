"""The rate and its gradients against stored values, the paper's formulas, differences and closed forms."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from bench import accuracy, reference

import literal
import qefcontrol as qef
from problems import CASES, SYSTEMS, case_controller, case_problem, case_system, random_problem, relative

KERNELS = ["auto", "series", "spectral", "block"]


def random_system(seed, states, fields, outputs):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states)) / np.sqrt(states)
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(states)
    return qef.System(A, rng.normal(size=(states, fields)), rng.normal(size=(outputs, states)))


def warm_cavity(width, occupancy, frequency=1.0):
    model = qef.Model()
    a = model.mode("a")
    model.hamiltonian(frequency * a.dag() * a)
    model.bath(a, rate=width, occupancy=occupancy)
    return model.plant().open_loop()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", CASES)
def test_stored_rates_and_gradients(name, kernel):
    stored = CASES[name]["lqg"]
    found = qef.gradient(case_problem(name), case_controller(name), stored["theta"], kernel=kernel)
    assert found.value == pytest.approx(stored["rate"], rel=1e-11, abs=0)
    for block in "abc":
        assert relative(getattr(found, block), stored["gradient"][block]) < 1e-9


@pytest.mark.parametrize("name", SYSTEMS)
def test_stored_systems(name):
    found = qef.growth_rate(case_system(name), SYSTEMS[name]["theta"])
    assert abs(found.value - SYSTEMS[name]["rate"]) <= found.error + 1e-13 * found.value
    assert found.error <= 1e-9 * found.value


@pytest.mark.parametrize("kernel", KERNELS)
def test_theorem_1_as_the_paper_states_it(kernel):
    problem, controller = case_problem("invertible_psi"), case_controller("invertible_psi")
    system, theta, rule = (
        problem.close(controller),
        0.06,
        ([0.3, 0.9, 1.4, 2.2, 3.0], [0.5, 0.2, 1.0, -0.3, 2.0]),
    )
    value, chi = literal.on_rule(system, theta, *rule)
    found, n = qef.sensitivity(system, theta, rule=rule, kernel=kernel), len(system.A)
    assert found.value == pytest.approx(value, rel=1e-10, abs=0)
    assert math.isnan(found.error)
    for block, expected in ((found.A, chi[:n, :n]), (found.B, chi[:n, n:]), (found.C, chi[n:, :n])):
        assert relative(block, expected) < 1e-8
    found = qef.gradient(problem, controller, theta, rule=rule, kernel=kernel)
    for block, expected in zip(
        (found.a, found.b, found.c), literal.controller_gradient(problem, chi), strict=True
    ):
        assert relative(block, expected) < 1e-8


@pytest.mark.parametrize("earlier", [lambda system: None, qef.risk_threshold, qef.covariance])
def test_a_rule_that_misses_the_peak_is_refused_whatever_was_called_before(earlier):
    system = qef.System.classical([[-0.005, 1], [-1, -0.005]], np.eye(2), np.eye(2))
    earlier(system)
    rule = [0.5, 2.0], [1.0, 1.0]
    below = qef.growth_rate(system, 2.4e-5, rule=rule).value
    with pytest.raises(qef.InadmissibleError):
        qef.growth_rate(system, 2.5e-4, rule=rule)
    assert qef.growth_rate(system, 2.4e-5, rule=rule).value == below


def test_the_rate_as_the_paper_states_it():
    system = random_system(0, 4, 4, 2)
    theta = 0.7 * qef.risk_threshold(system)
    assert qef.growth_rate(system, theta).value == pytest.approx(literal.rate(system, theta), rel=1e-7, abs=0)


@pytest.mark.parametrize("shape", [(1, 2, 1), (3, 2, 7), (5, 12, 3), (9, 14, 14), (20, 16, 25), (20, 36, 17)])
@pytest.mark.parametrize("share", [1e-6, 0.5, 0.97])
def test_kernels_agree_for_any_shape(shape, share):
    system = random_system(1, *shape)
    theta, rule = share * qef.risk_threshold(system), (np.linspace(0, 2, 11), np.ones(11))
    spectral = qef.sensitivity(system, theta, rule=rule, kernel="spectral")
    for kernel in ("series", "block"):
        other = qef.sensitivity(system, theta, rule=rule, kernel=kernel)
        assert other.value == pytest.approx(spectral.value, rel=1e-10, abs=0)
        assert max(relative(getattr(other, name), getattr(spectral, name)) for name in "ABC") < 1e-9


@pytest.mark.parametrize(
    "shape", [(40, 130, 140), (40, 260, 120), (31, 54, 55), (67, 58, 61), (150, 118, 57)]
)
def test_orders_that_are_blocked_for_the_cache(shape):
    system = random_system(2, *shape)
    theta, rule = 0.7 * qef.risk_threshold(system), ([0.5, 4.0, 9.0], [1, 2, -1])
    series, spectral = (
        qef.sensitivity(system, theta, rule=rule, kernel=name) for name in ("series", "spectral")
    )
    assert series.value == pytest.approx(spectral.value, rel=1e-11, abs=0)
    assert max(relative(getattr(series, name), getattr(spectral, name)) for name in "ABC") < 1e-10
    # Equal digits would mean that the series had passed every node on.
    assert not np.array_equal(series.B, spectral.B)


def test_a_large_system_as_the_paper_states_it():
    system = random_system(3, 141, 70, 58)
    theta = 0.3 / np.linalg.norm(literal.spectra(system, 0.5)[1], 2) ** 2
    rule = np.linspace(0.1, 2, 11), np.linspace(1, 2, 11)
    value, chi = literal.on_rule(system, theta, *rule)
    found, n = qef.sensitivity(system, theta, rule=rule), len(system.A)
    assert found.value == pytest.approx(value, rel=1e-10, abs=0)
    for block, expected in ((found.A, chi[:n, :n]), (found.B, chi[:n, n:]), (found.C, chi[n:, :n])):
        assert relative(block, expected) < 1e-8


def test_one_large_node_near_the_threshold_does_not_disturb_the_others():
    system = random_system(4, 60, 60, 60)
    theta, grid = 0.9999 * qef.risk_threshold(system), np.linspace(0, 3, 100)
    near = max(grid, key=lambda node: literal.load(system, theta, node))
    peak = scipy.optimize.minimize_scalar(
        lambda node: -literal.load(system, theta, node), bounds=(near - 0.03, near + 0.03)
    )
    assert -peak.fun > 0.999
    nodes = np.insert(grid[::10], 3, peak.x)
    auto, spectral = (
        qef.sensitivity(system, theta, rule=(nodes, np.ones(11)), kernel=name)
        for name in ("auto", "spectral")
    )
    assert max(relative(getattr(auto, name), getattr(spectral, name)) for name in ("value", *"ABC")) < 1e-9


@pytest.mark.parametrize("name", ["cascade", "singular_psi", "high_q_chain", "vacuum_cavity"])
def test_sensitivity_against_differences(name):
    system, rng = case_system(name), np.random.default_rng(3)
    theta = SYSTEMS[name]["theta"] if name in SYSTEMS else CASES[name]["lqg"]["theta"]
    found = qef.sensitivity(system, theta)
    for block in "ABC":
        matrices, gradient = {key: getattr(system, key) for key in "ABC"}, getattr(found, block)
        step = rng.normal(size=gradient.shape) + 3 * gradient / np.linalg.norm(gradient)
        step *= 1e-5 * found.value / np.linalg.norm(gradient) / np.linalg.norm(step)
        up, down = (
            qef.growth_rate(
                qef.System(**{**matrices, block: matrices[block] + sign * step}), theta, rtol=1e-11
            ).value
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, step), rel=1e-5, abs=0)


def test_gradient_of_a_controller_of_another_order():
    problem, rng = qef.examples.chain(2, quality=10), np.random.default_rng(4)
    matrices = (
        -np.eye(3) + 0.2 * rng.normal(size=(3, 3)),
        0.1 * rng.normal(size=(3, 1)),
        0.1 * rng.normal(size=(1, 3)),
    )
    theta = 0.5 * qef.risk_threshold(problem.close(qef.Controller(*matrices)))
    found, steps = (
        qef.gradient(problem, qef.Controller(*matrices), theta),
        [rng.normal(size=m.shape) for m in matrices],
    )
    up, down = (
        qef.growth_rate(
            problem.close(qef.Controller(*(m + h * s for m, s in zip(matrices, steps, strict=True)))), theta
        )
        for h in (1e-5, -1e-5)
    )
    slope = sum(np.vdot(g, s) for g, s in zip((found.a, found.b, found.c), steps, strict=True))
    assert (up.value - down.value) / 2e-5 == pytest.approx(slope, rel=1e-5, abs=0)


@pytest.mark.parametrize("share", [0.3, 0.9999])
@pytest.mark.parametrize("seed", range(3))
def test_a_classical_system_has_the_riccati_value(seed, share):
    source = random_system(seed, 7, 4, 3)
    A, B, C = source.A, source.B[:, :3], source.C
    system = qef.System.classical(A, B, C)
    theta = share * qef.risk_threshold(system)
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, -np.eye(3) / theta)
    assert qef.growth_rate(system, theta).value == pytest.approx(
        theta / 2 * np.trace(B.T @ X @ B), rel=1e-9, abs=0
    )


def test_the_limit_of_small_theta_is_chi_0():
    system = case_system("singular_psi")
    limit, found = qef.lqg_sensitivity(system), qef.sensitivity(system, 1e-13)
    P = scipy.linalg.solve_continuous_lyapunov(system.A, -system.B @ system.B.T)
    Q = scipy.linalg.solve_continuous_lyapunov(system.A.T, -system.C.T @ system.C)
    assert found.value / 1e-13 == pytest.approx(limit.value, rel=1e-10, abs=0)
    for name, expected in zip("ABC", (Q @ P, Q @ system.B, system.C @ P), strict=True):
        assert relative(getattr(limit, name), expected) < 1e-10
        assert relative(getattr(found, name) / 1e-13, expected) < 1e-9


def test_nodes_do_not_grow_with_q():
    counts = set()
    for quality in 10.0 ** np.arange(2, 10):
        system = warm_cavity(1 / quality, 3.0)
        counts.add(qef.sensitivity(system, 0.5 * qef.risk_threshold(system)).nodes)
    assert max(counts) <= 2 * min(counts)


@pytest.mark.skipif(not reference.AVAILABLE, reason="needs an extended long double")
@pytest.mark.parametrize("seed", range(28))
def test_the_true_error_is_within_the_reported_one(seed):
    outcome = accuracy.check_rate(seed)
    assert outcome.verdict == accuracy.RIGHT, outcome


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("share", [1e-12, 0.6, 0.9, 0.9999])
def test_a_loose_tolerance_is_met_and_its_error_is_honest(share, rtol):
    for seed in range(6):
        problem = random_problem(seed)
        controller = qef.lqg(problem)
        theta = share * qef.risk_threshold(problem.close(controller))
        exact, found = (qef.gradient(problem, controller, theta, rtol=value) for value in (1e-8, rtol))
        rate = qef.growth_rate(problem.close(controller), theta, rtol=rtol)
        assert abs(rate.value - exact.value) <= rate.error + exact.error <= 1.1 * rtol * exact.value
        for name in "abc":
            allowed = getattr(found, f"{name}_error") + getattr(exact, f"{name}_error")
            assert np.linalg.norm(getattr(found, name) - getattr(exact, name)) <= allowed


def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(qef.AccuracyWarning, match=r"rate is about .*above rtol=1e-17") as caught:
        found = qef.growth_rate(case_system("cascade"), SYSTEMS["cascade"]["theta"], rtol=1e-17)
    assert caught[0].filename == __file__
    assert found.value == pytest.approx(SYSTEMS["cascade"]["rate"], rel=1e-12, abs=0)


def test_a_rule_that_steps_over_an_inadmissible_peak_is_refused():
    system = qef.System.classical([[-0.1, 1], [-1, -0.1]], [[1], [0]], np.eye(2))
    theta = 1.02 * qef.risk_threshold(qef.System(system.A, system.B, system.C))
    with pytest.raises(qef.InadmissibleError):
        qef.growth_rate(system, theta, rule=([0.97, 1.03], [1, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol"),
        ({"threads": 0}, "threads"),
        ({"kernel": "fast"}, "kernel must be one of"),
        ({"rule": ([1, 2], [1])}, "2 nodes and 1 weights"),
        ({"rule": ([-1], [1])}, "node -1"),
        ({"rule": 3}, "pair"),
        ({"executor": "dask"}, "executor"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(qef.ModelError, match=message):
        qef.growth_rate(case_system("cascade"), 0.01, **options)


def test_results_print_and_pickle():
    found = pickle.loads(pickle.dumps(qef.sensitivity(qef.System.classical(-1, 1, 1), 0.75)))
    assert "0.25 ±" in repr(found)
    assert "<td>0.75</td>" in found._repr_html_()
    assert float(found) == pytest.approx(0.25, rel=1e-6, abs=0)
