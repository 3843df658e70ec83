// Products and inverses of lane matrices. Nothing here branches on the data of one lane.
#pragma once

#include "lanes.hpp"

namespace qef {

enum class Part { kAll, kLower };
enum class Update { kAssign, kAdd };

// out (+)= a Σ b*, where Σ = diag(I, −I) has `positive` entries +1. With Part::kLower, entries above the
// diagonal are left undefined. Returns the flops for one lane.
double multiply(const View& out, Update update, const View& a, const View& b, Index positive, Part part);

// Completes a Hermitian matrix from its lower triangle.
void mirror(const View& a);

// out = a*.
void adjoint(const View& out, const View& a);

Lane squared_norm(const View& a);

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
