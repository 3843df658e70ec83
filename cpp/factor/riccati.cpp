#include "factor/riccati.hpp"

#include <algorithm>
#include <cmath>

#include "factor/balance.hpp"
#include "factor/schur.hpp"

namespace qef {

std::optional<Matrix> riccati_estimate(const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C,
                                       bool alternative, double inflation, double shift) {
  const Index n = A.rows();
  const Vector scale = balance(A, B, C, alternative);
  const Matrix inputs = scale.cwiseInverse().asDiagonal() * B, outputs = C * scale.asDiagonal();
  Matrix drift = scaled(A, scale), Q = real_times(outputs.transpose(), outputs);
  const Matrix G = real_times(inputs * signs.asDiagonal(), inputs.transpose());
  const auto size = [](const Matrix& a, double otherwise) {
    const double largest = a.cwiseAbs().maxCoeff();
    return largest > 0 ? largest : otherwise;
  };
  const double rate = size(drift, 1), g = size(G, square(rate) / size(Q, rate));
  drift.diagonal().array() -= shift * rate;
  Q.diagonal().array() += inflation * std::max(size(Q, 0), inflation * square(rate) / g);

  // X is `unit` times the solution of an equation whose G and Q are of one size.
  const double unit = std::sqrt(size(Q, square(rate) / g) / g);
  Matrix H(2 * n, 2 * n), U;
  H << drift, -unit * G, Q / -unit, -drift.transpose();
  if (!H.allFinite()) return std::nullopt;
  const Vector inner = balance(H);
  H = scaled(H, inner);
  if (real_schur(H, U, true) != n) return std::nullopt;
  const Matrix transposed =
      real_solve(U.topLeftCorner(n, n).transpose(), U.bottomLeftCorner(n, n).transpose());
  if (!(transposed.cwiseAbs().maxCoeff<Eigen::PropagateNaN>() < 1e15)) return std::nullopt;
  // Eigenvalues on the axis can pass for stable ones by round-off, but then the subspace is not Lagrangian.
  const Matrix skew =
      real_times((inner.head(n).cwiseProduct(inner.tail(n)).asDiagonal() * U.topLeftCorner(n, n)).transpose(),
                 U.bottomLeftCorner(n, n));
  if ((skew - skew.transpose()).norm() > 1e-4 * skew.norm() + 1e-10 * inner.head(n).dot(inner.tail(n)))
    return std::nullopt;
  const Matrix half = inner.head(n).cwiseProduct(scale).cwiseInverse().asDiagonal() * transposed *
                      (unit / 2 * inner.tail(n).cwiseQuotient(scale)).asDiagonal();
  return half + half.transpose();
}

}  // namespace qef
