#include "base/dense.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <Eigen/LU>
#include <Eigen/QR>
#include <algorithm>
#include <stdexcept>
#include <utility>

namespace qef {
namespace {

// Whether a product is so small that packing its factors would cost more than the work.
bool is_tiny(Index rows, Index depth, Index cols) { return rows * depth * cols <= 64; }

}  // namespace

Matrix real_times(const Matrix& a, const Matrix& b) { return a * b; }

Matrix split(const CView& a) {
  Matrix parts(a.rows(), 2 * a.cols());
  parts.leftCols(a.cols()) = a.real();
  parts.rightCols(a.cols()) = a.imag();
  return parts;
}

CMatrix join(const Matrix& parts) {
  CMatrix a(parts.rows(), parts.cols() / 2);
  a.real() = parts.leftCols(a.cols());
  a.imag() = parts.rightCols(a.cols());
  return a;
}

CMatrix times(const CView& a, const CView& b) {
  if (is_tiny(a.rows(), a.cols(), b.cols())) return a.lazyProduct(b);
  if (std::min({a.rows(), a.cols(), b.cols()}) < 12) return a * b;
  // Eigen's real product has twice the flop rate of its complex one.
  const Index rows = a.rows(), cols = b.cols();
  Matrix stacked(2 * rows, a.cols());
  stacked.topRows(rows) = a.real();
  stacked.bottomRows(rows) = a.imag();
  const Matrix parts = real_times(stacked, split(b));
  CMatrix product(rows, cols);
  product.real() = parts.topLeftCorner(rows, cols) - parts.bottomRightCorner(rows, cols);
  product.imag() = parts.topRightCorner(rows, cols) + parts.bottomLeftCorner(rows, cols);
  return product;
}

CMatrix times_adjoint(const CView& a, const CView& b) {
  return is_tiny(a.rows(), a.cols(), b.rows()) ? CMatrix(a.lazyProduct(b.adjoint()))
                                               : times(a, CMatrix(b.adjoint()));
}
CMatrix adjoint_times(const CView& a, const CView& b) {
  return is_tiny(a.cols(), a.rows(), b.cols()) ? CMatrix(a.adjoint().lazyProduct(b))
                                               : times(CMatrix(a.adjoint()), b);
}

Matrix real_solve(const Matrix& a, const Matrix& b) { return a.partialPivLu().solve(b); }

void gauss_jordan(Matrix& M) {
  constexpr Index kPanel = 16;
  const Index n = M.rows();
  for (Index begin = 0; begin < n; begin += kPanel) {
    const Index width = std::min(kPanel, n - begin), end = begin + width;
    // The panel becomes those columns of the elimination matrix that differ from the identity's.
    for (Index k = begin; k < end; ++k) {
      Index below = 0;
      M.col(k).tail(n - k).cwiseAbs().maxCoeff(&below);
      if (below) M.row(k).tail(M.cols() - begin).swap(M.row(k + below).tail(M.cols() - begin));
      const double inverse = 1 / M(k, k);
      M.col(k) *= -inverse;
      M(k, k) = inverse;
      for (Index j = begin; j < end; ++j)
        if (j != k) M.col(j) += std::exchange(M(k, j), 0.0) * M.col(k);
    }
    auto rest = M.rightCols(M.cols() - end);
    const Matrix rows = rest.middleRows(begin, width);
    rest.middleRows(begin, width).setZero();
    rest.noalias() += M.middleCols(begin, width) * rows;
  }
}

Matrix quick_solve(const Matrix& a, const Matrix& b) {
  Matrix both(a.rows(), a.cols() + b.cols());
  both << a, b;
  gauss_jordan(both);
  return both.rightCols(b.cols());
}

Decomposition thin_qr(const CMatrix& a) {
  const Eigen::HouseholderQR<CMatrix> solver(a);
  CMatrix unitary = CMatrix::Identity(a.rows(), a.cols());
  unitary.applyOnTheLeft(solver.householderQ());
  return {unitary, solver.matrixQR().topRows(a.cols()).triangularView<Eigen::Upper>()};
}

namespace {
Eigen::SelfAdjointEigenSolver<CMatrix> solve_hermitian(const CMatrix& a, int options) {
  Eigen::SelfAdjointEigenSolver<CMatrix> solver(a, options);
  if (solver.info() != Eigen::Success) throw std::runtime_error("An eigendecomposition did not converge.");
  return solver;
}
}  // namespace

Eigensystem hermitian_eigensystem(const CMatrix& a) {
  const auto solver = solve_hermitian(a, Eigen::ComputeEigenvectors);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

Vector hermitian_eigenvalues(const CMatrix& a) {
  return solve_hermitian(a, Eigen::EigenvaluesOnly).eigenvalues();
}

std::optional<PositiveDefinite> factor_positive(const CMatrix& a, const Vector& excess) {
  const Eigen::LLT<CMatrix> solver(a);
  if (solver.info() != Eigen::Success) return std::nullopt;
  const CMatrix& factor = solver.matrixLLT();
  double logarithm = 0;
  for (Index j = 0; j < a.rows(); ++j) {
    const double pivot_excess = excess[j] - factor.row(j).head(j).squaredNorm();
    logarithm += pivot_excess > -0.5 ? std::log1p(pivot_excess) : 2 * std::log(factor(j, j).real());
  }
  if (!std::isfinite(logarithm)) return std::nullopt;
  CMatrix root = CMatrix::Identity(a.rows(), a.cols());
  factor.triangularView<Eigen::Lower>().solveInPlace(root);
  return PositiveDefinite{logarithm, adjoint_times(root, root)};
}

}  // namespace qef
