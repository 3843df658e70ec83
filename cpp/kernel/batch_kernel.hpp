// The kernel on a batch of nodes: the series where it is accurate, and another kernel elsewhere.
#pragma once

#include "kernel/series_batch.hpp"

namespace qef {

enum class Kernel { kAuto, kSeries, kSpectral, kBlock };

// Up to this ‖θΨ‖ the series is as accurate as the spectral kernel.
constexpr double kAutoRadius = 2;
// `NodeResult::inverse` is above this wherever the load is above 5/6.
constexpr double kNearLimit = 5;

class BatchKernel {
 public:
  using Results = SeriesBatch::Results;

  // `tolerance` bounds the relative truncation error of the series.
  BatchKernel(Index outputs, Index fields, Kernel kernel, double tolerance);

  // Sets the first `count` results and, unless it is null, F̄ times the weights, which is zero in the other
  // lanes if their weights are. Returns false at an inadmissible node.
  bool operator()(const View& F, const Lane& weights, const View* F_bar, int count, Results& results);

  double flops() const { return series_ ? series_->flops() : 0; }

 private:
  Kernel kernel_;
  std::optional<SeriesBatch> series_;
};

}  // namespace qef
