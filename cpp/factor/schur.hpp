// The first stage of a factorisation.
#pragma once

#include "base/lapack.hpp"

namespace qef {

// A system in its balanced state, x = diag(scale) x̃, with A = Q S Qᵀ.
struct BalancedSystem {
  BalancedSystem(const Matrix& given_A, const Matrix& given_B, const Matrix& given_C, const Vector& scaling);

  Vector scale;
  Matrix A, B, C, S, Q;
};

}  // namespace qef
