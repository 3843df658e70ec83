#include "frequency/peaks.hpp"

#include <algorithm>
#include <cmath>

#include "kernel/kernel.hpp"

namespace qef {
namespace {

// The round-off that the Gramian form may have: in a gain, which only screens nodes, and in a load.
constexpr double kGainTolerance = 1e-3, kLoadTolerance = 1e-12;

Spectrum spectrum_at(Reader& response, const Frequency& frequency, const Spectra& source) {
  const auto all = in_all_lanes(frequency);
  const View F = response.evaluate(all.data(), kLoadTolerance, source.outputs());
  Spectrum spectrum(F.lane(0));
  // The margin of a nearly pure state hangs on a small part of F, which the spectra have lost.
  if (F.cols == source.fields() || spectrum.radius() <= kAutoRadius) return spectrum;
  return Spectrum(response.whole(all.data()).lane(0));
}

// Brent's minimisation on [x − reach, x + reach], from its middle.
template <class Function>
void minimise(Function function, double x, double fx, double reach, double tolerance) {
  double low = x - reach, high = x + reach, w = low, v = high, fw = function(w), fv = function(v);
  if (std::min(fw, fv) < fx) {
    std::swap(x, fw < fv ? w : v);
    std::swap(fx, fw < fv ? fw : fv);
  }
  double step = reach, earlier = 2 * reach;
  for (int iteration = 0; iteration < 60 && std::max(x - low, high - x) > 2 * tolerance; ++iteration) {
    const double r = (x - w) * (fx - fv), q = (x - v) * (fx - fw);
    const double parabolic = ((x - w) * r - (x - v) * q) / (2 * (q - r));
    if (std::abs(parabolic) < std::abs(earlier) / 2 && x + parabolic > low && x + parabolic < high) {
      if (std::abs(parabolic) < tolerance && iteration > 1) return;
      earlier = step;
      step = parabolic;
    } else {
      earlier = (x - low > high - x ? low : high) - x;
      step = 0.381966 * earlier;
    }
    const double u =
        x + (std::abs(step) < 50 * tolerance && iteration < 2 ? std::copysign(reach / 8, step) : step);
    const double fu = function(u);
    if (fu < fx) {
      (u < x ? high : low) = x;
      v = w, fv = fw, w = x, fw = fx, x = u, fx = fu;
    } else {
      (u < x ? low : high) = u;
      if (fu < fw || std::abs(u - x) < std::abs(w - x))
        v = w, fv = fw, w = u, fw = fu;
      else
        v = u, fv = fu;
    }
  }
}

}  // namespace

Vector gains(const Spectra& source, double theta, const NodesView& nodes, const Execution& execution) {
  const auto readers = source.readers(theta);
  Vector result(nodes.rows());
  const int size = team_size(execution, batch_count(nodes), kLanes * source.node_flops() / 6);
  run_team(size, execution, [&](Member& member) {
    const auto reader = readers();
    const Index outputs = source.outputs(), fields = source.fields();
    const LaneMatrix widest(fields, outputs), longest(1, fields), output(1, outputs);
    for_each_batch(member, nodes, [&](const Frequency* frequencies, Index first, int count) {
      const View F = reader->evaluate(frequencies, kGainTolerance, outputs);
      const View transposed = widest.middle_rows(0, F.cols), input = longest.columns(0, F.cols);
      // Power iteration, from a vector with no symmetry that a plant could share.
      adjoint(transposed, F);
      fill(input, [](Index, Index j) { return broadcast(std::polar(1.0, 2.39996 * square(j + 1.0))); });
      Lane gain{};
      for (int iteration = 0; iteration < 16; ++iteration) {
        const Lane length = squared_norm(input);
        Lane scale{};
        for (int l = 0; l < kLanes; ++l) scale[l] = length[l] > 0 ? 1 / std::sqrt(length[l]) : 0;
        fill(input, [&](Index, Index j) { return scale * input(0, j); });
        multiply(output, Update::kAssign, input, F, F.cols, Part::kAll);
        multiply(input, Update::kAssign, output, transposed, F.rows, Part::kAll);
        gain = squared_norm(output);
      }
      for (int l = 0; l < count; ++l) result[first + l] = gain[l];
    });
  });
  return result;
}

Matrix climb(const Spectra& source, double theta, const Phase& phase, const Vector& positions, double reach,
             const Execution& execution) {
  const auto readers = source.readers(theta);
  Matrix peaks(positions.size(), 4);
  const int size = team_size(execution, positions.size(), (reach > 0 ? 50 : 5) * source.node_flops());
  run_team(size, execution, [&](Member& member) {
    const auto reader = readers();
    for (Index k = member.index(); k < positions.size() && member.proceed(); k += member.size()) {
      const auto load_at = [&](double position) {
        const auto node = phase.node(position);
        return spectrum_at(*reader, {node[0], node[1]}, source).load(1);
      };
      const Load start = load_at(positions[k]);
      // Of the load and the margin, the smaller has the digits.
      const auto depth = [&](const Load& load) { return start.load > 0.5 ? load.margin : -load.load; };
      double lowest = depth(start);
      peaks.row(k) << positions[k], start.load, start.margin, start.runner_up;
      const auto objective = [&](double position) {
        member.proceed();
        const Load load = load_at(position);
        if (depth(load) < lowest) {
          lowest = depth(load);
          peaks.row(k) << position, load.load, load.margin, load.runner_up;
        }
        return depth(load);
      };
      if (reach > 0) minimise(objective, positions[k], lowest, reach, 1e-7 * reach);
    }
  });
  return peaks;
}

Critical critical_theta(const Spectra& source, double unit, const Frequency& frequency, double radius) {
  const Spectra::Sample sample = source.sample(unit, frequency);
  const Spectrum spectrum(sample.F);
  const double size = sample.F.norm();
  if (size == 0) return {kInfinity, true, 0};
  // The load is concave in θ and starts with the slope λmax(Φ).
  const double tiny = 1e-9 / square(size), cap = radius / spectrum.radius();
  double low = tiny / spectrum.load(tiny).load, at_low = spectrum.load(low).margin;
  const double error = 4 * kEpsilon + sample.noise / size;
  const auto found = [&](double theta) -> Critical {
    // Near purity the margin balances exp(−2x) against the square of a small part of F.
    const double x = theta * spectrum.radius();
    return {theta, true, 2 * error * std::exp(x) / (1 + x)};
  };
  if (at_low <= 0) return found(low);
  double high = low, at_high = at_low;
  for (double growth = 1 + 4 * at_low + 1e-14; at_high > 0; growth = std::min(2.0, square(growth))) {
    if (high >= cap) return {cap, false, 0};
    low = high, at_low = at_high;
    high = std::min(cap, high * growth);
    at_high = spectrum.load(high).margin;
  }
  // The Illinois method, with a bisection in every fourth step.
  for (int iteration = 1, side = 0; iteration < 200 && high - low > 4 * kEpsilon * high; ++iteration) {
    double theta = low + (high - low) * at_low / (at_low - at_high);
    if (iteration % 4 == 0 || at_high > -1e-200) theta = (low + high) / 2;
    theta = std::clamp(theta, low * (1 + 2 * kEpsilon), high * (1 - kEpsilon));
    const double margin = spectrum.load(theta).margin;
    if (margin == 0) return found(theta);
    const int moved = margin > 0 ? -1 : 1;
    if (moved == side) (moved < 0 ? at_high : at_low) /= 2;
    (moved < 0 ? low : high) = theta;
    (moved < 0 ? at_low : at_high) = margin;
    side = moved;
  }
  return found(low);
}

}  // namespace qef
