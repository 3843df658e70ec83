"""Margins and comparisons over a family give each figure at its worst, and where that is."""

import math

import numpy as np
import pytest
from bench import experiments

import qefcontrol as qef
from variations import oscillators


def pair(drift=0.0, frequency=1.5, weight=0.0):
    rows = [(1.0, 1e-9, 2e5, 0.5), (frequency * (1 + drift), 3e-7, 1e5, weight)]
    return oscillators(rows, [0.04, 0.012], [1, 0.3], 0.8, 400.0, delay=2.0, pade_order=3)


def late_particle(frequency=1.0, gain=1.0):
    return experiments.particle(frequency, gain, delay=0.3)


RANGE = qef.Family(late_particle, frequency=(0.8, 1.25), gain=(0.8, 1.1))
GRID = [RANGE(frequency=x, gain=y) for x in np.linspace(0.8, 1.25, 10) for y in (0.8, 0.95, 1.1)]
FIGURES = {
    "decay_rate": lambda margins: margins.decay_rate,
    "lower_gain": lambda margins: -margins.gain[0],
    "upper_gain": lambda margins: margins.gain[1],
    "phase": lambda margins: margins.phase,
    "delay": lambda margins: margins.delay,
    "drift": lambda margins: margins.drift,
}


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_each_margin_is_that_of_its_plant_and_no_plant_of_a_grid_has_less(dt):
    controller = qef.lqg(RANGE.nominal).discretize(dt) if dt else qef.lqg(RANGE.nominal)
    worst = qef.stability_margins(RANGE, controller)
    grid = [qef.stability_margins(problem, controller) for problem in GRID]
    for name, figure in FIGURES.items():
        assert figure(worst) == figure(qef.stability_margins(RANGE(**worst.parameters[name]), controller))
        assert figure(worst) <= min(map(figure, grid)) + 1e-6 * abs(figure(worst))
    assert "Worst at frequency=" in str(worst)


def test_a_family_with_an_unstable_member_has_no_margins():
    with pytest.raises(qef.UnstableError, match="does not stabilise the plant at drift="):
        qef.stability_margins(qef.Family(pair, drift=(-1e-3, 1e-3)), qef.lqg(pair()))


def test_a_comparison_gives_each_figure_at_its_worst():
    table = qef.compare(RANGE, 0.05, design=qef.design(RANGE, 0.05, order=2))
    for column in table.lqg, table.quantum:
        figures = {
            "rate": (column.rate, lambda loop, _: qef.growth_rate(loop, 0.05).value),
            "mean_square": (column.mean_square, lambda loop, _: 2 * qef.lqg_cost(loop)),
            "threshold": (-column.threshold, lambda loop, _: -qef.risk_threshold(loop)),
            "occupation 0": (column.state.occupations[0], lambda _, state: state.occupations[0]),
            "command 0": (column.state.commands[0], lambda _, state: state.commands[0]),
        }
        for name, (value, measure) in figures.items():
            own, *others = (
                measure(each.close(column.controller), qef.steady_state(each, column.controller))
                for each in (RANGE(**column.parameters[name]), *GRID)
            )
            assert value == pytest.approx(own, rel=1e-5, abs=0)
            assert value >= max(others) - 1e-3 * abs(value)
    assert table.quantum.rate < table.lqg.rate
    assert "quantum is worst at frequency=" in str(table)


def test_lqg_is_not_called_enough_where_it_destabilises_part_of_the_family():
    family = qef.Family(pair, drift=(-1e-3, 1e-3))
    robust = qef.design(family, 1e-4, order=4)
    assert "is enough" not in str(qef.compare(family.nominal, 1e-4, design=robust))
    table = qef.compare(family, 1e-4, design=robust)
    assert "is enough" not in str(table)
    assert "LQG is unstable at drift=" in str(table)
    assert (table.lqg.stable, table.lqg.rate, table.quantum.stable) == (False, math.inf, True)
    assert (
        np.linalg.eigvals(
            family(**table.lqg.parameters["stability"]).close(table.lqg.controller).A
        ).real.max()
        > 0
    )
    assert table.quantum.rate == pytest.approx(robust.rate, rel=1e-4, abs=0)


@pytest.mark.parametrize("drifting", [False, True])
def test_a_refusal_names_the_two_modes_that_cross(drifting):
    def make(drift=0.0):
        return pair(drift, frequency=1.02, weight=0.5)

    family = qef.Family.drifting(make(), 0.03) if drifting else qef.Family(make, drift=(-0.05, 0.05))
    with pytest.raises(
        qef.InadmissibleError, match=r"modes 'm0' \(at 1\) and 'm1' \(at 1.02\) cross"
    ) as caught:
        qef.design(family, 1e-4, order=2)
    assert "raise order" not in str(caught.value)


def test_so_does_the_refusal_of_undamped_modes_which_cannot_be_stabilised():
    rows = [(1.0, 0.0, 0.0, 1.0), (1.02, 0.0, 0.0, 1.0)]
    family = qef.Family.drifting(oscillators(rows, [0.5, 0.5], [1, 1], 0.8, 1.0), 0.03)
    with pytest.raises(qef.UnstableError, match=r"modes 'm0' \(at 1\) and 'm1' \(at 1.02\) cross"):
        qef.design(family, 0.0, order=2)


def test_a_design_with_turned_detectors_is_not_judged_on_a_family_without():
    family = qef.Family(lambda weight: experiments.squeezer(0.4, weight), weight=(0.1, 0.2))
    with pytest.raises(qef.ModelError, match="turned its detectors"):
        qef.compare(family, 0.0, design=qef.design(family.nominal, 0.0, optimize_angles=True))


def test_an_occupation_comes_with_the_impedance_of_its_own_plant():
    def trap(frequency):
        model = qef.Model()
        b = model.mode("b")
        model.hamiltonian(b.p * b.p / 2 + frequency**2 * b.q * b.q / 2)
        model.homodyne(b.q)
        model.actuate(b.q)
        return model.problem(b.dag() * b, control_weight=1.0)

    column = qef.compare(qef.Family(trap, frequency=(0.7, 1.4)), 0.0).lqg
    own = qef.steady_state(trap(**column.parameters["occupation 0"]), column.controller)
    assert column.state.impedances == pytest.approx(own.impedances, rel=1e-9, abs=0)
    assert column.state.occupations == pytest.approx(own.occupations, rel=1e-9, abs=0)
