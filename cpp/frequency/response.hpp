// The transfer function F(iλ) from a block-triangular modal realisation, and the adjoint of that map.
#pragma once

#include <vector>

#include "base/nodes.hpp"
#include "factor/transfer.hpp"
#include "simd/lane_algebra.hpp"

namespace qef {

// The constants of √θ F in the field basis of the kernels, shared by all threads.
struct ScaledTransfer {
  ScaledTransfer(const Transfer& source, double theta, bool with_adjoint);

  const Transfer& transfer;
  bool adjoint_wanted;
  double root;  // √(θ/2)
  Eigen::Matrix<Complex, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> T, B;
  RowMatrix C, C_transposed;  // the real and imaginary parts of the columns, interleaved; the transpose
                              // serves the adjoint
  Vector input_norms, output_norms;  // squared, for each block; of the outputs, the mean over its modes
};

// A batch of frequencies, one in each lane.
struct LaneFrequencies {
  explicit LaneFrequencies(const Frequency* frequencies) {
    for (int l = 0; l < kLanes; ++l) {
      anchor[l] = frequencies[l].anchor;
      offset[l] = frequencies[l].offset;
    }
  }

  // Returns 1 / (sign iλ − pole), and adds its squared size to `gain`.
  Entry resolvent(const Transfer& transfer, Index mode, double sign, Lane* gain = nullptr) const {
    const double decay = -transfer.T(mode, mode).real(), centre = transfer.T(mode, mode).imag();
    const Lane distance = (sign * anchor - centre) + (sign * offset - transfer.detuning[mode]);
    const Lane scale = 1 / (decay * decay + distance * distance);
    if (gain) *gain += scale;
    return {decay * scale, -distance * scale};
  }

  Lane anchor{}, offset{};
};

// One thread's workspace for a batch of frequencies.
class Response {
 public:
  explicit Response(const ScaledTransfer& scaled);

  // Computes `F` at kLanes frequencies, and `noise`.
  void evaluate(const Frequency* frequencies);
  // Adds the adjoints that follow from `F_bar`, which is F̄ times the weights, to this object's sums.
  void pull_back();
  // Adds those sums to `total`, and clears them.
  void move_sums_to(TransferAdjoint& total);

  LaneMatrix F, F_bar;
  Lane noise{};  // the absolute error of F
  double flops = 0;

 private:
  template <bool Single>
  void solve_block(Index begin, Index end);
  template <bool Single>
  void pull_back_block(Index block);
  void clear_sums();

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
