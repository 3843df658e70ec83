// The transfer function F(iλ) from a block-triangular modal realisation, and the adjoint of that map.
#pragma once

#include <vector>

#include "simd/lane_algebra.hpp"

namespace qef {

// A frequency, as a sum that is never rounded: its distance to a very narrow line stays exact.
struct Frequency {
  double anchor, offset;
};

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
  // The flops of one node's rate and gradient, roughly.
  double node_flops() const;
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

// The constants of √θ F in the field basis of the kernels, shared by all threads.
struct ScaledTransfer {
  ScaledTransfer(const Transfer& source, double theta);

  const Transfer& transfer;
  double root;  // √(θ/2)
  Eigen::Matrix<Complex, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> T, B;
  RowMatrix C, C_transposed;         // the real and imaginary parts of the columns, interleaved
  Vector input_norms, output_norms;  // squared, for each block; of the outputs, the mean over its modes
};

// One thread's workspace for a batch of frequencies.
class Response {
 public:
  Response(const ScaledTransfer& scaled, bool with_adjoint);

  // Computes `F` at kLanes frequencies, and `noise`.
  void evaluate(const Frequency* frequencies);
  // Adds the adjoints that follow from `F_bar`, which is F̄ times the weights, to this object's sums.
  void pull_back();
  void add_sums_to(TransferAdjoint& total) const;

  LaneMatrix F, F_bar;
  Lane noise{};  // the absolute error of F
  double flops = 0;

 private:
  template <bool Single>
  void solve_block(Index begin, Index end);
  template <bool Single>
  void pull_back_block(Index block);

  const ScaledTransfer& scaled_;
  const Transfer& transfer_;
  Index fields_;
  LaneMatrix resolvents_;   // for each mode, 1 / (iλ − pole) and 1 / (−iλ − pole)
  LaneMatrix states_;       // in fours: (iλ − T)⁻¹ B for a field and its opposite, then (−iλ − T)⁻¹ B
  LaneMatrix real_states_;  // the same in the real basis of C; later their adjoint
  LaneMatrix block_adjoint_, B_sum_;
  std::vector<LaneMatrix> T_sums_;
  RowMatrix C_sum_;
};

}  // namespace qef
