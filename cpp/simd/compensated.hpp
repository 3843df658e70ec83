// Matrix products in twice the working precision, for residuals.
#pragma once

#include "base/dense.hpp"

namespace qef {

// a b, plus any `addend`, as if computed with 106 bits and then rounded. Zeros of `b`, and long runs of them
// in a column of `a`, cost nothing.
Matrix accurate_product(const Matrix& a, const Matrix& b, int threads = 1, const Matrix* addend = nullptr);

}  // namespace qef
