#include "frequency/spikes.hpp"

#include <algorithm>
#include <array>

namespace qef {
namespace {

// A sixth difference: it answers a spike about as the second does, and hardly sees a smooth background.
constexpr std::array kHighPass{-1 / 16.0, 6 / 16.0, -15 / 16.0, 20 / 16.0, -15 / 16.0, 6 / 16.0, -1 / 16.0};
constexpr double kSuspect = 0.3, kResolved = 0.35;
constexpr int kMaxHalvings = 32;
// The singularity is a branch cut. It gets poles in this ratio, from its own width up to that of its line.
constexpr double kLadderRatio = 4, kLineWidth = 0.15;

struct Spike {
  double position;
  std::array<double, 3> values;  // one step before it, at it, and one step after
};

double bend(const double* three) { return three[1] - (three[0] + three[2]) / 2; }

std::vector<Spike> suspects(const Vector& values, double step) {
  const Index last = values.size() - 1;
  // The integrand is even about both ends.
  const auto reflected = [&](Index k) { return k < 0 ? -k : k > last ? 2 * last - k : k; };
  Vector sharpness = Vector::Zero(values.size());
  for (Index k = 0; k <= last; ++k)
    for (Index j = -3; j <= 3; ++j) sharpness[k] += kHighPass[j + 3] * values[reflected(k + j)];
  std::vector<Spike> spikes;
  for (Index k = 0; k <= last; ++k) {
    const Index before = reflected(k - 1), after = reflected(k + 1);
    if (sharpness[k] >= std::max({kSuspect, sharpness[before], sharpness[after]}))
      spikes.push_back({k * step, {values[before], values[k], values[after]}});
  }
  return spikes;
}

}  // namespace

std::optional<CVector> spike_poles(const Spectra& source, double theta, const Phase& phase,
                                   const Vector& values, double step, Kernel kernel, double tolerance,
                                   const Execution& execution) {
  std::vector<Spike> spikes = suspects(values, step), open;
  std::vector<Complex> poles;
  for (int halvings = 0;; ++halvings) {
    open.clear();
    for (const Spike& spike : spikes) {
      if (bend(spike.values.data()) >= kResolved && halvings < kMaxHalvings) {
        open.push_back(spike);
      } else if (halvings) {
        const auto node = phase.node(spike.position);
        for (double width = 2 * step; width < kLineWidth; width *= kLadderRatio)
          poles.emplace_back(-width * node[2], node[0] + node[1]);
      }
    }
    if (open.empty()) return Eigen::Map<CVector>(poles.data(), poles.size());
    step /= 2;
    Nodes nodes(2 * open.size(), 3);
    for (Index k = 0; k < nodes.rows(); ++k)
      nodes.row(k) = phase.node(open[k / 2].position + (k % 2 ? step : -step));
    const NodeSum between = source.sum(theta, nodes, kernel, false, tolerance, execution);
    if (!between.admissible) return std::nullopt;
    spikes.clear();
    for (size_t k = 0; k < open.size(); ++k) {
      const auto& old = open[k].values;
      const double five[] = {old[0], between.values[2 * k], old[1], between.values[2 * k + 1], old[2]};
      int top = 0;
      for (const int j : {1, 2}) top = bend(five + j) > bend(five + top) ? j : top;
      spikes.push_back({open[k].position + (top - 1) * step, {five[top], five[top + 1], five[top + 2]}});
    }
  }
}

}  // namespace qef
