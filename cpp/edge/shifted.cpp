#include "edge/shifted.hpp"

#include <Eigen/LU>

#include "base/lapack.hpp"
#include "factor/balance.hpp"

namespace qef {
namespace {

// A correction of this relative size is the last.
constexpr double kGoal = 1e-11;
// A row that vanishes, such as the momentum at zero frequency, is judged against this share of the largest.
constexpr double kNegligibleRow = 1e-18;
// Substitution works on so many columns at once.
constexpr Index kBatchColumns = 64;
// Below this order, calls of LAPACK cost more than they save.
constexpr Index kInvertedOrder = 64;
// The doubt of a sum beside its terms: ε over the 1e-6 that a caller accepts.
constexpr double kSumDoubt = 2e-10;

double relative_size(const CMatrix& change, const CMatrix& X, const std::vector<Index>& wanted) {
  if (!change.allFinite()) return std::nan("");
  const Vector sizes = X.cwiseAbs().rowwise().maxCoeff();
  double largest = 0;
  for (const Index row : wanted)
    if (const double size = sizes[row] + kNegligibleRow * sizes.maxCoeff())
      largest = std::max(largest, change.row(row).cwiseAbs().maxCoeff() / size);
  return largest;
}

// B − (σ − M) X. The other matrices are transposed, with the imaginary parts below the real ones, so that
// zeros of M cost nothing. σ = x + i y is repeated to their shape.
CMatrix shifted_residual(const CMatrix& X, const Twofold& M, const Twofold& B, const Twofold& x,
                         const Twofold& y) {
  const Twofold plain = split(X).transpose(), turned = split(X * Complex(0, 1)).transpose();
  return join((plain * M + B - entrywise_product(x, plain) - entrywise_product(y, turned)).high.transpose());
}

// Overwrites each row r with the solution x of (σ − Tᵀ) x = r, for the σ of that row and a lower triangular
// T.
void back_substitute(const CVector& sigma, const CMatrix& T, CMatrix& rows) {
  const Index order = T.rows();
  for (Index i = order - 1; i >= 0; --i) {
    const CVector driven = rows.col(i) + rows.rightCols(order - 1 - i) * T.col(i).tail(order - 1 - i);
    rows.col(i) = driven.array() / (sigma.array() - T(i, i));
  }
}

// Calls visit(first point, count) for batches in which each point has a column for each input.
template <class Visit>
void for_each_batch(const Execution& execution, Index points, Index inputs, double flops_per_column,
                    const Visit& visit) {
  const Index batch = std::max<Index>(kBatchColumns / inputs, 1);
  for_each_task(execution, (points + batch - 1) / batch, flops_per_column * double(batch * inputs),
                [&](long task, int) { visit(task * batch, std::min(batch, points - task * batch)); });
}

Matrix as_right_side(const Matrix& B) { return split(B.cast<Complex>()).transpose(); }

}  // namespace

Vector row_sizes(const Matrix& M, const Matrix& B, const Vector& gaps,
                 const std::vector<std::vector<Index>>& groups) {
  Matrix links = M.cwiseAbs();
  Vector unit(M.rows()), rates(M.rows()), sizes = Vector::Zero(M.rows());
  for (const auto& group : groups) {
    Matrix within = M(group, group);
    within.diagonal().setZero();
    const Vector scale = group.size() > 1 ? balance(within) : Vector::Ones(1);
    unit(group) = scale;
    rates(group) = scaled(within, scale).cwiseAbs().rowwise().maxCoeff().cwiseMax(gaps(group));
    links(group, group).setZero();
  }
  rates = (rates.array() > 0 && rates.array() < kInfinity).select(rates, 1.0);
  const Vector forces = B.size() ? Vector(B.cwiseAbs().rowwise().maxCoeff()) : sizes;
  for (size_t round = 0; round < groups.size(); ++round) {
    const Vector previous = sizes, levels = (forces + links * sizes).array() / rates.array() / unit.array();
    for (const auto& group : groups)
      if (const double level = levels(group).maxCoeff(); level > 0)
        sizes(group) = std::ldexp(2.0, std::clamp(std::ilogb(level), -400, 400)) * unit(group);
    if (sizes == previous) break;
  }
  return sizes;
}

ShiftedSolutions solve_shifted(const Twofold& real, const Twofold& imaginary, const Twofold& M,
                               const Twofold& B, const std::vector<Index>& wanted, int rounds,
                               const Execution& execution) {
  const Index points = real.rows(), order = M.rows(), columns = B.cols(), count = Index(wanted.size());
  ShiftedSolutions found{CMatrix(points * count, columns), Vector::Zero(points)};
  if (!columns) return found;
  const Twofold transposed = M.transpose(),
                diagonal = M.map([](const Matrix& part) { return Matrix(part.diagonal().transpose()); });
  const Twofold right = B.map(as_right_side);
  const double flops = square(double(order)) * (3.0 * double(order) + 50.0 * double(columns)) + 1e4;
  for_each_task(execution, points, flops, [&](long point, int) {
    const auto rows = [&](Index copies) {
      return [&, copies](const Matrix& part) { return Matrix(part.row(point).replicate(copies, 1)); };
    };
    CMatrix matrix = -M.high.cast<Complex>();
    matrix.diagonal().real() = (real.map(rows(1)) - diagonal).high.transpose();
    matrix.diagonal().imag() = imaginary.high.row(point);
    // For many columns, products with the inverse are twice as quick as substitution.
    const bool many = order >= kInvertedOrder && 4 * columns > order;
    const CMatrix inverse = many ? inverse_rows(matrix, order, 1) : CMatrix();
    Eigen::PartialPivLU<CMatrix> factors;
    if (!many) factors.compute(matrix);
    const auto solve = [&](const CMatrix& side) {
      return many ? complex_gemm(inverse, kPlain, side, kPlain) : CMatrix(factors.solve(side));
    };
    const Twofold x = real.map(rows(2 * columns)), y = imaginary.map(rows(2 * columns));
    CMatrix X = solve(B.high.cast<Complex>());
    double& error = found.errors[point] = kInfinity;
    for (int round = 0; round <= rounds && error > kGoal; ++round) {
      const CMatrix change = solve(shifted_residual(X, transposed, right, x, y));
      X += change;
      error = relative_size(change, X, wanted);
    }
    found.rows.middleRows(point * count, count) = X(wanted, Eigen::all);
  });
  return found;
}

Substituted substitute_shifted(const Twofold& real, const Twofold& imaginary, const Twofold& A,
                               const Matrix& B, const Matrix& C, const Execution& execution) {
  const Index points = real.rows(), order = A.rows(), inputs = B.cols(), outputs = C.rows();
  const Decomposition form = schur(A.high.cast<Complex>());
  const CMatrix T = form.triangular.transpose(), Q = form.unitary.conjugate(), seen = C.cast<Complex>();
  const Twofold transposed = A.transpose();
  Substituted found{CMatrix(points * outputs, inputs), Matrix(points * outputs, inputs)};
  for_each_batch(execution, points, inputs, 60.0 * double(order * order), [&](Index first, Index count) {
    const auto by_column = [&](const Matrix& part) {
      return Vector(part.middleRows(first, count).transpose().replicate(inputs, 1).reshaped());
    };
    const auto repeated = [&](const Matrix& part) { return Matrix(by_column(part).replicate(2, order)); };
    const CVector sigma = by_column(real.high).cast<Complex>() + Complex(0, 1) * by_column(imaginary.high);
    const auto solve = [&](const CMatrix& right) {
      CMatrix rows = complex_gemm(right.transpose(), kPlain, Q, kPlain);
      back_substitute(sigma, T, rows);
      return CMatrix(complex_gemm(rows, kPlain, Q, kAdjoint).transpose());
    };
    const Matrix right = B.replicate(1, count);
    const CMatrix X = solve(right.cast<Complex>());
    const CMatrix change = times(seen, solve(shifted_residual(X, transposed, as_right_side(right),
                                                              real.map(repeated), imaginary.map(repeated))));
    const CMatrix values = times(seen, X) + change;
    // The last sum is not corrected, and cancels near a zero.
    const Matrix doubts = change.cwiseAbs() + kSumDoubt * real_times(C.cwiseAbs(), X.cwiseAbs());
    for (Index k = 0; k < count; ++k) {
      found.values.middleRows((first + k) * outputs, outputs) = values.middleCols(k * inputs, inputs);
      found.doubts.middleRows((first + k) * outputs, outputs) = doubts.middleCols(k * inputs, inputs);
    }
  });
  return found;
}

CMatrix substitute_roughly(const CVector& shifts, const Matrix& A, const Matrix& B, const Matrix& C,
                           const Execution& execution) {
  const Index points = shifts.size(), order = A.rows(), inputs = B.cols(), outputs = C.rows();
  const Decomposition form = schur(A.cast<Complex>());
  const CMatrix T = form.triangular.transpose(), seen = times(C.cast<Complex>(), form.unitary).transpose(),
                driven = complex_gemm(form.unitary, kAdjoint, CMatrix(B.cast<Complex>()), kPlain).transpose();
  CMatrix values(points * outputs, inputs);
  for_each_batch(execution, points, inputs, 8.0 * double(order * order), [&](Index first, Index count) {
    CMatrix rows = driven.replicate(count, 1);
    back_substitute(shifts.segment(first, count).transpose().replicate(inputs, 1).reshaped(), T, rows);
    rows = complex_gemm(rows, kPlain, seen, kPlain);
    for (Index k = 0; k < count; ++k)
      values.middleRows((first + k) * outputs, outputs) = rows.middleRows(k * inputs, inputs).transpose();
  });
  return values;
}

}  // namespace qef
