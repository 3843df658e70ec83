// The test of a slice with several loops: that a small matrix of discs holds no singular matrix.
//
// Its unknowns are the commands, and the amplitudes of those poles that are too near to be replaced by discs.
// It is regular if |X| times its radii has a spectral radius below one, where X is the inverse of its centre.
// Where that fails, the Perron vectors say which range to halve, or which pole to add to the unknowns.
#pragma once

#include "proof/slice.hpp"

namespace qef {

// Tests at most `budget` cells.
Exclusion prove_regular(const Slice& slice, long budget);

// Whether the spectral radius of a matrix without negative entries is certainly below one. `vector` is left
// at an estimate of its Perron vector.
bool contracts(const Matrix& Z, Vector& vector);

}  // namespace qef
