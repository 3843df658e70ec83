"""Seeded loops on which the largest drift that is proven is set against a hard look for an unstable member."""

import collections
import contextlib
import math
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import qefcontrol as qef
from qefcontrol._family.proof import Proof, Prover

from . import experiments
from .design_cases import draw_oscillators
from .hard_plants import Generator, decades
from .tables import table
from .unstable_members import Filter, Members

# Enough for a thousand loops of which something is proven.
WHOLE, QUICK = 1300, 24
_LEAST_DRIFT, _MOST_DRIFT, _RESOLUTION = 1e-8, 0.6, 1.005
# An unstable member is sought at these multiples of the largest drift that is proven.
_BEYOND = 1.02, 1.05, 1.1, 1.25, 2.0


class Loop(NamedTuple):
    """A loop, and the range of its gain."""

    problem: qef.Problem
    controller: Filter
    delay: int
    gain: tuple[float, float] | None

    def family(self, drift: float) -> qef.Family:
        return qef.Family.drifting(self.problem, drift, gain=self.gain)

    def proof(self, drift: float) -> Proof:
        return Prover(self.family(drift))(self.controller, self.delay, 1)


class Verdict(NamedTuple):
    """`beyond` is the least multiple of the `proven` drift at which a member was found to be unstable."""

    number: int
    kind: str
    proven: float
    wrong: bool = False
    beyond: float = math.inf
    reason: str = ""


def loop(number: int) -> Loop:
    """Return a loop that is stable without any drift. Its parameters are illustrative."""
    rng = np.random.default_rng([10, number])
    while True:
        with warnings.catch_warnings(), contextlib.suppress(qef.UnstableError):
            warnings.simplefilter("ignore", qef.AccuracyWarning)
            drawn = _drawn(rng, number)
            if qef.stability_margins(drawn.problem, drawn.controller, delay=drawn.delay).drift_frequency > 0:
                return drawn


def _drawn(rng: Generator, number: int) -> Loop:
    if number % 6 == 5:
        spectators = int(rng.choice([1, 3, 6, 12], p=[0.3, 0.35, 0.25, 0.1]))
        problem = experiments.membrane(spectators, seed=int(rng.integers(1000)), delay=rng.uniform(0.2, 2.1))
        unit, frequencies = 1.0, [1.0]
    else:
        count = int(rng.choice([1, 2, 3, 4, 6]))
        model = draw_oscillators(rng, count, loops=1 + (count > 1 and number % 6 == 4))
        if rng.random() < 0.4:
            # The modes lie so close that their ranges overlap.
            spacing = decades(rng, -4, -1)
            near = (mode._replace(frequency=1.5 + spacing * rng.normal()) for mode in model.modes[1:])
            model = model._replace(modes=(model.modes[0], *near))
        if rng.random() < 0.1:
            model = model._replace(modes=(model.modes[0]._replace(damping=0.0), *model.modes[1:]))
        problem, unit, frequencies = model.problem(), model.unit, [mode.frequency for mode in model.modes]
    controller: Filter = _controller(rng, problem, unit * np.array(frequencies))
    delay = 0
    if number % 4 == 3:
        controller, delay = controller.discretize(decades(rng, -2, 0.4) / unit), int(rng.integers(3))
    spread = decades(rng, -2, -0.5)
    return Loop(problem, controller, delay, (1 - spread, 1 + spread) if rng.random() < 0.3 else None)


def _controller(rng: Generator, problem: qef.Problem, frequencies: np.ndarray) -> qef.Controller:
    """LQG, or one band-pass filter with its response at the first mode. At times narrow filters join it."""
    controller = qef.lqg(problem) * float(decades(rng, -0.3, 0.3))
    if problem.plant.E.shape[1] > 1:
        return controller
    response = controller.response(1.05 * frequencies[0]).item()
    if rng.random() < 0.5:
        phase = np.angle(response) + rng.normal() / 3
        controller = qef.bandpass(
            frequencies[0], frequencies[0] * decades(rng, -1, 0.5), abs(response), phase
        )
    if rng.random() < 0.4:
        centres = rng.choice(frequencies, 3) * (1 + decades(rng, -3, -1) * rng.normal(size=3))
        widths, gains = centres * 10 ** rng.uniform(-6, -3, 3), abs(response) * 10 ** rng.uniform(-2, 0, 3)
        controller += qef.bandpass(centres, widths, gains, rng.uniform(-np.pi, np.pi, 3))
    return controller


def judge(number: int) -> Verdict:
    """Find the largest drift that is proven, and look for an unstable member there and beyond."""
    with threadpool_limits(1):
        drawn = loop(number)
        kind = ("one loop", "two loops")[drawn.problem.plant.E.shape[1] - 1]
        kind += ", sampled" * isinstance(drawn.controller, qef.DigitalController)
        low, high = _LEAST_DRIFT, _MOST_DRIFT
        if not (least := drawn.proof(low)).proven:
            beyond = 1.0 if _has_unstable(drawn, low, least) else math.inf
            return Verdict(number, kind, 0.0, False, beyond, least.reason)
        refused = drawn.proof(high)
        low = high if refused.proven else low
        while high > _RESOLUTION * low:
            proof = drawn.proof(middle := math.sqrt(low * high))
            low, high, refused = (middle, high, refused) if proof.proven else (low, middle, proof)
        wrong = _has_unstable(drawn, low, refused)
        factors = (each for each in _BEYOND if each * low < 1)
        beyond = next((x for x in factors if _has_unstable(drawn, x * low, drawn.proof(x * low))), math.inf)
        return Verdict(number, kind, low, wrong, beyond, refused.reason)


def _has_unstable(drawn: Loop, drift: float, proof: Proof) -> bool:
    """A proof's suspects are hints. Whether one is unstable is decided apart from it."""
    hints = [2 * np.append(point, [] if drawn.gain else 0.5) - 1 for point in proof.suspects]
    return Members(drawn.family(drift), drawn.controller, drawn.delay).find_unstable(hints) is not None


def run(count: int, workers: int) -> bool:
    """Print the counts, and return whether nothing is wrongly proven, and one loop is proven to within 10%."""
    with ProcessPoolExecutor(workers) as pool:
        verdicts = list(pool.map(judge, range(count), chunksize=4))
    kinds, rows, holds = collections.defaultdict(list), [], True
    for verdict in verdicts:
        kinds[verdict.kind].append(verdict)
    for kind, own in sorted(kinds.items()):
        proven = [each for each in own if each.proven]
        factors = [each.beyond for each in proven if each.proven < _MOST_DRIFT] or [1.0]
        unexplained = sum(not each.proven and each.beyond > 1 for each in own)
        near = f"{np.mean(np.array(factors) <= 1.1):.0%}"
        median = statistics.median(factors)
        rows.append((kind, len(own), len(proven), sum(each.wrong for each in own), unexplained, median, near))
        holds &= median <= 1.1 or not kind.startswith("one")
    header = (
        "loops",
        "drawn",
        "proven",
        "wrongly",
        "unproven, no cause found",
        "unstable at, median",
        "by 1.1",
    )
    table("Proofs of stability under drift", header, rows)
    for verdict in verdicts:
        if verdict.wrong:
            print(verdict)
    return holds and not any(verdict.wrong for verdict in verdicts)
