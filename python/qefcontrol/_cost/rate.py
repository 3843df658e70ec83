"""The growth rate of the quadratic-exponential cost, and its gradients."""

import math
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.blas import dnrm2

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError, warn_accuracy
from .._base.progress import counting
from .._base.resources import evaluation_memory, require_memory, serial_blas, thread_count
from .._linalg.resolvent import Resolvent
from .._models.problem import Problem
from .._models.system import System
from .integrand import KERNELS, Integrand
from .quadrature import Blocks, Integral, Want, integrate, integrate_on
from .results import Gradient, Rate, Sensitivity
from .threshold import inadmissible, threshold

Rule = tuple[ArrayLike, ArrayLike]


@counting("node")
def growth_rate(
    system: System,
    theta: float,
    *,
    rtol: float = 1e-9,
    threads: int | None = None,
    kernel: str = "auto",
    rule: Rule | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Rate:
    """Return Υ = −(1/4π) ∫ ln det(cos θΨ − θΦ sinc θΨ) dλ, the growth rate of E exp(θ/2 ∫ VᵀV dt).

    Args:
        system: A stable system.
        theta: The risk sensitivity θ ≥ 0.
        rtol: The relative tolerance. An `AccuracyWarning` says what was reached if it was not.
        threads: The most threads to use. By default all that OpenMP offers, or one in each task of an executor.
        kernel: "series", "spectral" or "block". "auto" takes the series at each node where it is accurate.
        rule: Nodes λ ≥ 0 and weights for ∫₀^∞ dλ, to be used in place of the adaptive rule. No error is then
            estimated. θ is still checked against `risk_threshold`, which is found once for each system.
        executor: A `concurrent.futures` executor over which to spread the nodes.
        progress: Whether to show a progress bar, as for `design`.

    Raises:
        UnstableError: If A is not Hurwitz.
        InadmissibleError: If θ is not below `risk_threshold(system)`.

    Example:
        >>> rate = qef.growth_rate(qef.System.classical(-1, 1, 1), 0.75)
        >>> round(rate.value, 9), round(rate.load, 9)
        (0.25, 0.75)
    """
    integrand = checked_integrand(system, theta, rtol, threads, kernel, executor)
    integral = _evaluate(system, integrand, Want.RATE, rule)
    return Rate(*_figures(integral, integrand), _system=system)


@counting("node")
def sensitivity(
    system: System,
    theta: float,
    *,
    rtol: float = 1e-9,
    threads: int | None = None,
    kernel: str = "auto",
    rule: Rule | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Sensitivity:
    """Return Υ and θχᵀ = [[∂Υ/∂A, ∂Υ/∂B], [∂Υ/∂C, 0]]. The options are those of `growth_rate`.

    The tolerance holds for each of the three blocks too, in the Frobenius norm once the state is balanced or,
    if its basis is far from orthogonal, whitened.

    Example:
        >>> qef.sensitivity(qef.System.classical(-1, 1, 1), 0.75).A.round(9)
        array([[0.5]])
    """
    integrand = checked_integrand(system, theta, rtol, threads, kernel, executor)
    integral = _evaluate(system, integrand, Want.GRADIENT, rule)
    blocks, errors = _unbalanced(integral, system)
    A, B, C = _norms(errors)
    return Sensitivity(*_figures(integral, integrand), *blocks, A, B, C, _system=system)


@counting("node")
def gradient(
    problem: Problem,
    controller: object,
    theta: float,
    *,
    rtol: float = 1e-9,
    threads: int | None = None,
    kernel: str = "auto",
    rule: Rule | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Gradient:
    """Return Υ and its derivatives in a, b and c: the blocks of θ K₁ᵀ χᵀ K₂ᵀ.

    The options are those of `growth_rate`. The tolerance is relative to the closed loop's `sensitivity`, since
    these derivatives vanish at an optimum.

    Example:
        >>> problem = qef.examples.cooled_oscillator()
        >>> qef.gradient(problem, qef.lqg(problem), 0.3).b.shape
        (2, 1)
    """
    system = checks.instance("problem", problem, Problem).close(controller)
    integrand = checked_integrand(system, theta, rtol, threads, kernel, executor)
    integral = _evaluate(system, integrand, Want.GRADIENT, rule)
    blocks, errors = _unbalanced(integral, system)
    factors = problem.plant.C, problem.plant.D, problem.plant.E, problem.K
    with serial_blas(len(system.A)):
        a, b, c = _norms(errors and project(errors, *map(np.abs, factors)))
        blocks = project(blocks, *factors)
    return Gradient(*_figures(integral, integrand), *blocks, a, b, c, _system=system)


def rough_slope(system: System, theta: float, rtol: float, threads: int) -> Array | None:
    """Return the derivative of Υ/θ by a stable system's A, or None if θ is inadmissible. It never warns."""
    if theta == 0:
        return system._resolvent.gramian(dual=True) @ system._resolvent.gramian()
    integrand = checked_integrand(system, theta, rtol, threads, "auto", None)
    integral = integrate(system._conditioning.resolvent, integrand, Want.GRADIENT)
    return None if integral is None else _unbalanced(integral, system)[0][0] / theta


def _figures(integral: Integral, integrand: Integrand) -> tuple[float, float, int, float]:
    return integral.value, integral.error, integral.nodes, integrand.theta


def project(blocks: Blocks, C: Array, D: Array, E: Array, K: Array) -> Blocks:
    """Take the derivatives in a closed loop's matrices to those in its controller's a, b and c."""
    dA, dB, dC = blocks
    n = len(E)
    b, c = dA[n:, :n].dot(C.T) + dB[n:].dot(D.T), E.T.dot(dA[:n, n:]) + K.T.dot(dC[:, n:])
    return dA[n:, n:].copy(), b, c


def checked_integrand(
    system: System, theta: float, rtol: float, threads: int | None, kernel: str, executor: Executor | None
) -> Integrand:
    """Check the options of an evaluation, and that it fits in memory."""
    checks.instance("system", system, System)
    theta = checks.number("theta", theta, 0)
    rtol = checks.tolerance("rtol", rtol)
    checks.choice("kernel", kernel, KERNELS)
    threads = thread_count(threads, executor)
    (states, fields), outputs = system.B.shape, len(system.C)
    size = evaluation_memory(states, fields, outputs, threads)
    if kernel == "block":
        size += threads * 700.0 * outputs**2
    work = f"A system of {states} states, {fields} fields and {outputs} outputs on {threads} threads"
    require_memory(size, work)
    return Integrand(system._conditioning.resolvent.transfer, theta, rtol, threads, kernel, executor)


def _evaluate(system: System, integrand: Integrand, want: Want, rule: Rule | None) -> Integral:
    nodes = None if rule is None else _checked_rule(rule)

    def attempt(resolvent: Resolvent) -> Integral | None:
        integrand.transfer = resolvent.transfer
        if nodes is None:
            return integrate(resolvent, integrand, want)
        return _on_rule(resolvent, integrand, want, nodes)

    resolvent, noise, whitened = system._conditioning
    with serial_blas(len(system.A)):
        integral = attempt(resolvent)
        if integral is not None and whitened is None and integral.basis_noise > integrand.rtol / 2:
            # The gradient suffers the square of the basis' condition number. Larger blocks lower that.
            other = attempt(system._strict_resolvent)
            if other is not None and other.gradient_round_off < integral.gradient_round_off:
                integral = other
    if integral is None:
        raise inadmissible(resolvent, integrand.theta, integrand.threads)
    integral.noise += 2 * noise * abs(integral.value)
    if noise and integral.gradient is not None:
        sizes = _norms(integral.gradient)
        integral.gradient_noise = tuple(
            own + 2 * noise * size for own, size in zip(integral.gradient_noise, sizes, strict=True)
        )
        integral.gradient_round_off += 2 * noise
    if rule is None:
        report_shortfall("the rate", integral.truncation, integral.noise, abs(integral.value), integrand.rtol)
        if want is Want.GRADIENT:
            report_shortfall(
                "the gradient", integral.gradient_truncation, integral.gradient_round_off, 1.0, integrand.rtol
            )
    return integral


def report_shortfall(what: str, truncation: float, noise: float, size: float, rtol: float) -> None:
    """Warn if the two errors together exceed the tolerance."""
    if not truncation + noise <= rtol * size:
        cause = (
            "the quadrature has reached its limit of nodes"
            if truncation > noise
            else "round-off is amplified by a theta near the threshold, a nearly pure state or cancelling modes"
        )
        reached = f"{(truncation + noise) / size:.1e}" if size else "that of a sum that cancels to zero"
        warn_accuracy(f"The relative error of {what} is about {reached}, above rtol={rtol:g}: {cause}.")


def _checked_rule(rule: Rule) -> Array:
    try:
        given_nodes, given_weights = rule
    except (TypeError, ValueError):
        raise ModelError("rule must be a pair (nodes, weights).") from None
    frequencies = checks.vector("rule's nodes", given_nodes)
    weights = checks.vector("rule's weights", given_weights)
    if len(frequencies) != len(weights) or len(weights) == 0:
        raise ModelError(
            f"rule has {len(frequencies)} nodes and {len(weights)} weights, but needs one of each or more."
        )
    if frequencies.min() < 0:
        raise ModelError(f"rule is for the integral from 0 to ∞, but has the node {frequencies.min():g}.")
    nodes = np.zeros((len(weights), 3))
    nodes[:, 0], nodes[:, 2] = frequencies, weights / (2 * math.pi)
    return nodes


def _on_rule(resolvent: Resolvent, integrand: Integrand, want: Want, nodes: Array) -> Integral | None:
    total = integrand.sum(nodes, want is not Want.RATE)
    if not total.admissible:
        return None
    # The caller's nodes can step over a line at which θ is inadmissible.
    limit = threshold(resolvent, integrand.threads)
    if integrand.theta >= limit.theta:
        coarse = Integrand(integrand.transfer, integrand.theta, 1e-2, integrand.threads)
        if limit.resolved or integrate(resolvent, coarse, Want.RATE) is None:
            return None
    return integrate_on(resolvent, total)


def _unbalanced(integral: Integral, system: System) -> tuple[Blocks, Blocks | None]:
    """Return the gradient in the system's own state, and the error of each entry if that is known."""
    resolvent = integral.resolvent
    assert integral.gradient is not None
    assert isinstance(resolvent, Resolvent)

    def restored(blocks: Blocks, entries: Callable[[Array], Array] = np.asarray) -> Blocks:
        A, B, C = resolvent.unbalance(*blocks)
        if (whitened := system._conditioning.whitened) is None:
            return A, B, C
        left, right = entries(whitened.inverse.T), entries(whitened.basis.T)
        return left @ A @ right, left @ B, C @ right

    if (changes := integral.gradient_change) is None:
        return restored(integral.gradient), None
    # Round-off may lie in any few entries, so each gets more than an even share.
    A, B, C = (
        np.abs(change) + noise / change.size**0.25
        for change, noise in zip(changes, integral.gradient_noise, strict=True)
    )
    return restored(integral.gradient), restored((A, B, C), np.abs)


def _norms(errors: Blocks | None) -> list[float]:
    # Unlike a sum of squares, BLAS's norm neither overflows nor underflows.
    return [dnrm2(error.ravel()) if error.size else 0.0 for error in errors] if errors else [math.nan] * 3
