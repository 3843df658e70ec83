#include "factor/balance.hpp"

#include <cmath>

namespace qef {
namespace {

// The strongest path from the ports to each state, where `gain` holds the strengths of the single steps.
Vector spread(const Matrix& gain, Vector strength) {
  for (Index round = 0, reached = -1; round < 3 || (strength.array() > 0).count() > reached; ++round) {
    reached = (strength.array() > 0).count();
    const Vector next = (gain * strength.asDiagonal()).rowwise().maxCoeff();
    for (Index i = 0; i < strength.size(); ++i)
      if (round < 3 || strength[i] == 0) strength[i] = std::max(strength[i], next[i]);
  }
  return strength;
}

Vector balance_from(const Matrix& A, Vector start) {
  const Index n = A.rows();
  Matrix columns = scaled(A, start).cwiseAbs();
  if (columns.maxCoeff() > 0) columns /= columns.maxCoeff();
  columns = columns.cwiseAbs2();
  const Vector diagonal = columns.diagonal();
  columns.diagonal().setZero();
  const Matrix rows = columns.transpose();
  // Osborne's iteration on the squares. The diagonal counts on both sides, so a coupling that is already
  // smaller than it is left alone.
  Vector s = Vector::Ones(n), inverse = s;
  for (int sweep = 0; sweep < 200; ++sweep) {
    bool settled = true;
    for (Index i = 0; i < n; ++i) {
      const double row = rows.col(i).dot(s) * inverse[i] + diagonal[i];
      const double column = columns.col(i).dot(inverse) * s[i] + diagonal[i];
      if (!(row > 0 && column > 0) || (row < 1.2 * column && column < 1.2 * row)) continue;
      settled = false;
      s[i] *= std::sqrt(row) / std::sqrt(column);
      inverse[i] = 1 / s[i];
    }
    if (settled) break;
  }
  for (Index i = 0; i < n; ++i) start[i] = std::exp2(std::round(std::log2(start[i] * std::sqrt(s[i]))));
  return start;
}

// A start that follows the units of the state.
Vector port_scaling(const Matrix& A, const Matrix& B, const Matrix& C) {
  Matrix gain = A.cwiseAbs();
  const double rate = std::sqrt(gain.cwiseProduct(gain.transpose()).maxCoeff());
  if (rate > 0) gain /= rate;
  const Vector reached = spread(gain, B.cwiseAbs().rowwise().maxCoeff());
  const Vector seen = spread(gain.transpose(), C.cwiseAbs().colwise().maxCoeff().transpose());
  double typical = std::sqrt(reached.cwiseProduct(seen).maxCoeff());
  if (typical == 0) typical = 1;
  return Vector::NullaryExpr(A.rows(), [&](Index i) {
    if (reached[i] > 0) return seen[i] > 0 ? std::sqrt(reached[i] / seen[i]) : reached[i] / typical;
    return seen[i] > 0 ? typical / seen[i] : 1;
  });
}

}  // namespace

Matrix scaled(const Matrix& A, const Vector& scale) {
  return scale.cwiseInverse().asDiagonal() * A * scale.asDiagonal();
}

Vector balance(const Matrix& A) { return balance_from(A, Vector::Ones(A.rows())); }

Vector balance(const Matrix& A, const Matrix& B, const Matrix& C, bool alternative) {
  constexpr double kFarLarger = 16;
  const Vector b = B.rowwise().norm(), c = C.colwise().norm(), given = balance(A);
  const auto ports = [&](const Vector& d) { return b.cwiseQuotient(d).norm() * c.cwiseProduct(d).norm(); };
  // No scaling can bring the product below bᵀc.
  if (!alternative && ports(given) <= kFarLarger * b.dot(c)) return given;
  const Vector equalised = balance_from(A, port_scaling(A, B, C));
  return (ports(given) <= kFarLarger * ports(equalised)) != alternative ? given : equalised;
}

Vector grade(const Matrix& A, const Vector& scale) {
  constexpr double kFarLarger = 16;
  // A state's own rate is that of the shortest cycles through it, which no scaling changes.
  Matrix relative = scaled(A, scale).cwiseAbs();
  const Vector rates = relative.cwiseProduct(relative.transpose()).rowwise().maxCoeff().cwiseSqrt();
  const double fastest = rates.maxCoeff();
  if (!(fastest > 0)) return scale;
  const Vector weights =
      rates.unaryExpr([&](double rate) { return 1 / std::sqrt(rate > 0 ? rate : fastest); });
  relative = weights.asDiagonal() * relative * weights.asDiagonal();
  if (!(relative.maxCoeff() > kFarLarger && relative.maxCoeff() < 1e100)) return scale;
  relative.diagonal().setOnes();
  return scale.cwiseProduct(balance(relative));
}

}  // namespace qef
