// Products of complex lane matrices. They are computed in lane_product.cpp and single_product.cpp.
#pragma once

#include "simd/lanes.hpp"

namespace qef {

enum class Part { kAll, kLower };
enum class Update { kAssign, kAdd };

// out (+)= a Σ b*, where Σ = diag(I, −I) has `positive` entries +1. With Part::kLower, entries above the
// diagonal are left undefined.
template <class L>
struct ProductOf {
  ViewOf<L> out, a, b;
  Index positive;
  bool add, lower;
};
void run(const ProductOf<Lane>& product);
void run(const ProductOf<double>& product);

// Runs a product, and returns its flops for one lane.
template <class L>
double multiply(const ViewOf<L>& out, Update update, const ViewOf<L>& a, const ViewOf<L>& b, Index positive,
                Part part) {
  run(ProductOf<L>{out, a, b, positive, update == Update::kAdd, part == Part::kLower});
  return (part == Part::kLower ? 4 * (out.cols + 1) : 8 * out.cols) * out.rows * a.cols;
}

}  // namespace qef
