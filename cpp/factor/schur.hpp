// Real Schur forms from the LAPACK that SciPy carries, which is several times faster than Eigen's on large
// matrices.
#pragma once

#include <optional>

#include "base/dense.hpp"

namespace qef {

// Must be called once, before any Schur form, with the address of LAPACK's dgees.
void set_dgees(void* address);

// A system in its balanced state, x = diag(scale) x̃, with A = Q S Qᵀ.
struct BalancedSystem {
  BalancedSystem(const Matrix& given_A, const Matrix& given_B, const Matrix& given_C, const Vector& scaling);

  Vector scale;
  Matrix A, B, C, S, Q;
};

// The solution of Aᵀ X + X A − X B diag(signs) Bᵀ X + Cᵀ C = 0 from the stable subspace of the Hamiltonian
// matrix, if that has one. It is unchecked, and loses digits to stiffness and to high Q. `inflation` adds a
// multiple of I to Cᵀ C, and `shift` takes one from A, both relative to the size of A.
std::optional<Matrix> riccati_estimate(const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C,
                                       bool alternative, double inflation, double shift);

}  // namespace qef
