// A controller as poles and residues, in which a node costs O(k dr) and not O(k²).
//
// Of a change of a, all but the move of the poles is a change of basis, a X − X a. That has the same effect
// as adding X b to b and −c X to c. So dK has a term in each resolvent and one in its square, and nothing
// else.
#pragma once

#include "factor/real_modes.hpp"
#include "step/trial.hpp"

namespace qef {

class PoleResidue {
 public:
  // Whether the poles are well apart and well conditioned.
  static bool suits(const RealModes& form);

  // b and c are in the basis of S.
  PoleResidue(const Matrix& S, Matrix b, Matrix c);

  // Sets a column for each batch: k functions of frequency, which span the resolvents, and, if there are rows
  // for them, k that span their squares. A further column is set to zero.
  void set_basis(const Batch* batches, Index count, const View& basis) const;

  // The coefficients of dK in that basis, with a row for each entry, for a change [[da, db], [dc, 0]].
  RowMatrix push(const Matrix& change) const;
  // The adjoint of `push`.
  Matrix pull(const RowMatrix& sums) const;

  RowMatrix terms;  // those of K itself, in the first k functions

 private:
  RowMatrix terms_of(const Matrix& c, const Matrix& b) const;

  Gauge gauge_;
  Matrix b_, c_;
};

}  // namespace qef
