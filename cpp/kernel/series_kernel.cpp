#include "kernel/series_kernel.hpp"

#include <algorithm>
#include <cmath>

namespace qef {
namespace {

// Block elimination loses the square of the condition number, so worse nodes go to the spectral kernel.
constexpr double kMaxInverse = 300;
// The series of x coth x converges for |x| < π.
constexpr double kMaxCothRadius = 2.4;

constexpr Coefficients kExp = [] {
  Coefficients c{1};
  for (size_t k = 1; k < c.size(); ++k) c[k] = c[k - 1] / k;
  return c;
}();

// g(u) = x coth x with u = x², from its equation 2u g′ = g − g² + u.
constexpr Coefficients kCoth = [] {
  Coefficients c{1, 1.0 / 3};
  for (size_t k = 2; k < c.size(); ++k)
    for (size_t j = 1; j < k; ++j) c[k] -= c[j] * c[k - j] / (2 * k + 1);
  return c;
}();

// ln sinhc x, whose derivative in u is (g − 1) / 2u, and that derivative.
constexpr Coefficients kLogSinhc = [] {
  Coefficients c{};
  for (size_t k = 1; k < c.size(); ++k) c[k] = kCoth[k] / (2 * k);
  return c;
}();
constexpr Coefficients kLogSinhcSlope = [] {
  Coefficients c{};
  for (size_t k = 0; k + 1 < c.size(); ++k) c[k] = kCoth[k + 1] / 2;
  return c;
}();

// In an indefinite metric K is not normal, and two factors of each term of the derivative have its norm.
double exp_weight(double radius, double size) {
  return 2 * square(std::max(radius, std::min(size, 2 + radius)));
}

// The derivative in x of the terms that are left, summed geometrically.
double coth_weight(double u, double) { return 2 * u * u * std::sqrt(u) / square(1 - u / square(kPi)); }

}  // namespace

template <class L>
SeriesKernel<L>::SeriesKernel(Index outputs, Index fields, double tolerance, double radius, Given given)
    : given_(given),
      by_fields_(fields <= outputs),
      order_(by_fields_ ? fields : outputs),
      half_(fields / 2),
      tolerance_(tolerance),
      limit_(by_fields_ ? radius : std::min(radius, kMaxCothRadius)),
      series_(order_, by_fields_ ? half_ : order_, by_fields_ ? kExp : kCoth,
              by_fields_ ? exp_weight : coth_weight),
      transposed_(fields, outputs),
      argument_(order_, order_),
      margin_(order_, order_),
      slope_(by_fields_ ? 0 : order_, order_),
      sum_(by_fields_ ? 0 : order_, order_) {}

template <class L>
typename SeriesKernel<L>::Outcome SeriesKernel<L>::by_fields(const ViewOf<L>& F, const L& weights,
                                                             const ViewOf<L>* F_bar) {
  const ViewOf<L> K = series_.argument();
  adjoint(transposed_, F);
  flops_ += multiply(K, Update::kAssign, transposed_, transposed_, F.rows, Part::kLower);
  const L plus = trace(K.block(0, 0, half_, half_)), minus = trace(K.trailing(half_));
  fill_hermitian(K, [&](Index i, Index j) { return K(i, j) + K(i, j); });
  const L radius = series_.prepare(tolerance_, 2 * limit_) / 2;

  const ViewOf<L> Z = argument_.block(0, 0, half_, half_);
  series_.evaluate(Z, half_);
  fill_lower(Z, [&](Index i, Index j) { return -Z(i, j); });
  LogSum<L> logarithm;
  flops_ += invert_near_identity(Z, margin_, logarithm);
  const Outcome outcome{plus - minus - logarithm.total(), plus + minus, hermitian_product(Z, Z), radius};
  if (!F_bar) return outcome;

  // F̄ = 2 F (I − 2D) σ, where D is the derivative of exp at 2σG in the direction diag(0, [exp 2σG]₋₋⁻¹).
  const ViewOf<L> E = series_.direction();
  fill(E, [&](Index i, Index j) { return i < half_ || j < half_ ? EntryOf<L>{} : -Z(i - half_, j - half_); });
  for (Index i = half_; i < order_; ++i) E(i, i).re -= 1;
  const ViewOf<L>& D = argument_;
  series_.differentiate(D, half_);
  for (Index i = 0; i < order_; ++i) D(i, i).re -= i < half_ ? 0.5 : -0.5;
  const L scale = 4 * weights;
  fill_hermitian(D,
                 [&](Index i, Index j) { return ((i < half_) == (j < half_) ? -scale : scale) * D(i, j); });
  flops_ += multiply(*F_bar, Update::kAssign, F, D, order_, Part::kAll);
  return outcome;
}

template <class L>
typename SeriesKernel<L>::Outcome SeriesKernel<L>::by_outputs(const ViewOf<L>& F, const L& weights,
                                                              const ViewOf<L>* F_bar) {
  const ViewOf<L>&H = argument_, &Y = margin_, &work = slope_, &other = sum_, U = series_.argument();
  const ViewOf<L> F_plus = F.columns(0, half_), F_minus = F.columns(half_, half_);
  if (given_ == Given::kSpectra) {
    fill_lower(Y, F_plus);
    fill_lower(work, F_minus);
  } else {
    flops_ += multiply(Y, Update::kAssign, F_plus, F_plus, half_, Part::kLower);
    flops_ += multiply(work, Update::kAssign, F_minus, F_minus, half_, Part::kLower);
  }
  const L squared_size = trace(Y) + trace(work);
  fill_hermitian(H, [&](Index i, Index j) { return Y(i, j) - work(i, j); });
  flops_ += multiply(U, Update::kAssign, H, H, order_, Part::kLower);
  mirror(U);
  const L radius = sqrt(series_.prepare(tolerance_, square(limit_)));

  // Y = H coth H − F F*, and then its inverse, are kept less the identity.
  series_.evaluate(other, 0);
  fill_lower(Y, [&](Index i, Index j) { return other(i, j) - Y(i, j) - work(i, j); });
  LogSum<L> logarithm;
  flops_ += invert_near_identity(Y, work, logarithm);
  const L value = -logarithm.total() - series_.trace_other(kLogSinhc);
  const Outcome outcome{value, squared_size, hermitian_product(Y, Y), radius};
  if (!F_bar) return outcome;

  // −Ū is the derivative of g at U in the direction Y⁻¹, plus that of Tr ln sinhc. Then H̄ = Ū H + H Ū and
  // S̄± = Y⁻¹ ± H̄, and F̄± = 2 S̄± F±.
  const ViewOf<L> inverse = series_.direction();
  fill(inverse, [&](Index i, Index j) { return Y(i, j); });
  for (Index i = 0; i < order_; ++i) inverse(i, i).re += 1;
  series_.differentiate(work, 0);
  series_.evaluate_other(kLogSinhcSlope, other);
  for (Index i = 0; i < order_; ++i) other(i, i).re += kLogSinhcSlope[0];
  fill_hermitian(work, [&](Index i, Index j) { return work(i, j) + other(i, j); });
  flops_ += multiply(other, Update::kAssign, work, H, 0, Part::kAll);
  fill_lower(other, [&](Index i, Index j) { return other(i, j) + conj(other(j, i)); });
  const bool spectra = given_ == Given::kSpectra;
  if (!spectra) adjoint(transposed_, F);
  const L scale = spectra ? weights : 2 * weights;
  for (const Index side : {0, 1}) {
    const L signed_scale = side ? -scale : scale;
    const ViewOf<L> target = F_bar->columns(side * half_, half_);
    fill_hermitian(spectra ? target : work,
                   [&](Index i, Index j) { return scale * inverse(i, j) + signed_scale * other(i, j); });
    if (!spectra)
      flops_ += multiply(target, Update::kAssign, work, transposed_.block(side * half_, 0, half_, order_),
                         order_, Part::kAll);
  }
  return outcome;
}

template <class L>
typename SeriesKernel<L>::Results SeriesKernel<L>::operator()(const ViewOf<L>& F, const L& weights,
                                                              const ViewOf<L>* F_bar) {
  const Outcome outcome = by_fields_ ? by_fields(F, weights, F_bar) : by_outputs(F, weights, F_bar);
  const L inverse = sqrt(outcome.squared_inverse), size = sqrt(outcome.squared_size);
  const L r = 2 * outcome.radius, norm = 1 + inverse;
  const L slope = 2 * (size + inverse * smaller(size, 1 + r));
  const L curvature = 2 * norm * (1 + 2 * norm * smaller(outcome.squared_size, 1 + r));
  // The terms of the series, and with them its round-off, reach about exp(r). This polynomial is within a
  // factor of three of exp(r) for r ≤ 12, and unlike exp it works on all lanes at once.
  const L growth = 1 + r * (1 + r * (0.5 + r * r * (0.125 + r * r * r * r / 4000)));
  const L noise = (2 * kEpsilon * growth + series_.truncation()) * slope;
  Results results;
  for (int l = 0; l < kWidth<L>; ++l)
    if (at(outcome.radius, l) <= limit_ && at(inverse, l) < kMaxInverse &&
        std::isfinite(at(outcome.value, l)))
      results[l] = {at(outcome.value, l),
                    at(size, l),
                    at(inverse, l),
                    at(slope, l),
                    at(curvature, l),
                    at(noise, l) * at(size, l),
                    at(noise, l) * at(norm, l)};
  return results;
}

template class SeriesKernel<Lane>;
template class SeriesKernel<double>;

}  // namespace qef
