"""Sampled loops with a long latency, and with modes beyond the Nyquist frequency, against independent references."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from bench import narrow_bands, sampled_campaign
from bench.experiments import particle

import exact_loops as exact
import qefcontrol as qef
from problems import random_problem
from qefcontrol._loop.sampled import SampledLoop


def cooling(*spectators):
    """A mode at the frequency 1, and others, each given by its frequency, its damping and its coupling."""
    model = qef.Model()
    modes, surface = [model.mode(f"m{k}") for k in range(1 + len(spectators))], 0
    for b, (frequency, damping, coupling) in zip(modes, [(1.0, 1e-3, 1.0), *spectators], strict=True):
        model.hamiltonian(frequency * b.dag() * b)
        model.bath(b, damping, 10)
        surface += coupling * b.q
    model.homodyne(0.3 * surface, efficiency=0.7)
    model.actuate(surface)
    return model.problem(modes[0].dag() * modes[0], control_weight=10)


def dense_loop(plant, digital, delay, A=None):
    """The closed loop with a state for each waiting command, in double precision."""
    (n, d), r, k = plant.E.shape, len(plant.C), digital.order
    M = np.zeros((n + r + d,) * 2)
    M[:n, :n], M[n : n + r, :n], M[:n, n + r :] = plant.A if A is None else A, plant.C / digital.dt, plant.E
    step, size = scipy.linalg.expm(M * digital.dt)[: n + r], n + r + k + delay * d
    commands = np.eye(delay * d + d, size, k=n + r + k - d)
    commands[:d] = np.hstack([np.zeros((d, n)), digital.d, digital.c, np.zeros((d, delay * d))])
    F = np.zeros((size, size))
    F[: n + r, :n], F[n + r : n + r + k, n : n + r + k] = step[:, :n], np.hstack([digital.b, digital.a])
    F[: n + r] += step[:, n + r :] @ commands[-d:]
    F[n + r + k :] = commands[:-d]
    return F


def radius(*loop):
    return np.abs(np.linalg.eigvals(dense_loop(*loop))).max()


@pytest.mark.parametrize("seed", [5, 6, 12])
@pytest.mark.parametrize("name", ["sampled_stability", "sampled_margins", "sampled_spectra"])
def test_a_sample_of_the_campaign(seed, name):
    assert getattr(sampled_campaign, name)(sampled_campaign.Case(seed)) < 1


@pytest.mark.parametrize(("r", "d", "delay"), [(1, 1, 17), (1, 1, 150), (2, 2, 40), (1, 3, 30), (3, 2, 25)])
@pytest.mark.parametrize("dt", [1e-4, 0.02])
def test_the_radius_and_the_state_are_those_of_the_dense_loop(r, d, delay, dt):
    problem = random_problem(r + d, n=4, m=6, r=r, d=d)
    digital = qef.lqg(problem).discretize(dt, method="tustin")
    expected = radius(problem.plant, digital, delay)
    assert math.log(digital.loop_radius(problem, delay=delay)) == pytest.approx(
        math.log(expected), rel=1e-8, abs=0
    )
    assert digital.stabilizes(problem, delay=delay) == (expected < 1)
    if expected < 1:
        Q = exact.sampled_loop(problem.plant, digital, 0)[1].astype(float)
        F = dense_loop(problem.plant, digital, delay)
        Sigma = scipy.linalg.solve_discrete_lyapunov(F, np.pad(Q, (0, delay * d)))
        state = qef.steady_state(problem, digital, delay=delay)
        assert exact.correlation_error(state.covariance, Sigma[:4, :4]) < 1e-7
        np.testing.assert_allclose(state.commands**2, np.diagonal(Sigma)[-d:], rtol=1e-7)
        V = np.hstack([problem.S, np.zeros((len(problem.S), len(F) - 4 - d)), problem.K])
        cost = qef.robustness(problem, digital, 0.0, delay=delay).cost
        assert cost == pytest.approx(np.trace(V @ Sigma @ V.T) / 2, rel=1e-7, abs=0)


def test_a_thousand_periods_against_a_closed_form():
    """The plant follows u at once, so that y[k] = −g y[k − 1001] + noise, to within 1e-12."""
    plant, gain = qef.Plant(-1e12, [0, 0], 1.0, [0, 1], 1e12, 0.0), 0.6
    problem, digital = qef.Problem.regulator(plant, 1, 1), qef.DigitalController([], [], [], -gain, 1.0)
    margins = qef.stability_margins(problem, digital, delay=1000)
    assert (margins.decay_rate, margins.gain[1]) == pytest.approx(
        (-math.log(gain) / 1001, 1 / gain), rel=1e-8, abs=0
    )
    command = qef.steady_state(problem, digital, delay=1000).commands[0]
    assert command == pytest.approx(gain / math.sqrt(1 - gain**2), rel=1e-9, abs=0)
    record = qef.loop_spectra(problem, digital, [0.3], delay=1000).record.item()
    assert record == pytest.approx(abs(1 + gain * np.exp(-1001 * 0.3j)) ** -2, rel=1e-9, abs=0)


def test_a_narrow_line_behind_a_long_latency_keeps_its_digits():
    problem = exact.oscillator(1e11, 6.5e5)
    digital = qef.lqg(problem).discretize(8e-9)
    F, Q, _ = exact.sampled_loop(problem.plant, digital, 22)
    # Each squaring of mpmath's is slow, so the equation is solved by refinement on its exact residual.
    Sigma, rough = 0 * Q, F.astype(float)
    kronecker = scipy.linalg.lu_factor(np.eye(rough.size) - np.kron(rough, rough))
    for _ in range(8):
        residual = (F @ Sigma @ F.T + Q - Sigma).astype(float)
        Sigma = Sigma + exact.exact(scipy.linalg.lu_solve(kronecker, residual.ravel()).reshape(F.shape))
    found = qef.steady_state(problem, digital, delay=22).covariance
    assert exact.correlation_error(found, Sigma[:2, :2].astype(float)) < 1e-9


def test_a_loop_that_only_its_latency_makes_stable():
    """A position that is fed back three quarters of a cycle late is a friction. Without the latency it heats."""
    problem, digital = particle(), qef.DigitalController([], [], [], 0.1, 0.02)
    assert not digital.stabilizes(problem)
    margins = qef.stability_margins(problem, digital, delay=235)
    assert math.exp(-0.02 * margins.decay_rate) == pytest.approx(
        radius(problem.plant, digital, 235), rel=1e-10, abs=0
    )
    assert [
        radius(problem.plant, margins.gain[1] * side * digital, 235) < 1 for side in (1 - 1e-6, 1 + 1e-6)
    ] == [True, False]


def test_a_latency_without_feedback_changes_nothing():
    problem = cooling()
    idle = qef.DigitalController([], [], [], 0.0, 0.1)
    assert qef.stability_margins(problem, idle, delay=500).decay_rate == pytest.approx(5e-4, rel=1e-9, abs=0)
    found, expected = qef.steady_state(problem, idle, delay=500), qef.steady_state(problem, None)
    assert found.occupations == pytest.approx(expected.occupations, rel=1e-10, abs=0)


def test_margins_of_a_long_latency_take_little_memory():
    dt = 2 * np.pi * 104e3 / 125e6
    digital = qef.lqg(particle(delay=125 * dt)).discretize(dt)
    tracemalloc.start()
    try:
        margins = qef.stability_margins(particle(), digital, delay=125)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e7
    late = 125 + math.floor(margins.delay / dt)
    assert radius(particle().plant, digital, late) < 1 < radius(particle().plant, digital, late + 1)


def test_the_phase_margin_of_a_filter_given_by_zeros_and_poles():
    problem, dt, (zeros, poles, gain) = (
        cooling(),
        1e-3,
        scipy.signal.butter(8, 3.0, analog=True, output="zpk"),
    )
    zpk = scipy.signal.bilinear_zpk(zeros, poles, -0.03 * gain, 1 / dt)
    F = dense_loop(problem.plant, qef.DigitalController([], [], [], 0.0, dt), 1)

    def loop(w):
        plant = np.linalg.solve(np.exp(1j * w * dt) * np.eye(3) - F[:3, :3], F[:3, 3])[2]
        return plant * scipy.signal.freqz_zpk(*zpk, [w * dt])[1][0]

    crossings = [scipy.optimize.brentq(lambda w: abs(loop(w)) - 1, *ends) for ends in ((0.8, 1), (1, 1.2))]
    found = qef.stability_margins(problem, scipy.signal.dlti(*zpk, dt=dt)).phase
    assert found == pytest.approx(min(abs(np.angle(loop(w))) for w in crossings), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("spectator", "dt", "delay"),
    [((11.0, 2.5e-4, 0.5), 0.5, 0), ((30.0, 1e-4, 0.7), 0.3, 1), ((2.2, 3e-2, 0.3), 0.02, 20)],
)
def test_the_drift_margin_is_the_first_unstable_shift(spectator, dt, delay):
    problem = cooling(spectator)
    digital = qef.lqg(cooling()).discretize(dt, method="tustin", prewarp=1.0)
    margin = qef.stability_margins(problem, digital, delay=delay).drift

    def stable(size):
        for mode, sign in (0, 1), (0, -1), (1, 1), (1, -1):
            A = problem.plant.A.copy()
            A[[mode, mode + 2], [mode + 2, mode]] *= 1 + sign * size
            if radius(problem.plant, digital, delay, A) > 1:
                return False
        return True

    assert all(map(stable, np.linspace(0, margin * (1 - 1e-6), 150)))
    assert not stable(margin * (1 + 1e-6))


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 7, 10, 13, 103, 159, 337, 379, 471])
def test_the_drift_margin_sees_a_band_that_is_only_just_unstable(seed):
    case = narrow_bands.Case(seed)
    assert [check(case) for check in narrow_bands.checks(case)] == [0]


# These lines lose about 1e-12 in a period. The estimate of the error is then so near to the tolerance that rounding
# decides whether it warns, but the margin must be right to 1e-6 either way.
@pytest.mark.filterwarnings("ignore:The drift margin is right only to about")
@pytest.mark.parametrize("seed", [483, 499, 595])
def test_the_drift_margin_of_the_narrowest_lines_under_a_long_latency(seed):
    case = narrow_bands.Case(seed)
    assert [check(case) for check in narrow_bands.checks(case)] == [0]


@pytest.mark.parametrize("delay", [3, 40])
@pytest.mark.parametrize("damping", [1e-12, 1e-14])
def test_the_decay_of_a_line_that_rounding_would_hide(damping, delay):
    digital = qef.lqg(cooling()).discretize(0.01)
    loop = SampledLoop(cooling((130.0, damping, 0.0)), digital, delay)
    assert loop.poles.real.max() == pytest.approx(-damping / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("delay", [3, 40])
def test_a_free_mass_without_feedback_is_on_the_edge(delay):
    problem = particle(frequency=0)
    free = qef.Plant([[0, 1], [0, 0]], *(getattr(problem.plant, name) for name in "BCDE"))
    idle = qef.Controller([[-1.0]], [1.0], [0.0]).discretize(0.01)
    assert idle.loop_radius(free, delay=delay) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("seed", [65, 99])
def test_crossings_beside_zero_and_in_a_sliver_at_the_nyquist_frequency(seed):
    case = sampled_campaign.Case(seed)
    assert (sampled_campaign.sampled_margins if seed == 65 else sampled_campaign.drift_margin)(case) == 0


@pytest.mark.parametrize(("pole", "gain"), [(-0.9999, 0.1194), (-0.9999, 0.2), (-0.999, 1.5)])
def test_a_pole_that_leaves_the_circle_at_minus_one_sets_the_gain_margin(pole, gain):
    model = qef.Model()
    b = model.mode("b")
    model.hamiltonian(b.dag() * b)
    model.bath(b, 0.3, occupancy=10)
    model.homodyne(0.15 * b.q, efficiency=0.7)
    model.actuate(0.5 * b.q)
    problem = model.problem(b.dag() * b, control_weight=1.0)
    digital = qef.DigitalController(pole, 1, gain, 0, 0.1)
    high = qef.stability_margins(problem, digital).gain[1]
    assert [(high * x * digital).stabilizes(problem) for x in (0.3, 0.6, 0.9999, 1.0001)] == [True] * 3 + [
        False
    ]
