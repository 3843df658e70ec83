#include "step/step.hpp"

#include <cstdio>

#include "step/seed.hpp"
#include "step/subspace.hpp"

namespace qef {
namespace {

// −ln(1 − x) has the second-order term x² and its barrier at x = 1. Most steps lead away from it.
constexpr double kMaxStrain = 2;
constexpr double kMaxWobble = 0.7;
constexpr int kMaxAttempts = 25, kMaxSeeds = 3;
// After a fall this large the model is off by more than what is left, so it is not minimised to the end: the
// step ends with an iteration that adds less than this share.
constexpr double kLargeFall = 1e-3, kLastShare = 0.03;
// The states are balanced again once they have changed by this much, relatively.
constexpr double kStale = 1.5;
// A new pole is tried if it promises this share of rtol.
constexpr double kSeedShare = 0.03;

// A minimisation of the model from one controller.
class Descent {
 public:
  Descent(const Iterate& base, std::shared_ptr<Iterate> start, Trust first, const Request& request, double expected) : at(std::move(start)),
        trust(std::move(first)),
        base_(base),
        reference_(at),
        request_(request),
        tolerance_(request.rtol / 10 * base.level()),
        floor_(request.rtol / 10), expected_(expected) {
    trust.damping = std::max(trust.damping, floor_);
    for (int attempt = 0; attempt < kMaxAttempts && iterate(); ++attempt) continue;
  }

  const Metric& metric() {
    at->linearise();
    if (!metric_ || moved_ > kStale) {
      // A plant that is not the worst now may become so, and its states must not pass for idle.
      metric_.emplace(*at, (trust.multipliers.array() + 1.0 / trust.multipliers.size()) / 2);
      moved_ = 0;
    }
    return *metric_;
  }
  const Metric& fresh_metric() {
    if (moved_ > 0) metric_.reset();
    return metric();
  }

  std::shared_ptr<Iterate> at;
  Trust trust;
  bool settled = false, coarse = false;

 private:
  // Returns whether to go on.
  bool iterate() {
    const Coordinates coordinates = metric().coordinates(trust.damping, expected_);
 Subspace subspace(*at, coordinates, trust.multipliers);
 expected_ = subspace.predicted / base_.level() / 10;
    if (!subspace.convex) return refuse();
    if (subspace.predicted <= tolerance_) {
      settled = refused_ || trust.damping <= floor_;
      coarse &= refused_ || !settled;
      if (!settled) trust.damping = std::max(floor_, trust.damping / 1e3);
      return !settled;
    }
    const auto reach = [&](const Vector& direction) {
      auto [gains, angles] = coordinates.move(*at, direction);
      return std::make_shared<Iterate>(base_, std::move(gains), std::move(angles));
    };
    auto next = reach(subspace.direction);
    const auto ratio = [&](const Iterate& other) {
      return (at->level() - other.level()) / subspace.predicted;
    };
    const Vector multipliers = subspace.multipliers;
    Vector direction = subspace.direction;
    const auto consider = [&](const Vector& other) {
      if (auto candidate = reach(other);
          candidate->level() < next->level() && (holds(*candidate) || !holds(*next)))
        next = candidate, direction = other;
    };
    if (multipliers.size() > 1 && ratio(*next) < 0.75 && next->values.allFinite()) {
      subspace.correct(next->values);
      consider(subspace.direction);
    } else if (ratio(*next) > 1.4) {
      // The curvature that Gauss–Newton leaves out is negative here. This is the minimum of the parabola.
      consider(direction / std::max(0.25, 2 - ratio(*next)));
    }
    const double quality = ratio(*next), fall = at->level() - next->level();
    // The plants that limit the step must have their curvature counted.
    trust.multipliers =
        (trust.multipliers + 3 * multipliers).unaryExpr([](double x) { return x > 4e-3 ? x : 0; });
    trust.multipliers /= trust.multipliers.sum();
    if (getenv("QEF_TRACE"))
      printf("      lam %.1e pred %.1e rho %.2f wob %.2f strain %.2f doubt %.1e cg %ld k %ld/%ld\n",  trust.damping,
             subspace.predicted / base_.level(), quality, next->wobble(*reference_), next->strain,
             multipliers.dot(next->doubts) / base_.level(), subspace.size(), metric_->importance.size(), at->gains.a.rows()),
          fflush(stdout);
    if (!(quality > 0.05)) return refuse();
    if (!holds(*next)) {
      coarse |= !resolved(*next);
      return at != reference_ && quality > 0.5 && base_.level() - at->level() > fall / 10 ? false : refuse();
    }
    at = next, refused_ = false;
    moved_ += coordinates.length(direction);
    const double relief = std::abs(quality - 1) < 0.05 ? 100 : quality > 0.75 ? 8 : quality > 0.4 ? 2 : 0.5;
    trust.damping = std::max(floor_, trust.damping / relief);
    const double total = base_.level() - at->level();
    return !(total > kLargeFall * base_.level() && fall < kLastShare * total);
  }

  bool refuse() {
    // Far below a state's importance the damping does nothing, so it rises faster at each refusal in a row.
    trust.damping *= growth_ = refused_ ? std::min(2 * growth_, 64.0) : 8;
    refused_ = true;
    return true;
  }

  bool resolved(const Iterate& next) const {
    return next.wobble(*reference_) <= kMaxWobble &&
           trust.multipliers.dot(next.doubts) <= std::abs(base_.level() - next.level()) / 2 + tolerance_;
  }

  bool holds(const Iterate& next) const {
    return next.strain <= kMaxStrain && next.level() >= base_.level() * (1 - request_.limit) &&
           resolved(next);
  }

  const Iterate& base_;
  std::shared_ptr<const Iterate> reference_;
  const Request& request_;
  double tolerance_, floor_, moved_ = 0, growth_ = 1;
  double expected_;  // the next relative fall
  
  bool refused_ = false;
  std::optional<Metric> metric_;
};

}  // namespace

Step take_step(const Trials& trials, const Gains& gains, const Trust& trust, const Request& request,
               const Execution& execution) {
  const auto base = std::make_shared<Iterate>(trials, gains, execution);
  const double cost = base->level();
  auto best = std::make_unique<Descent>(*base, base, trust, request, std::min(kLargeFall, 100 * trust.damping));
  bool renewed = false;
  for (int seeds = 0;
       seeds < kMaxSeeds && request.order && best->settled && cost - best->at->level() < kLargeFall * cost;
       ++seeds) {
    const Vector& importance = best->metric().importance;
    if (importance.size() == request.order && importance.minCoeff() > 10 * kWeak) break;
    auto seeded = reseed(*best->at, best->fresh_metric(), best->trust.multipliers, request.order,
                         kSeedShare * request.rtol);
    if (!seeded) break;
    auto start = std::make_shared<Iterate>(*base, seeded->gains, best->at->angles);
    if (getenv("QEF_TRACE")) printf("      seeded %.1e\n", (best->at->level() - start->level()) / cost);
    // A new pole can be all the feedback that there is, and its first guess too strong for the model.
    for (int cuts = 0;
         cuts < 8 && !(start->strain <= kMaxStrain / 4 &&
                       best->trust.multipliers.dot(start->values - best->at->values) < 2 * kWeak * cost);
         ++cuts) {
      seeded->gains.b.bottomRows(seeded->added) /= 4;
      start = std::make_shared<Iterate>(*base, seeded->gains, best->at->angles);
    }
    auto other = std::make_unique<Descent>(*base, std::move(start), best->trust, request, 10 * kWeak);
    if (!(other->at->level() < best->at->level() - request.rtol / 2 * cost)) break;
    best = std::move(other), renewed = true;
  }
  return {best->at->gains, best->at->angles, best->trust, 1 - best->at->level() / cost,
          best->settled,   best->coarse,     renewed};
}

}  // namespace qef
