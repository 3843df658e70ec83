#include "time/interval.hpp"

#include <Eigen/LU>
#include <array>
#include <cmath>
#include <vector>

#include "base/lapack.hpp"

namespace qef {
namespace {

// On the first interval ‖Hamiltonian matrix‖ · length is below this, and the Taylor series ends at round-off.
constexpr double kFirstLength = 0x1p-7;
constexpr int kSeriesTerms = 9;
// The elimination of I − M exchanges no rows if ‖M‖₁ is below this.
constexpr double kWeakLoop = 0.4;

// With W = (S − K)⁻¹, O x = C exp(sA) x and R f = ∫ exp((T − t) A) G f dt on an interval of length T.
struct Interval {
  Matrix D;  // exp(TA) + R W O − I. Without the identity, slow modes keep their digits beside fast ones.
  Matrix X;  // Oᵀ W O
  Matrix Z;  // R W Rᵀ
  Determinant determinant;
};

double column_norm(const Matrix& a) { return a.cwiseAbs().colwise().sum().maxCoeff(); }

// Sums the Taylor series at time 1 of Z′ = F Z + Z Fᵀ + R + Z Q Z, E′ = (F + Z Q) E and X′ = Eᵀ Q E.
Interval short_interval(const Matrix& F, const Matrix& R, const Matrix& Q) {
  const Matrix zero = Matrix::Zero(F.rows(), F.rows());
  std::vector<Matrix> Z{zero, R}, E{Matrix::Identity(F.rows(), F.rows()), F}, QZ{zero}, QE{Q};
  Interval sum{F, Q, R, {}};
  for (int k = 1; k < kSeriesTerms; ++k) {
    QZ.push_back(product_of(Q, Z[k]));
    QE.push_back(product_of(Q, E[k]));
    sum.determinant.logarithm -= QZ[k].trace() / (k + 1);
    const Matrix linear = product_of(F, Z[k]);
    Matrix next_X = zero, next_Z = linear + linear.transpose(), next_E = product_of(F, E[k]);
    for (int j = 0; j <= k; ++j) next_X += product_of(E[j], QE[k - j], kAdjoint);
    for (int j = 1; j < k; ++j) next_Z += product_of(Z[j], QZ[k - j]);
    for (int j = 1; j <= k; ++j) next_E += product_of(Z[j], QE[k - j]);
    sum.X += next_X / (k + 1);
    sum.Z += Z.emplace_back(next_Z / (k + 1));
    sum.D += E.emplace_back(next_E / (k + 1));
  }
  return sum;
}

// How many more negative eigenvalues Z⁻¹ − X has than Z, which may be singular.
Index new_crossings(const Matrix& Z, const Matrix& X) {
  const Eigen::ArrayXd of_Z = Z.cwiseAbs().rowwise().maxCoeff(), of_X = X.cwiseAbs().rowwise().maxCoeff();
  const Vector scale = (of_Z > 0 && of_X > 0).select((of_Z / of_X).pow(0.25), 1.0);
  Matrix root = scale.cwiseInverse().asDiagonal() * Z * scale.cwiseInverse().asDiagonal();
  const Vector values = symmetric_eigenvalues(root, true);
  root = scale.asDiagonal() * root * values.cwiseAbs().cwiseSqrt().asDiagonal();
  Matrix rest = -product_of(root, product_of(X, root), kAdjoint);
  rest.diagonal().array() += (values.array() < 0).select(-1.0, Eigen::ArrayXd::Ones(Z.rows()));
  return (symmetric_eigenvalues(rest, false).array() < 0).count() - (values.array() < 0).count();
}

std::optional<Interval> join(const Interval& early, const Interval& late) {
  const Matrix identity = Matrix::Identity(early.D.rows(), early.D.rows()),
               loop = product_of(early.Z, late.X);
  const Eigen::PartialPivLU<Matrix> factors(identity - loop);
  const Matrix& lu = factors.matrixLU();
  if (!lu.allFinite() || !lu.diagonal().all()) return {};
  Determinant whole{early.determinant.logarithm + late.determinant.logarithm,
                    early.determinant.crossings + late.determinant.crossings};
  double logarithm = 0;
  if (column_norm(loop) < kWeakLoop) {
    // The pivots' distances from 1 are formed anew, or they would have no digits.
    for (Index k = 0; k < lu.rows(); ++k)
      logarithm += std::log1p(-loop(k, k) - lu.row(k).head(k).dot(lu.col(k).head(k)));
  } else {
    const CVector gains = real_eigenvalues(loop);
    if (!gains.allFinite()) return {};
    for (const Complex& gain : gains)
      logarithm += std::abs(gain) < 0.5 ? std::log1p(std::norm(gain) - 2 * gain.real()) / 2
                                        : std::log(std::max(std::abs(1.0 - gain), 1e-300));
    if (gains.real().maxCoeff() > 1) whole.crossings += new_crossings(early.Z, late.X);
  }
  whole.logarithm += logarithm;
  const Matrix first = identity + early.D, second = identity + late.D;
  const Matrix echo = factors.solve(product_of(loop, first)), spread = factors.solve(early.Z);
  const Matrix X = early.X + product_of(product_of(first, late.X, kAdjoint), first + echo);
  const Matrix Z = late.Z + product_of(product_of(second, spread), second, kPlain, kAdjoint);
  return Interval{early.D + late.D + product_of(late.D, early.D) + product_of(second, echo),
                  (X + X.transpose()) / 2, (Z + Z.transpose()) / 2, whole};
}

}  // namespace

std::optional<Determinant> interval_determinant(const Matrix& A, Matrix G, Matrix C, const Vector& signs,
                                                double length, int parts, const Execution& execution) {
  const double of_G = G.cwiseAbs().maxCoeff(), of_C = C.cwiseAbs().maxCoeff();
  if (of_G == 0 || of_C == 0) return Determinant{};
  const double ratio = std::sqrt(of_G) / std::sqrt(of_C);
  G /= ratio;
  C *= ratio;
  const Matrix signed_G = G * signs.asDiagonal();
  const std::array<Matrix, 3> blocks{A + product_of(signed_G, C), product_of(signed_G, G, kPlain, kAdjoint),
                                     product_of(C, signs.asDiagonal() * C, kAdjoint)};
  double speed = 0;
  for (const Matrix& block : blocks) speed += (column_norm(block) + column_norm(block.transpose())) / 2;
  if (!std::isfinite(speed)) return {};
  const int doublings =
      int(std::max(0.0, std::ceil(std::log2(speed) + std::log2(length) - std::log2(parts * kFirstLength))));
  const double time = std::ldexp(length / parts, -doublings);
  std::optional<Interval> part = short_interval(time * blocks[0], time * blocks[1], time * blocks[2]);
  for (int k = 0; k < doublings && part; ++k) {
    if (execution.poll) execution.poll();
    part = join(*part, *part);
  }
  std::optional<Interval> whole = part;
  for (int k = 1; k < parts && whole; ++k) whole = join(*whole, *part);
  return whole ? std::optional(whole->determinant) : std::nullopt;
}

}  // namespace qef
