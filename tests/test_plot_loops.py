"""The plots of what a laboratory sees, and what all plots promise."""

import functools
import math

import control
import numpy as np
import pytest
from bench.experiments import membrane, particle
from matplotlib import pyplot

import qefcontrol as qef
from problems import random_problem
from qefcontrol.plot import _curves

PARTICLE = particle()
LQG = qef.lqg(PARTICLE)
FAMILY = qef.Family(particle, frequency=(0.2, 1.8), gain=(-1, 3))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def locus(line):
    return line.get_xydata() @ [1, 1j]


def turns(ax):
    """How often the loci and their mirror images circle −1 anticlockwise."""
    halves = [locus(line) for line in ax.lines if line.get_linewidth() == 1.5 and len(line.get_xdata()) > 1]
    assert halves
    return sum(np.diff(np.unwrap(np.angle(1 + half))).sum() for half in halves) / math.pi


@pytest.mark.parametrize("gain", [1, -1, 30])
@pytest.mark.parametrize(
    "problem",
    [
        PARTICLE,
        particle(6.5e5, back_action=1.2e5, control_weight=2e-12, delay=3e-7),
        membrane(2),
        random_problem(1, m=6, r=2, d=2),
    ],
)
def test_nyquist_counts_the_unstable_poles_of_the_closed_loop(problem, gain):
    nominal = qef.lqg(problem)
    controller = qef.Controller(nominal.a, nominal.b, gain * nominal.c)
    closed, plant, own = (
        np.count_nonzero((poles := np.linalg.eigvals(A)).real > 1e-12 * abs(poles))
        for A in (problem.close(controller).A, problem.plant.A, controller.a)
    )
    ax = qef.plot.nyquist(problem, controller)
    assert turns(ax) == pytest.approx(plant + own - closed, abs=0.02)
    assert (f"{plant + own} unstable" in legend(ax)[0]) == (plant + own > 0)


@pytest.mark.parametrize("delay", [2, 25])
def test_nyquist_of_a_sampled_loop(delay):
    digital = LQG.discretize(0.1)
    ax = qef.plot.nyquist(PARTICLE, digital, delay=delay)
    assert digital.stabilizes(PARTICLE.plant, delay=delay) == (delay == 2)
    assert turns(ax) == pytest.approx(0 if delay == 2 else -2, abs=0.02)


def test_nyquist_crosses_the_unit_circle_at_the_phase_margin():
    values = locus(qef.plot.nyquist(PARTICLE, LQG).lines[0])
    crossings = values[np.flatnonzero(np.diff(abs(values) > 1))]
    assert abs(np.angle(-crossings)).min() == pytest.approx(
        qef.stability_margins(PARTICLE, LQG).phase, abs=0.02
    )


def test_nyquist_passes_the_double_pole_of_a_free_mass():
    problem = particle(frequency=0)
    free = qef.Plant([[0, 1], [0, 0]], *(getattr(problem.plant, name) for name in "BCDE"))
    problem = qef.Problem(free, problem.S, problem.K)
    assert turns(qef.plot.nyquist(problem, qef.lqg(problem))) == pytest.approx(0, abs=0.02)


def test_bode_of_a_digital_controller_in_hertz_ends_at_the_nyquist_frequency():
    digital = qef.Controller([[-1e4, 6e5], [-6e5, -1e4]], [1, 0], [3e4, 1e4]).discretize(1e-6)
    gain, phase = qef.plot.bode(digital, band=(1e3, 1e6), delay=3, hz=True)
    hertz, sizes = gain.lines[0].get_data()
    z = np.exp(1j * math.tau * hertz * 1e-6)
    drawn = sizes * np.exp(1j * np.radians(phase.lines[0].get_ydata()))
    assert drawn == pytest.approx(digital.to_control()(z) / z**3, rel=1e-8, abs=1e-12)
    assert hertz[[0, -1]] == pytest.approx([1e3, 5e5], rel=1e-6, abs=0)
    assert (legend(gain), phase.get_xlabel()) == (["Nyquist frequency"], "frequency (Hz)")


def test_bode_takes_a_plain_gain_and_foreign_systems():
    given = {"gain": qef.DigitalController([], [], [], 2.0, 0.1), "filter": control.tf(3, [1, 1])}
    constant, filtered = qef.plot.bode(given)[0].lines[:2]
    assert constant.get_ydata() == pytest.approx(2, rel=1e-6, abs=0)
    assert filtered.get_ydata() == pytest.approx(3 / np.hypot(1, filtered.get_xdata()), rel=1e-6, abs=0)


def test_record_against_the_loop_equation():
    # The record is the open loop's, divided by 1 + L.
    problem = qef.examples.cooled_oscillator(quality=30)
    plant, controller = problem.plant, qef.lqg(problem)
    ax = qef.plot.record(problem, {"on": controller, "off": None}, hz=True)
    closed, _, opened, signal = ax.lines[:4]
    s = 1j * math.tau * closed.get_xdata()
    noise = (np.abs(control.ss(plant.A, plant.B, plant.C, plant.D)(s)) ** 2).sum(axis=(0, 1))
    loop = controller.to_control()(s) * control.ss(plant.A, plant.E, plant.C, 0)(s)
    motion = (np.abs(control.ss(plant.A, plant.B, plant.C, 0)(s)) ** 2).sum(axis=(0, 1))
    assert signal.get_ydata() == pytest.approx(motion, rel=1e-7, abs=0)
    assert opened.get_ydata() == pytest.approx(noise, rel=1e-7, abs=0)
    assert closed.get_ydata() == pytest.approx(noise / abs(1 - loop) ** 2, rel=1e-7, abs=0)


def test_record_of_a_digital_loop_has_its_latency():
    digital = LQG.discretize(0.1)
    ax = qef.plot.record(PARTICLE, digital, band=(0, 40), delay=2)
    frequencies, density = ax.lines[0].get_data()
    expected = qef.loop_spectra(PARTICLE, digital, frequencies[::20], delay=2).record[:, 0, 0].real
    assert density[::20] == pytest.approx(expected, rel=1e-9, abs=0)
    assert (frequencies[-1], legend(ax)[-1]) == (
        pytest.approx(10 * math.pi, rel=1e-6, abs=0),
        "Nyquist frequency",
    )


@pytest.mark.parametrize("problem", [membrane(2), particle(delay=1e-6, pade_order=4)])
def test_the_default_band_frames_the_resonances(problem):
    low, high = qef.plot.spectra(problem.close(qef.lqg(problem))).get_xlim()
    assert 0.1 < low < 0.86
    assert 1.7 < high < 6


def test_coinciding_curves_all_show():
    drawn = qef.plot.bode(dict.fromkeys(["LQG", "classical", "quantum", "mine"], LQG))[0].lines
    assert (np.diff([line.get_linewidth() for line in drawn]) < -0.5).all()
    assert len({line.get_color() for line in drawn}) == 4


def test_curves_that_stop_short_say_why():
    vacuum = qef.System(-np.eye(2), np.eye(2), np.eye(2))
    assert legend(qef.plot.rates(vacuum)) == ["round-off hides the rest"]
    ax = qef.plot.optimal_rates(qef.examples.cavity(), [0.2, 5.0])
    (marker,) = [line for line in ax.lines if line.get_marker() != "None" and len(line.get_xdata())]
    assert (marker.get_xdata(), legend(ax)[-1]) == ([0.2], "last θ designed for")


def test_a_few_designs_give_the_whole_curve(monkeypatch):
    designed = []
    monkeypatch.setattr(
        _curves, "sweep", lambda p, thetas, **o: designed.extend(thetas) or qef.sweep(p, thetas, **o)
    )
    thetas, rates = qef.plot.optimal_rates(PARTICLE).lines[2].get_data()
    assert len(set(designed)) == len(designed) <= 12
    for k in (9, 70, -6):
        assert rates[k] == pytest.approx(qef.design(PARTICLE, thetas[k], rtol=1e-5).rate, rel=1e-3, abs=0)


def test_an_ellipse_has_the_units_of_its_mode_and_of_the_plant():
    model, mass, frequency = qef.Model(), 4.0, 25.0
    b = model.mode("bead")
    model.hamiltonian(b.p**2 / (2 * mass) + mass * frequency**2 * b.q**2 / 2)
    model.homodyne(20 * b.q)
    model.actuate(b.q)
    problem = model.problem(b.p**2 + 1e4 * b.q**2, control_weight=0.01)
    controller = qef.lqg(problem)
    ax = qef.plot.ellipses(problem, controller, mode="bead")
    ax.figure.canvas.draw()
    top = ax.child_axes[0]
    metres = ax.lines[0].get_xdata().max() * top.get_xlim()[1] / ax.get_xlim()[1]
    assert metres**2 == pytest.approx(qef.covariance(problem.close(controller))[0, 0], rel=1e-3, abs=0)
    assert (ax.get_title(), ax.get_xlabel(), top.get_xlabel()) == ("bead", "q in units of √(ħ/Z) = 0.1", "q")


def test_traces_draw_the_paths():
    run = qef.simulate(PARTICLE, LQG, 5.0, 0.1, paths=3, seed=0)
    state, record, command = qef.plot.traces(run, variables=[1], paths=2)
    for ax, values in (
        (state, run.state[:, :, 1]),
        (record, run.record[:, :, 0]),
        (command, run.command[:, :, 0]),
    ):
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], values[:2])


def test_the_map_has_each_plant_in_its_place():
    ax = qef.plot.robustness(FAMILY, LQG, 0.078, parameters=["gain", "frequency"], points=5)
    unstable, inadmissible, rates = (mesh.get_array().reshape(5, 5) for mesh in ax.collections)
    assert legend(ax) == ["unstable", "θ inadmissible", "nominal"]
    for i, j in np.ndindex(5, 5):
        loop = particle(frequency=0.2 + 0.4 * i, gain=j - 1.0).close(LQG)
        try:
            assert rates[i, j] == pytest.approx(qef.growth_rate(loop, 0.078).value, rel=1e-4, abs=0)
        except qef.UnstableError:
            assert unstable[i, j] == 1
        except qef.InadmissibleError:
            assert inadmissible[i, j] == 1


def test_a_curve_over_one_entry_of_an_array():
    family = qef.Family(functools.partial(membrane, 2), drift=([0, -1e-3], [0, 1e-3]))
    controller = qef.lqg(family.nominal)
    ax = qef.plot.robustness(family, controller, 0, points=3)
    costs = next(line for line in ax.lines if len(line.get_xdata()) == 3).get_ydata()
    assert costs[1] == pytest.approx(qef.lqg_cost(family.nominal.close(controller)), rel=1e-6, abs=0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("drift[1]", "LQG cost")


def test_a_curve_for_a_digital_controller_shades_where_it_fails():
    digital = LQG.discretize(0.1)
    ax = qef.plot.robustness(FAMILY, digital, 0, parameters="gain", points=5, delay=2)
    costs = next(line for line in ax.lines if len(line.get_xdata()) == 5).get_ydata()
    stable = [digital.stabilizes(particle(gain=gain).plant, delay=2) for gain in range(-1, 4)]
    assert (list(~costs.mask), legend(ax)[0]) == (stable, "unstable")
    assert costs[2] == pytest.approx(qef.robustness(PARTICLE, digital, 0, delay=2).cost, rel=1e-9, abs=0)


def test_names_stay_plain_text():
    model = qef.Model()
    a = model.mode(r"_$\nonsense{$ and $x$")
    model.hamiltonian(a.dag() * a)
    model.bath(a, rate=1.0)
    keys = ["_first", r"$\nonsense{$", r"$\theta$"]
    ax = qef.plot.ellipses(model.problem(a.dag() * a), dict.fromkeys(keys))
    ax.figure.canvas.draw()
    assert ax.get_title() == r"_\$\nonsense{\$ and \$x\$"
    assert legend(ax) == ["_first", r"\$\nonsense{\$", r"$\theta$", "vacuum"]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: qef.plot.bode(LQG, delay=2), "delay"),
        (lambda: qef.plot.bode(LQG.discretize(0.1), band=(40, 50)), "band"),
        (lambda: qef.plot.bode(LQG, hz=1), "hz"),
        (lambda: qef.plot.bode({1: LQG, "1": LQG}), "controllers"),
        (lambda: qef.plot.bode(qef.Controller(-1.0, 0.0, 1.0)), "controllers"),
        (lambda: qef.plot.nyquist(PARTICLE, None), "controllers"),
        (lambda: qef.plot.nyquist(PARTICLE, qef.Controller(-1.0, [1, 1], 1.0)), "controller"),
        (lambda: qef.plot.record(PARTICLE, LQG, detector=1), "detector"),
        (lambda: qef.plot.ellipses(PARTICLE, LQG, mode="mirror"), "mode"),
        (lambda: qef.plot.traces(PARTICLE), "runs"),
        (lambda: qef.plot.traces(qef.simulate(PARTICLE, LQG, 1, 1), variables=[2]), "variables"),
        (lambda: qef.plot.robustness([PARTICLE], LQG, 0), "family"),
        (lambda: qef.plot.robustness(FAMILY, LQG, 0, parameters="mass"), "parameters"),
        (lambda: qef.plot.robustness(FAMILY, LQG, 0, points=1), "points"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(qef.ModelError, match=f"^{name} "):
        call()
