"""Units, narrow lines and extreme θ."""

import math

import numpy as np
import pytest
import scipy.linalg

import qefcontrol as qef
from problems import random_problem, relative
from variations import I, J, lqg_loop, oscillator, transformed


def figures(problem, theta, T, time, cost):
    """What every entry gives, taken back to the scaled units."""
    energy, theta = cost**2, theta * time / cost**2
    controller = qef.lqg(problem)
    system, kalman, n = problem.close(controller), qef.kalman(problem.plant), len(T)
    margins, state = qef.stability_margins(problem, controller), qef.steady_state(problem, controller)
    return {
        "kalman gain": kalman.gain / T[:, None] / math.sqrt(time),
        "kalman covariance": kalman.covariance / np.outer(T, T),
        "lqg": controller.c * T,
        "leqg": qef.leqg(problem, theta).b / T[:, None] / math.sqrt(time),
        "covariance": qef.covariance(system)[:n, :n] / np.outer(T, T),
        "ccr": system.ccr[:n, :n] / np.outer(T, T),
        "lqg_cost": qef.lqg_cost(system) / energy,
        "lqg_sensitivity": qef.lqg_sensitivity(system).B[:n] * T[:, None] * math.sqrt(time) / energy,
        "spectra": qef.spectra(system, [0, 1.3 * time]).Psi * time / energy,
        "two_point": qef.two_point(system, [-2 / time, 0]).covariance / energy,
        "risk_threshold": qef.risk_threshold(system) * energy / time,
        "growth_rate": qef.growth_rate(system, theta).value / time,
        "load": qef.growth_rate(system, theta).load,
        "sensitivity": qef.sensitivity(system, theta).A[:n, :n] * T[:, None] / T,
        "gradient": qef.gradient(problem, controller, theta).c / T / time,
        "finite_horizon": qef.finite_horizon(system, theta, 3 / time).value,
        "tail_bound": qef.tail_bound(system, 3 * qef.lqg_cost(system)).value / time,
        "worst_case": qef.worst_case(system, 0.1 * time).value / energy,
        "design": qef.design(problem, theta).rate / time,
        "reduced design": qef.design(problem, theta / 100, order=1).rate / time,
        "sweep": qef.sweep(problem, [theta / 2, theta]).rates / time,
        "compare": qef.compare(problem, theta).classical.rate / time,
        "state": [*state.occupations, state.purity],
        "margins": [margins.gain[1], margins.phase, margins.delay * time, margins.decay_rate / time],
    }


@pytest.mark.parametrize(("rate", "occupancy"), [(0.1, 2.0), (1.3e-9, 1e7)], ids=["Q=13", "Q=1e9"])
def test_an_oscillator_in_si_units_through_every_entry(rate, occupancy):
    hbar, mass, time = 1.054571817e-34, 1e-12, 2 * math.pi * 1e6 / 1.3
    impedance = mass * 1.3 * time
    T, cost = np.sqrt([hbar / impedance, hbar * impedance]), math.sqrt(hbar * time)
    scaled = oscillator(rate, occupancy)
    si = transformed(scaled, T, time, cost)
    assert relative(si.plant.ccr, hbar * J / 2) < 1e-15
    theta = qef.risk_threshold(lqg_loop(scaled)) / 2
    expected, found = figures(scaled, theta, np.ones(2), 1, 1), figures(si, theta, T, time, cost)
    assert [name for name in expected if not relative(found[name], expected[name]) < 1e-6] == []


@pytest.mark.parametrize("T", [[1, 1], [1e4, 1e-11], [1e-11, 1e4]])
@pytest.mark.parametrize("seed", range(6))
def test_the_classical_controller_ends_at_the_same_theta_in_any_units(seed, T):
    """Past its limit a Riccati solution is indefinite, which the units of one variable can hide."""
    problem = random_problem(seed, n=2)
    with pytest.raises(qef.InadmissibleError) as caught:
        qef.leqg(problem, 1e3)
    limit, other = caught.value.threshold, transformed(problem, T)
    loop = other.close(qef.leqg(other, 0.99 * limit))
    assert qef.risk_threshold(qef.System.classical(loop.A, loop.B, loop.C)) > 0.99 * limit
    for factor in (1.01, 1.1, 1.3, 2, 4):
        with pytest.raises(qef.InadmissibleError) as caught:
            qef.leqg(other, factor * limit)
        assert caught.value.threshold == pytest.approx(limit, rel=1e-3, abs=0)


def test_a_pure_mode_with_a_q_of_1e8():
    system = qef.System(J - 5e-9 * I, 1e-4 * I, I)
    assert qef.lqg_cost(system) == pytest.approx(1, rel=1e-12, abs=0)
    assert relative(qef.covariance(system), I) < 1e-12
    assert relative(qef.lqg_sensitivity(system).A, 1e8 * I) < 1e-12
    # The state is an eigenstate of VᵀV, so the cost has its linear term alone.
    assert qef.growth_rate(system, 1e-9).value == pytest.approx(1e-9, rel=1e-9, abs=0)
    assert qef.finite_horizon(system, 1e-3, 10).value == pytest.approx(1e-2, rel=1e-8, abs=0)


def warm_line(frequency, occupancy, size=1.0):
    """A line of width 1 with V = size · (q, p)."""
    B = np.hstack([math.sqrt((occupancy + 1) / 2) * I, math.sqrt(occupancy / 2) * np.diag([1, -1])])
    return qef.System(frequency * J - I / 2, B[:, [0, 2, 1, 3]], size * I)


@pytest.mark.parametrize("frequency", [2 * math.pi * 1e6, 1e9])
def test_a_narrow_line_gives_what_it_gives_in_the_rotating_frame(frequency):
    line, still = warm_line(frequency, 2), warm_line(0, 2)
    theta = 0.7 * qef.risk_threshold(still)
    assert qef.lqg_cost(line) == pytest.approx(2.5, rel=1e-12, abs=0)
    assert np.trace(qef.spectra(line, frequency).Phi[0]).real == pytest.approx(10, rel=1e-9, abs=0)
    for entry in (
        qef.risk_threshold,
        lambda system: qef.growth_rate(system, theta).value,
        lambda system: np.trace(qef.sensitivity(system, theta).A),
        lambda system: qef.tail_bound(system, 8).value,
        lambda system: qef.worst_case(system, 0.1).value,
    ):
        assert entry(line) == pytest.approx(entry(still), rel=1e-7, abs=0)


@pytest.mark.parametrize("size", [1e-160, 1e-100, 1e80, 1e95, 1e120])
def test_a_cost_at_the_edge_of_the_range_is_right_or_refused(size):
    plain = warm_line(1, 2)
    try:
        system = warm_line(1, 2, size)
        threshold = qef.risk_threshold(system)
    except qef.ModelError:
        assert not 1e-100 <= size <= 1e95
        return
    assert threshold * size * size == pytest.approx(qef.risk_threshold(plain), rel=1e-9, abs=0)
    found, expected = (
        qef.growth_rate(system, threshold / 2),
        qef.growth_rate(plain, qef.risk_threshold(plain) / 2),
    )
    assert (found.value, found.load) == pytest.approx((expected.value, expected.load), rel=1e-8, abs=0)


def test_correlations_have_vanished_at_any_long_lag():
    kernels = qef.two_point(warm_line(1, 2), [1e4, -1e50, 1e300])
    assert not kernels.covariance.any()
    assert not kernels.commutator.any()


def test_theta_zero():
    problem = random_problem(0)
    system, controller = lqg_loop(problem), qef.lqg(problem)
    rate, blocks = qef.growth_rate(system, 0), qef.sensitivity(system, 0)
    gradient = qef.gradient(problem, controller, 0)
    assert (rate.error, rate.load) == (0, 0)
    assert not any(
        block.any() for block in (blocks.A, blocks.B, blocks.C, gradient.a, gradient.b, gradient.c)
    )
    designs = qef.design(problem, 0), qef.design(problem, 0, method="gradient"), qef.sweep(problem, [0])[0]
    for found in (qef.leqg(problem, 0), *(design.controller for design in designs)):
        assert max(relative(getattr(found, name), getattr(controller, name)) for name in "abc") < 1e-9
    values = [rate.value, blocks.value, gradient.value, qef.finite_horizon(system, 0, 5).value]
    # As text, since −0.0 would print as a negative cost.
    assert [str(value) for value in values + [design.rate for design in designs]] == ["0.0"] * 7


@pytest.mark.parametrize("fraction", [1e-12, 1e-30, 1e-160, 1e-300])
def test_a_tiny_theta_gives_the_lqg_cost(fraction):
    problem = random_problem(0)
    system = lqg_loop(problem)
    theta = fraction * qef.risk_threshold(system)
    P = scipy.linalg.solve_continuous_lyapunov(system.A, -system.B @ system.B.T)
    values = [
        qef.growth_rate(system, theta).value,
        qef.gradient(problem, qef.lqg(problem), theta).value,
        qef.finite_horizon(system, theta, 5).value / 5,
        qef.growth_rate(problem.close(qef.leqg(problem, theta)), theta).value,
        qef.design(problem, theta).rate,
        qef.sweep(problem, [theta])[0].rate,
        qef.compare(problem, theta).quantum.rate,
    ]
    assert np.array(values) / theta == pytest.approx(np.trace(system.C @ P @ system.C.T) / 2, rel=1e-9, abs=0)
    assert relative(qef.sensitivity(system, theta).C / theta, system.C @ P) < 1e-9


@pytest.mark.parametrize("theta", [10.0, 1e30, 1e300])
def test_a_theta_that_nothing_admits(theta):
    problem = oscillator()
    system, controller = lqg_loop(problem), qef.lqg(problem)

    def reached(entry, *arguments):
        with pytest.raises(qef.InadmissibleError) as caught:
            entry(*arguments, theta)
        return caught.value.threshold

    threshold = qef.risk_threshold(system)
    assert reached(qef.growth_rate, system) == reached(qef.sensitivity, system) == threshold
    assert reached(qef.gradient, problem, controller) == pytest.approx(threshold, rel=1e-6, abs=0)
    classical, quantum = reached(qef.leqg, problem), reached(qef.design, problem)
    assert threshold < classical < quantum < 1
    assert qef.risk_threshold(problem.close(qef.leqg(problem, 0.999 * classical))) > classical
    (farthest,) = qef.sweep(problem, [theta])
    assert farthest.rate == math.inf
    assert qef.risk_threshold(farthest.system) == pytest.approx(quantum, rel=1e-6, abs=0)
    table = qef.compare(problem, theta)
    assert (table.lqg.rate, table.classical, table.quantum) == (math.inf, None, None)
