// Algebraic Riccati equations.
#pragma once

#include <optional>

#include "base/dense.hpp"

namespace qef {

// The solution of Aᵀ X + X A − X B diag(signs) Bᵀ X + Cᵀ C = 0 from the stable subspace of the Hamiltonian
// matrix, if that has one. It is unchecked, and loses digits to stiffness and to high Q. `inflation` adds a
// multiple of I to Cᵀ C, and `shift` takes one from A, both relative to the size of A.
std::optional<Matrix> riccati_estimate(const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C,
                                       bool alternative, double inflation, double shift);

}  // namespace qef
