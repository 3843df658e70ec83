"""A well-conditioned basis for a system whose own is far from orthogonal.

In a companion form, or where an estimator tracks a state far more closely than the state is held, no scaling
of the single states helps. In the basis whose covariance is I, though, A + Aᵀ = −B Bᵀ, so exp(tA) is a
contraction and no output is a small difference of large terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.checks import EPSILON, Array
from .._base.errors import UnstableError
from .lyapunov import Lyapunov, deviations
from .resolvent import Resolvent
from .twofold import Twofold

# One pass takes at most this factor out of the covariance's condition number, and so stays within double precision.
_REACH, _PASSES = 1e12, 2
# A factorisation with less relative round-off than this leaves the rate its default tolerance.
_HARMLESS = 1e-11


class Whitened(NamedTuple):
    """A system in the state `inverse` x, where x = `basis` times that is the state in which it was given."""

    equations: Lyapunov
    basis: Array
    inverse: Array


class Conditioning(NamedTuple):
    """The factorisation with which to evaluate a system.

    Attributes:
        resolvent: The system's own, or that of `whitened`.
        noise: The relative round-off of F that the nodes of a quadrature do not report themselves.
        whitened: The other basis, if it is used.
    """

    resolvent: Resolvent
    noise: float
    whitened: Whitened | None = None


def conditioning(matrices: Callable[[], tuple[Array, Array, Array]], resolvent: Resolvent) -> Conditioning:
    """Keep a system's own factorisation, unless it has much round-off and a whitened basis has far less."""

    def total(candidate: Conditioning) -> float:
        energy = candidate.resolvent.energy
        return candidate.noise + candidate.resolvent.noise / math.sqrt(energy) if energy else math.inf

    given = Conditioning(resolvent, _block_noise(resolvent))
    if total(given) <= _HARMLESS or not resolvent.noise:
        return given
    other = whitened(Lyapunov(*matrices(), resolvent))
    if other is None:
        return given
    equations = other.equations
    noise = _block_noise(equations.resolvent) + equations.phase_drift(math.inf) + 8 * EPSILON
    better = Conditioning(equations.resolvent, noise, other)
    return better if total(better) < min(total(given), 1.0) / 10 else given


def _block_noise(resolvent: Resolvent) -> float:
    return math.sqrt(resolvent.form.block_variance(resolvent.energy))


def whitened(equations: Lyapunov) -> Whitened | None:
    """Return the system in a basis whose covariance is about I, or less where the noise does not reach.

    The change of basis is made in twice the working precision, so the only error is that of rounding the result.
    That can undo the damping of a very narrow line beside a very fast mode, and then there is no result.
    """
    covariance, identity = equations.gramian(target=_REACH**-_PASSES).solution, np.eye(len(equations.A))
    A, B, C = (Twofold(matrix) for matrix in (equations.A, equations.B, equations.C))
    units, scale = deviations(covariance.high), equations.resolvent.scale
    if not (units.all() and np.isfinite(units).all()):
        return None
    whole, whole_inverse = np.diag(scale), Twofold(np.diag(1 / scale))
    for _ in range(_PASSES):
        rest = covariance.high / units / units[:, None]
        ridge = 1 / _REACH - 2 * min(np.linalg.eigvalsh(rest)[0], 0.0)
        root = np.linalg.cholesky(rest + ridge * identity)
        basis = units[:, None] * root
        inverse = Twofold(scipy.linalg.solve_triangular(root, identity, lower=True) / units)
        for _ in range(2):
            inverse = inverse - (inverse @ basis - identity) @ inverse
        A, B, C = inverse @ A @ basis, inverse @ B, C @ basis
        covariance, units = inverse @ covariance @ inverse.T, np.ones(len(units))
        whole, whole_inverse = (Twofold(whole) @ basis).high, inverse @ whole_inverse
    try:
        resolvent = Resolvent(A.high, B.high, C.high)
    except UnstableError:
        return None
    return Whitened(Lyapunov(A.high, B.high, C.high, resolvent), whole, whole_inverse.high)
