// Traces, adjoints and inverses of lane matrices. Nothing here branches on the data of one lane.
#pragma once

#include "simd/product.hpp"

namespace qef {

// Completes a Hermitian matrix from its lower triangle.
template <class L>
void mirror(const ViewOf<L> a) {
  fill_hermitian(a, [a](Index i, Index j) { return a(i, j); });
}

// out = a*.
template <class L>
void adjoint(ViewOf<L> out, ViewOf<L> a);

template <class L>
L squared_norm(const ViewOf<L>& a);

template <class L>
L trace(const ViewOf<L>& a) {
  L total{};
  for (Index i = 0; i < a.rows; ++i) total += a(i, i).re;
  return total;
}

// Tr(a b) for Hermitian matrices, from their lower triangles.
template <class L>
L hermitian_product(const ViewOf<L>& a, const ViewOf<L>& b) {
  L re{}, im{}, diagonal{};
  for (Index i = 0; i < a.rows; ++i) {
    for (Index j = 0; j < i; ++j) re += a(i, j).re * b(i, j).re, im += a(i, j).im * b(i, j).im;
    diagonal += a(i, i).re * b(i, i).re;
  }
  return 2 * (re + im) + diagonal;
}

// A sum of ln(1 + x) that takes few logarithms and keeps its relative accuracy. It is NaN in a lane that
// has met x ≤ −1.
template <class L>
class LogSum {
 public:
  void add(const L& x);
  L total();

 private:
  void flush(int lane);
  L total_{}, pending_{};
};

// Overwrites the lower triangle of Hermitian D with the whole of (I + D)⁻¹ − I, and adds ln det(I + D) to
// `logarithm`, which becomes NaN unless I + D is positive definite. Returns the flops for one lane.
template <class L>
double invert_near_identity(const ViewOf<L>& d, const ViewOf<L>& scratch, LogSum<L>& logarithm);

}  // namespace qef
