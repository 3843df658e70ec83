// The kernel by Hermitian eigendecomposition. It is the most accurate one for nearly pure states.
#include <algorithm>
#include <cmath>

#include "kernel/kernel.hpp"

namespace qef {
namespace {

double x_coth(double x) { return std::abs(x) < 1e-8 ? 1 : x / std::tanh(x); }
double sinhc(double x) { return std::abs(x) < 1e-8 ? 1 : std::sinh(x) / x; }

double log_cosh(double x) {
  x = std::abs(x);
  return x < 1 ? std::log1p(2 * square(std::sinh(x / 2))) : x - std::log(2.0) + std::log1p(std::exp(-2 * x));
}

// (g(a) − g(b)) / (a − b) for g(x) = x coth x, to an absolute error of a few ε for any a and b.
double divided_difference(double a, double ga, double b, double gb) {
  if (std::abs(a - b) > 0.25) return (ga - gb) / (a - b);
  if (std::abs(a) > 0.5) return ga / a - sinhc(a - b) / (std::sinh(a) * sinhc(b));
  // Lambert's continued fraction g = 1 + u / (3 + u / (5 + …)), u = x², differenced level by level.
  const double u = a * a, v = b * b;
  double tail_u = 21, tail_v = 21, difference = 0;
  for (double odd = 19; odd > 0; odd -= 2) {
    difference = (1 - v * difference / tail_v) / tail_u;
    tail_u = odd + u / tail_u;
    tail_v = odd + v / tail_v;
  }
  return (a + b) * difference;
}

}  // namespace

Spectrum::Spectrum(const CMatrix& F) {
  const Index half = F.cols() / 2;
  CMatrix reduced = F;
  if (F.rows() > F.cols()) {
    auto [basis, factor] = thin_qr(F);
    range_ = std::move(basis);
    reduced = std::move(factor);
  }
  CMatrix signed_columns = reduced;
  signed_columns.rightCols(half) *= -1;
  auto [values, vectors] = hermitian_eigensystem(times_adjoint(signed_columns, reduced));
  x_ = std::move(values);
  U_ = std::move(vectors);
  Z_ = adjoint_times(U_, reduced);

  // P = Z₊ Z₊* and N = Z₋ Z₋* differ by diag(x), so off the diagonal Z Z* is twice either. The one with
  // the smaller terms has the smaller round-off, by many digits for a nearly pure state.
  const CMatrix P = times_adjoint(Z_.leftCols(half), Z_.leftCols(half));
  const CMatrix N = times_adjoint(Z_.rightCols(half), Z_.rightCols(half));
  const Vector p = P.diagonal().real(), n = N.diagonal().real();
  minor_ = p.cwiseMin(n);
  gram_ = CMatrix::NullaryExpr(P.rows(), P.cols(), [&](Index i, Index j) {
    return i == j ? Complex(p[i] + n[i]) : 2.0 * (p[i] * p[j] < n[i] * n[j] ? P(i, j) : N(i, j));
  });
}

Spectrum::Margin Spectrum::margin(double scale) const {
  Margin m;
  m.weights = x_.unaryExpr([&](double x) { return 1 / std::sqrt(x_coth(scale * x)); });
  m.matrix = CMatrix::NullaryExpr(gram_.rows(), gram_.cols(), [&](Index i, Index j) {
    return -scale * m.weights[i] * m.weights[j] * gram_(i, j);
  });
  m.excess = m.matrix.diagonal().real();
  for (Index j = 0; j < x_.size(); ++j) {
    // The diagonal of Z Z* is |x| + 2 minor, and |x| coth |x| − |x| is known without cancellation.
    const double x = scale * std::abs(x_[j]);
    m.matrix(j, j) =
        x < 1 ? 1 + m.excess[j] : 2 * (x / std::expm1(2 * x) - scale * minor_[j]) * square(m.weights[j]);
  }
  return m;
}

Load Spectrum::load(double scale) const {
  const Margin m = margin(scale);
  CMatrix deviation = m.matrix;
  deviation.diagonal() = m.excess;
  const Vector values = hermitian_eigenvalues(deviation);
  const double load = -values[0], runner_up = values.size() > 1 ? -values[1] : 0;
  if (std::abs(1 - load) > 1e-3 || scale * radius() < 2) return {load, 1 - load, runner_up};
  // The matrix is graded, and its smallest eigenvalue is better had from its inverse.
  const auto factored = factor_positive(m.matrix, m.excess);
  if (!factored) return {std::max(load, 1.0), std::min(1 - load, -1e-300), runner_up};
  const double margin = 1 / hermitian_eigenvalues(factored->inverse).maxCoeff();
  return {1 - margin, margin, runner_up};
}

std::optional<NodeResult> spectral_kernel(CMatrix& F) {
  const Spectrum spectrum(F);
  const auto margin = spectrum.margin(1);
  const auto factored = factor_positive(margin.matrix, margin.excess);
  if (!factored) return std::nullopt;
  const Vector& x = spectrum.x_;
  const Index order = x.size(), half = F.cols() / 2;

  NodeResult result;
  result.value = -factored->log_determinant - x.unaryExpr(&log_cosh).sum();

  // F̄ = 2 U (Y⁻¹ Z + Γ Z σ), with Y = diag(x coth x) − Z Z* and
  // Γ = −(divided differences of x coth x) ∘ Y⁻¹ − diag(coth x − 1/x).
  const Vector g = x.unaryExpr(&x_coth);
  CMatrix Y_inverse(order, order), Gamma(order, order);
  for (Index j = 0; j < order; ++j) {
    for (Index i = j; i < order; ++i) {
      Y_inverse(i, j) = margin.weights[i] * margin.weights[j] * factored->inverse(i, j);
      Gamma(i, j) = -divided_difference(x[i], g[i], x[j], g[j]) * Y_inverse(i, j);
      Y_inverse(j, i) = std::conj(Y_inverse(i, j));
      Gamma(j, i) = std::conj(Gamma(i, j));
    }
    Gamma(j, j) -= divided_difference(x[j], g[j], 0, 1);
  }
  CMatrix adjoint(order, F.cols());
  adjoint.leftCols(half) = times(CMatrix(2 * (Y_inverse + Gamma)), spectrum.Z_.leftCols(half));
  adjoint.rightCols(half) = times(CMatrix(2 * (Y_inverse - Gamma)), spectrum.Z_.rightCols(half));

  // The kernel is backward stable: its own error is that of a perturbation of F.
  const double size = result.size = F.norm(), perturbation = 2 * kEpsilon * size;
  const double largest = Y_inverse.norm() / std::sqrt(order) + Y_inverse.diagonal().real().maxCoeff();
  result.inverse = (factored->inverse - CMatrix::Identity(order, order)).norm();
  result.slope = adjoint.norm();
  result.curvature = 2 * largest + std::min(square(result.slope), 4 * square(largest) * (1 + size));
  result.adjoint_noise = perturbation * result.curvature;
  result.value_noise = perturbation * (result.slope + result.adjoint_noise);
  F = times(spectrum.U_, adjoint);
  if (spectrum.range_.size()) F = times(spectrum.range_, F);
  return result;
}

}  // namespace qef
