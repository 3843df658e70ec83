#include "kernel/series_batch.hpp"

#include <algorithm>
#include <utility>

namespace qef {

SeriesBatch::SeriesBatch(Index outputs, Index fields, double tolerance, double radius, Given given) {
  if (std::min(outputs, fields) < kSingleOrder) {
    together_.emplace(outputs, fields, tolerance, radius, given);
    return;
  }
  single_.emplace(outputs, fields, tolerance, radius, given);
  for (int l = 0; l <= kLanes; ++l) nodes_.emplace_back(outputs, fields);
}

SeriesBatch::Results SeriesBatch::operator()(const View& F, const Lane& weights, const View* F_bar,
                                             int count) {
  if (together_) return (*together_)(F, weights, F_bar);
  for (Index i = 0; i < F.rows; ++i)
    for (int l = 0; l < kLanes; ++l) {
      const Entry* source = F.row(i);
      EntryOf<double>* target = nodes_[l].row(i);
      for (Index j = 0; j < F.cols; ++j) target[j] = {source[j].re[l], source[j].im[l]};
    }
  Results results;
  for (int l = 0; l < count; ++l) {
    results[l] = (*single_)(nodes_[l], weights[l], F_bar ? &nodes_[kLanes] : nullptr)[0];
    if (F_bar) std::swap(nodes_[l], nodes_[kLanes]);
  }
  for (Index i = 0; F_bar && i < F.rows; ++i)
    for (int l = 0; l < kLanes; ++l) {
      const EntryOf<double>* source = nodes_[l].row(i);
      Entry* target = F_bar->row(i);
      for (Index j = 0; j < F.cols; ++j) target[j].set(l, {source[j].re, source[j].im});
    }
  return results;
}

}  // namespace qef
