// From a real Schur form to a block-diagonal one, with blocks only as large as conditioning demands.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace qef {

// A V = V T, with T block diagonal and upper triangular. The modes come in three runs: `paired` modes whose
// blocks have a mirror image, blocks that are their own mirror image, and the conjugates of the first run.
struct BlockForm {
  CMatrix V, T;
  std::vector<Index> starts;  // the first mode of each block, then the order of A
  Index paired = 0;

  Index order() const { return T.rows(); }
  // The modes before the third run, which determine the rest.
  Index kept() const { return order() - paired; }
  void mirror() {
    V.rightCols(paired) = V.leftCols(paired).conjugate();
    T.bottomRightCorner(paired, paired) = T.topLeftCorner(paired, paired).conjugate();
  }
};

// A = Q S Qᵀ is a real Schur form with standard 2×2 blocks. Two eigenvalues share a block if separating them
// takes a multiplier above `limit`, or if they are closer than their width divided by `limit`.
BlockForm decouple(const Matrix& S, const Matrix& Q, double limit, int threads);

}  // namespace qef
