#include "factor/central.hpp"

#include <algorithm>
#include <cmath>

#include "factor/balance.hpp"

namespace qef {
namespace {

// Hestenes' one-sided Jacobi method: rotates pairs of columns of U, and those of V alike, until U's are
// orthogonal. Their lengths are then its singular values. The columns of most K are orthogonal to begin with.
void orthogonalise(Matrix& U, Matrix& V) {
  for (int sweep = 0, rotations = 1; rotations > 0 && sweep < 30; ++sweep) {
    rotations = 0;
    for (Index j = 1; j < U.cols(); ++j)
      for (Index i = 0; i < j; ++i) {
        const double overlap = U.col(i).dot(U.col(j));
        if (overlap == 0) continue;
        const double first = U.col(i).squaredNorm(), second = U.col(j).squaredNorm();
        if (square(overlap) <= square(4 * kEpsilon) * first * second) continue;
        const double angle = std::atan(2 * overlap / (second - first)) / 2;
        for (Matrix* side : {&U, &V}) {
          const Vector old = side->col(i);
          side->col(i) = std::cos(angle) * old - std::sin(angle) * side->col(j);
          side->col(j) = std::sin(angle) * old + std::cos(angle) * side->col(j);
        }
        ++rotations;
      }
  }
}

// The largest eigenvalue of a matrix whose eigenvalues are real and not negative, as the limit of
// (Tr M²ᵏ / Tr Mᵏ)^(1/k). Traces do not depend on the units of the state.
double spectral_radius(Matrix M) {
  double trace = M.trace(), mean = trace, radius = 0;
  for (double power = 1; trace > 0 && power < 1e6; power *= 2) {
    M /= trace;
    M = real_times(M, M);
    trace = M.trace();
    // `mean` is (Tr Mᵏ)^(1/k) for the given M and k = power.
    const double previous = radius;
    radius = mean * std::pow(std::abs(trace), 1 / power);
    if (radius - previous < 1e-6 * radius) break;
    mean = std::sqrt(mean * radius);
  }
  return std::isfinite(trace) ? radius : kInfinity;
}

}  // namespace

Regulator::Regulator(const Matrix& given_A, const Matrix& E, const Matrix& given_S, const Matrix& K)
    : A(given_A), S(given_S) {
  constexpr double kLeastCost = 1e-10, kLeastAction = 1e-8, kCancelled = 1e-14;
  Matrix U = K, V = Matrix::Identity(K.cols(), K.cols());
  for (Index j = 0; j < K.cols(); ++j)
    if (const double length = K.col(j).stableNorm(); length > 0) U.col(j) /= length, V(j, j) /= length;
  orthogonalise(U, V);
  Index rank = 0;
  for (Index j = 0; j < K.cols(); ++j) {
    if (const double length = U.col(j).norm(); length > kLeastCost) {
      U.col(rank) = U.col(j) / length, V.col(rank) = V.col(j) / length;
      ++rank;
    } else {
      const Matrix action = real_times(E, V.col(j)), terms = real_times(E.cwiseAbs(), V.col(j).cwiseAbs());
      acts_for_free |= (action.array().abs() > kLeastAction * terms.array()).any();
    }
  }
  basis = V.leftCols(rank);
  inputs = real_times(E, basis);
  cross = real_times(U.leftCols(rank).transpose(), S);
  drift = A - real_times(inputs, cross);
  outputs = S - real_times(U.leftCols(rank), cross);
  // What K can cancel, it cancels exactly: round-off must not pass for a cost.
  for (Index j = 0; j < S.cols(); ++j)
    if (outputs.col(j).cwiseAbs().maxCoeff() <= kCancelled * S.col(j).cwiseAbs().maxCoeff())
      outputs.col(j).setZero();
}

Riccati Regulator::equation(const Matrix& disturbance) const {
  // A column of zeros stands in where there is no input at all.
  const Index count = std::max<Index>(1, inputs.cols() + disturbance.cols());
  Riccati result{drift, Matrix::Zero(A.rows(), count), Vector::Ones(count), outputs};
  result.B.leftCols(inputs.cols()) = inputs;
  result.B.rightCols(disturbance.cols()) = disturbance;
  result.signs.tail(disturbance.cols()).setConstant(-1);
  return result;
}

Central guess_central(const Regulator& regulator, const Regulator& estimator, double theta,
                      const Execution& execution) {
  const Index n = regulator.A.rows();
  // The disturbance of each side is the cost of the other: the estimator's S is Bᵀ.
  const Regulator* sides[] = {&regulator, &estimator};
  std::optional<Matrix> solutions[2];
  run_team(team_size(execution, 2, 200.0 * n * n * n), execution, [&](Member& member) {
    for (int k = member.index(); k < 2 && member.proceed(); k += member.size()) {
      const Matrix& cost = sides[1 - k]->S;
      const Matrix disturbance = std::sqrt(theta) * cost.topRows(theta > 0 ? cost.rows() : 0).transpose();
      if (!(solutions[k] = riccati_estimate(sides[k]->equation(disturbance)))) member.stop();
    }
  });
  Central result;
  if (!solutions[0] || !solutions[1]) return result;
  const Matrix &X = *solutions[0], &Y = *solutions[1], loop = real_times(theta * Y, X);
  if (!loop.allFinite() || !((result.coupling = spectral_radius(loop)) < 1)) return result;

  // In the inputs v of the two sides, the disturbance is w = θ Bᵀ X x and the record is (C + D θ Bᵀ X) x.
  const Matrix& B_transposed = estimator.S;
  const Matrix worst = real_times(B_transposed, theta * X);
  const Matrix feedback = real_times(regulator.inputs.transpose(), X) + regulator.cross;
  const Matrix record = estimator.inputs.transpose() + real_times(estimator.cross, theta * X);
  const Vector scale = balance(loop);
  const Matrix filter = real_times(Y, estimator.inputs) + estimator.cross.transpose();
  const Matrix gain = scale.asDiagonal() * real_solve(Matrix::Identity(n, n) - scaled(loop, scale),
                                                      scale.cwiseInverse().asDiagonal() * filter);
  result.a = regulator.A + real_times(B_transposed.transpose(), worst) -
             real_times(regulator.inputs, feedback) - real_times(gain, record);
  result.b = real_times(gain, estimator.basis.transpose());
  result.c = -real_times(regulator.basis, feedback);
  return result;
}

}  // namespace qef
