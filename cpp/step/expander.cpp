#include "step/expander.hpp"

#include <algorithm>

namespace qef {

Expander::Expander(const Taps& taps, double tolerance)
    : reader_(taps.reader()),
      record_scale_(taps.record_scale),
      tolerance_(tolerance),
      outputs_(taps.outputs),
      T2_adjoint_(taps.commands, outputs_),
      pulled_(record_scale_.size(), outputs_),
      kernel_(outputs_, taps.fields, Kernel::kAuto, std::min(1e-10, tolerance / 100), true) {}

bool Expander::expand(const Frequency* frequencies, int count, Detail detail, Batch& batch,
                      BatchKernel::Results& results) {
  const std::optional<View> both = kernel_(reader_->fields(), frequencies, count, tolerance_ / 10, results);
  if (!both) return false;
  if (T3_.cols < both->cols) T3_ = {pulled_.rows, both->cols};
  const View F = both->middle_rows(0, outputs_), T3 = T3_.columns(0, F.cols),
             driven = reader_->commands(frequencies);
  const auto record = [&](const View& all) {
    return [this, all](Index i, Index j) { return broadcast(1 / record_scale_[i]) * all(outputs_ + i, j); };
  };
  fill(T3, record(*both));
  fill(batch.T4, record(driven));
  adjoint(T2_adjoint_, driven.block(0, 0, outputs_, T2_adjoint_.rows));
  multiply(pulled_, Update::kAssign, T3, kernel_.F_bar, F.cols, Part::kAll);
  multiply(batch.slope, Update::kAssign, T2_adjoint_, pulled_, outputs_, Part::kAll);
  double inverse = 0;
  for (int l = 0; l < count; ++l) inverse = std::max(inverse, results[l]->inverse);
  if (detail != Detail::kNone)
    add_curvature(batch, F, T3, detail == Detail::kMargin ? inverse * (2 + inverse) : inverse);
  for (int l = 0; l < kLanes; ++l) batch.frequency[l] = frequencies[l].anchor + frequencies[l].offset;
  return true;
}

// Only the span of F and T₂ matters. With few fields that is far smaller than the space of the outputs.
void Expander::add_curvature(Batch& batch, const View& F, const View& T3, double inverse) const {
  const Index span = F.cols + T2_adjoint_.rows;
  if (2 * outputs_ < 3 * span) return void(batch.curvature.emplace(F, T2_adjoint_, T3, inverse));
  const LaneMatrix stacked(span, outputs_), factor(span, span), reduced(span, F.cols);
  adjoint(stacked.middle_rows(0, F.cols), F);
  fill(stacked.middle_rows(F.cols, T2_adjoint_.rows), T2_adjoint_.middle_rows(0, T2_adjoint_.rows));
  multiply(factor, Update::kAssign, stacked, stacked, outputs_, Part::kLower);
  cholesky(factor, Lane{}, 64 * kEpsilon);
  adjoint(reduced, factor.middle_rows(0, F.cols));
  batch.curvature.emplace(reduced, factor.middle_rows(F.cols, T2_adjoint_.rows), T3, inverse);
}

}  // namespace qef
