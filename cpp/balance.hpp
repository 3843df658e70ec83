// Diagonal scaling of the state, by powers of two.
#pragma once

#include "dense.hpp"

namespace qef {

// Returns d such that diag(d)⁻¹ A diag(d) has rows and columns of like norms, starting from `start`.
Vector balance(const Matrix& A, Vector start);

// A start that follows the units of the state: it equalises how strongly each state is reached and seen. It
// also settles the scale of states that A couples in one direction only.
Vector port_scaling(const Matrix& A, const Matrix& B, const Matrix& C);

}  // namespace qef
