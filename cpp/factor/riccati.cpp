#include "factor/riccati.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "factor/balance.hpp"
#include "factor/schur.hpp"

namespace qef {
namespace {

double largest(const Matrix& a) { return a.cwiseAbs().maxCoeff<Eigen::PropagateNaN>(); }

// Aᵀ X + X A − X G X + Q = 0 in a balanced state, and in a unit of X that gives G and Q one size.
struct Scaled {
  Scaled(const Riccati& equation, const Vector& scale) : A(scaled(equation.A, scale)) {
    const Matrix B = scale.cwiseInverse().asDiagonal() * equation.B, C = equation.C * scale.asDiagonal();
    G = real_times(B * equation.signs.asDiagonal(), B.transpose());
    Q = real_times(C.transpose(), C);
    const auto size = [](const Matrix& a, double otherwise) {
      return largest(a) > 0 ? largest(a) : otherwise;
    };
    const double rate = size(A, 1), g = size(G, square(rate) / size(Q, rate));
    const double unit = std::sqrt(size(Q, square(rate) / g)) / std::sqrt(g);
    G *= unit, Q /= unit;
    units = std::sqrt(unit) * scale.cwiseInverse();
  }

  Matrix unscaled(const Matrix& X) const {
    const Matrix half = units.asDiagonal() * X * (units / 2).asDiagonal();
    return half + half.transpose();
  }

  Matrix A, G, Q;
  Vector units;
};

// Cholesky's test, with an allowance for the round-off that stands where X vanishes.
bool is_semidefinite(Matrix X) {
  const Index n = X.rows();
  X.diagonal().array() += 1e-9 * std::max(1.0, largest(X));
  for (Index j = 0; j < n; ++j) {
    for (Index k = 0; k < j; ++k) X.col(j).tail(n - j) -= X(j, k) * X.col(k).tail(n - j);
    if (!(X(j, j) > 0)) return false;
    X.col(j).tail(n - j) /= std::sqrt(X(j, j));
  }
  return true;
}

// a b where that is symmetric. Of a large one only three quarters are formed.
Matrix symmetric_product(const Matrix& a, const Matrix& b) {
  const Index n = b.cols(), first = n < 48 ? n : n / 2;
  Matrix product(n, n);
  product.leftCols(first).noalias() = a * b.leftCols(first);
  product.bottomRightCorner(n - first, n - first).noalias() =
      a.bottomRows(n - first) * b.rightCols(n - first);
  product.topRightCorner(first, n - first) = product.bottomLeftCorner(n - first, first).transpose();
  return (product + product.transpose()) / 2;
}

struct Doubled {
  std::optional<Matrix> X;
  bool escapes = false;  // the cost over a finite horizon is unbounded, so there is no semidefinite solution
};

// The structure-preserving doubling algorithm. A Cayley transform gives the discrete equation
// X = H + Fᵀ X (I + G X)⁻¹ F, and each step doubles the horizon over which H is the cost to go. The error of
// H is of the order of ‖F‖². It needs only products and solves of order n, and is several times faster than a
// Schur form of order 2n, but it diverges if Q does not see an unstable mode.
Doubled by_doubling(const Scaled& equation) {
  // Forty-five doublings outlast a mode that decays 1e12 times more slowly than the typical rate.
  constexpr int kMostDoublings = 45;
  constexpr double kSettled = 1e-5, kDiverged = 1e12, kClearOfRoundOff = 1e-3;
  const Index n = equation.A.rows();
  const Matrix identity = Matrix::Identity(n, n);

  // The best shift is a typical modulus of the poles. The odd factor keeps it off a real pole of A.
  const Vector rates = equation.A.cwiseAbs().rowwise().maxCoeff() +
                       equation.G.diagonal().cwiseProduct(equation.Q.diagonal()).cwiseAbs().cwiseSqrt();
  double logarithms = 0, count = 0;
  for (const double rate : rates)
    if (rate > 0) logarithms += std::log(rate), ++count;
  const double shift = 1.37 * std::exp(logarithms / std::max(count, 1.0));

  const Matrix shifted = equation.A - shift * identity, inverse = real_solve(shifted, identity);
  const Matrix driven = real_times(inverse, equation.G);
  const Matrix W = 2 * shift * real_solve(shifted.transpose() + real_times(equation.Q, driven), identity);
  Matrix F = identity + W.transpose(), G = real_times(driven, W), H = Matrix::Zero(n, n);
  Matrix added = symmetric_product(W, real_times(equation.Q, inverse)), system(n, 3 * n);
  double growth = 0;
  for (int step = 0; step < kMostDoublings; ++step) {
    H += added;
    // The cost to go rises with the horizon until it passes through infinity. Round-off is ε ‖F‖² of it.
    if (added.diagonal().minCoeff() < -kClearOfRoundOff * largest(H)) return {std::nullopt, growth < 1e4};
    const double size = largest(F);
    if (size < kSettled) return {std::move(H)};
    if (!(size < kDiverged)) break;
    growth = std::max(growth, size);
    system.leftCols(n).noalias() = G * H;
    system.leftCols(n).diagonal().array() += 1;
    system.middleCols(n, n) = F, system.rightCols(n) = G;
    gauss_jordan(system);
    const Matrix transposed = F.transpose(), moved = F * system.middleCols(n, n);
    added = symmetric_product(transposed, H * system.middleCols(n, n));
    G += symmetric_product(F * system.rightCols(n), transposed);
    F = moved;
  }
  return {};
}

std::optional<Matrix> by_schur(const Scaled& equation) {
  const Index n = equation.A.rows();
  Matrix H(2 * n, 2 * n), U;
  H << equation.A, -equation.G, -equation.Q, -equation.A.transpose();
  if (!H.allFinite()) return std::nullopt;
  const Vector inner = balance(H);
  H = scaled(H, inner);
  if (real_schur(H, U, true) != n) return std::nullopt;
  const Matrix transposed =
      real_solve(U.topLeftCorner(n, n).transpose(), U.bottomLeftCorner(n, n).transpose());
  if (!(largest(transposed) < 1e15)) return std::nullopt;
  // Eigenvalues on the axis can pass for stable ones by round-off, but then the subspace is not Lagrangian.
  const Matrix skew =
      real_times((inner.head(n).cwiseProduct(inner.tail(n)).asDiagonal() * U.topLeftCorner(n, n)).transpose(),
                 U.bottomLeftCorner(n, n));
  if ((skew - skew.transpose()).norm() > 1e-4 * skew.norm() + 1e-10 * inner.head(n).dot(inner.tail(n)))
    return std::nullopt;
  const Matrix half =
      inner.head(n).cwiseInverse().asDiagonal() * transposed * (inner.tail(n) / 2).asDiagonal();
  return half + half.transpose();
}

}  // namespace

std::optional<Matrix> riccati_estimate(const Riccati& equation) {
  const Scaled balanced(equation, balance(equation.A, equation.B, equation.C, false));
  Doubled found = by_doubling(balanced);
  if (found.escapes && equation.signs.minCoeff() < 0) return std::nullopt;
  if (!found.X) found.X = by_schur(balanced);
  if (!found.X || !is_semidefinite(*found.X)) return std::nullopt;
  return balanced.unscaled(*found.X);
}

std::optional<Matrix> riccati_by_schur(const Riccati& equation, const Vector& scale) {
  const Scaled balanced(equation, scale);
  const auto X = by_schur(balanced);
  return X ? std::optional(balanced.unscaled(*X)) : std::nullopt;
}

}  // namespace qef
