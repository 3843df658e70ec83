"""Forks, threads, Ctrl-C and memory."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qefcontrol as qef
from problems import relative
from variations import SYNTHESIS_ENTRIES, SYSTEM_ENTRIES, lqg_loop

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals and resource limits")
# Only a hang takes this long.
PATIENCE = 60


def run(script, interrupt=False):
    """Return what a script prints. If `interrupt`, press Ctrl-C soon after its first line."""
    header = "import signal, numpy as np, qefcontrol as qef\n"
    header += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen(
        [sys.executable, "-u", "-c", header + script],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "2"},
        start_new_session=True,
    ) as child:
        guard = threading.Timer(PATIENCE, os.killpg, (child.pid, signal.SIGKILL))
        guard.start()
        try:
            if interrupt:
                child.stdout.readline()
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
            output = child.stdout.read()
            assert child.wait() == 0
        finally:
            guard.cancel()
    return [float(word) for word in output.split()]


@posix
def test_a_forked_pool_after_a_threaded_call():
    rates = run("""
import multiprocessing
problem = qef.examples.chain(8)
system = problem.close(qef.lqg(problem))
theta = qef.risk_threshold(system) / 2
def rate(threads):
    return qef.sensitivity(system, theta, threads=threads).value
print(rate(2))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(rate, [None, 1, 2, 2]))
print(rate(2))
""")
    assert rates == pytest.approx([rates[0]] * 6, rel=1e-12, abs=0)


def test_python_threads_share_a_system():
    problem = qef.examples.chain(6)
    theta = qef.risk_threshold(lqg_loop(problem)) / 2
    entries = [
        qef.covariance,
        qef.risk_threshold,
        lambda system: qef.growth_rate(system, 1.98 * theta).value,
        lambda system: qef.sensitivity(system, theta, threads=2).A,
        lambda system: qef.sensitivity(system, theta / 3, kernel="spectral").B,
        lambda system: qef.spectra(system, np.linspace(0, 2, 50)).Phi,
        lambda system: qef.design(problem, theta).rate,
    ]
    expected = [entry(lqg_loop(problem)) for entry in entries]
    # The shared system is not yet factorised, so the threads race for that too.
    shared, barrier = lqg_loop(problem), threading.Barrier(2 * len(entries))

    def call(entry):
        barrier.wait(PATIENCE)
        return entry(shared)

    with ThreadPoolExecutor(barrier.parties) as pool:
        found = list(pool.map(call, 2 * entries, timeout=PATIENCE))
    assert max(map(relative, found, 2 * expected)) < 1e-9


@posix
def test_ctrl_c_in_a_design_keeps_the_best_controller():
    start, rate, checked, converged = run(
        """
problem = qef.examples.chain(8)
loop = problem.close(qef.lqg(problem))
theta = 0.9 * qef.risk_threshold(loop)
def announce(design):
    if design.iterations == 1:
        print("started")
try:
    qef.design(problem, theta, method="gradient", rtol=1e-13, max_iterations=10**6, callback=announce)
except KeyboardInterrupt as interrupt:
    best = interrupt.design
    print(qef.growth_rate(loop, theta).value, best.rate, qef.growth_rate(best.system, theta).value)
    print(int(best.converged))
""",
        interrupt=True,
    )
    assert checked < start
    assert rate == pytest.approx(checked, rel=1e-4, abs=0)
    assert not converged


@posix
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_in_one_evaluation_leaves_the_system_usable(threads):
    before, after = run(
        f"""
rng = np.random.default_rng(0)
system = qef.System(-np.diag(np.arange(1.0, 5)), rng.normal(size=(4, 200)), rng.normal(size=(200, 4)))
before = qef.growth_rate(system, 1e-6).value
nodes = np.linspace(0, 10, 10**6)  # many minutes of work
print("started")
try:
    qef.sensitivity(system, 1e-6, rule=(nodes, nodes), kernel="spectral", threads={threads})
except KeyboardInterrupt:
    print(before, qef.growth_rate(system, 1e-6).value)
""",
        interrupt=True,
    )
    assert after == pytest.approx(before, rel=1e-12, abs=0)


ESTIMATE = r"needs about [\d.e+]+ GB"


@posix
def test_matrices_of_terabytes_are_refused():
    wide = qef.System(-1, np.ones(10**6), np.ones(10**6))
    for name in ("growth_rate", "sensitivity", "spectra", "two_point", "risk_threshold", "tail_bound"):
        with pytest.raises(MemoryError, match=ESTIMATE):
            SYSTEM_ENTRIES[name](wide, 1e-15)


@posix
def test_every_entry_respects_the_limit_of_the_process(monkeypatch):
    eye = np.eye(800)
    system = qef.System(-eye, eye[:, :2], eye[:2])
    plant = qef.Plant.from_energy(eye[:440, :440], eye[:2, :440], eye[0, :440], [0, 1])
    problem = qef.Problem(plant, eye[:2, :440], [0, 1])
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**8, 10**8))
    calls = [(entry, system) for entry in SYSTEM_ENTRIES.values()]
    calls += [(entry, problem) for entry in SYNTHESIS_ENTRIES.values()]
    for entry, subject in [*calls, (lambda plant, theta: qef.kalman(plant), plant)]:
        with pytest.raises(MemoryError, match=ESTIMATE + ", but only 0.1 GB"):
            entry(subject, 0.01)
