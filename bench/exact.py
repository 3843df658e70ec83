"""Linear systems in about 100 digits, by the textbook's formulas, on FLINT's matrices.

Nothing here shares a method with the library: the matrix equations are solved by the sign function, and
stability is decided by Routh's table.
"""

import flint
import numpy as np
import scipy.linalg

Matrix = flint.arb_mat
flint.ctx.prec = 340


def wide(matrix: np.ndarray) -> Matrix:
    return Matrix(*matrix.shape, matrix.ravel().tolist())


def rounded(matrix: Matrix | flint.acb_mat) -> np.ndarray:
    kind = float if isinstance(matrix, Matrix) else complex
    return np.array([kind(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def identity(order: int) -> Matrix:
    return wide(np.eye(order))


def solve(A, B):
    return A.solve(B, algorithm="approx").mid()


def inverse(A):
    return solve(A, type(A)(identity(A.nrows())))


def _entries(matrix) -> np.ndarray:
    return np.array(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def block(rows: list[list]):
    entries = np.block([[_entries(part) for part in row] for row in rows])
    return type(rows[0][0])(*entries.shape, entries.ravel().tolist())


def quarters(matrix: Matrix) -> list[Matrix]:
    return [Matrix(part.tolist()) for half in np.vsplit(_entries(matrix), 2) for part in np.hsplit(half, 2)]


def _sign(Z: Matrix, carried: list[Matrix]) -> tuple[Matrix, list[Matrix]]:
    """Newton's iteration for sign Z. Each carried R follows the corner of [[Z, R], [0, −Zᵀ]]."""
    settled = 0
    for step in range(200):
        inverted, scale = inverse(Z), 1.0
        if step < 16 and not settled:
            # Scaling by the determinant saves most of the steps that stiffness and high Q would take.
            found, logarithm = np.linalg.slogdet(rounded(Z))
            scale = float(np.exp(-logarithm / Z.nrows())) if found else 1.0
        previous, Z = Z, ((Z * scale + inverted / scale) / 2).mid()
        carried = [((R * scale + inverted * R * inverted.transpose() / scale) / 2).mid() for R in carried]
        # This trace does not depend on the units of the state. Each further step doubles the digits.
        change = rounded(Z - previous)
        if settled or np.abs(change * change.T).sum() < 1e-20:
            settled += 1
        if settled > 3:
            return Z, carried
    raise ArithmeticError("An eigenvalue is on the imaginary axis.")


def lyapunov(A: Matrix, *sources: Matrix) -> list[Matrix]:
    """Solve A X + X Aᵀ + R = 0 for each R."""
    return [R / 2 for R in _sign(A, list(sources))[1]]


def riccati(A: Matrix, G: Matrix, Q: Matrix) -> Matrix:
    """Return the stabilising solution of Aᵀ X + X A − X G X + Q = 0."""
    sign = _sign(block([[A, -G], [-Q, -A.transpose()]]), [])[0]
    first, second, third, fourth = quarters(sign + identity(2 * A.nrows()))
    left, right = block([[second], [fourth]]), block([[first], [third]])
    with flint.ctx.workprec(3 * flint.ctx.prec):
        return -solve(left.transpose() * left, left.transpose() * right)


def regulator(A: Matrix, E: Matrix, S: Matrix, K: Matrix, push: Matrix) -> tuple[Matrix, Matrix]:
    """Return X and the gain for the cost |S x + K u|², against a disturbance whose covariance is `push`."""
    weight = inverse(K.transpose() * K)
    cross = weight * K.transpose() * S
    rest = S - K * cross
    X = riccati(A - E * cross, E * weight * E.transpose() - push, rest.transpose() * rest)
    return X, weight * E.transpose() * X + cross


def response(A: Matrix, B: Matrix, C: Matrix, point: flint.acb) -> flint.acb_mat:
    """Return C (point − A)⁻¹ B."""
    return C * solve(flint.acb_mat(identity(A.nrows())) * point - A, flint.acb_mat(B))


def exponential(A: Matrix) -> Matrix:
    # FLINT squares as often as the norm asks, which the units of a companion form would make hundreds of times.
    units = scipy.linalg.lapack.dgebal(rounded(A), scale=1, permute=0)[3]
    forth, back = wide(np.diag(units)), wide(np.diag(1 / units))
    with flint.ctx.workprec(500):
        return (forth * (back * A * forth).mid().exp() * back).mid()


def is_hurwitz(A: Matrix | flint.acb_mat) -> bool:
    with flint.ctx.workprec(1000 + 60 * A.nrows()):
        polynomial = A.mid().charpoly()
        if isinstance(A, flint.acb_mat):
            # The mirror images of the roots make the polynomial real.
            polynomial *= flint.acb_poly([value.conjugate() for value in polynomial.coeffs()])
        coefficients = [value.real.mid() for value in reversed(polynomial.coeffs())]
        upper, lower = coefficients[::2], coefficients[1::2]
        while lower:
            if not lower[0] > 0:
                return False
            following = zip(upper[1:], [*lower[1:], 0], strict=False)
            upper, lower = lower, [(u - upper[0] * v / lower[0]).mid() for u, v in following]
    return True
