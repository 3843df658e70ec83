#include "kernel/batch_kernel.hpp"

#include <cmath>

namespace qef {
namespace {

// The largest ‖θΨ‖ left to the series when that is asked for by name.
constexpr double kSeriesRadius = 6;

}  // namespace

BatchKernel::BatchKernel(Index outputs, Index fields, Kernel kernel, double tolerance) : kernel_(kernel) {
  if (kernel == Kernel::kAuto || kernel == Kernel::kSeries)
    series_.emplace(outputs, fields, tolerance, kernel == Kernel::kAuto ? kAutoRadius : kSeriesRadius,
                    Given::kResponse);
}

bool BatchKernel::operator()(const View& F, const Lane& weights, const View* F_bar, int count,
                             Results& results) {
  results = series_ ? (*series_)(F, weights, F_bar, count) : Results{};
  for (int l = 0; l < count; ++l) {
    if (results[l]) continue;
    CMatrix node = F.lane(l);
    if (!std::isfinite(square(node.squaredNorm()))) return false;
    results[l] = kernel_ == Kernel::kBlock ? block_kernel(node) : spectral_kernel(node);
    if (!results[l]) return false;
    if (F_bar) F_bar->set_lane(l, weights[l] * node);
  }
  for (int l = count; F_bar && l < kLanes; ++l)
    if (!results[l]) F_bar->set_lane(l, CMatrix::Zero(F.rows, F.cols));
  return true;
}

}  // namespace qef
