"""The frequency response of a stable system, with each output accurate beside its own size."""

import itertools

import numpy as np

from .._checks import EPSILON, Array, ComplexArray
from .lyapunov import TOLERANCE, Lyapunov
from .resolvent import Resolvent
from .shifted import solutions
from .twofold import Twofold

_CHUNK_ENTRIES = 1 << 19


def responses(equations: Lyapunov, frequencies: Array, threads: int) -> tuple[ComplexArray, float]:
    """Return [F₁ − i F₂, F₁ + i F₂]/√2 for C (iλ − A)⁻¹ B = [F₁, F₂], and the largest relative error of a row.

    A sum over the modes is fast, but cancels where the response has rolled off by many decades, or where the
    modes are far from orthogonal. Those frequencies are solved for one by one.
    """
    A, B, C, resolvent = equations.A, equations.B, equations.C, equations.resolvent
    nodes = np.zeros((len(frequencies), 3))
    nodes[:, 0] = frequencies
    F = resolvent.transfer.responses(nodes, threads).reshape(-1, len(C), B.shape[1])
    chunks = np.array_split(frequencies, 1 + len(frequencies) * len(A) // _CHUNK_ENTRIES)
    noise = np.concatenate([_round_off(resolvent, chunk) for chunk in chunks])
    rough = np.flatnonzero(~(noise <= TOLERANCE / 20 * np.abs(F).max(axis=2)).all(axis=1))
    if not len(rough):
        return F, 0.0

    # The outputs join the states as unknowns, with the equations y − C x = 0, in units like theirs.
    n, units = len(A), np.ldexp(1.0, np.frexp(np.abs(C).max(axis=1, keepdims=True))[1])
    M, is_output = np.pad(np.vstack([A, C / units]), [(0, 0), (0, len(C))]), np.arange(n + len(C)) >= n
    shifts = (
        Twofold(np.outer(np.ones(len(rough)), is_output)),
        Twofold(np.outer(frequencies[rough], ~is_output)),
    )
    error, right = 0.0, Twofold(np.pad(B, [(0, len(C)), (0, 0)]))
    for rows, errors in solutions(shifts, Twofold(M), right, np.flatnonzero(is_output)):
        first, second = np.split(rows * units / np.sqrt(2), 2, axis=2)
        F[rough[: len(rows)]] = np.concatenate([first - 1j * second, first + 1j * second], axis=2)
        rough, error = rough[len(rows) :], max(error, float(errors.max()))
    return F, error


def _round_off(resolvent: Resolvent, frequencies: Array) -> Array:
    """Estimate the error of the sum over the modes, for each frequency and output."""
    starts, T, _, B, C, spreads, leftover = resolvent.transfer.arrays()
    # A mode of its own has each port to its own precision, up to what the decoupling has left over.
    inputs, outputs = np.abs(B).max(axis=1), np.abs(C)
    residues = 4 * EPSILON * outputs * inputs
    residues += leftover * (outputs.max(axis=1, keepdims=True) * inputs + outputs * inputs.max())
    points = 1j * np.concatenate([frequencies, -frequencies])
    noise = 1 / np.abs(points[:, None] - T.diagonal()) @ residues.T
    for (begin, end), spread in zip(itertools.pairwise(starts), spreads, strict=True):
        if (order := end - begin) == 1:
            continue
        # In a block, T, B and C are each off by ε times their norm.
        block, b, c = T[begin:end, begin:end], B[begin:end], C[:, begin:end]
        count = max(_CHUNK_ENTRIES // (order * max(order, *b.shape, *c.shape)), 1)
        for part in (slice(k, k + count) for k in range(0, len(points), count)):
            inverse = np.linalg.inv(points[part, None, None] * np.eye(order) - block)
            driven, seen = np.abs(inverse @ b).max(axis=(1, 2))[:, None], np.abs(c @ inverse).max(axis=2)
            terms = driven * (np.abs(c).max(axis=1) + spread * seen) + np.abs(b).max() * seen
            noise[part] += order * (EPSILON + leftover) * terms
    return noise[: len(frequencies)] + noise[len(frequencies) :]
