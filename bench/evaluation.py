"""One rate and gradient: beside another copy of the library, and its memory and number of nodes."""

from collections.abc import Iterator, Sequence

import qefcontrol as qef

from .cases import Case, phase_of, phase_rule
from .session import Session, disagreement
from .tables import Ratio, duration, summarise, table


def rates(session: Session) -> None:
    """The nodes on one thread, and the whole call on all."""
    ratios: dict[str, list[Ratio]] = {"the same nodes": [], "the whole call": []}

    def cells(case: Case, name: str, unit: float, task: str, *options: object) -> Sequence[object]:
        ours, theirs = session.both(task, *case.for_rate, *options)
        if ours is None or theirs is None:
            return [duration(ours, unit) if ours else "-", *["-", "-"] * bool(session.other)]
        if not theirs.stopped:
            session.agree(
                f"For {name} of {case.label}, the other copy", disagreement(ours.result, theirs.result)
            )
        ratios[name].append(Ratio.of(theirs, ours))
        return duration(ours, unit), duration(theirs, unit), ratios[name][-1]

    def rows() -> Iterator[Sequence[object]]:
        for case in session.cases([2, 4, 8, 16, 32, 64], [0, 4, 12, 30]):
            rule = case.rule()
            on_nodes = cells(case, "the same nodes", 1e-6 * len(rule[0]), "nodes", rule, 1)
            yield case, case.n, *on_nodes, *cells(case, "the whole call", 1e-3, "call", None)

    others = ("the other copy", "ratio") if session.other else ()
    table("Rate and gradient", ("plant", "n", "µs a node", *others, "ms a call", *others), rows())
    summarise(ratios)


def memory(session: Session) -> None:
    case = Case("few ports", 32 if session.quick else 512)
    work = {count: ("nodes", phase_rule(phase_of(case.system), count), None) for count in (1000, 16000)}

    def rows() -> Iterator[Sequence[object]]:
        for name, (task, *options) in {**work, "adaptive": ("call", None)}.items():
            session.ours.close()
            if session.alone(session.ours, task, *case.for_rate, *options):
                yield name, session.ours.peak_memory()

    table(f"Peak memory of a gradient at n = {case.n} with few ports", ("nodes", "MB"), rows())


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
