// Products and inverses of lane matrices. Nothing here branches on the data of one lane.
#pragma once

#include "lanes.hpp"

namespace qef {

enum class Part { kAll, kLower };
enum class Update { kAssign, kAdd };

// out (+)= a Σ b*, where Σ = diag(I, −I) has `positive` entries +1. With Part::kLower, entries above the
// diagonal are left undefined.
struct Product {
  View out, a, b;
  Index positive;
  bool add, lower;
  void run() const;
};

// Runs a Product, and returns its flops for one lane.
inline double multiply(const View& out, Update update, const View& a, const View& b, Index positive,
                       Part part) {
  Product{out, a, b, positive, update == Update::kAdd, part == Part::kLower}.run();
  return (part == Part::kLower ? 4 * (out.cols + 1) : 8 * out.cols) * out.rows * a.cols;
}

// Completes a Hermitian matrix from its lower triangle.
inline void mirror(const View a) {
  fill_hermitian(a, [a](Index i, Index j) { return a(i, j); });
}

// out = a*.
void adjoint(View out, View a);

Lane squared_norm(const View& a);

inline Lane trace(const View& a) {
  Lane total{};
  for (Index i = 0; i < a.rows; ++i) total += a(i, i).re;
  return total;
}

// Tr(a b) for Hermitian matrices, from their lower triangles.
inline Lane hermitian_product(const View& a, const View& b) {
  Lane re{}, im{}, diagonal{};
  for (Index i = 0; i < a.rows; ++i) {
    for (Index j = 0; j < i; ++j) re += a(i, j).re * b(i, j).re, im += a(i, j).im * b(i, j).im;
    diagonal += a(i, i).re * b(i, i).re;
  }
  return 2 * (re + im) + diagonal;
}

// A sum of ln(1 + x) that takes few logarithms and keeps its relative accuracy. It is NaN in a lane that
// has met x ≤ −1.
class LogSum {
 public:
  void add(const Lane& x);
  Lane total();

 private:
  void flush(int lane);
  Lane total_{}, pending_{};
};

// Overwrites the lower triangle of Hermitian D with the whole of (I + D)⁻¹ − I, and adds ln det(I + D) to
// `logarithm`, which becomes NaN unless I + D is positive definite. Returns the flops for one lane.
double invert_near_identity(const View& d, const View& scratch, LogSum& logarithm);

}  // namespace qef
