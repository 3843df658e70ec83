"""Sweeps along θ, and work spread over executors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import qefcontrol as qef
from problems import CASES, case_problem, case_system, relative

THETAS = [0.9, 0.0, 40.0, 0.3, 0.6, 0.3, 50.0]


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            yield client.get_executor()
    else:
        context = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(2) if request.param == "threads" else ProcessPoolExecutor(2, context) as pool:
            yield pool


@pytest.fixture(scope="module")
def serial():
    return qef.sweep(case_problem("beyond_leqg"), THETAS)


def test_a_sweep_matches_single_designs_and_survives_infeasible_points(serial):
    problem = case_problem("beyond_leqg")
    assert serial.thetas.tolist() == THETAS
    assert [result.feasible for result in serial] == [theta < 40 for theta in THETAS]
    for result in serial:
        if result.feasible:
            assert result.rate == pytest.approx(qef.design(problem, result.theta).rate, rel=1e-6, abs=0)
        else:
            assert (result.rate, result.converged) == (np.inf, False)
            assert qef.risk_threshold(result.system) > 1.1
    assert "infeasible" in repr(serial)
    assert len(serial[1:3]) == 2


def test_a_sweep_warm_starts():
    problem, thetas = case_problem("beyond_leqg"), np.linspace(1.0, 1.1, 5)
    results = qef.sweep(problem, thetas)
    assert all("from the design at theta" in result.message for result in results[1:])
    assert results[-1].evaluations < qef.design(problem, thetas[-1]).evaluations / 2


def test_a_sweep_on_an_executor(executor, serial):
    np.testing.assert_allclose(
        qef.sweep(case_problem("beyond_leqg"), THETAS, executor=executor).rates, serial.rates, rtol=1e-6
    )


def test_nodes_on_an_executor(executor, monkeypatch):
    system, stored, tasks, submit = (
        case_system("high_q_chain"),
        CASES["high_q_chain"]["lqg"],
        [],
        executor.submit,
    )
    monkeypatch.setattr(executor, "submit", lambda *arguments: tasks.append(1) or submit(*arguments))
    here, there = (qef.sensitivity(system, stored["theta"], executor=where) for where in (None, executor))
    assert len(tasks) > 2
    assert there.value == pytest.approx(here.value, rel=1e-12, abs=0)
    assert max(relative(getattr(there, name), getattr(here, name)) for name in "ABC") < 1e-11
    with pytest.raises(qef.InadmissibleError):
        qef.growth_rate(system, 1.2 * stored["threshold"], executor=executor)


def test_a_design_on_an_executor(executor):
    stored = CASES["cold_oscillator"]["design"]
    result = qef.design(case_problem("cold_oscillator"), stored["theta"], executor=executor)
    assert result.rate == pytest.approx(stored["best_known_rate"], rel=1e-6, abs=0)
