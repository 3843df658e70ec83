"""Υ = (1/2π) ∫₀^∞ −ln det Δ dλ and its gradient, by nested trapezoid rules in the phase of the poles."""

import dataclasses
import math
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from .._base.checks import EPSILON, Array, ComplexArray
from .._base.native import core
from .._linalg.resolvent import Resolvent, StableSystem
from .integrand import Integrand, NodeSum

# A level is the number of nodes for each pair of poles. Below the first, a spike could pass unseen.
FIRST_LEVEL = 8
# Refinement ends at this many nodes for each pair of the system's poles, but not before this many in all.
_MAX_LEVEL, _MAX_NODES = 512, 20_000
_MAX_RESTARTS = 6
_LINEAR_LOAD = 1e-30
_NO_POLES = np.empty(0, complex)

Blocks = tuple[Array, Array, Array]


class Want(Enum):
    """What to compute, and to hold to the tolerance."""

    RATE = 1
    GRADIENT = 2


@dataclass(slots=True)
class Integral:
    """The outcome of a quadrature. Gradients are in the balanced state of the resolvent."""

    resolvent: StableSystem
    value: float
    truncation: float  # an estimate of the error of the rule
    noise: float  # an estimate of the round-off
    nodes: int
    gradient: Blocks | None = None
    gradient_change: Blocks | None = None  # what the last refinement changed
    gradient_noise: tuple[float, ...] = (0.0, 0.0, 0.0)
    # The largest relative errors among the gradient's blocks: of the rule, of all round-off, and of the part of
    # that which comes from leaving the modal basis.
    gradient_truncation: float = math.nan
    gradient_round_off: float = 0.0
    basis_noise: float = 0.0

    @property
    def error(self) -> float:
        return self.truncation + self.noise

    def scaled(self, factor: float) -> "Integral":
        """Return the outcome for an integrand that is `factor` times this one."""

        def times(parts: Any) -> Any:
            return parts and tuple(factor * part for part in parts)

        return dataclasses.replace(
            self,
            value=factor * self.value,
            truncation=factor * self.truncation,
            noise=factor * self.noise,
            gradient=times(self.gradient),
            gradient_change=times(self.gradient_change),
            gradient_noise=times(self.gradient_noise),
        )

    def add_gradient(self, adjoint: ComplexArray, change: ComplexArray | None, relative_noise: float) -> None:
        """Set the gradient, and its errors, from the sum of the adjoints and the last change of that."""
        assert isinstance(self.resolvent, Resolvent)
        A, B, C, *noises = self.resolvent.form.gradient(adjoint)
        self.gradient, sizes = (A, B, C), [_norm(A), _norm(B), _norm(C)]
        self.gradient_noise = tuple(
            noise + relative_noise * size for noise, size in zip(noises, sizes, strict=True)
        )
        self.basis_noise = _largest_ratio(noises, sizes)
        self.gradient_round_off = self.basis_noise + relative_noise
        if change is not None:
            self.gradient_change = self.resolvent.form.gradient(change)[:3]
            self.gradient_truncation = _largest_ratio([_norm(block) for block in self.gradient_change], sizes)


def integrate(
    resolvent: StableSystem, integrand: Integrand, want: Want, level: int = FIRST_LEVEL
) -> Integral | None:
    """Refine until the tolerance or round-off is reached. Return None if θ is inadmissible at any frequency."""
    if integrand.theta > 0 and integrand.theta * resolvent.peak < _LINEAR_LOAD / 2 and resolvent.peak:
        # The rate is linear in θ here, and the sums would underflow.
        larger = dataclasses.replace(integrand, theta=_LINEAR_LOAD / resolvent.peak)
        integral = integrate(resolvent, larger, want, level)
        return integral and integral.scaled(integrand.theta / larger.theta)
    phase, spent = resolvent.phase, 0
    budget = max(_MAX_LEVEL * phase.size, _MAX_NODES)
    for restarts in range(_MAX_RESTARTS + 1):
        rule = _NestedRule(integrand, phase, level, want is not Want.RATE)
        while True:
            if not rule.admissible:
                return None
            # A load that passes one between two nodes is above 5/6 at one of them.
            poles = (
                integrand.spike_poles(phase, rule.values, 1 / rule.level) if rule.near_limit else _NO_POLES
            )
            if poles is None:
                return None
            last = len(rule.values) > budget
            if 0 < len(poles) < budget / 64 and restarts < _MAX_RESTARTS and not last:
                break
            if (integral := _conclude(resolvent, rule, want, last)) is not None:
                integral.nodes += spent
                return integral
            rule.refine()
        spent += len(rule.values)
        phase = core.Phase(np.concatenate([phase.poles, poles]), False)
        level = min(level, 2 * FIRST_LEVEL)
    raise AssertionError("The last pass does not restart.")


def integrate_on(resolvent: Resolvent, total: NodeSum) -> Integral:
    """Return the outcome of a sum over the caller's own rule, whose error is unknown."""
    integral = Integral(resolvent, total.value, math.nan, total.value_noise, len(total.values))
    if len(total.adjoint):
        integral.add_gradient(total.adjoint, None, total.adjoint_noise / (total.adjoint_size or 1.0))
    return integral


class _NestedRule:
    """The sums at one level, and what is needed to judge them."""

    def __init__(self, integrand: Integrand, phase: core.Phase, level: int, with_adjoint: bool) -> None:
        self._integrand, self._phase, self._with_adjoint = integrand, phase, with_adjoint
        self.level, self.rtol, self._starts_fine = level, integrand.rtol, level > FIRST_LEVEL
        nodes = phase.rule(0.0, 1 / level, integrand.threads)
        total = integrand.sum(nodes, with_adjoint)
        self.admissible, self.values, self.noise = total.admissible, total.values, total.value_noise
        self.adjoint = total.adjoint
        self.adjoint_size = total.adjoint_size
        self.adjoint_noise = total.adjoint_noise
        self.adjoint_change: ComplexArray | None = None
        self.near_limit = total.near_limit
        # The rate by the rules of this level and of the two coarser ones that it contains, the finest last.
        terms = total.values * nodes[:, 2]
        self.estimates = [4 * float(terms[::4].sum()), 2 * float(terms[::2].sum()), total.value]

    def refine(self) -> None:
        between = self._phase.rule(0.5 / self.level, 1 / self.level, self._integrand.threads)
        added = self._integrand.sum(between, self._with_adjoint)
        self.level *= 2
        self.admissible = added.admissible
        self.near_limit += added.near_limit
        values = np.empty(2 * len(self.values) - 1)
        values[::2], values[1::2] = self.values, added.values
        self.values = values
        self.estimates.append((self.estimates[-1] + added.value) / 2)
        self.noise = (self.noise + added.value_noise) / 2
        self.adjoint_size += added.adjoint_size
        self.adjoint_noise += added.adjoint_noise
        if self._with_adjoint:
            self.adjoint_change = (added.adjoint - self.adjoint) / 2
            self.adjoint = self.adjoint + self.adjoint_change

    def truncation(self) -> float:
        """Estimate the error of the rule of this level."""
        earliest, earlier, latest = self.estimates[-3:]
        change, before = abs(latest - earlier), abs(earlier - earliest)
        if before == 0 or latest == 0:
            return change
        # The change is the error of the coarser rule. Errors fall geometrically, by about (change / before)² in
        # the next step, but a slow part can hide beneath a fast one. So far less is claimed, and no more than
        # the slowest decay that a rule without spikes has.
        gain = max(4 * change / before, 0.7 ** (self.level / 2))
        if self.near_limit and self._starts_fine:
            # A spike that such a rule resolves at once gets no poles of its own, and its error decays slowly.
            gain = 1.0
        # The last term covers a change that is small by accident.
        return max(change * min(1.0, gain), before * min(1.0, (before / latest) ** 2))


def _conclude(resolvent: StableSystem, rule: _NestedRule, want: Want, last: bool) -> Integral | None:
    """Return the outcome if no further refinement is of use."""
    value = rule.estimates[-1] + 0.0
    noise = rule.noise + 8 * EPSILON * abs(value)
    tolerance = rule.rtol * abs(value)
    # The rule may use what round-off leaves of the tolerance. If that is little, it need only be well below round-off.
    allowed = max(tolerance - noise, min(noise, tolerance) / 8, noise / 32)
    truncation = rule.truncation()
    if truncation > allowed and not last:
        return None
    if want is Want.GRADIENT and rule.adjoint_change is None:
        return None
    integral = Integral(resolvent, value, truncation, noise, len(rule.values))
    if want is Want.RATE:
        return integral
    assert rule.adjoint_change is not None
    # Leaving the modal basis takes products of order N³, which are wasted if the sums are still far off.
    relative_noise = rule.adjoint_noise / (rule.adjoint_size or 1.0)
    if _norm(rule.adjoint_change) > 100 * max(rule.rtol, relative_noise) * _norm(rule.adjoint) and not last:
        return None
    integral.add_gradient(rule.adjoint, rule.adjoint_change, relative_noise)
    round_off = integral.gradient_round_off
    settled = integral.gradient_truncation <= max(rule.rtol - round_off, round_off / 8)
    return integral if last or settled else None


def _largest_ratio(errors: list[float], sizes: list[float]) -> float:
    return max(error / size if size else 0.0 for error, size in zip(errors, sizes, strict=True))


def _norm(array: Array | ComplexArray) -> float:
    flat = array.ravel("K")
    return math.sqrt(np.vdot(flat, flat).real)
