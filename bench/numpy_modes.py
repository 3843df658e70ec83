"""The NumPy peer's factorisation: A = V (diag(poles) + N) W, where N is strictly upper triangular."""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

# Poles that differ by less than this share of their decay rate count as one repeated pole.
_REPEATED = 1e-3


class Modes:
    """One eigendecomposition, or with `blocks` a Schur block for each repeated pole, placed last.

    An LQG loop repeats the poles of delays and cavities, and its eigenvectors are then nearly dependent.

    Attributes:
        groups: For each state, the number of its block. A simple pole is a block of its own.
        simple: The number of simple poles.
        N: Its part from row and column `simple` on. The rest is zero.
    """

    def __init__(self, A: np.ndarray, blocks: bool) -> None:
        self.poles, self.V = np.linalg.eig(A)
        self.groups, self.simple, self.N = np.arange(len(A)), len(A), np.zeros((0, 0))
        if blocks:
            self._gather(A)
        self.W = np.linalg.inv(self.V)

    def _gather(self, A: np.ndarray) -> None:
        poles = self.poles
        _, labels = connected_components(np.abs(poles[:, None] - poles) < -_REPEATED * poles.real)
        alone = np.bincount(labels)[labels] == 1
        balanced, scaling = scipy.linalg.matrix_balance(A)
        T, Q = scipy.linalg.schur(balanced, output="complex")
        owners = labels[np.abs(np.diag(T)[:, None] - poles).argmin(axis=1)]
        bases, triangles = [self.V[:, alone]], [np.zeros((0, 0))]
        for label in np.unique(labels[~alone]):
            ordered, basis, _, size, *_ = scipy.linalg.lapack.ztrsen(owners == label, T, Q, job="N")
            bases.append(scaling @ basis[:, :size])
            triangles.append(ordered[:size, :size])
        triangle, self.simple = scipy.linalg.block_diag(*triangles), int(alone.sum())
        sizes = [1] * self.simple + [len(each) for each in triangles[1:]]
        self.poles, self.V = np.concatenate([poles[alone], np.diag(triangle)]), np.hstack(bases)
        self.groups, self.N = np.repeat(np.arange(len(sizes)), sizes), np.triu(triangle, 1)

    def block_resolvent(self, r: np.ndarray) -> np.ndarray:
        """Return (iλ − A)⁻¹ on the repeated poles by back substitution, given 1/(iλ − poles) for each node."""
        r = r[:, self.simple :]
        R = r[:, :, None] * np.eye(len(self.N))
        for i in np.flatnonzero(self.N.any(axis=1))[::-1]:
            R[:, i] += r[:, i, None] * (self.N[i] @ R)
        return R

    def solve(
        self, known: np.ndarray, divisors: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Solve divisors ∘ X = known + left X + X right, where the last two have the pattern of N or N*.

        They are nilpotent, so substitution ends after fewer steps than twice the size of the largest block.
        """
        X, k = known / divisors, self.simple
        for _ in range(2 * np.bincount(self.groups).max() - 2):
            total = known.copy()
            total[..., k:, :] += left @ X[..., k:, :]
            total[..., k:] += X[..., k:] @ right
            X = total / divisors
        return X
