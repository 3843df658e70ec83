"""A well-conditioned basis for a system whose own is far from orthogonal.

In a companion form, or where an estimator tracks a state far more closely than the state is held, no scaling
of the single states helps. In the basis whose covariance is I, though, A + Aᵀ = −B Bᵀ, so exp(tA) is a
contraction and no output is a small difference of large terms.
"""

import numpy as np
import scipy.linalg

from .._checks import Array
from .lyapunov import Lyapunov, deviations
from .twofold import Twofold

# One pass takes at most this factor out of the covariance's condition number, and so stays within double precision.
_REACH, _PASSES = 1e12, 2


def whitened(equations: Lyapunov) -> tuple[Array, Array, Array]:
    """Return A, B and C in a basis whose covariance is about I, or less where the noise does not reach.

    The change of basis is made in twice the working precision, so the only error is that of rounding the result.
    """
    covariance, identity = equations.gramian(target=_REACH**-_PASSES).solution, np.eye(len(equations.A))
    A, B, C = (Twofold(matrix) for matrix in (equations.A, equations.B, equations.C))
    units = deviations(covariance.high)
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
    return A.high, B.high, C.high
