"""An integrator that shares no method with the library, in extended precision.

It solves a dense system at each node, takes Δ = cos θΨ − θΦ sinc θΨ literally, and bisects Gauss–Legendre panels.
It needs a `long double` that is wider than a double, as on x86 and on Linux for ARM.
"""

import itertools
from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg

Wide, WideComplex = np.longdouble, np.clongdouble
AVAILABLE = np.finfo(Wide).eps < 1e-18
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass
class Reference:
    """The rate, its derivative in one direction, their errors, and the rule (anchor, offset, weight)."""

    value: float
    derivative: float
    errors: np.ndarray
    rule: np.ndarray


def integrate(system: Matrices, theta: float, direction: Matrices, rtol: float = 1e-13) -> Reference:
    """Return the rate of (A, B, C) and its derivative along (δA, δB, δC)."""
    _, (scale, _) = scipy.linalg.matrix_balance(system[0], permute=False, separate=True)
    system, direction = (
        (A * scale / scale[:, None], B / scale[:, None], C * scale) for A, B, C in (system, direction)
    )
    panels = _first_panels(np.linalg.eigvals(system[0]))

    def estimate(panels: np.ndarray) -> np.ndarray:
        anchor, offset, weight = _nodes(panels).T
        terms = weight[:, None] * integrand(*_response(system, direction, anchor, offset), theta)
        return terms.reshape(len(panels), -1, 2).sum(axis=1)

    coarse = estimate(panels)
    allowed = rtol * np.abs(coarse).sum(axis=0) * [1, 10]
    total, errors, finished = np.zeros(2, Wide), np.zeros(2, Wide), []
    for depth in range(24):
        halves = np.repeat(panels, 2, axis=0)
        halves[::2, 2] = halves[1::2, 1] = panels[:, 1:3].mean(axis=1)
        fine = estimate(halves).reshape(-1, 2, 2)
        change = np.abs(fine.sum(axis=1) - coarse)
        done = (change <= allowed).all(axis=1) | (depth == 23) | (len(panels) > 400)
        total, errors = total + fine[done].sum(axis=(0, 1)), errors + change[done].sum(axis=0)
        finished.append(halves[np.repeat(done, 2)])
        panels, coarse = halves[np.repeat(~done, 2)], fine[~done].reshape(-1, 2)
        if done.all():
            break
    return Reference(float(total[0]), float(total[1]), errors.astype(float), _nodes(np.vstack(finished)))


def with_mpmath(system: Matrices, theta: float, rule: np.ndarray) -> float:
    """Return the rate on a rule, with the integrand to 50 digits."""
    with mpmath.workdps(50):
        A, B, C = (mpmath.matrix(matrix.tolist()) for matrix in system)
        J = mpmath.matrix(symplectic(B.cols).tolist())
        total = mpmath.mpf(0)
        for anchor, offset, weight in rule.astype(float).tolist():
            F = C * mpmath.inverse(1j * (mpmath.mpf(anchor) + offset) * mpmath.eye(A.rows) - A) * B
            x, U = mpmath.eigh(1j * theta * F * J * F.H)
            Z = U.H * F
            sinhc = mpmath.diag([mpmath.sinh(v) / v if v else 1 for v in x])
            delta = mpmath.diag([mpmath.cosh(v) for v in x]) - theta * Z * Z.H * sinhc
            total -= weight * mpmath.log(mpmath.det(delta).real)
        return float(total)


def symplectic(order: int) -> np.ndarray:
    return np.eye(order, k=order // 2) - np.eye(order, k=-(order // 2))


def _first_panels(poles: np.ndarray) -> np.ndarray:
    """Rows (anchor, low, high, tail): offsets that widen away from each line, and λ = tail / t beyond them."""
    centres = np.unique(np.append(np.abs(poles.imag), 0.0))
    end = 4 * np.abs(poles).max()
    borders = np.concatenate([[0], (centres[1:] + centres[:-1]) / 2, [end]])
    panels = [(0, 0, 1, end)]
    for centre, low, high in zip(centres, borders, borders[1:], strict=False):
        low, high = Wide(low) - centre, Wide(high) - centre
        ladder = np.abs(poles - 1j * centre).min() * 5.0 ** np.arange(32)
        cuts = np.concatenate([-ladder[::-1], [0], ladder])
        cuts = [low, *cuts[(cuts > low) & (cuts < high)], high]
        panels += [(centre, a, b, 0) for a, b in itertools.pairwise(cuts)]
    return np.array(panels, Wide)


def _nodes(panels: np.ndarray) -> np.ndarray:
    anchor, low, high, tail = (column[:, None] for column in panels.T)
    t, weight = (low + high + (high - low) * _POINTS) / 2, (high - low) * _WEIGHTS / (4 * np.pi)
    inverse = 1 / np.where(tail > 0, t, 1)
    columns = (
        anchor + 0 * t,
        np.where(tail > 0, tail * inverse, t),
        weight * np.where(tail > 0, tail * inverse**2, 1),
    )
    return np.stack(columns, axis=-1).reshape(-1, 3)


def _split(a: np.ndarray, axis: int | tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Split off 28 leading bits on a grid that is common along an axis: sums of their products are exact."""
    grid = np.exp2(np.ceil(np.log2(np.abs(a).max(axis=axis, keepdims=True) + Wide(1e-300))) - 28)
    high = np.rint(a.real / grid) * grid + (1j * np.rint(a.imag / grid) * grid if np.iscomplexobj(a) else 0)
    return high, a - high


def _response(
    system: Matrices, direction: Matrices, anchor: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return F and δF, by iterative refinement with nearly exact residuals."""
    (A, B, C), (dA, dB, dC) = system, direction
    n = len(A)
    anchor, offset = anchor[:, None, None], offset[:, None, None]
    inverse = np.linalg.inv(1j * (anchor + offset).astype(float) * np.eye(n) - A)
    shifted = A.astype(WideComplex) - 1j * anchor * np.eye(n)
    A_high, A_low = _split(shifted, -1)

    def solve(right: np.ndarray) -> np.ndarray:
        X = (inverse @ right.astype(complex)).astype(WideComplex)
        for _ in range(6):
            high, low = _split(X, -2)
            residual = (A_high @ high + right) + (A_high @ low + A_low @ X) - 1j * offset * X
            correction = inverse @ residual.astype(complex)
            X = X + correction
            if (np.abs(correction).max(axis=(1, 2)) <= 1e-13 * np.abs(X).max(axis=(1, 2))).all():
                break
        return X

    X = solve(B)
    return C @ X, C @ solve(dA @ X + dB) + dC @ X


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product of two stacks of (value, derivative) pairs."""
    return np.stack([a[0] @ b[0], a[0] @ b[1] + a[1] @ b[0]])


def integrand(F: np.ndarray, dF: np.ndarray, theta: float) -> np.ndarray:
    """Return columns −ln det Δ and its derivative."""
    pair = np.stack([F, dF])
    adjoint = pair.conj().swapaxes(-1, -2)
    Phi, Psi = theta * _times(pair, adjoint), theta * _times(pair @ symplectic(F.shape[-1]), adjoint)
    radius = float(np.abs(Psi[0]).sum(axis=-1).max())
    halvings = max(0, int(np.ceil(np.log2(8 * radius + 1e-300))))
    square = -_times(Psi, Psi) / 4**halvings
    # cos and sinc, each less the identity.
    term = square / 2
    cos, sinc = term, term / 3
    for k in range(4, 14 if radius > 1e-3 else 8, 2):
        term = _times(term, square) / (k * (k - 1))
        cos, sinc = cos + term, sinc + term / (k + 1)
    for _ in range(halvings):
        sinc, cos = sinc + cos + _times(sinc, cos), 4 * cos + 2 * _times(cos, cos)
    excess, change = cos - Phi - _times(Phi, sinc)

    # Gaussian elimination on Δ − I, differentiated step by step.
    value, derivative = 0, 0
    for _ in range(F.shape[1]):
        d, dd = excess[:, :1, :1], change[:, :1, :1]
        value -= np.log1p(np.where(np.abs(d) < 0.5, 2 * d.real + np.abs(d) ** 2, 0)) / 2
        value -= np.log(np.where(np.abs(d) < 0.5, 1, np.abs(1 + d)))
        derivative -= (dd / (1 + d)).real
        column, row = excess[:, 1:, :1] / (1 + d), excess[:, :1, 1:]
        d_column = (change[:, 1:, :1] - column * dd) / (1 + d)
        excess, change = (
            excess[:, 1:, 1:] - column * row,
            change[:, 1:, 1:] - d_column * row - column * change[:, :1, 1:],
        )
    return np.hstack([value[:, 0], derivative[:, 0]])
