"""The step that minimises the largest of some linear functions, plus a convex quadratic, within a box."""

import numpy as np
import scipy.optimize

from .._checks import Array


def minimax_step(
    values: Array, gradients: Array, root: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Minimise max(values + gradients d) + dᵀ H d / 2 for low ≤ d ≤ high. Return d and each function's multiplier.

    The values are of order one at most, and H⁻¹ = root rootᵀ. With d = root z, the problem is to minimise t + |z|²/2
    above the planes. Adding t²/(2M), for an M well above the fall, only shortens the step a little, and leaves the
    least distance |u| with u = (z/√M, 1 + t/M) under linear inequalities G u ≥ h. Its dual is a non-negative least
    squares problem.
    """
    slopes = gradients @ root
    M = min(100 * float(np.sum(slopes[np.argmax(values)] ** 2)), 3.0)
    if M == 0:
        return np.zeros(len(root)), np.eye(len(values))[np.argmax(values)]
    box, ends = np.sqrt(M) * np.vstack([root, -root]), np.concatenate([low, -high])
    finite = np.isfinite(ends)
    planes = [-slopes / np.sqrt(M), np.ones(len(values)), 1 + (values - values.max()) / M]
    walls = [box[finite], np.zeros(finite.sum()), ends[finite]]
    rows = np.vstack([np.column_stack(planes), np.column_stack(walls)])
    norms = np.linalg.norm(rows, axis=1)
    matrix, target = rows.T / norms, np.eye(rows.shape[1])[-1]
    weights = scipy.optimize.nnls(matrix, target, maxiter=100 * len(rows))[0]
    residual = matrix @ weights - target
    multipliers = (weights / norms)[: len(values)]
    if not multipliers.any():
        # The model falls by all of M, so that no plane holds the step.
        multipliers[np.argmax(values)] = 1
    step = root @ residual[:-2] * (-np.sqrt(M) / residual[-1])
    return np.clip(step, low, high), multipliers / multipliers.sum()
