#include "step/step.hpp"

#include <algorithm>

#include "step/seed.hpp"
#include "step/subspace.hpp"

namespace qef {
namespace {

// −ln(1 − x) has the second-order term x² and its barrier at x = 1. Most steps lead away from it.
constexpr double kMaxStrain = 2;
constexpr double kMaxWobble = 0.7;
// About so many nodes of the Hessian's rule lie on one line.
constexpr double kLineNodes = 8;
constexpr int kMaxAttempts = 25, kMaxSeeds = 3;
// After a fall this large the model is off by more than what is left, so it is not minimised to the end: the
// step ends with an iteration that adds less than this share.
constexpr double kLargeFall = 1e-3, kLastShare = 0.03;
// The states are balanced again once they have changed by this much, relatively, or a node's weight by this
// factor.
constexpr double kStale = 1.5, kStaleWeight = 300;
// A new pole is tried if it promises this share of rtol.
constexpr double kSeedShare = 0.03;

double lightest_weight(const Iterate& at) {
  double lightest = kInfinity;
  for (const Slab& slab : at.slabs)
    for (Index b = 0; slab.curved() && b < slab.count; ++b)
      for (int l = 0; l < kLanes; ++l)
        if (const double weight = slab.batches[b].curved_weight[l]; weight > 0)
          lightest = std::min(lightest, weight);
  return lightest;
}

// A minimisation of the model from one controller.
class Descent {
 public:
  // `expected` is a guess at the first relative fall.
  Descent(const Iterate& base, std::shared_ptr<Iterate> start, Trust first, const Request& request,
          double expected)
      : at(std::move(start)),
        trust(std::move(first)),
        base_(base),
        reference_(at),
        request_(request),
        tolerance_(request.rtol / 10 * base.level()),
        floor_(request.rtol / 10),
        lightest_(lightest_weight(base)),
        expected_(expected) {
    trust.damping = std::max(trust.damping, floor_);
    for (int attempt = 0; attempt < kMaxAttempts && iterate(); ++attempt) continue;
  }

  const Metric& metric() {
    at->linearise();
    const double now = stiffness() + lightest_, then = metric_stiffness_ + lightest_;
    if (!metric_ || moved_ > kStale || std::max(now / then, then / now) > kStaleWeight) {
      moved_ = 0, metric_stiffness_ = stiffness();
      // A plant that is not the worst now may become so, and its states must not pass for idle.
      metric_.emplace(*at, (trust.multipliers.array() + 1.0 / trust.multipliers.size()) / 2,
                      metric_stiffness_);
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
  // A line that hardly counts in the cost still has a barrier. So the damping also charges for the strain at
  // every node alike: about as much for one line as for doubling a state.
  double stiffness() const { return trust.damping * base_.level() / kLineNodes; }

  // Returns whether to go on.
  bool iterate() {
    const Coordinates coordinates = metric().coordinates(trust.damping, expected_);
    Subspace subspace(*at, coordinates, trust.multipliers, stiffness(), tolerance_);
    expected_ = std::max(0.0, subspace.predicted / base_.level());
    if (!subspace.convex) return refuse();
    if (subspace.predicted <= tolerance_) {
      settled = refused_ || trust.damping <= floor_;
      coarse &= refused_ || !settled;
      if (!settled) trust.damping = std::max(floor_, trust.damping / 1e3);
      return !settled;
    }
    // The plants that limit the step must have their curvature counted, and the others are soon spared.
    trust.multipliers =
        (trust.multipliers + 3 * subspace.multipliers).unaryExpr([](double x) { return x > 4e-3 ? x : 0; });
    trust.multipliers /= trust.multipliers.sum();

    const auto [next, length] = follow(coordinates, subspace);
    const double fall = at->level() - next->level(), quality = fall / subspace.predicted,
                 wobble = next->wobble(*reference_);
    if (!(quality > 0.05) || wobble == kInfinity) return refuse();
    if (const bool fine = resolved(*next, wobble); !fine || !within_reach(*next)) {
      coarse |= !fine;
      // A sound iteration that leaves the trusted region ends the step, unless that has hardly begun.
      return at != reference_ && quality > 0.5 && base_.level() - at->level() > fall / 10 ? false : refuse();
    }
    at = next, refused_ = false;
    moved_ += length, expected_ /= 10;
    const double relief = std::abs(quality - 1) < 0.05 ? 100 : quality > 0.75 ? 8 : quality > 0.4 ? 2 : 0.5;
    trust.damping = std::max(floor_, trust.damping / relief);
    const double total = base_.level() - at->level();
    return !(total > kLargeFall * base_.level() && fall < kLastShare * total);
  }

  // The iterate at the end of the subspace's direction or, if that is better, of a corrected one; and its
  // length.
  std::pair<std::shared_ptr<Iterate>, double> follow(const Coordinates& coordinates,
                                                     Subspace& subspace) const {
    const auto reach = [&](const Vector& direction) {
      auto [gains, angles] = coordinates.move(*at, direction);
      return std::pair(std::make_shared<Iterate>(base_, std::move(gains), std::move(angles)),
                       coordinates.length(direction));
    };
    const auto first = reach(subspace.direction);
    const double quality = (at->level() - first.first->level()) / subspace.predicted;
    if (subspace.multipliers.size() > 1 && quality < 0.75 && first.first->values.allFinite())
      subspace.correct(first.first->values);
    else if (quality > 1.4 && stiffness() < lightest_)
      // The curvature that Gauss–Newton leaves out is negative here. This is the minimum of the parabola.
      subspace.direction /= std::max(0.25, 2 - quality);
    else
      return first;
    const auto second = reach(subspace.direction);
    const Iterate& other = *second.first;
    return other.level() < first.first->level() && within_reach(other) &&
                   resolved(other, other.wobble(*reference_))
               ? second
               : first;
  }

  bool refuse() {
    // Far below a state's importance the damping does nothing, so it rises faster at each refusal in a row.
    growth_ = refused_ ? std::min(2 * growth_, 64.0) : 8;
    trust.damping *= growth_;
    refused_ = true;
    return true;
  }

  bool resolved(const Iterate& next, double wobble) const {
    return wobble <= kMaxWobble &&
           trust.multipliers.dot(next.doubts) <= std::abs(base_.level() - next.level()) / 2 + tolerance_;
  }

  bool within_reach(const Iterate& next) const {
    return next.strain <= kMaxStrain && next.level() >= base_.level() * (1 - request_.limit);
  }

  const Iterate& base_;
  std::shared_ptr<const Iterate> reference_;
  const Request& request_;
  double tolerance_, floor_, lightest_, expected_;
  double moved_ = 0, growth_ = 1, metric_stiffness_ = 0;
  bool refused_ = false;
  std::optional<Metric> metric_;
};

// The controller at which a descent has settled, with a new pole if one promises enough.
std::shared_ptr<Iterate> seeded_start(const Iterate& base, Descent& descent, const Request& request) {
  // The metric is made afresh only if a state may be weak.
  const Vector& importance = descent.metric().importance;
  if (importance.size() == request.order && importance.minCoeff() > 10 * kWeak) return nullptr;
  const Iterate& old = *descent.at;
  auto seeded = reseed(old, descent.fresh_metric(), descent.trust.multipliers, request.order,
                       kSeedShare * request.rtol);
  // A new pole can be all the feedback that there is, and its first guess too strong for the model.
  for (int cuts = 0; seeded && cuts < 8; ++cuts) {
    const auto start = std::make_shared<Iterate>(base, seeded->gains, old.angles);
    if (start->strain <= old.strain + kMaxStrain / 8 &&
        descent.trust.multipliers.dot(start->values - old.values) < 2 * kWeak * base.level())
      return start;
    seeded->gains.b.bottomRows(seeded->added) /= 4;
  }
  return nullptr;
}

}  // namespace

Step take_step(const Trials& trials, const Gains& gains, const Trust& trust, const Request& request,
               const Execution& execution) {
  const auto base = std::make_shared<Iterate>(trials, gains, execution);
  const double cost = base->level();
  auto best = std::make_unique<Descent>(*base, base, trust, request, 100 * trust.damping);
  int seeds = 0;
  for (; seeds < kMaxSeeds && request.order && best->settled && cost - best->at->level() < kLargeFall * cost;
       ++seeds) {
    const auto start = seeded_start(*base, *best, request);
    if (!start) break;
    auto other = std::make_unique<Descent>(*base, start, best->trust, request, 10 * kWeak);
    if (!(other->at->level() < best->at->level() - request.rtol / 2 * cost)) break;
    best = std::move(other);
  }
  return {best->at->gains, best->at->angles, best->trust, 1 - best->at->level() / cost,
          best->settled,   best->coarse,     seeds > 0};
}

}  // namespace qef
