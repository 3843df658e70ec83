// The F of `Response`, for many fields and few outputs, where no adjoint is wanted.
//
// It forms C (iλ − T)⁻¹, which has a row for each output, and then takes one product with B. The states
// (iλ − T)⁻¹ B of a batch would not stay in the cache.
#pragma once

#include "frequency/response.hpp"

namespace qef {

// One thread's workspace for a batch of frequencies.
class OutputResponse {
 public:
  explicit OutputResponse(const ScaledTransfer& scaled);

  // Returns √θ F at kLanes frequencies. It lasts until the next call.
  View evaluate(const Frequency* frequencies);

 private:
  const Transfer& transfer_;
  RowMatrix B_transposed_;  // scaled, with the real and imaginary parts of the columns interleaved
  LaneMatrix up_, down_;    // the transposes of C (iλ − T)⁻¹ and C (−iλ − T)⁻¹
  LaneMatrix weights_;      // the same in the real basis of `B_transposed_`
  LaneMatrix quadratures_;  // the transpose of F in the basis of the quadratures
  LaneMatrix F_;
};

}  // namespace qef
