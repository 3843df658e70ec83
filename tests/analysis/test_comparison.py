import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from bench.experiments import membrane, particle

import qefcontrol as qef
from problems import random_problem
from qefcontrol._analysis import curve


def cells(table, label):
    """The cells of the one row whose label begins so."""
    (row,) = [row for row in table._rows() if row[0].startswith(label)]
    return list(row[1:])


def with_controller(problem, controller, theta):
    """A design that is just this controller."""
    rate = qef.growth_rate(problem.close(controller), theta).value
    angles = np.zeros(len(problem.plant.C))
    return qef.Design(problem, theta, controller, rate, 0.0, 0.0, True, np.array([rate]), 1, "given", angles)


def test_the_membrane_shows_its_cooled_mode_and_its_drift_margin():
    problem = membrane(6)
    table = qef.compare(problem, 1e-4, design=with_controller(problem, qef.leqg(problem, 1e-4), 1e-4))
    assert cells(table, "occupation of cooled")[0].startswith("0.194")
    assert cells(table, "drift margin")[0].startswith("0.000163 ")
    assert "lqg() is enough" in repr(table)
    assert "destabilises: LQG" in repr(table)


def test_the_weighted_mode_is_listed_among_many():
    model = qef.Model()
    modes = [model.mode(f"mode {k}") for k in range(14)]
    for k, mode in enumerate(modes):
        model.hamiltonian((1 + k / 7) * mode.dag() * mode)
        model.bath(mode, rate=0.5, occupancy=k)
    cooled = modes[12]
    model.homodyne(cooled.q)
    model.actuate(cooled.q)
    problem = model.problem(cooled.dag() * cooled, control_weight=1.0)
    table = qef.compare(problem, 0, design=with_controller(problem, qef.lqg(problem), 0))
    assert table.lqg.weighted_modes == (12,)
    assert cells(table, "occupation of")[0] == f"{table.lqg.state.occupations[12]:.4g}"
    assert cells(table, "total occupation of the other 13")[0] == f"{sum(range(14)) - 12}"
    assert cells(table, "largest occupation")[0] == "13"


def test_lqg_cools_the_particle_better_at_the_effort_of_the_design():
    table = qef.compare(particle(), 0.078)
    lqg, quantum, retuned = (column.state for column in (table.lqg, table.quantum, table.equal_effort))
    assert retuned.occupations < quantum.occupations < lqg.occupations
    assert quantum.commands > 1.05 * lqg.commands
    assert retuned.commands == pytest.approx(quantum.commands, rel=1e-6, abs=0)
    assert cells(table, "rms command")[2:] == [f"{quantum.commands[0]:.4g}"] * 2
    again = qef.lqg(particle(control_weight=table.weight_factor))
    assert table.equal_effort.controller.c == pytest.approx(again.c, rel=1e-9, abs=0)
    # It is judged by the problem's own weights.
    assert table.equal_effort.mean_square > table.lqg.mean_square
    assert table.excess["LQG"] == pytest.approx(table.lqg.rate / table.quantum.rate - 1, rel=1e-12, abs=0)
    assert "leqg() is enough" in repr(table)
    assert "Family" not in repr(table)


def test_the_effort_of_several_actuators_is_weighed_by_k():
    problem = random_problem(1, m=6, r=2, d=2)
    table = qef.compare(problem, 0.02)
    weighted = [
        np.pad(problem.K @ c.controller.c, ((0, 0), (4, 0))) for c in (table.quantum, table.equal_effort)
    ]
    loops = table.quantum.system, table.equal_effort.system
    efforts = [qef.lqg_cost(qef.System(loop.A, loop.B, C)) for loop, C in zip(loops, weighted, strict=True)]
    assert efforts[1] == pytest.approx(efforts[0], rel=2e-6, abs=0)


def test_an_effort_that_lqg_cannot_make_is_reported():
    # With no weight on the state of a stable plant, LQG does nothing, however cheap the control.
    plant = qef.Plant(-1.0, [1, 0, 0, 0], 1.0, [0, 1, 0, 0], 1.0, [[0.0]])
    problem = qef.Problem.regulator(plant, 0.0, 1.0)
    table = qef.compare(problem, 0.1, design=with_controller(problem, qef.Controller(-3.0, 1.0, -1.0), 0.1))
    assert table.equal_effort is None
    assert math.isnan(table.weight_factor)
    assert "No control weight" in repr(table)


def test_nothing_is_called_enough_where_the_design_pays():
    table = qef.compare(qef.examples.cooled_oscillator(), 0.9)
    assert table.excess["LQG"] == math.inf
    assert table.excess["classical"] > 0.01
    assert "enough" not in repr(table)


def test_the_bounds_share_a_few_evaluations_and_keep_within_their_errors(monkeypatch):
    calls, tangent = [], curve.tangent
    monkeypatch.setattr(curve, "tangent", lambda *arguments: calls.append(1) or tangent(*arguments))
    table = qef.compare(particle(), 0.078)
    assert len(calls) <= 16
    for column in (table.lqg, table.classical, table.quantum, table.equal_effort):
        tail, worst = (
            qef.tail_bound(column.system, table.level),
            qef.worst_case(column.system, table.entropy_rate),
        )
        for found, exact in ((column.tail_bound, tail), (column.worst_case, worst)):
            assert abs(found.value - exact.value) <= found.error + exact.error < 1e-4 * abs(exact.value)
        assert column.rate == pytest.approx(qef.growth_rate(column.system, 0.078).value, rel=1e-6, abs=0)


def test_a_table_in_hertz():
    problem = particle(6.5e5, back_action=1.2e5, control_weight=2e-12)
    table = pickle.loads(pickle.dumps(qef.compare(problem, 5e4, hz=True)))
    assert cells(table, "drift margin")[0].endswith(f"{6.5e5 / math.tau:.6g} Hz")
    assert cells(table, "decay rate")[0] == f"{table.lqg.margins.decay_rate / math.tau:.6g} Hz"
    with pytest.raises(qef.ModelError, match=r"^hz "):
        qef.compare(problem, 5e4, hz="yes")


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 2 wrote the pickles")
def test_a_released_comparison_prints_only_what_it_knows():
    stored = pickle.loads(
        (Path(__file__).parents[1] / "release" / "version1" / "objects.pickle").read_bytes()
    )
    table = pickle.loads(stored["Comparison"]["pickle"])
    assert table.equal_effort is None
    for text in (repr(table), table._repr_html_()):
        assert "occupation" in text
        assert "effort" not in text


def test_names_stay_plain_text_in_tables():
    model = qef.Model()
    a = model.mode("<b>$x$</b>\n\x1b[2J")
    model.hamiltonian(a.dag() * a)
    model.homodyne(a.q)
    model.actuate(a.q)
    table = qef.compare(model.problem(a.dag() * a, control_weight=1.0), 0)
    assert r"occupation of <b>$x$</b>\n\x1b[2J " in repr(table)
    cell = r'<th class="tex2jax_ignore mathjax_ignore">occupation of &lt;b&gt;$x$&lt;/b&gt;\n\x1b[2J</th>'
    assert cell in table._repr_html_()
