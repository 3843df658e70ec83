"""The accuracy campaign: is any number silently wrong, and do designs converge?"""

import collections
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np

import qefcontrol as qef

from . import reference
from .hard_problems import design_problem, hard_system

RIGHT, WARNED, REFUSED, WRONG = "right", "warned", "refused", "silently wrong"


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


def check_design(seed: int) -> tuple[bool, bool, float, int]:
    """Return whether a default design converged and kept below its starts, what a longer one gains, and its steps."""
    problem, theta = design_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = qef.design(problem, theta, threads=1)
        longer = qef.design(problem, theta, threads=1, rtol=1e-11)
        starts = [result.history[0]]
        for make in (lambda: qef.lqg(problem), lambda: qef.leqg(problem, theta)):
            try:
                starts.append(qef.growth_rate(problem.close(make()), theta, threads=1).value)
            except qef.InadmissibleError:
                continue
    return (
        result.converged,
        result.rate <= min(starts) * (1 + 1e-8),
        1 - longer.rate / result.rate,
        result.iterations,
    )


def run(rates: int, designs: int, worst: int) -> bool:
    """Print the campaign's tables, and return whether its targets hold."""
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(check_rate, range(rates), chunksize=10))
        suspects = sorted(outcomes, key=lambda outcome: -outcome.ratios[0])[:worst]
        confirmed = list(pool.map(check_rate, [outcome.seed for outcome in suspects], [True] * len(suspects)))
        # For the worst, the extended precision of the reference may be what falls short: mpmath decides.
        for outcome in confirmed:
            outcomes[outcome.seed] = outcome
        results = list(pool.map(check_design, range(designs), chunksize=5))

    verdicts = RIGHT, WARNED, REFUSED, WRONG
    print(
        f"| family | {' | '.join(verdicts)} | largest error | true / reported: rate | gradient |\n{'| --- ' * 8}|"
    )
    for family in [*dict.fromkeys(outcome.family for outcome in outcomes), "all"]:
        members = [outcome for outcome in outcomes if family in (outcome.family, "all")]
        counts = collections.Counter(outcome.verdict for outcome in members)
        ratios = np.max([outcome.ratios for outcome in members], axis=0)
        print(
            f"| {family} | {' | '.join(str(counts[verdict]) for verdict in verdicts)} | "
            f"{max(outcome.error for outcome in members):.0e} | {ratios[0]:.2f} | {ratios[1]:.2f} |"
        )
    for outcome in outcomes:
        if outcome.verdict != RIGHT:
            print(f"seed {outcome.seed} ({outcome.family}): {outcome.verdict}.", *outcome.notes)
    if confirmed:
        print(
            f"\nThe worst {len(confirmed)} against mpmath: true / reported ≤ {max(o.ratios[0] for o in confirmed):.2f}"
        )
    holds = all(outcome.verdict != WRONG for outcome in outcomes)
    holds &= sum(outcome.verdict == RIGHT for outcome in outcomes) >= 0.99 * rates
    if results:
        converged, below, gains, steps = map(np.array, zip(*results, strict=True))
        print(
            f"\n{converged.sum()} of {designs} designs converged, and {(~below).sum()} ended above a start. "
            f"Steps: median {np.median(steps):.0f}, most {steps.max()}. With rtol=1e-11 the rate falls by a median "
            f"of {np.median(gains):.0e}, by over 1e-6 in {(gains > 1e-6).sum()}, and by at most {gains.max():.0e}."
        )
        holds &= converged.sum() >= 0.99 * designs and below.all()
    return bool(holds)
