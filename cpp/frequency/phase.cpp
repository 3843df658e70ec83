#include "frequency/phase.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>
#include <vector>

#include "base/parallel.hpp"

namespace qef {
namespace {

// The nodes of a rule are found in runs of this length, each from the one before.
constexpr Index kRun = 128;
// A pole without width that lies this far out adds nothing to the phase.
constexpr double kFarOut = 1e30;

// From so many poles on, each stretch of so many cells sums the far ones once. They are far at so many times
// its half-length, where a series of so many terms reaches round-off.
constexpr Index kManyPoles = 96, kStretchCells = 8, kSeriesTerms = 16;
constexpr double kFarReach = 3;

// Multiplies by a number of the upper half plane. The product is kept there too, and each crossing is a turn.
template <class L>
void turn_by(EntryOf<L>& product, L& turns, const EntryOf<L>& factor) {
  const EntryOf<L> next = product * factor;
  const L crossed = next.im < 0 ? L{} + 1 : L{};
  turns += crossed;
  product = (1 - 2 * crossed) * next;
}

// Halley's step for tan(excess), which is exact when one pole dominates.
double halley_step(double excess, double slope, double bend) {
  const double t = std::abs(excess) < 1e-5 || std::abs(excess) > 1.5 ? excess : std::tan(excess);
  return -t / (slope - t * bend / (2 * slope));
}

}  // namespace

Phase::Phase(const CVector& poles, int threads) : poles_(poles) {
  if (poles.size() == 0 || !poles.allFinite() || !(poles.real().maxCoeff() < 0))
    throw std::invalid_argument("A phase needs finite, stable poles.");
  std::sort(poles_.begin(), poles_.end(),
            [](Complex a, Complex b) { return std::abs(a.imag()) < std::abs(b.imag()); });
  // A power of two, so that scaling is exact.
  unit_ = std::exp2(std::ilogb(poles_.cwiseAbs().maxCoeff()));
  decay_ = -poles_.real() / unit_;
  centre_ = poles_.imag().cwiseAbs() / unit_;
  packed_.assign((size() + kLanes - 1) / kLanes, broadcast(Complex(0, kFarOut)));
  for (Index j = 0; j < size(); ++j) packed_[j / kLanes].set(j % kLanes, {decay_[j], centre_[j]});
  stretches_.resize(size() < kManyPoles ? 0 : (size() + kStretchCells - 1) / kStretchCells);
  for_each_task({threads, nullptr}, stretches_.size(), 60.0 * kSeriesTerms * size(), [&](long k, int) {
    stretches_[k] =
        stretch(std::max<Index>(k * kStretchCells - 1, 0), std::min((k + 1) * kStretchCells, size() - 1));
  });
  borders_.resize(size() - 1);
  for (Index j = 0; j + 1 < size(); ++j) {
    const Value value = evaluate(j, (centre_[j + 1] - centre_[j]) / 2);
    borders_[j] = value.turns + value.rest / kPi;
  }
}

CVector Phase::cover(const CVector& poles, double level) {
  const Index count = poles.size();
  const CVector scaled = poles / poles.cwiseAbs().maxCoeff();
  // Ties go to the narrowest line: it is the hardest to cover from elsewhere.
  Vector squared_modulus =
      (1 + 1e-6 * (scaled.real().array() / scaled.real().minCoeff()).unaryExpr(kLog)).inverse();
  const Eigen::ArrayXd x = scaled.real(), y = scaled.imag();
  std::vector<Complex> chosen;
  for (Index worst = 0; squared_modulus.maxCoeff(&worst) > square(level) && Index(chosen.size()) < count;) {
    chosen.push_back(poles[worst]);
    const auto inner = (x - x[worst]).square();
    const auto outer = (x + x[worst]).square();
    const auto below = (y - y[worst]).square();
    const auto above = (y + y[worst]).square();
    squared_modulus.array() *= (inner + below) / (outer + below) * ((inner + above) / (outer + above));
  }
  return Eigen::Map<CVector>(chosen.data(), chosen.size());
}

// The two angles of a pole are the argument of γ² − (λ − ω)(λ + ω) + 2iγλ. Multiplying these numbers takes
// one arctangent in all, and keeps the relative accuracy of a phase that is close to a multiple of π.
Phase::Value Phase::evaluate(double anchor, double offset, Index begin, Index end) const {
  const double frequency = anchor + offset;
  Entry products = broadcast(Complex(1));
  Lane turns{}, slope{}, bend{}, distance = broadcast(kInfinity);
  for (Index k = begin; k < end; ++k) {
    const auto& [g, centre] = packed_[k];
    const Lane below = (anchor - centre) + offset, above = frequency + centre;
    const Lane near = g * g + below * below, far = g * g + above * above, both = 1 / (near * far);
    const Lane u = far * both, v = near * both, scale = sqrt(both);
    slope += g * (u + v);
    bend += g * (below * u * u + above * v * v);
    distance = smaller(distance, near);
    turn_by(products, turns, {(g * g - below * above) * scale, 2 * frequency * g * scale});
  }
  Value value{sum(turns), 0, sum(slope), -2 * sum(bend), kInfinity};
  EntryOf<double> product{1, 0};
  for (int l = 0; l < std::min<Index>(kLanes, size()); ++l) {
    turn_by(product, value.turns, {products.re[l], products.im[l]});
    value.distance = std::min(value.distance, distance[l]);
  }
  value.turns += product.re < 0;
  value.rest = std::atan(product.im / product.re);
  value.distance = std::sqrt(value.distance);
  return value;
}

Phase::Stretch Phase::stretch(Index first, Index last) const {
  const double middle = (centre_[first] + centre_[last]) / 2, reach = (centre_[last] - centre_[first]) / 2;
  const auto count_below = [&](double frequency) {
    return std::lower_bound(centre_.begin(), centre_.end(), frequency) - centre_.begin();
  };
  Stretch result{middle,
                 reach,
                 0,
                 std::min(count_below(middle - (1 + kFarReach) * reach), first) / kLanes,
                 std::max(count_below(middle + (1 + kFarReach) * reach) - 1, last) / kLanes + 1,
                 {}};
  result.series.setZero(3, kSeriesTerms);
  for (Index k = 0; k < kSeriesTerms; ++k) {
    const double x = std::cos(kPi * (k + 0.5) / kSeriesTerms);
    const Value below = evaluate(middle, reach * x, 0, result.begin),
                above = evaluate(middle, reach * x, result.end, packed_.size());
    if (k == 0) result.turns = below.turns + above.turns;
    const Eigen::Vector3d far(kPi * (below.turns + above.turns - result.turns) + (below.rest + above.rest),
                              below.slope + above.slope, below.bend + above.bend);
    double current = 1, before = x;
    for (Index degree = 0; degree < kSeriesTerms; ++degree) {
      result.series.col(degree) += (degree ? 2.0 : 1.0) / kSeriesTerms * current * far;
      before = std::exchange(current, 2 * x * current - before);
    }
  }
  return result;
}

Phase::Value Phase::evaluate(Index cell, double offset) const {
  const double anchor = centre_[cell];
  const Stretch* own = stretches_.empty() ? nullptr : &stretches_[cell / kStretchCells];
  const double x = own ? ((anchor - own->middle) + offset) / own->reach : kInfinity;
  if (!(std::abs(x) <= 1)) return evaluate(anchor, offset, 0, packed_.size());
  const Value near = evaluate(anchor, offset, own->begin, own->end);
  Eigen::Vector3d far = Eigen::Vector3d::Zero();
  double current = 1, before = x;
  for (Index degree = 0; degree < kSeriesTerms; ++degree) {
    far += current * own->series.col(degree);
    before = std::exchange(current, 2 * x * current - before);
  }
  return {near.turns + own->turns, near.rest + far[0], near.slope + far[1], near.bend + far[2],
          std::min(near.distance, kFarReach * own->reach)};
}

Phase::Place Phase::solve(double position, const Place* previous, double step) const {
  const Index last = size() - 1;
  if (position <= 0 || position >= size()) {
    // The weighted integrand is even in 1/λ, so at 1e9 times the fastest pole it has reached its limit.
    const double frequency = position <= 0 ? 0 : 1e9;
    return {0, frequency, evaluate(0, frequency, 0, packed_.size()).slope, 0};
  }
  const Index cell = std::lower_bound(borders_.begin(), borders_.end(), position) - borders_.begin();
  const double anchor = centre_[cell], width = decay_[cell];
  // The bracket is wider than the cell, since the borders are rounded.
  double low = cell ? centre_[cell - 1] - anchor : -anchor;
  double high = cell < last ? centre_[cell + 1] - anchor : 4 + 4 * decay_.sum() / (size() - position);
  if (cell && position <= borders_[cell - 1] + 1e-9) low = -anchor;
  double offset = 0;
  if (previous && previous->anchor == anchor)
    offset = previous->offset + halley_step(-kPi * step, previous->slope, previous->bend);
  if (!(offset > low && offset < high)) offset = std::max(0.0, low);

  const double turns = std::round(position), rest = kPi * (position - turns);
  Value value{};
  for (int iteration = 0; iteration < 200; ++iteration) {
    value = evaluate(cell, offset);
    const double excess = kPi * (value.turns - turns) + (value.rest - rest);
    (excess > 0 ? high : low) = offset;
    const double change = halley_step(excess, value.slope, value.bend);
    if (std::abs(excess) < 1e-8 * value.distance * value.slope) {
      value.slope += value.bend * change;
      offset += change;
      break;
    }
    const double next = offset + change;
    if (next > low && next < high && (iteration < 8 || iteration % 2))
      offset = next;
    else
      offset = width * std::sinh((std::asinh(low / width) + std::asinh(high / width)) / 2);
  }
  return {anchor, offset, value.slope, value.bend};
}

Eigen::RowVector3d Phase::node(double position) const {
  return unit_ * solve(std::abs(std::remainder(position, 2.0 * size())), nullptr, 0).node();
}

Nodes Phase::rule(double first, double step, int threads) const {
  if (!(first >= 0 && first <= size() && step * 1e9 > size()))
    throw std::invalid_argument("A rule needs a start within the phase and a positive step.");
  Nodes nodes(static_cast<Index>((size() - first) / step) + 1, 3);
  for_each_task({threads, nullptr}, (nodes.rows() + kRun - 1) / kRun,
                kRun * (4000 + 100.0 * std::min(size(), kManyPoles)), [&](long run, int) {
                  Place current{};
                  for (Index k = run * kRun; k < std::min(nodes.rows(), (run + 1) * kRun); ++k) {
                    const double position = first + k * step;
                    current = solve(position, k % kRun ? &current : nullptr, step);
                    nodes.row(k) = unit_ * current.node();
                    nodes(k, 2) *= (position <= 0 || position >= size() ? 0.25 : 0.5) * step / kPi;
                  }
                });
  return nodes;
}

}  // namespace qef
