// A transfer function in block-triangular modal form, and the layout of its adjoint.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace qef {

// F(s) = C (s − T)⁻¹ B + conj(C) (s − conj T)⁻¹ conj(B), with T block diagonal and upper triangular.
struct Transfer {
  std::vector<Index> starts;  // the first mode of each block, then the number of modes
  CMatrix T;
  Vector detuning;  // what rounding has left out of Im diag(T)
  CMatrix B, C;
  Vector spread;        // for each block, the norm of the matrix that was triangularised in working precision
  double leftover = 0;  // the relative error of the decoupling

  Index modes() const { return T.rows(); }
  Index blocks() const { return static_cast<Index>(starts.size()) - 1; }
  Index outputs() const { return C.rows(); }
  Index fields() const { return B.cols(); }
  // The flops of one node's rate and gradient, roughly, with `inputs` fields.
  double node_flops(Index inputs) const;
};

// The adjoints of B, C and the diagonal blocks of T, in one flat vector that can be summed.
struct TransferAdjoint {
  TransferAdjoint(const Transfer& transfer, Complex* data);
  static Index size(const Transfer& transfer);
  Eigen::Map<CMatrix> block(Index b) const;

  Eigen::Map<CMatrix> B, C;

 private:
  std::vector<Eigen::Map<CMatrix>> blocks_;
};

// Solves T X + X T* + R = 0 or, if `dual`, T* X + X T + R = 0, where T, `detuning` and `starts` are as in a
// Transfer.
CMatrix modal_lyapunov(const CMatrix& T, const Vector& detuning, const std::vector<Index>& starts, CMatrix R,
                       bool dual);

}  // namespace qef
