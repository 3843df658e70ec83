"""Timing, tables, and the closed loops that the benchmarks share."""

import functools
import math
import multiprocessing
import time
import timeit
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import qefcontrol as qef

from .plants import FAMILIES


def race(*runners: Callable[[], Any], seconds: float = 1.5, rounds: int = 2) -> list[tuple[float, Any]]:
    """Return each runner's best time and its result. They take turns, so that a slow spell hits them alike."""
    best, began = [(math.inf, None)] * len(runners), time.perf_counter()
    while rounds > 0 or time.perf_counter() - began < seconds:
        rounds -= 1
        for k, runner in enumerate(runners):
            turn = time.perf_counter()
            while (start := time.perf_counter()) - turn < 0.05:
                result = runner()
                best[k] = min(best[k][0], time.perf_counter() - start), result
    return best


def paired_ratio(first: Callable[[], Any], second: Callable[[], Any], seconds: float = 4.0) -> float:
    """Return the median ratio of two runners' times, over runs side by side.

    Best times would favour one thread, which needs only one core to be undisturbed.
    """
    ratios, began = [], time.perf_counter()
    while len(ratios) < 3 or time.perf_counter() - began < seconds:
        ratios.append(timeit.timeit(first, number=1) / timeit.timeit(second, number=1))
    return float(np.median(ratios))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|", flush=True)
    for row in rows:
        print(
            f"| {' | '.join(figure(cell) if isinstance(cell, float) else str(cell) for cell in row)} |",
            flush=True,
        )


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1e-3 else f"{value:.0e}"


def verdict(ratio: float, target: float | None, prefix: str = "") -> str:
    """Format a ratio, marked if it misses its target."""
    missed = target is not None and ratio < target
    return f"{prefix}{figure(ratio)}×" + (" (miss)" if missed else "")


@functools.cache
def loop(family: str, n: int) -> tuple[qef.System, float]:
    """Return a plant's LQG loop and its risk threshold."""
    problem = FAMILIES[family](n)
    system = problem.close(qef.lqg(problem))
    return system, qef.risk_threshold(system)


def fresh(system: qef.System) -> qef.System:
    """Return a copy that has not been factorised."""
    return qef.System(system.A, system.B, system.C)


def phase_rule(system: qef.System, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` midpoint nodes in the phase of the system's poles, and their weights."""
    phase = system._resolvent.phase
    anchors, offsets, weights = phase.rule(phase.size / count / 2, phase.size / count).T
    return anchors + offsets, 2 * np.pi * weights


def disagreement(found: qef.Sensitivity, value: float, blocks: Sequence[np.ndarray]) -> float:
    """Return the largest relative difference among the rate and the blocks of its gradient."""
    pairs = zip((found.value, found.A, found.B, found.C), (value, *blocks), strict=True)
    return float(max(np.linalg.norm(ours - theirs) / np.linalg.norm(ours) for ours, theirs in pairs))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return a function's result and the peak resident memory, in MB, of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    # Unlike getrusage, this does not inherit the parent's peak.
    status = Path("/proc/self/status")
    peak = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else math.nan
    return result, float(peak) * 1024 / 1e6
