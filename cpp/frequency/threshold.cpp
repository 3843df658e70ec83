#include "frequency/threshold.hpp"

#include <algorithm>
#include <numeric>

namespace qef {
namespace {

// The columns that `climb` returns. The runner-up is the load of the second eigenvalue.
enum PeakColumn { kPosition, kLoad, kMargin, kRunnerUp };

// The least share of a peak's height that the nearest node sees, and of its gain that `gains` finds.
constexpr double kSampled = 0.8, kGainFound = 0.9;
// Beyond this ‖θΨ‖, 1 − tanh ‖θΨ‖ is at round-off.
constexpr double kResolvableRadius = 15;
// A generous bound on how fast the load falls, relatively, with the squared distance from its peak.
constexpr double kPeakCurvature = 200;
// So many peaks, if they are within this share of the highest, are probed for a twin, at so many distances.
constexpr int kProbedPeaks = 3, kProbeDistances = 22;
constexpr double kRival = 0.98;
// A peak that is known already is climbed within this share of a step.
constexpr double kNearby = 1.0 / 64;

std::vector<Index> local_maxima(const Vector& heights) {
  std::vector<Index> found;
  for (Index k = 0; k < heights.size(); ++k)
    if (heights[k] > (k ? heights[k - 1] : -kInfinity) &&
        (k + 1 == heights.size() || heights[k] >= heights[k + 1]))
      found.push_back(k);
  return found;
}

Threshold lower(const Threshold& a, const Threshold& b) {
  return b.critical.theta < a.critical.theta ? b : a;
}

}  // namespace

PeakSearch::PeakSearch(const Spectra& source, const Phase& phase, double step, double unit,
                       const Execution& execution)
    : source_(source),
      phase_(phase),
      step_(step),
      unit_(unit),
      gains_(gains(source, unit, phase.rule(0, step), execution) / unit) {}

Eigen::RowVectorXd PeakSearch::highest(double theta, const Execution& execution) const {
  const auto climbed = [&](const std::vector<double>& positions, double reach) {
    return climb(source_, theta, phase_, Eigen::Map<const Vector>(positions.data(), Index(positions.size())),
                 reach, execution);
  };
  Index strongest = 0;
  const double bound = theta * gains_.maxCoeff(&strongest),
               first = climbed({step_ * double(strongest)}, 0)(0, kLoad);
  // Of the load and the margin, the smaller has the digits.
  const auto heights = [&](const Matrix& rows) {
    return first > 0.5 ? Vector(-rows.col(kMargin)) : Vector(rows.col(kLoad));
  };

  // The cheap bound θ λmax(Φ) rules out most nodes.
  std::vector<Index> kept;
  std::vector<double> positions;
  for (Index k = 0; k < gains_.size(); ++k)
    if (k == strongest || theta * gains_[k] >= kGainFound * kSampled * std::min(first, bound)) {
      kept.push_back(k);
      positions.push_back(step_ * double(k));
    }
  Matrix samples = Eigen::RowVector4d(0, -kInfinity, kInfinity, 0).replicate(gains_.size(), 1);
  samples(kept, Eigen::all) = climbed(positions, 0);
  positions.clear();
  const double tallest = samples.col(kLoad).maxCoeff();
  for (const Index k : local_maxima(heights(samples)))
    if (samples(k, kLoad) >= kSampled * tallest) positions.push_back(samples(k, kPosition));
  if (positions.empty()) positions.push_back(step_ * double(strongest));

  const Matrix peaks = climbed(positions, step_);
  const Vector of_peaks = heights(peaks);
  std::vector<Index> ranked(positions.size());
  std::iota(ranked.begin(), ranked.end(), 0);
  std::stable_sort(ranked.begin(), ranked.end(), [&](Index a, Index b) { return of_peaks[a] > of_peaks[b]; });
  Matrix best = peaks.row(ranked[0]);
  const double rival = kRival * best(0, kLoad);
  // Two eigenvalues can peak within one spacing. Probes at all distances find the peak that the climb missed,
  // and the gap between the two says how far off it must be.
  ranked.resize(std::min<size_t>(ranked.size(), kProbedPeaks));
  for (const Index k : ranked) {
    const double position = peaks(k, kPosition), load = peaks(k, kLoad);
    if (load < rival) break;
    positions = {position};
    for (int j = 0; j < kProbeDistances; ++j)
      if (const double offset = step_ * std::pow(0.5, j / 2.0);
          kPeakCurvature * square(offset) * load >= load - peaks(k, kRunnerUp))
        positions.insert(positions.end(), {position - offset, position + offset});
    std::sort(positions.begin(), positions.end());
    const Matrix probes = climbed(positions, 0);
    for (const Index j : local_maxima(heights(probes))) {
      if (positions[j] == position || probes(j, kLoad) < rival) continue;
      const Matrix twin = climbed({positions[j]}, std::abs(positions[j] - position) / 2);
      if (heights(twin)[0] > heights(best)[0]) best = twin;
    }
  }
  return best;
}

// Lowers θ to the critical one of the worst peak, until no peak is worse.
Threshold PeakSearch::threshold(const Execution& execution) const {
  Index strongest = 0;
  gains_.maxCoeff(&strongest);
  Threshold found = follow(step_ * double(strongest), step_, execution);
  for (double previous = kInfinity; found.critical.theta < previous * (1 - 1e-6);) {
    previous = found.critical.theta;
    const Eigen::RowVectorXd peak = highest(previous, execution);
    if (peak[kMargin] < 0) found = lower(found, follow(peak[kPosition], kNearby * step_, execution));
  }
  return found;
}

// Alternates between the θ that is critical at one frequency and the worst frequency near it at that θ.
Threshold PeakSearch::follow(double position, double reach, const Execution& execution) const {
  Threshold found{{kInfinity, true, 0}, 0};
  for (int round = 0; round < 30; ++round) {
    const Eigen::RowVector3d node = phase_.node(position);
    Critical critical = critical_theta(source_, unit_, {node[0], node[1]}, kResolvableRadius);
    critical.theta *= unit_;
    const double previous = found.critical.theta;
    found = lower(found, {critical, node[0] + node[1]});
    if (!(critical.resolved && critical.theta < previous * (1 - 1e-8))) break;
    const double peak =
        climb(source_, critical.theta, phase_, Vector::Constant(1, position), reach, execution)(0, kPosition);
    reach = std::max(std::abs(peak - position), kNearby * step_);
    position = peak;
  }
  return found;
}

}  // namespace qef
