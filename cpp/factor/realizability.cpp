#include "factor/realizability.hpp"

#include "base/lapack.hpp"

namespace qef {
namespace {

Matrix positive_or_one(const Matrix& sizes) { return (sizes.array() > 0).select(sizes, 1.0); }

// d dᵀ such that each nonzero row of terms / (d dᵀ) has a largest entry near one.
Matrix equilibrated(const Matrix& terms) {
  Matrix d = positive_or_one(terms.diagonal().cwiseSqrt());
  for (int sweep = 0; sweep < 12 && d.size(); ++sweep)
    d.array() *= positive_or_one(terms.cwiseQuotient(d.lazyProduct(d.transpose())).rowwise().maxCoeff())
                     .array()
                     .sqrt();
  return d.lazyProduct(d.transpose());
}

double largest_ratio(const Matrix& residual, const Matrix& scale) {
  if (!residual.allFinite() || !scale.allFinite()) return kInfinity;
  return residual.size() ? residual.cwiseAbs().cwiseQuotient(positive_or_one(scale)).maxCoeff() : 0.0;
}

}  // namespace

std::array<double, 3> realizability_residuals(const Matrix& A, const Matrix& B, const Matrix& C,
                                              const Matrix& D, const Matrix& ccr) {
  const Index fields = B.cols() / 2;
  Matrix BJ(B.rows(), B.cols());
  BJ.leftCols(fields) = -B.rightCols(fields);
  BJ.rightCols(fields) = B.leftCols(fields);
  const Matrix size = ccr.cwiseAbs(), half = product_of(A.cwiseAbs(), size);
  const Matrix drift = product_of(A, ccr) + product_of(ccr, A.transpose()) + product_of(BJ, B.transpose());
  const Matrix terms = half + half.transpose() + product_of(BJ.cwiseAbs(), B.cwiseAbs().transpose());
  const Matrix scale = equilibrated(terms);
  // Beside its frequency the damping of a high-Q mode is invisible, so conjugate pairs are judged apart.
  const Matrix pairs = (size.array() > 0.1 * equilibrated(size).array()).select(drift, 0.0);
  const Matrix output = product_of(ccr, C.transpose()) + product_of(BJ, D.transpose());
  const Matrix output_terms = product_of(size, C.cwiseAbs().transpose()) +
                              product_of(BJ.cwiseAbs(), D.cwiseAbs().transpose()) +
                              0.05 * product_of(B.rowwise().norm(), D.rowwise().norm().transpose());
  return {largest_ratio(drift, scale), largest_ratio(pairs, terms + 1e-12 * scale),
          largest_ratio(output, output_terms)};
}

}  // namespace qef
