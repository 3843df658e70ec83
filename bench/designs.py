"""The speed of whole designs. θ is 0.8 of the LQG loop's threshold."""

import cProfile
import itertools
import math
import pstats
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import qefcontrol as qef

from .measure import in_new_process, loop, phase_rule, race, table, verdict
from .plants import FAMILIES

_RTOL, _SHARE = 1e-6, 0.8
# The functions in which each part of the work is done.
_PARTS = {
    "kernel": ["sum"],
    "factorisations": ["_factorisations", "energy", "gradient"],
    "Riccati": ["riccati_estimate", "accurate_product"],
    "Gramians": ["modal_gramian", "lyapunov", "from_modal", "ridge_inverse"],
    "nodes": ["phase", "rule", "nodes"],
    "admissibility": ["gains", "climb", "critical_theta"],
}


def against_jax(sizes: Sequence[int], budget: float) -> None:
    """The peer gets the better of two starts, the least grid that is accurate, and is told when to stop."""
    from . import jax_peer

    def rows() -> Iterator[Sequence[object]]:
        for family, n in ((family, n) for family in FAMILIES for n in sizes if n <= 32):
            problem, theta = FAMILIES[family](n), _SHARE * loop(family, n)[1]
            best = qef.design(problem, theta, rtol=1e-9)
            [(ours, result)] = race(partial(qef.design, problem, theta, rtol=_RTOL))
            excess = max(0.0, result.rate / best.rate - 1)
            runs = []
            for name, start_theta in (("LQG", 0.0), ("classical", theta)):
                try:
                    start = qef.leqg(problem, start_theta)
                except qef.InadmissibleError:
                    continue
                loops = problem.close(start), best.system
                rule, terms = _least_grid(loops, theta)
                peer = jax_peer.Peer(problem, theta, *rule, terms)
                optimum = float(
                    peer.rate(jax_peer.pack((best.controller.a, best.controller.b, best.controller.c)))
                )
                attempt = partial(
                    peer.design,
                    partial(jax_peer.riccati_start, problem, start_theta),
                    optimum,
                    max(_RTOL, excess),
                    budget,
                )
                run = attempt()
                run = min([run, *(attempt() for _ in range(min(10, int(1 / run.seconds))))])
                runs.append((run.excess > max(_RTOL, excess), run, name, len(rule[0])))
            unfinished, run, name, nodes = min(runs)
            ratio = verdict(run.seconds / ours, 50, "over " if unfinished else "")
            yield (
                family,
                n,
                1e3 * ours,
                result.evaluations,
                excess,
                1e3 * run.seconds,
                run.evaluations,
                name,
                nodes,
                ratio,
            )

    header = "plant", "n", "ms", "evaluations", "excess", "JAX", "evaluations", "start", "nodes", "ratio"
    table("A whole design to 1e-6", header, rows())


def _least_grid(loops: Sequence[qef.System], theta: float) -> tuple[tuple[np.ndarray, np.ndarray], int]:
    """Return the smallest rule, and the fewest terms of the series, that are accurate at the start and the optimum."""
    rates = [qef.growth_rate(system, theta).value for system in loops]
    centre = np.median(np.abs(np.linalg.eigvals(loops[0].A)))
    for count in (int(8 * 1.15**k) for k in itertools.count()):
        angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
        tangent = centre * np.tan(angles), centre * np.pi / (2 * count) / np.cos(angles) ** 2
        for rule in (phase_rule(loops[0], count), tangent):
            found = [qef.growth_rate(system, theta, rule=rule).value for system in loops]
            if np.allclose(found, rates, rtol=_RTOL, atol=0):
                radius = theta * max(
                    np.linalg.norm(qef.spectra(s, rule[0]).Psi, 2, axis=(1, 2)).max() for s in loops
                )
                left = (radius ** (2 * k + 2) / math.factorial(2 * k + 2) for k in itertools.count(1))
                return rule, next(k for k, term in enumerate(left, 1) if term < _RTOL * math.exp(-radius))
    raise AssertionError("The counts have no end.")


def large(chain_sizes: Sequence[int], few_port_sizes: Sequence[int]) -> None:
    """Time, memory and where the time goes."""
    exponents = []

    def rows() -> Iterator[Sequence[object]]:
        for family, sizes in (("chain", chain_sizes), ("few ports", few_port_sizes)):
            seconds, each = [], []
            for n in sizes:
                (result, total, parts), peak = in_new_process(
                    _profiled, FAMILIES[family](n), _SHARE * loop(family, n)[1]
                )
                seconds.append(total)
                each.append(total / result.evaluations)
                shares = (f"{100 * part / total:.0f}%" for part in (*parts, total - sum(parts)))
                yield family, n, result.converged, result.evaluations, total, peak, *shares
            exponents.append(
                (family, *(float(np.polyfit(np.log(sizes), np.log(y), 1)[0]) for y in (seconds, each)))
            )

    table(
        "Large designs to 1e-6",
        ("plant", "n", "converged", "evaluations", "s", "MB", *_PARTS, "rest"),
        rows(),
    )
    table("Their exponent of growth in n", ("plant", "the whole design", "one evaluation"), exponents)


def _profiled(problem: qef.Problem, theta: float) -> tuple[qef.Design, float, list[float]]:
    profile, began = cProfile.Profile(), time.perf_counter()
    result = profile.runcall(qef.design, problem, theta, rtol=_RTOL, progress=False)
    total, parts = time.perf_counter() - began, dict.fromkeys(_PARTS, 0.0)
    for (path, _, function), (_, _, own, cumulative, _) in pstats.Stats(profile).stats.items():
        compiled = "qefcontrol._core" in function
        name = function.rstrip(">").rpartition(".")[2]
        for part, names in _PARTS.items():
            if name in names and (compiled or path.endswith(("resolvent.py", "integrand.py"))):
                parts[part] += own
        if name == "spike_poles":
            parts["admissibility"] += cumulative
            parts["kernel"] -= cumulative - own
    return result, total, list(parts.values())
