"""The largest load θ λmax(Φ tanc θΨ) over all frequencies, and the θ at which it reaches one."""

from typing import NamedTuple

from .._base import checks
from .._base.errors import InadmissibleError, warn_accuracy
from .._base.native import core
from .._base.resources import thread_count
from .._linalg.resolvent import StableSystem
from .._models.system import System
from .quadrature import FIRST_LEVEL


class Threshold(NamedTuple):
    """Where the load reaches one. If not `resolved`, it is only known to stay below one up to `theta`."""

    theta: float
    frequency: float
    resolved: bool
    noise: float


def risk_threshold(system: System, *, threads: int | None = None) -> float:
    """Return the supremum of the θ for which θ λmax(Φ(λ) tanc θΨ(λ)) < 1 at every frequency λ.

    For a nearly pure state the threshold is huge or infinite, and double precision cannot tell which. The
    result is then the largest θ that is known to be admissible, and an `AccuracyWarning` says so.

    Example:
        >>> round(qef.risk_threshold(qef.System.classical(-2, 1, 1)), 9)
        4.0
    """
    checks.instance("system", system, System)
    found = threshold(system._conditioning.resolvent, thread_count(threads))
    if not found.resolved:
        warn_accuracy(
            f"The state is pure, or nearly so: the risk threshold is above {found.theta:.6g} and may be infinite, "
            "but double precision cannot resolve it. That lower bound is returned."
        )
    elif found.noise > 1e-7:
        warn_accuracy(
            f"Round-off limits the risk threshold {found.theta:.6g} to {found.noise:.1e}, relative."
        )
    return found.theta


def threshold(resolvent: StableSystem, threads: int) -> Threshold:
    """Return the threshold, which is found once for each factorisation."""
    if "threshold" not in resolvent.memo:
        resolvent.memo["threshold"] = Threshold(*_peaks(resolvent, threads).threshold(threads))
    return resolvent.memo["threshold"]


def inadmissible(resolvent: StableSystem, theta: float, threads: int) -> InadmissibleError:
    """Return the error for a θ that has proved inadmissible."""
    found = threshold(resolvent, threads)
    if found.resolved:
        cause = (
            f"theta={theta:.8g} is {'above' if theta > found.theta else 'within round-off of'} this loop's risk "
            f"threshold {found.theta:.8g} (peak at angular frequency {found.frequency:.6g}). "
            "Lower theta, or call design(), which can find a controller that admits more."
        )
    else:
        cause = (
            f"theta={theta:.8g} is beyond double precision for this nearly pure state: the cost is too "
            f"ill-conditioned to tell whether it is finite. Up to theta={found.theta:.6g} it is. Lower theta."
        )
    return InadmissibleError(cause, found.theta)


def highest_load(resolvent: StableSystem, theta: float, threads: int) -> float:
    """Return the largest load over all frequencies."""
    return _peaks(resolvent, threads).load(theta, threads)


def _peaks(resolvent: StableSystem, threads: int) -> core.PeakSearch:
    if "peaks" not in resolvent.memo:
        unit = 1 / (resolvent.peak or 1.0)
        resolvent.memo["peaks"] = core.PeakSearch(
            resolvent.transfer, resolvent.phase, 1 / FIRST_LEVEL, unit, threads
        )
    return resolvent.memo["peaks"]
