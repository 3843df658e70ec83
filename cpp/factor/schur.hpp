// The first stage of a factorisation.
#pragma once

#include "base/lapack.hpp"

namespace qef {

// A system in its balanced state, x = diag(scale) x̃, with A = Q S Qᵀ.
struct BalancedSystem {
  // By groups, each set of states that all reach one another gets a Schur form of its own. A plant of
  // separate modes then keeps its zeros, on which the later stages spend next to nothing.
  enum Method { kWhole, kByGroups };

  BalancedSystem(const Matrix& given_A, const Matrix& given_B, const Matrix& given_C, const Vector& scaling,
                 Method method = kWhole);

  Vector scale;
  Matrix A, B, C, S, Q;
};

}  // namespace qef
