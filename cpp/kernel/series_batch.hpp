// The series kernel on a batch of nodes: all at once in the SIMD lanes, or one by one if that would not fit
// in the cache.
#pragma once

#include <optional>
#include <vector>

#include "kernel/series_kernel.hpp"

namespace qef {

// From this order, min(ν, m), the nodes are taken one by one.
constexpr Index kSingleOrder = 56;

class SeriesBatch {
 public:
  using Results = SeriesKernel<Lane>::Results;

  SeriesBatch(Index outputs, Index fields, double tolerance, double radius, Given given);

  // As SeriesKernel, but the lanes from `count` on may be declined for no reason.
  Results operator()(const View& F, const Lane& weights, const View* F_bar, int count);

  // Of all lanes together.
  double flops() const { return together_ ? kLanes * together_->flops() : single_->flops(); }

 private:
  std::optional<SeriesKernel<Lane>> together_;
  std::optional<SeriesKernel<double>> single_;
  std::vector<MatrixOf<double>> nodes_;  // each lane's F, and then its F̄; one more is spare
};

}  // namespace qef
