// The kernel by trigonometric functions of 2ν×2ν block matrices: the paper's route, with Ψ⁻¹ removed.
#include <cmath>

#include "kernel/kernel.hpp"

namespace qef {
namespace {

struct Trigonometric {
  CMatrix cos, sinc;  // each less the identity
};

// `radius` bounds the norm of the diagonal blocks. A block below them enters linearly, and needs no scaling.
Trigonometric cos_and_sinc(const CMatrix& a, double radius) {
  int halvings = 0;
  for (; radius > 0.5 && halvings < 60; radius /= 2) ++halvings;
  const CMatrix minus_square = -std::ldexp(1.0, -2 * halvings) * times(a, a);
  CMatrix term = minus_square / 2;
  Trigonometric t{term, term / 3};
  for (int k = 4; k <= 16; k += 2) {
    term = times(term, minus_square) / (k * (k - 1.0));
    t.cos += term;
    t.sinc += term / (k + 1.0);
  }
  // sinc 2a = sinc a cos a, and cos 2a = 2 cos² a − I.
  for (int k = 0; k < halvings; ++k) {
    t.sinc += t.cos + times(t.sinc, t.cos);
    t.cos = 4 * t.cos + 2 * times(t.cos, t.cos);
  }
  return t;
}

CMatrix bordered(const CMatrix& diagonal, const CMatrix& below) {
  const Index n = diagonal.rows();
  CMatrix a = CMatrix::Zero(2 * n, 2 * n);
  a.topLeftCorner(n, n) = a.bottomRightCorner(n, n) = diagonal;
  a.bottomLeftCorner(n, n) = below;
  return a;
}

std::optional<PositiveDefinite> factor_deviation(const CMatrix& deviation) {
  CMatrix a = (deviation + deviation.adjoint()) / 2;
  const Vector excess = a.diagonal().real();
  a.diagonal().array() += 1;
  return factor_positive(a, excess);
}

}  // namespace

std::optional<NodeResult> block_kernel(CMatrix& F) {
  const Index n = F.rows();
  CMatrix FJ = Complex(0, -1) * F;
  FJ.rightCols(F.cols() / 2) *= -1;
  const CMatrix Phi = times_adjoint(F, F), Psi = times_adjoint(FJ, F), identity = CMatrix::Identity(n, n);
  const double radius = Psi.norm();
  const Trigonometric t = cos_and_sinc(Psi, radius);
  const CMatrix sinc = identity + t.sinc;

  // sinc(θΨ) Δ is Hermitian, and positive definite exactly at an admissible node.
  const CMatrix delta_excess = t.cos - times(Phi, sinc);
  const auto product = factor_deviation(t.sinc + times(sinc, delta_excess)),
             factor = factor_deviation(t.sinc);
  // Where round-off, which grows like ε exp(4 ‖θΨ‖), can decide the sign, the eigenvalues must tell.
  const double growth = square(1 + t.cos.norm());
  if (!product || !factor || kEpsilon * growth * product->inverse.norm() > 1e-3) return spectral_kernel(F);

  const CMatrix delta_inverse = times(product->inverse, sinc), phi = times(sinc, delta_inverse);
  const CMatrix psi =
      cos_and_sinc(bordered(Psi, times(delta_inverse, Phi)), radius).sinc.bottomLeftCorner(n, n) -
      cos_and_sinc(bordered(Psi, delta_inverse), radius).cos.bottomLeftCorner(n, n);
  const double size = F.norm();
  F = times(CMatrix(phi + phi.adjoint()), F) + times(CMatrix(psi - psi.adjoint()), FJ);

  NodeResult result;
  result.value = factor->log_determinant - product->log_determinant;
  result.size = size;
  result.inverse = (phi - identity).norm();
  result.slope = F.norm();
  result.curvature = 2 * phi.norm() + square(result.slope);
  const double condition = 4 * kEpsilon * growth * (product->inverse.norm() + phi.norm());
  result.value_noise = condition * square(size);
  result.adjoint_noise = condition * (1 + square(size)) * (result.slope + size * phi.norm());
  return result;
}

}  // namespace qef
