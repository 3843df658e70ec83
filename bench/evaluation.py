"""The speed and memory of one rate and gradient. θ is half of the LQG loop's threshold."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import qefcontrol as qef
from qefcontrol._cost.integrand import Integrand

from .measure import (
    disagreement,
    figure,
    fresh,
    in_new_process,
    loop,
    paired_ratio,
    phase_rule,
    race,
    table,
    verdict,
)
from .numpy_peer import Modal
from .plants import FAMILIES


def same_nodes(sizes: Sequence[int], plot: Path) -> None:
    """Against batched NumPy, one thread each. Both sides have factorised A beforehand."""
    square, times = np.random.default_rng(0).normal(size=(1000, 1000)), {family: [] for family in FAMILIES}

    def rows() -> Iterator[Sequence[object]]:
        for family, n in ((family, n) for family in FAMILIES for n in sizes):
            system, threshold = loop(family, n)
            theta, transfer = threshold / 2, system._resolvent.transfer
            count = 8 * int(np.clip(4e8 / transfer.node_flops, 4, 128))
            rule, peer = phase_rule(system, count), Modal(system.A, system.B, system.C)
            batches = (64, 256, 1024) if n <= 8 else (16, 64) if n <= 64 or family == "few ports" else (4,)
            (ours, found), *theirs = race(
                partial(qef.sensitivity, system, theta, rule=rule, threads=1),
                *(partial(peer.on_rule, theta, *rule, batch) for batch in batches),
                *([lambda: square @ square] if n >= 64 else []),
            )
            share = "-"
            if n >= 64:
                nodes = np.column_stack([rule[0], np.zeros(count), rule[1]])
                flops = Integrand(transfer, theta, 1e-9, 1).sum(nodes, True).flops
                share = verdict(flops / ours / (2e9 / theirs.pop()[0]), 0.5)
            best, result = min(theirs, key=lambda entry: entry[0])
            (our_setup, _), (their_setup, _) = race(
                lambda system=system: fresh(system)._resolvent,
                partial(Modal, system.A, system.B, system.C),
                seconds=0.3,
                rounds=1,
            )
            times[family].append((n, 1e6 * ours / count, 1e6 * best / count))
            ratio = verdict(best / ours, 8 if n <= 8 else 3 if n <= 32 else 2)
            setup = f"{figure(1e3 * our_setup)} / {figure(1e3 * their_setup)}"
            yield family, *times[family][-1], ratio, share, disagreement(found, *result), setup

    header = (
        "plant",
        "n",
        "µs a node",
        "NumPy",
        "ratio",
        "flop rate / BLAS",
        "difference",
        "factorisation, ms / NumPy",
    )
    with threadpool_limits(1, "blas"):
        table("Rate and gradient on the same nodes, one thread each", header, rows())
    _draw(times, plot)


def _draw(times: dict[str, list[tuple[int, float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (family, rows) in zip(canvas.subplots(1, 3, sharey=True), times.items(), strict=True):
        sizes, ours, theirs = np.array(rows).T
        axes.loglog(sizes, theirs, "s--", color="0.45", label="batched NumPy")
        axes.loglog(sizes, ours, "o-", label="qefcontrol")
        axes.set_xticks(sizes, [f"{n:.0f}" for n in sizes])
        axes.set_xticks([], minor=True)
        axes.set(title=family, xlabel="plant variables n")
        axes.grid(alpha=0.3)
    canvas.axes[0].set_ylabel("rate and gradient, µs a node")
    canvas.axes[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)


def whole_call(sizes: Sequence[int]) -> None:
    """Against `quad_vec`, from the matrices to the answer."""

    def rows() -> Iterator[Sequence[object]]:
        for family, n in ((family, n) for family in FAMILIES for n in sizes if n <= 32):
            system, threshold = loop(family, n)
            (ours, found), (theirs, result) = race(
                lambda system=system, theta=threshold / 2: qef.sensitivity(fresh(system), theta),
                lambda s=system, theta=threshold / 2: Modal(s.A, s.B, s.C).adaptive(theta, 1e-9),
                rounds=6,
            )
            ratio = verdict(theirs / ours, 100 if n <= 8 else 30 if n == 32 else None)
            yield family, n, found.nodes, 1e3 * ours, 1e3 * theirs, ratio, disagreement(found, *result)

    with threadpool_limits(1, "blas"):
        header = "plant", "n", "nodes", "ms", "quad_vec", "ratio", "difference"
        table("Rate and gradient to 1e-9, the whole call", header, rows())


def threads(sizes: Sequence[int]) -> None:
    """Two threads against one, on the nodes alone and for the whole call."""

    def rows() -> Iterator[Sequence[object]]:
        for family, n in ((family, n) for family in FAMILIES for n in sizes if n <= 128):
            system, threshold = loop(family, n)
            rule = phase_rule(system, 8 * int(np.clip(4e8 / system._resolvent.transfer.node_flops, 8, 128)))

            def call(
                count: int,
                whole: bool,
                system: qef.System = system,
                rule: tuple = rule,
                theta: float = threshold / 2,
            ):
                return qef.sensitivity(
                    fresh(system) if whole else system, theta, rule=None if whole else rule, threads=count
                )

            ratios = [
                paired_ratio(partial(call, 1, whole), partial(call, 2, whole)) for whole in (False, True)
            ]
            yield family, n, *(verdict(ratio, 1.7 if n >= 16 else 0.95) for ratio in ratios)

    table("Two threads against one", ("plant", "n", "the same nodes", "the whole call"), rows())


def beside_blas() -> None:
    """SciPy's factorisations alternating with the kernel, with BLAS's own threads and with one."""
    system, threshold = loop("dense", 32)
    matrix = np.random.default_rng(0).normal(size=(200, 200))

    def alternate() -> None:
        for _ in range(10):
            scipy.linalg.lu_factor(matrix @ matrix)
            qef.sensitivity(fresh(system), threshold / 2)

    def limited(work: Callable[[], object], limit: int | None) -> None:
        with threadpool_limits(limit, "blas"):
            work()

    def rows() -> Iterator[Sequence[object]]:
        design = partial(qef.design, FAMILIES["dense"](32), 0.8 * threshold)
        for name, work in (
            ("the library's, in a design", design),
            ("the caller's, between calls", alternate),
        ):
            (free, _), (held, _) = race(partial(limited, work, None), partial(limited, work, 1), seconds=6)
            yield name, 1e3 * free, 1e3 * held, verdict(held / free, 0.95)

    table(
        "Alternating with threaded BLAS", ("factorisations", "ms", "with BLAS on one thread", "ratio"), rows()
    )


def memory(n: int) -> None:
    system, threshold = loop("few ports", n)
    counts = 1000, 16000
    rows = [(count, in_new_process(_gradient, system, threshold / 2, count)[1]) for count in counts]
    found, peak = in_new_process(_gradient, system, threshold / 2, None)
    rows += [
        (f"{found} (adaptive)", peak),
        ("none: the imports and the matrices", in_new_process(len, system.A)[1]),
    ]
    table(f"Peak memory of a gradient at n = {n} with few ports", ("nodes", "MB"), rows)


def _gradient(system: qef.System, theta: float, count: int | None) -> int:
    return qef.sensitivity(system, theta, rule=count and phase_rule(system, count)).nodes


def quality() -> None:
    """The nodes for a rate and gradient to 1e-9, as the lines narrow."""
    exponents, rows = range(2, 10), []
    for modes in (1, 4):
        counts = []
        for exponent in exponents:
            problem = qef.examples.chain(modes, quality=10.0**exponent, measurement_rate=10.0**-exponent)
            system = problem.plant.open_loop()
            counts.append(qef.sensitivity(system, qef.risk_threshold(system) / 2).nodes)
        rows.append((modes, *counts))
    table("Nodes against Q, in open loop", ("modes", *(f"1e{exponent}" for exponent in exponents)), rows)
