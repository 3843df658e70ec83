"""The benchmark's peers are right, its bounds are marked, and a disagreement fails it."""

import dataclasses
import math

import pytest
from bench import design_cases, design_judges, numpy_peer, shares, tasks
from bench.__main__ import main
from bench.cases import Case, phase_of, phase_rule
from bench.session import Budget, Session, disagreement
from bench.tables import Ratio, summary
from bench.worker import Worker

import qefcontrol as qef


@pytest.mark.parametrize("case", [Case("few ports", 12), Case("chain", 4), Case("membrane", 9)], ids=str)
def test_every_form_of_the_numpy_peer_agrees(case):
    (loop, theta), rule = case.for_rate, phase_rule(phase_of(case.system), 50)
    ours = next(tasks.nodes(loop, theta, rule, 1))()
    forms = numpy_peer.forms(loop[1].shape[1], len(loop[2]))
    assert len(forms) == 2
    for form in forms:
        assert disagreement(ours, form(*loop, blocks=True).on_rule(theta, *rule, 16)) < 1e-7


@pytest.mark.parametrize("factor", [1 + 1e-5, math.nan])
def test_a_wrong_gradient_fails_the_run(monkeypatch, tmp_path, capsys, factor):
    right = numpy_peer.Direct.gradient
    monkeypatch.setattr(numpy_peer.Direct, "gradient", lambda *given: [factor * x for x in right(*given)])
    assert main(["nodes", "--quick", "--families", "dense", "--plot", str(tmp_path / "plot.png")]) == 1
    assert "No form of the NumPy peer agrees on dense" in capsys.readouterr().out


def test_the_profile_sees_each_part_of_a_quick_design_once():
    total, parts = shares.seconds(Case("few ports", 4))
    assert {name for name, seconds in parts.items() if seconds > 0} == set(parts) - {"sliding steps"}
    assert sum(parts.values()) < total


def test_one_lower_bound_makes_the_mean_one():
    assert [str(x) for x in summary([Ratio(2.0), Ratio(8.0, True)])] == ["2", "over 4×", "2×"]
    assert [str(x) for x in summary([Ratio(8.0), Ratio(2.0)])] == ["2", "4×", "2×"]


def test_a_budget_is_the_sooner_of_its_limits():
    assert [Budget.parse("20x,30").limit(ours) for ours in (0.01, 1, 10)] == [2, 20, 30]


def test_a_broken_other_copy_fails_the_run(tmp_path):
    (tmp_path / "qefcontrol").mkdir()
    (tmp_path / "qefcontrol" / "__init__.py").write_text("raise ImportError('the other copy')")
    session = Session()
    assert session.alone(Worker(tmp_path), "call") is None
    assert len(session.failures) == 1


def spoiled(monkeypatch, change):
    """Return the findings on two orders of one case, with `change` between the campaign and `design`."""
    design = qef.design
    monkeypatch.setattr(qef, "design", lambda *given, **options: change(design, *given, **options))
    problem = qef.examples.cooled_oscillator()
    drawn = design_cases.Case("plant", 0, "", problem, (0.1,), (1, 2))
    return [set(verdict.findings) for verdict in design_judges.judge(drawn, design_judges.Judges())]


def test_the_judges_accept_sound_designs(monkeypatch):
    assert spoiled(monkeypatch, lambda design, *given, **options: design(*given, **options)) == [set(), set()]


def test_the_judges_find_a_design_that_stops_short(monkeypatch):
    def short(design, problem, theta, **options):
        found = design(problem, theta, **options)
        weaker = qef.Controller(found.controller.a, found.controller.b, 0.98 * found.controller.c)
        return dataclasses.replace(
            found, controller=weaker, rate=qef.growth_rate(problem.close(weaker), theta).value
        )

    assert spoiled(monkeypatch, short) == [{design_judges.FALSELY_CONVERGED}] * 2


@pytest.mark.parametrize("refused", [1, 2])
def test_the_judges_find_a_wrong_refusal(monkeypatch, refused):
    def refusing(design, *given, order, **options):
        if order == refused:
            raise qef.UnstableError("refused")
        return design(*given, order=order, **options)

    assert spoiled(monkeypatch, refusing)[refused - 1] == {design_judges.WRONGLY_REFUSED}


def test_the_judges_find_a_wrong_rate_and_a_higher_order_that_is_worse(monkeypatch):
    def idle(design, *given, order, **options):
        found = design(*given, order=order, **options)
        weak = qef.Controller(
            found.controller.a, found.controller.b, (0.01 if order == 2 else 1) * found.controller.c
        )
        return dataclasses.replace(found, controller=weak)

    assert spoiled(monkeypatch, idle)[1] >= {design_judges.DISAGREES, design_judges.ABOVE_LOWER}
