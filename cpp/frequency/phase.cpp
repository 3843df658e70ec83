#include "frequency/phase.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

#include "base/parallel.hpp"

namespace qef {
namespace {

// The nodes of a rule are found in runs of this length, each from the one before.
constexpr Index kRun = 128;
// A pole without width that lies this far out adds nothing to the phase.
constexpr double kFarOut = 1e30;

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

Phase::Phase(const CVector& poles) : poles_(poles) {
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
  borders_.resize(size() - 1);
  for (Index j = 0; j + 1 < size(); ++j) {
    const Value value = evaluate(centre_[j], (centre_[j + 1] - centre_[j]) / 2);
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
Phase::Value Phase::evaluate(double anchor, double offset) const {
  const double frequency = anchor + offset;
  Entry products = broadcast(Complex(1));
  Lane turns{}, slope{}, bend{}, distance = broadcast(kInfinity);
  for (const auto& [g, centre] : packed_) {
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

Phase::Place Phase::solve(double position, const Place* previous, double step) const {
  const Index last = size() - 1;
  if (position <= 0 || position >= size()) {
    // The weighted integrand is even in 1/λ, so at 1e9 times the fastest pole it has reached its limit.
    const double frequency = position <= 0 ? 0 : 1e9;
    return {0, frequency, evaluate(0, frequency).slope, 0};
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
    value = evaluate(anchor, offset);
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
  for_each_task({threads, nullptr}, (nodes.rows() + kRun - 1) / kRun, kRun * (2000 + 100.0 * size()),
                [&](long run, int) {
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
