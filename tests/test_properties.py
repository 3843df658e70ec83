"""What must hold for any realizable plant."""

import contextlib
import io
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import qefcontrol as qef
from problems import random_problem, relative
from variations import lqg_loop, similar, symplectic_matrix, transformed

quick = settings(
    max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
seeds = st.integers(0, 2**32 - 1)
fractions = st.floats(0.05, 0.9)
factors = st.floats(-12, 12).map(lambda decades: 10.0**decades)
units = st.lists(factors, min_size=6, max_size=6).map(np.array)
# With more fields than detectors the state is mixed, so that the threshold is finite.
problems = st.builds(
    random_problem, seeds, st.sampled_from([2, 4, 6]), st.sampled_from([6, 8]), st.just(2), st.integers(1, 2)
)


def near(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


def assert_same_gradient(found, expected, T, time=1.0):
    """`found` is for the controller `similar(controller, T, time)`."""
    inverse = np.diag(1 / T) if T.ndim == 1 else np.linalg.inv(T)
    T = np.diag(T) if T.ndim == 1 else T
    assert found.value / time == near(expected.value, 1e-7)
    assert relative(T.T @ found.a @ inverse.T, expected.a) < 1e-5
    assert relative(T.T @ found.b / np.sqrt(time), expected.b) < 1e-5
    assert relative(found.c @ inverse.T / time, expected.c) < 1e-5


def assert_equivalent(problem, fraction, T, time=1.0, cost=1.0):
    other, controller, unit = transformed(problem, T, time, cost), qef.lqg(problem), time / cost**2
    threshold = qef.risk_threshold(problem.close(controller))
    theta = fraction * threshold
    assert qef.risk_threshold(lqg_loop(other)) == near(unit * threshold, 1e-7)
    assert_same_gradient(
        qef.gradient(other, similar(controller, T, time), unit * theta, rtol=1e-7),
        qef.gradient(problem, controller, theta, rtol=1e-7),
        T,
        time,
    )
    pairs = [(qef.lqg(other), controller)]
    try:
        classical = qef.leqg(problem, theta)
    except qef.InadmissibleError:
        with pytest.raises(qef.InadmissibleError):
            qef.leqg(other, unit * theta)
    else:
        pairs.append((qef.leqg(other, unit * theta), classical))
    for found, expected in pairs:
        back = similar(found, 1 / T if T.ndim == 1 else np.linalg.inv(T), 1 / time)
        assert max(relative(getattr(back, name), getattr(expected, name)) for name in "abc") < 1e-7
    assert qef.design(other, unit * theta).rate == near(time * qef.design(problem, theta).rate, 1e-6)


@quick
@given(problems, fractions, seeds)
def test_symplectic_changes_of_the_plants_variables(problem, fraction, seed):
    assert_equivalent(problem, fraction, symplectic_matrix(seed, len(problem.plant.A)))


@quick
@given(problems, fractions, units, factors, factors)
def test_units_of_state_time_and_cost(problem, fraction, T, time, cost):
    assert_equivalent(problem, fraction, T[: len(problem.plant.A)], time, cost)


@quick
@given(problems, fractions, seeds, units)
def test_the_basis_of_the_controller(problem, fraction, seed, T):
    controller = qef.lqg(problem)
    dense, T = symplectic_matrix(seed, controller.order), T[: controller.order]
    mixed = similar(controller, dense)
    scaled, threshold = similar(mixed, T), qef.risk_threshold(problem.close(controller))
    theta = fraction * threshold
    first, second, third = (qef.gradient(problem, c, theta, rtol=1e-7) for c in (controller, mixed, scaled))
    assert_same_gradient(second, first, dense)
    assert_same_gradient(third, second, T)
    assert qef.risk_threshold(problem.close(scaled)) == near(threshold, 1e-7)
    best = qef.design(problem, theta, initial=controller).rate
    assert qef.design(problem, theta, initial=scaled).rate == near(best, 1e-5)


@quick
@given(problems)
def test_the_rate_is_convex_and_rises_from_the_lqg_cost(problem):
    system = lqg_loop(problem)
    thetas = qef.risk_threshold(system) * np.linspace(0, 0.98, 9)
    rates = [qef.growth_rate(system, theta, rtol=1e-7).value for theta in thetas]
    slopes = np.diff(rates) / np.diff(thetas)
    assert np.all(np.diff([0, qef.lqg_cost(system), *slopes]) > 0)


@quick
@given(problems, fractions)
def test_the_rate_lies_between_the_lqg_cost_and_the_classical_rate(problem, fraction):
    system = lqg_loop(problem)
    A, B, C = system.A, system.B, system.C
    limit = qef.risk_threshold(qef.System.classical(A, B, C))
    theta = fraction * limit
    X = scipy.linalg.solve_continuous_are(A, B, theta * C.T @ C, -np.eye(B.shape[1]))
    rate = qef.growth_rate(system, theta, rtol=1e-7).value
    assert theta * qef.lqg_cost(system) < rate < np.trace(B.T @ X @ B) / 2
    assert limit <= qef.risk_threshold(system) * (1 + 1e-9)


@quick
@given(problems, problems, fractions, st.floats(-4, 4))
def test_independent_subsystems_add(one, other, fraction, decades):
    time = 10.0**decades
    parts = lqg_loop(one), lqg_loop(transformed(other, np.ones(len(other.plant.A)), time, np.sqrt(time)))
    halves = zip(*(np.hsplit(part.B, 2) for part in parts), strict=True)
    whole = qef.System(
        scipy.linalg.block_diag(*(part.A for part in parts)),
        np.hstack([scipy.linalg.block_diag(*half) for half in halves]),
        scipy.linalg.block_diag(*(part.C for part in parts)),
    )
    threshold = min(map(qef.risk_threshold, parts))
    assert qef.risk_threshold(whole) == near(threshold, 1e-7)
    found, *expected = (
        qef.sensitivity(system, fraction * threshold, rtol=1e-7) for system in (whole, *parts)
    )
    assert found.value == near(sum(part.value for part in expected), 2e-7)
    assert relative(found.A, scipy.linalg.block_diag(*(part.A for part in expected))) < 1e-5


def assert_same_sensitivity(found, expected, tolerance):
    for name in ("value", "A", "B", "C"):
        assert relative(getattr(found, name), getattr(expected, name)) < tolerance


@quick
@given(problems, fractions)
def test_kernels_agree(problem, fraction):
    system = lqg_loop(problem)
    theta = fraction * qef.risk_threshold(system)
    expected = qef.sensitivity(system, theta, rtol=1e-7, kernel="spectral")
    for kernel in ("auto", "series", "block"):
        assert_same_sensitivity(qef.sensitivity(system, theta, rtol=1e-7, kernel=kernel), expected, 2e-7)


@settings(quick, max_examples=5)
@given(seeds, fractions)
@example(12906, 0.75)  # The eigenvectors of this loop and the next magnify any change in the order of a sum.
@example(29, 0.7)
def test_thread_counts_agree(seed, fraction):
    problem = random_problem(seed, n=16, m=16, r=4, d=4)
    limits = [qef.risk_threshold(lqg_loop(problem), threads=threads) for threads in (1, 3)]
    assert limits[1] == near(limits[0], 1e-12)
    system = lqg_loop(problem)
    expected, *others = (
        qef.sensitivity(system, fraction * limits[0], threads=count) for count in (1, 2, 3, 7)
    )
    for found in others:
        assert found.nodes == expected.nodes
        assert_same_sensitivity(found, expected, 1e-12)


@settings(quick, max_examples=5)
@given(seeds, fractions)
def test_thread_counts_agree_to_round_off_where_the_modes_are_orthogonal(seed, fraction):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(32, 32))
    system = qef.System(root - root.T - np.eye(32), rng.normal(size=(32, 16)), rng.normal(size=(20, 32)))
    theta = fraction * qef.risk_threshold(system)
    expected, *others = (qef.sensitivity(system, theta, threads=count) for count in (1, 2, 3, 7))
    for found in others:
        assert_same_sensitivity(found, expected, 1e-13)


ON_ONE_INSTRUCTION_SET = """
import contextlib, io, pickle, sys
import qefcontrol as qef
with contextlib.redirect_stdout(io.StringIO()):
    name = qef.show_config().instruction_set
results = []
for problem in pickle.load(sys.stdin.buffer):
    system = problem.close(qef.lqg(problem))
    theta = 0.8 * qef.risk_threshold(system)
    results += [theta, qef.covariance(system), qef.spectra(system, [0, 1, 2]).Psi]
    for kernel in ("series", "spectral", "block"):
        blocks = qef.sensitivity(system, theta, kernel=kernel)
        results += [blocks.value, blocks.A, blocks.B, blocks.C]
    results.append(qef.design(problem, theta, rtol=1e-9).rate)
pickle.dump((name, results), sys.stdout.buffer)
"""


def test_instruction_sets_agree():
    with contextlib.redirect_stdout(io.StringIO()):
        available = qef.show_config().available
    if len(available) < 2:
        pytest.skip("this build or processor has one instruction set")
    shapes = (2, 4, 1, 1), (4, 10, 2, 1), (10, 6, 2, 3), (12, 18, 3, 3)
    task, outcomes = pickle.dumps([random_problem(0, *shape) for shape in shapes]), []
    for name in available:
        child = subprocess.run(
            [sys.executable, "-c", ON_ONE_INSTRUCTION_SET],
            input=task,
            stdout=subprocess.PIPE,
            env=os.environ | {"QEFCONTROL_ISA": name},
            check=True,
            timeout=120,
        )
        used, results = pickle.loads(child.stdout)
        assert used == name
        outcomes.append(results)
    for results in outcomes[1:]:
        assert max(map(relative, results, outcomes[0])) < 1e-8
