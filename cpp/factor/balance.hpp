// Diagonal scaling of the state, by powers of two.
#pragma once

#include "base/dense.hpp"

namespace qef {

// diag(scale)⁻¹ A diag(scale).
Matrix scaled(const Matrix& A, const Vector& scale);

// Returns d such that diag(d)⁻¹ A diag(d) has rows and columns of like norms.
Vector balance(const Matrix& A);

// The same for a system. A alone cannot settle the scale of states that it couples weakly or in one
// direction, so there are two choices: to leave that scale as it is given, or to equalise how strongly each
// state is reached and seen. The first is preferred unless it leaves B and C far larger. `alternative` asks
// for the other. Either is then corrected for stiffness.
Vector balance(const Matrix& A, const Matrix& B, const Matrix& C, bool alternative);

}  // namespace qef
