"""The accuracy campaign: is any number silently wrong? Its part on designs is in `design_campaign`."""

import collections
import math
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import qefcontrol as qef

from . import conversions, design_cases, narrow_bands, reference, sampled_campaign
from .design_judges import Judges, Verdict, judge
from .hard_plants import LARGE_EVERY, hard_problem
from .hard_problems import hard_system

VERDICTS = RIGHT, WARNED, REFUSED, WRONG = "right", "warned", "refused", "silently wrong"


@dataclass
class Outcome:
    """One problem's verdict. The ratios are true errors over reported ones, for the rate and the gradient."""

    seed: int
    family: str
    verdict: str
    ratios: tuple[float, float] = (0.0, 0.0)
    error: float = 0.0
    notes: list[str] = field(default_factory=list)


def check_rate(seed: int, with_mpmath: bool = False) -> Outcome:
    """Check one problem's rate, gradient and threshold."""
    family, system, fraction, units = hard_system(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            threshold = qef.risk_threshold(system, threads=1)
            theta = fraction * threshold
            rate, found = qef.growth_rate(system, theta, threads=1), qef.sensitivity(system, theta, threads=1)
        except (qef.UnstableError, qef.InadmissibleError) as error:
            return Outcome(seed, family, REFUSED, notes=[str(error)])
    notes = [str(warning.message) for warning in caught]

    # Each entry of the direction is a fraction of the system's own scale, in the state's natural units.
    rng, column = np.random.default_rng(seed), units[:, None]
    matrices, scales = (system.A, system.B, system.C), (column / units, column, 1 / units)
    blocks, block_errors = (found.A, found.B, found.C), (found.A_error, found.B_error, found.C_error)
    direction = tuple(
        rng.normal(size=block.shape) * scale / np.linalg.norm(block * scale)
        for block, scale in zip(blocks, scales, strict=True)
    )
    truth = reference.integrate(matrices, theta, direction)
    value = reference.with_mpmath(matrices, theta, truth.rule) if with_mpmath else truth.value
    slack = truth.errors + np.array([1e-15 * value, 1e-15])
    derivative = sum(np.vdot(block, step) for block, step in zip(blocks, direction, strict=True))
    allowed = sum(error * np.linalg.norm(step) for error, step in zip(block_errors, direction, strict=True))
    if not notes:
        allowed = min(allowed, 1e-8)
    ratios = (
        max(abs(result.value - value) / (result.error + slack[0]) for result in (rate, found)),
        abs(derivative - truth.derivative) / (allowed + slack[1]),
    )
    sound = max(ratios) <= 1 and _refuses(system, threshold * (1 + 1e-6))
    verdict = WARNED if notes else RIGHT if sound else WRONG
    return Outcome(seed, family, verdict, ratios, abs(rate.value / value - 1), notes)


def _refuses(system: qef.System, theta: float) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            qef.growth_rate(system, theta, threads=1)
        except qef.InadmissibleError:
            return True
    return False


def check_results(seed: int) -> dict[str, Outcome]:
    """Check each result of one control problem. The first ratio is its true error over the promised one."""
    # The checks of the rate above do without FLINT.
    from . import results

    family, problem = hard_problem(seed)
    case = results.Case(problem, seed)
    fits = (
        check
        for check in results.CHECKS.values()
        if len(case.system.A) <= results.LARGEST.get(check, math.inf)
    )
    return {check.__name__: _outcome(check, case, seed, family) for check in fits}


def check_sampled(seed: int) -> dict[str, Outcome]:
    """Check one sampled loop likewise."""
    case = sampled_campaign.Case(seed)
    return {
        check.__name__: _outcome(check, case, seed, case.family) for check in sampled_campaign.checks(case)
    }


def check_band(seed: int) -> dict[str, Outcome]:
    """Check one loop with a narrow band of instability likewise."""
    case = narrow_bands.Case(seed)
    return {check.__name__: _outcome(check, case, seed, case.family) for check in narrow_bands.checks(case)}


def check_conversion(seed: int) -> dict[str, Outcome]:
    """Check one filter of another library likewise."""
    case = conversions.Case(seed)
    return {check.__name__: _outcome(check, case, seed, case.family) for check in conversions.CHECKS}


def _outcome(check: Callable[[Any], float], case: object, seed: int, family: str) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ratio = check(case)
        except (qef.UnstableError, qef.InadmissibleError) as error:
            return Outcome(seed, family, REFUSED, notes=[str(error)])
    notes = [str(warning.message) for warning in caught]
    verdict = WARNED if notes else RIGHT if ratio <= 1 else WRONG
    return Outcome(seed, family, verdict, (0.0 if notes else ratio, 0.0), notes=notes)


def check_design(seed: int) -> Verdict:
    """Judge the design for one control problem, also by a far tighter tolerance. Its verdict should be `good`."""
    (verdict,) = judge(design_cases.case("hard", seed), Judges())
    return verdict


def run(quick: bool, workers: int) -> bool:
    """Print the tables of the rate and the other results, and return whether their targets hold."""
    # The quick campaign ends before the first large problem.
    rates, worst, problems = (70, 1, 16) if quick else (2000, 3, 2 * LARGE_EVERY)
    with ProcessPoolExecutor(workers) as pool:
        checked = pool.map(check_results, range(problems)[::-1])
        outcomes = list(pool.map(check_rate, range(rates), chunksize=10))
        suspects = [outcome.seed for outcome in sorted(outcomes, key=lambda found: -found.ratios[0])[:worst]]
        # For the worst, the extended precision of the reference may be what falls short: mpmath decides.
        for outcome in pool.map(check_rate, suspects, [True] * worst):
            outcomes[outcome.seed] = outcome
        holds = _report_rates(outcomes), _report_results(list(checked))
    return all(holds)


def run_sampled(quick: bool, workers: int) -> bool:
    """Print the table of sampled loops and conversions, and return whether its targets hold."""
    loops, bands, filters = (12, 4, 50) if quick else (160, 120, 1000)
    with ProcessPoolExecutor(workers) as pool:
        checked = [
            *pool.map(check_sampled, range(loops)),
            *pool.map(check_band, range(bands)),
            *pool.map(check_conversion, range(filters), chunksize=10),
        ]
    return _report_results(checked)


def _table(header: list[str], rows: Iterable[list[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")


def _by_family(outcomes: list) -> dict[str, list]:
    families = dict.fromkeys(outcome.family for outcome in outcomes)
    return {name: [found for found in outcomes if found.family == name] for name in families} | {
        "all": outcomes
    }


def _counts(outcomes: list[Outcome]) -> list[int]:
    return [sum(outcome.verdict == verdict for outcome in outcomes) for verdict in VERDICTS]


def _holds(outcomes: list[tuple[str, Outcome]], least_share: float) -> bool:
    """Print what was not right. Return whether none was silently wrong, and enough were right."""
    for name, outcome in outcomes:
        if outcome.verdict != RIGHT:
            print(f"{name}, seed {outcome.seed} ({outcome.family}): {outcome.verdict}.", *outcome.notes)
    right, _, _, wrong = _counts([outcome for _, outcome in outcomes])
    return not wrong and right >= least_share * len(outcomes)


def _report_rates(outcomes: list[Outcome]) -> bool:
    rows = [
        [
            family,
            *_counts(members),
            f"{max(outcome.error for outcome in members):.0e}",
            *(f"{ratio:.2f}" for ratio in np.max([outcome.ratios for outcome in members], axis=0)),
        ]
        for family, members in _by_family(outcomes).items()
    ]
    _table(["systems", *VERDICTS, "largest error", "true / reported: rate", "gradient"], rows)
    return _holds([("rate", outcome) for outcome in outcomes], 0.99)


def _report_results(checked: list[dict[str, Outcome]]) -> bool:
    results = collections.defaultdict(list)
    for name, outcome in (pairs := [pair for outcomes in checked for pair in outcomes.items()]):
        results[name].append(outcome)
    rows = [
        [name, *_counts(members), f"{max(outcome.ratios[0] for outcome in members):.0e}"]
        for name, members in results.items()
    ]
    _table(["result", *VERDICTS, "true / promised error"], rows)
    return _holds(pairs, 0.97)
