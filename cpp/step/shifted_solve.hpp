// Solves with iλ − S, for a real Schur form S, at many frequencies together.
#pragma once

#include "step/iterate.hpp"

namespace qef {

// Overwrites X with (± iλ − S)⁻¹ X, at the frequencies of the slab's batches, among which the columns of X
// are shared. Unless it is `coupled`, S is block diagonal.
void shifted_solve(const Matrix& S, const Slab& slab, double sign, const View& X, bool coupled = true);

// det(iλ − S) over its modulus.
Entry shifted_phase(const Matrix& S, const Lane& frequency);

inline Entry unit(const Entry& z) { return (1 / sqrt(norm(z))) * z; }

}  // namespace qef
