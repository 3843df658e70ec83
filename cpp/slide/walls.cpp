#include "slide/walls.hpp"

#include "base/lapack.hpp"

namespace qef {

std::pair<Vector, Matrix> Walls::changes(const Vector& x) const {
  const Index size = x.size(), curved = curvatures.cols() / size;
  Matrix gradients = slopes;
  gradients.leftCols(curved) += real_gemm(curvatures, kAdjoint, Matrix(x), kPlain).reshaped(size, curved);
  return {(slopes + gradients).transpose().lazyProduct(x) / 2, gradients};
}

double Walls::barrier(const Vector& x) const {
  if (weights.size() == 0) return 0;
  const Vector change = changes(x).first;
  if (!(change.array() > -1).all()) return kInfinity;
  return -weights.dot(change.unaryExpr([](double each) { return std::log1p(each); }));
}

void Walls::add_derivatives(const Vector& x, double factor, Vector& gradient, Matrix& hessian) const {
  if (weights.size() == 0) return;
  const auto [change, gradients] = changes(x);
  const Vector distances = change.array() + 1, pushes = weights.cwiseQuotient(distances);
  gradient -= gradients.lazyProduct(pushes);
  const Matrix pushed = gradients * (factor * pushes.cwiseQuotient(distances)).asDiagonal();
  hessian += real_gemm(pushed, kPlain, gradients, kAdjoint);
  for (Index j = 0, size = x.size(); j < curvatures.cols() / size; ++j)
    hessian -= factor * pushes[j] * curvatures.middleCols(j * size, size);
}

}  // namespace qef
