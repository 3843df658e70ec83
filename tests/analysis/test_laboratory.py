"""Spectra and traces, against closed forms, 60-digit arithmetic and each other."""

import pickle

import numpy as np
import pytest
import scipy.signal
from bench.experiments import integrators, membrane, particle

import exact_loops as exact
import qefcontrol as qef
from problems import random_problem

PARTICLE = particle()
LQG = qef.lqg(PARTICLE)
DIGITAL = LQG.discretize(0.1, method="tustin")


@pytest.mark.parametrize(
    ("make", "dt", "frequencies"),
    [
        (exact.particle_in_seconds, None, [1.0, 6.5e5, 1e12]),
        (exact.particle_in_seconds, 32e-9, [-6.5e5, 9e7]),
        (lambda: exact.oscillator(1e12, 6.5e5), None, [6.5e5, 6.5e5 + 1e-6, 1e9]),
        (lambda: exact.oscillator(1e12, 6.5e5), 8e-9, [6.5e5, 6.5e5 + 1e-6]),
        (integrators, None, [0.03, 1e3]),
        (lambda: random_problem(1, n=2, m=4, r=2, d=2), 0.01, [0.0, 1.3]),
    ],
)
def test_spectra_against_extended_precision(make, dt, frequencies):
    problem = make()
    controller, delay = (qef.lqg(problem), 0) if dt is None else (qef.lqg(problem).discretize(dt), 2)
    found = qef.loop_spectra(problem, controller, frequencies, delay=delay)
    for name, expected in exact.spectra(problem.plant, controller, frequencies, delay).items():
        assert exact.correlation_error(getattr(found, name), expected) < 1e-10
    assert found.period == dt


@pytest.mark.parametrize("controller", [None, qef.DigitalController([], [], [], 0.0, 1e-4)])
def test_spectra_of_an_open_loop_do_not_depend_on_units(controller):
    problem, w = membrane(3), [0.3, 1.0, 1e3]
    plant, expected = problem.plant, qef.loop_spectra(problem, controller, w).record
    for u in 2.0 ** np.random.default_rng(0).integers(-100, 100, (4, len(plant.A))):
        v = u[:, None]
        scaled = qef.Plant(plant.A * v / u, plant.B * v, plant.C / u, plant.D, plant.E * v, plant.ccr * u * v)
        found = qef.loop_spectra(qef.Problem(scaled, problem.S / u, problem.K), controller, w).record
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_feedback_squashes_the_record_but_not_the_motion():
    """With U = K y, the record is the open loop's divided by |1 − K P|², and q has the noise fed back."""
    controller, w = qef.Controller([[-3, -9], [1, 0]], [1, 0], [8, 0]), np.array([0, 0.5, 0.999, 2])
    gain = PARTICLE.plant.C[0, 0]
    controller = qef.Controller(controller.a, controller.b, np.sign(gain) * controller.c)
    loop = -abs(gain) / (1 - w**2) * 8j * w / (9 - w**2 + 3j * w)
    motion = gain**2 * 0.36 / (1 - w**2) ** 2
    found = pickle.loads(pickle.dumps(qef.loop_spectra(PARTICLE, controller, w)))
    np.testing.assert_allclose(found.record[:, 0, 0], (1 + motion) / abs(1 - loop) ** 2, rtol=1e-11)
    np.testing.assert_allclose(
        found.signal[:, 0, 0], (abs(loop) ** 2 + motion) / abs(1 - loop) ** 2, rtol=1e-11
    )
    assert found.record[2, 0, 0].real < found.floor[0, 0] / 2 < found.signal[2, 0, 0].real
    assert "floor" in repr(found)


def test_sampled_spectra_integrate_to_the_steady_state():
    found = qef.loop_spectra(PARTICLE, DIGITAL, np.arange(1500) * 2 * np.pi / 150, delay=3)
    state = qef.steady_state(PARTICLE, DIGITAL, delay=3)
    assert exact.correlation_error(found.state.mean(axis=0) / 0.1, state.covariance) < 1e-7
    assert found.command.mean() / 0.1 == pytest.approx(state.commands[0] ** 2, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("controller", "delay", "released"),
    [
        (LQG, 0, [2.22550551947, 8.62078130824, -0.0556283317913]),
        (DIGITAL, 3, [-0.594593518474, -2.64685500022, -0.00273803426986]),
    ],
)
def test_a_seed_gives_the_traces_of_the_second_release(controller, delay, released):
    traces = qef.simulate(PARTICLE, controller, 50.0, 0.1, paths=2, seed=0, delay=delay)
    ends = [each[1, -1, 0] for each in (traces.state, traces.record, traces.command)]
    np.testing.assert_allclose(ends, released, rtol=1e-8)


@pytest.mark.parametrize(("controller", "delay"), [(LQG, 0), (DIGITAL, 3)])
def test_welch_spectra_of_the_traces(controller, delay):
    traces = qef.simulate(PARTICLE, controller, 1e4, 0.1, paths=3, seed=0, delay=delay)
    for name in "record", "command", "state":
        f, measured = scipy.signal.welch(getattr(traces, name)[:, :, 0], 10, nperseg=2048, detrend=False)
        predicted = getattr(qef.loop_spectra(PARTICLE, controller, 2 * np.pi * f[1:81], delay=delay), name)
        ratios = measured.mean(axis=0)[1:81] / (2 * predicted[:, 0, 0].real)
        np.testing.assert_allclose(ratios.reshape(8, 10).mean(axis=1), 1, atol=0.09)


@pytest.mark.parametrize(
    ("make", "period", "dt"),
    [
        (lambda: particle(bandwidth=1e9), None, 3.0),
        (lambda: exact.oscillator(1e9, 6.5e5), None, 10.0),
        (exact.particle_in_seconds, 32e-9, 3.2e-3),
        (particle, 0.2, 0.7),
        (integrators, None, 2.0),
    ],
)
def test_long_steps_keep_the_steady_state(make, period, dt):
    problem = make()
    controller, delay = (qef.lqg(problem), 0) if period is None else (qef.lqg(problem).discretize(period), 2)
    traces = qef.simulate(problem, controller, 8 * dt, dt, paths=10_000, seed=1, delay=delay)
    state = qef.steady_state(problem, controller, delay=delay)
    for k in 0, 8:
        assert exact.correlation_error(np.cov(traces.state[:, k].T), state.covariance) < 0.06
        assert traces.command[:, k].std() == pytest.approx(state.commands[0], rel=0.03, abs=0)
    assert traces.record[:, 0].std() == pytest.approx(traces.record[:, 8].std(), rel=0.04, abs=0)


def free_motion(problem, controller, duration, dt, start, **options):
    """The loop is linear, so the noise cancels between two starts."""
    one, other = (
        qef.simulate(problem, controller, duration, dt, seed=0, initial=x, **options)
        for x in (start, 0 * start)
    )
    return [getattr(one, name)[0] - getattr(other, name)[0] for name in ("state", "record", "command")]


def test_a_ring_down_over_a_billion_cycles():
    problem, start = exact.oscillator(1e9), np.array([1e9, 0.0])
    state = free_motion(problem, None, 2.0**32, 2.0**20, start)[0]
    expected = exact.product(exact.expm(exact.exact(problem.plant.A) * 2**32), exact.exact(start[:, None]))
    np.testing.assert_allclose(state[-1], expected[:, 0].astype(float), rtol=1e-11)


@pytest.mark.parametrize("fine_steps", [1, 3, 4, 6, 20])
def test_any_step_follows_the_same_sampled_loop(fine_steps):
    start = np.array([1e3, 2e3])
    state, record, command = free_motion(PARTICLE, DIGITAL, 6, 0.025, start, delay=2)
    F, _, K = (matrix.astype(float) for matrix in exact.sampled_loop(PARTICLE.plant, DIGITAL, 2))
    expected = np.array([np.linalg.matrix_power(F, k)[:, :2] @ start for k in range(61)])
    np.testing.assert_allclose(state[::4], expected[:, :2], atol=1e-9)
    np.testing.assert_allclose(command, np.repeat(expected @ K.T, 4, axis=0)[:241], atol=1e-9)
    np.testing.assert_allclose(record[1:].reshape(-1, 4).mean(axis=1), expected[1:, 2], atol=1e-9)
    coarse = free_motion(PARTICLE, DIGITAL, 6, 0.025 * fine_steps, start, delay=2)
    np.testing.assert_allclose(coarse[0], state[::fine_steps], atol=1e-9)
    np.testing.assert_allclose(coarse[1][1:, 0], record[1:].reshape(-1, fine_steps).mean(axis=1), atol=1e-9)


def test_the_command_is_the_filtered_record():
    traces = qef.simulate(PARTICLE, DIGITAL, 300, 0.1, paths=100, seed=3, initial=[1, 0], delay=2)
    filtered = scipy.signal.sosfilt(DIGITAL.to_sos()[0, 0], traces.record, axis=1)
    np.testing.assert_allclose(traces.command[:, 2:], filtered[:, :-2], atol=1e-11)
    assert traces.times[-1] == pytest.approx(300, rel=1e-15, abs=0)
    assert "rms command" in repr(pickle.loads(pickle.dumps(traces)))


def test_an_undamped_particle_heats_at_its_back_action():
    traces = qef.simulate(PARTICLE, None, 50, 10, paths=20_000, seed=0, initial=[0, 0])
    np.testing.assert_allclose((traces.state**2).sum(axis=2).mean(axis=0) / 2, 0.18 * traces.times, rtol=0.03)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: qef.simulate(PARTICLE, None, 1, 0.1), qef.UnstableError, "initial="),
        (
            lambda: qef.simulate(PARTICLE, DIGITAL, 1e6, 1e3, delay=25, initial=[0, 0]),
            qef.UnstableError,
            "overflow",
        ),
        (lambda: qef.simulate(PARTICLE, LQG, 0.1, 1), qef.ModelError, "duration must be at least"),
        (lambda: qef.simulate(PARTICLE, LQG, 1, 0.1, initial=[1, 2, 3]), qef.ModelError, "initial must hold"),
        (lambda: qef.simulate(PARTICLE, LQG, 1, 0.1, seed=0.5), qef.ModelError, "seed must be"),
        (lambda: qef.simulate(PARTICLE, LQG, 1e6, 1e-9), MemoryError, "1e.15 steps"),
        (
            lambda: qef.simulate(PARTICLE, DIGITAL, 1, np.pi / 10),
            qef.ModelError,
            "p/q of the controller's period",
        ),
        (lambda: qef.loop_spectra(PARTICLE, None, [1]), qef.UnstableError, "does not decay"),
        (lambda: qef.loop_spectra(PARTICLE, DIGITAL, [1], delay=25), qef.UnstableError, "grows"),
        (lambda: qef.loop_spectra(PARTICLE, DIGITAL, [1e20]), qef.ModelError, "Nyquist"),
        (lambda: qef.loop_spectra(PARTICLE, LQG, [np.nan]), qef.ModelError, "frequencies must be finite"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_spectra_that_refinement_does_not_mend_are_reported(monkeypatch):
    """Without refinement, a line of Q = 1e12 in a skew basis keeps only a few digits at its centre."""
    T = np.array([[1.0, 0.3], [0.7, 1.1]])
    A = T @ [[-1e-12, 1], [-1, -1e-12]] @ np.linalg.inv(T)
    problem = qef.Problem.regulator(qef.Plant(A, [[0, 0], [1, 0]], [1, 0], [0, 1], [0, 1], ccr=0), 1, 1)
    refined = qef.loop_spectra(problem, None, [0.5, 1]).state[:, 0, 0].real
    monkeypatch.setattr("qefcontrol._linalg.shifted._ROUNDS", 0)
    with pytest.warns(qef.AccuracyWarning, match="at the angular frequency 1 "):
        rough = qef.loop_spectra(problem, None, [0.5, 1]).state[:, 0, 0].real
    np.testing.assert_allclose(rough, refined, rtol=1e-2)
