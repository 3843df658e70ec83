#include "slide/centre.hpp"

#include <algorithm>

namespace qef {
namespace {

// A centre is reached when Newton's step promises this share of the barrier's weight. A point that a wall
// holds back wrongly promises about the whole weight, however near it is to that wall.
constexpr double kNearCentre = 0.05;
// Newton's method takes a few iterations in a straight valley, and these suffice for a curved one.
constexpr int kMaxIterations = 60;
// So many steps in a row may aim beyond the surrogate's range, before the centre is taken to lie there.
constexpr int kMaxOvershoots = 3;
constexpr int kMaxCuts = 40;
// A step must gain this share of what its slope promises. A parabola gives a half, so above the second it is
// short.
constexpr double kSufficient = 0.05, kShort = 0.6;

// The plants' multipliers, and the minimum over t of t − weight · Σ ln(t − cost).
std::pair<Vector, double> soft_maximum(const Vector& costs, double weight) {
  const Eigen::ArrayXd below = (costs.maxCoeff() - costs.array()) / weight;
  // Newton's method for the reciprocal of the multipliers' sum, which is concave, rises to its root.
  double above = 1;
  for (int iteration = 0; iteration < 50; ++iteration) {
    const Eigen::ArrayXd shares = (above + below).inverse();
    const double total = shares.sum(), step = total * (total - 1) / shares.square().sum();
    above += step;
    if (!(step > 1e-12)) break;
  }
  return {(above + below).inverse(),
          costs.maxCoeff() + weight * (above - (above + below).unaryExpr(kLog).sum())};
}

}  // namespace

Centring::Centring(Landscape& landscape, const Execution& execution)
    : at(landscape.at(Vector::Zero(landscape.metric.rows()))), landscape_(landscape), execution_(execution) {}

void Centring::restart(Position position) { at = std::move(position), expanded_barrier_ = shift_ = 0; }

double Centring::merit(const Position& position) const {
  if (position.kind != Position::kInside) return kInfinity;
  return soft_maximum(position.costs, penalty_.barrier).second + penalty_.barrier * position.barrier +
         penalty_.damping * position.x.dot(landscape_.metric * position.x) / 2;
}

void Centring::expand() {
  if (execution_.poll) execution_.poll();
  const double weight = expanded_barrier_ = penalty_.barrier;
  const Vector shares = soft_maximum(at.costs, weight).first;
  Derivatives found = landscape_.derivatives(at.x, shares, weight);
  pull_ = found.of_costs * shares.cwiseAbs2() / shares.squaredNorm();
  const Matrix spread = (found.of_costs.colwise() - pull_) * shares.asDiagonal();
  push_ = spread.rowwise().sum() + weight * found.of_barrier;
  hessian_ = std::move(found.hessian);
  if (shares.size() > 1) hessian_ += real_gemm(spread, kPlain, spread, kAdjoint) / weight;
  ++iterations;
}

// With the derivatives of another barrier's centre, Newton's step is the tangent to the path of centres.
Vector Centring::gradient() const {
  return pull_ + penalty_.barrier / expanded_barrier_ * push_ + penalty_.damping * (landscape_.metric * at.x);
}

Matrix Centring::damped_hessian() const { return hessian_ + (penalty_.damping + shift_) * landscape_.metric; }

// Factorises the free variables' Hessian, with the least shift that makes it positive and no less than
// before.
bool Centring::factor() {
  for (int attempt = 0; attempt < 60; ++attempt) {
    factor_ = damped_hessian()(free_, free_);
    // Round-off in the Hessian needs a ridge too. A variable without any effect has no diagonal.
    const double ridge = 4 * kEpsilon * (free_.size() + shift_ / at.cost());
    for (Index i = 0; i < factor_.rows(); ++i)
      factor_(i, i) = factor_(i, i) == 0 ? 1 : factor_(i, i) + ridge * std::abs(factor_(i, i));
    if (factor_cholesky(factor_)) return true;
    shift_ = std::max(4 * shift_, penalty_.damping);
  }
  return false;
}

Vector Centring::solve(const Vector& right) const {
  Vector result = Vector::Zero(right.size());
  result(free_) = solve_cholesky(factor_, right(free_));
  return result;
}

// Newton's step within the bounds. A variable that meets its bound is held there, and the others go on.
std::optional<Vector> Centring::direction(const Vector& slope) {
  const Vector low = landscape_.chart.low - at.x, high = landscape_.chart.high - at.x;
  free_.clear();
  for (Index i = 0; i < slope.size(); ++i)
    if (slope[i] > 0 ? low[i] < 0 : high[i] > 0) free_.push_back(i);
  Vector step = Vector::Zero(slope.size()), force = -slope;
  while (factor()) {
    const Vector more = solve(force);
    double share = 1;
    auto held = free_.end();
    for (auto i = free_.begin(); i != free_.end(); ++i)
      if (const double room = ((more[*i] < 0 ? low : high)[*i] - step[*i]) / more[*i];
          more[*i] != 0 && room < share)
        share = std::max(room, 0.0), held = i;
    step += share * more;
    if (held == free_.end()) return step;
    // Beyond the bound, so that the clipped variable is exactly on it.
    step[*held] *= 1 + 8 * kEpsilon;
    free_.erase(held);
    force = -slope - damped_hessian() * step;
  }
  return std::nullopt;
}

Centring::Outcome Centring::run(const Penalty& penalty) {
  penalty_ = penalty;
  const Chart& chart = landscape_.chart;
  for (int iteration = 0, overshoots = 0; iteration < kMaxIterations; ++iteration) {
    if (expanded_barrier_ == 0) expand();
    const bool tangent = expanded_barrier_ != penalty.barrier;
    const Vector slope = gradient();
    shift_ = shift_ < 8 * penalty.damping ? 0 : shift_ / 8;
    std::optional<Vector> step = direction(slope);
    // A shift shortens the step, so it says nothing of the centre unless it is the least.
    if (step && shift_ > 0 && -slope.dot(*step) <= kNearCentre * penalty.barrier)
      shift_ = 0, step = direction(slope);
    if (!step) return kStuck;
    const double promise = -slope.dot(*step), first = merit(at);
    if (promise <= kNearCentre * penalty.barrier && !tangent) return kCentred;

    const auto reach = [&](double length) {
      return landscape_.at((at.x + length * *step).cwiseMax(chart.low).cwiseMin(chart.high));
    };
    double length = 1;
    Position next = reach(length);
    bool overshot = next.kind == Position::kUnresolved;
    int halvings = tangent ? kMaxCuts - 3 : 0;
    for (; !(merit(next) < first - kSufficient * length * promise) && halvings < kMaxCuts; ++halvings) {
      overshot = next.kind == Position::kUnresolved;
      next = reach(length /= 2);
    }
    expanded_barrier_ = 0;
    if (halvings == kMaxCuts) {
      if (tangent) continue;
      return kStuck;
    }
    while (length >= 1 && first - merit(next) > kShort * length * promise) {
      Position further = reach(length *= 2);
      if (!(merit(further) < merit(next))) break;
      next = std::move(further);
    }
    // A step that was cut says that the valley curves, which a shift follows better than a straight line.
    if (length < 0.25 && !tangent) shift_ = 32 * std::max(shift_, penalty.damping);
    at = std::move(next);
    overshoots = overshot ? overshoots + 1 : 0;
    if (overshoots == kMaxOvershoots) return kUnresolved;
  }
  return kStuck;
}

}  // namespace qef
