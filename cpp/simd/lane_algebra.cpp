#include "simd/lane_algebra.hpp"

#include <algorithm>
#include <cmath>

namespace qef {
namespace {

// Gauss–Jordan elimination of I + D, for orders too small to be worth splitting. After step k, the leading
// block holds its inverse less the identity, and the trailing one its Schur complement less the identity.
constexpr Index kSweepOrder = 6;

template <class L>
void sweep(const ViewOf<L> d, LogSum<L>& logarithm) {
  for (Index k = 0; k < d.rows; ++k) {
    const L excess = d(k, k).re, pivot = 1 / (1 + excess);
    logarithm.add(excess);
    EntryOf<L> column[kSweepOrder];
    for (Index i = 0; i < d.rows; ++i) column[i] = i < k ? conj(d(k, i)) : d(i, k);
    for (Index i = 0; i < d.rows; ++i) {
      if (i == k) continue;
      const EntryOf<L> ratio = pivot * column[i], factor = i < k ? ratio : -ratio;
      for (Index j = 0; j <= i; ++j)
        if (j != k) add_product(d(i, j), factor, conj(column[j]));
      (i < k ? d(k, i) : d(i, k)) = i < k ? -conj(ratio) : ratio;
    }
    d(k, k) = {-excess * pivot, L{}};
  }
  mirror(d);
}

}  // namespace

template <class L>
void adjoint(const ViewOf<L> out, const ViewOf<L> a) {
  for (Index band = 0; band < a.rows; band += kTransposeBand)
    for (Index j = 0; j < a.cols; ++j)
      for (Index i = band; i < std::min(a.rows, band + kTransposeBand); ++i) out(j, i) = conj(a(i, j));
}

template <class L>
L squared_norm(const ViewOf<L>& a) {
  L total{};
  for (Index i = 0; i < a.rows; ++i) {
    L re{}, im{};
    for (Index j = 0; j < a.cols; ++j) {
      re += a(i, j).re * a(i, j).re;
      im += a(i, j).im * a(i, j).im;
    }
    total += re + im;
  }
  return total;
}

template <class L>
void LogSum<L>::add(const L& x) {
  for (int l = 0; l < kWidth<L>; ++l)
    if (!(at(x, l) > -1)) at(total_, l) = std::nan("");
  pending_ += x + pending_ * x;
  for (int l = 0; l < kWidth<L>; ++l)
    if (at(pending_, l) < -0.75 || at(pending_, l) > 3) flush(l);
}

template <class L>
void LogSum<L>::flush(int lane) {
  at(total_, lane) += std::log1p(at(pending_, lane));
  at(pending_, lane) = 0;
}

template <class L>
L LogSum<L>::total() {
  for (int l = 0; l < kWidth<L>; ++l) flush(l);
  return total_;
}

template <class L>
double invert_near_identity(const ViewOf<L>& d, const ViewOf<L>& scratch, LogSum<L>& logarithm) {
  if (d.rows <= kSweepOrder) {
    sweep(d, logarithm);
    return 4 * d.rows * d.rows * d.rows;
  }
  // With M = I + D, T = M₂₁ M₁₁⁻¹ and the Schur complement S = M₂₂ − T M₁₂, the inverse has the blocks
  // Z₂₂ = S⁻¹, Z₁₂ = −T* Z₂₂ and Z₁₁ = M₁₁⁻¹ − Z₁₂ T.
  const Index h = d.rows / 2, g = d.rows - h;
  const ViewOf<L> d11 = d.block(0, 0, h, h), d12 = d.block(0, h, h, g);
  const ViewOf<L> d21 = d.block(h, 0, g, h), d22 = d.block(h, h, g, g);
  const ViewOf<L> t = scratch.block(h, 0, g, h), t_adjoint = scratch.block(0, h, h, g);
  double flops = invert_near_identity(d11, scratch, logarithm);
  fill(t, [&](Index i, Index j) { return d21(i, j); });
  flops += multiply(t, Update::kAdd, d21, d11, h, Part::kAll);
  flops += multiply(d22, Update::kAdd, t, d21, 0, Part::kLower);
  adjoint(t_adjoint, t);
  flops += invert_near_identity(d22, scratch.block(h, h, g, g), logarithm);
  fill(d12, [&](Index i, Index j) { return -t_adjoint(i, j); });
  flops += multiply(d12, Update::kAdd, t_adjoint, d22, 0, Part::kAll);
  flops += multiply(d11, Update::kAdd, d12, t_adjoint, 0, Part::kLower);
  mirror(d11);
  adjoint(d21, d12);
  return flops;
}

void cholesky(const View& S, const Lane& ridge, double relative_ridge) {
  for (Index j = 0; j < S.rows; ++j) {
    const Lane added = ridge + relative_ridge * S(j, j).re;
    const Lane pivot = S(j, j).re + added - squared_norm(S.block(j, 0, 1, j));
    const Lane root = sqrt(pivot > added ? pivot : added), scale = root > 0 ? 1 / root : Lane{};
    S(j, j) = {root, Lane{}};
    for (Index i = j + 1; i < S.rows; ++i) {
      Entry rest = S(i, j);
      for (Index k = 0; k < j; ++k) add_product(rest, -S(i, k), conj(S(j, k)));
      S(i, j) = scale * rest;
      S(j, i) = Entry{};
    }
  }
}

Entry invert(const View& a) {
  Entry determinant = broadcast(Complex(1));
  for (Index k = 0; k < a.rows; ++k) {
    determinant = determinant * a(k, k);
    const Entry pivot = reciprocal(a(k, k));
    a(k, k) = broadcast(Complex(1));
    for (Index j = 0; j < a.rows; ++j) a(k, j) = a(k, j) * pivot;
    for (Index i = 0; i < a.rows; ++i) {
      if (i == k) continue;
      const Entry factor = -a(i, k);
      a(i, k) = Entry{};
      for (Index j = 0; j < a.rows; ++j) add_product(a(i, j), factor, a(k, j));
    }
  }
  return determinant;
}

template void adjoint(ViewOf<Lane>, ViewOf<Lane>);
template Lane squared_norm(const ViewOf<Lane>&);
template class LogSum<Lane>;
template double invert_near_identity(const ViewOf<Lane>&, const ViewOf<Lane>&, LogSum<Lane>&);

template void adjoint(ViewOf<double>, ViewOf<double>);
template double squared_norm(const ViewOf<double>&);
template class LogSum<double>;
template double invert_near_identity(const ViewOf<double>&, const ViewOf<double>&, LogSum<double>&);

}  // namespace qef
