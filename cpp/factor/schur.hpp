// Real Schur forms from the LAPACK that SciPy carries, which is several times faster than Eigen's on large
// matrices.
#pragma once

#include "base/dense.hpp"

namespace qef {

// Must be called once, before any Schur form, with the address of LAPACK's dgees.
void set_dgees(void* address);

// Overwrites S with its Schur form. If `sorted`, stable eigenvalues come first. Returns their number, or −1.
Index real_schur(Matrix& S, Matrix& Q, bool sorted);

// A system in its balanced state, x = diag(scale) x̃, with A = Q S Qᵀ.
struct BalancedSystem {
  BalancedSystem(const Matrix& given_A, const Matrix& given_B, const Matrix& given_C, const Vector& scaling);

  Vector scale;
  Matrix A, B, C, S, Q;
};

}  // namespace qef
