// Estimates of the stabilising solution of Aᵀ X + X A − X B diag(signs) Bᵀ X + Cᵀ C = 0. They are unchecked,
// and lose digits to stiffness and to high Q.
#pragma once

#include <optional>

#include "base/dense.hpp"

namespace qef {

struct Riccati {
  Matrix A, B;
  Vector signs;
  Matrix C;
};

// The solution, if it seems to exist and to be semidefinite. It is found by doubling, and from the Schur form
// where that does not settle the matter.
std::optional<Matrix> riccati_estimate(const Riccati& equation);

// The solution of any sign, from the stable subspace of the Hamiltonian matrix in the state x / scale.
std::optional<Matrix> riccati_by_schur(const Riccati& equation, const Vector& scale);

}  // namespace qef
