#include "step/step.hpp"

#include <algorithm>

#include "step/seed.hpp"
#include "step/subspace.hpp"

namespace qef {
namespace {

// −ln(1 − x) has the second-order term x² and its barrier at x = 1. Most steps lead away from it.
constexpr double kMaxStrain = 2;
// About so many nodes of the Hessian's rule lie on one line.
constexpr double kLineNodes = 8;
// By then the iterations have cost as much as a trial, which tells more.
constexpr int kMaxAttempts = 25;
// An iteration is taken if it gains this share of what its parabola promises.
constexpr double kAccepted = 0.05;
// Above this share, the curvature that Gauss–Newton leaves out is plainly negative. Below the next, plants
// that were level have curved apart.
constexpr double kFlatter = 1.4, kGood = 0.75;
// A step that has gained so many times rtol is followed by another anyway, on a fresh model. So it ends with
// an iteration that adds less than this share.
constexpr double kNotLast = 10, kLastShare = 0.01;
// After a fall this large, the model is too far off to judge new poles.
constexpr double kLargeFall = 1e-3;
// The states are balanced again once they have changed by this much, relatively, or a node's weight by this
// factor.
constexpr double kStale = 1.5, kStaleWeight = 300;
// A plant whose multiplier falls below this is spared its products with the Hessian.
constexpr double kLeastMultiplier = 1e-3;
// Directions come from the leading term of the curvature while that is right to this share along the step.
constexpr double kMostRoughness = 0.15;
// A step tries so many new poles, each if it promises this share of rtol.
constexpr int kMaxSeeds = 3;
constexpr double kSeedShare = 0.03;
// A new pole that is of use gains rtol within so many iterations. Later gains creep, and seldom survive a
// trial.
constexpr int kSeedAttempts = 5;

// The importance below which a state is held back. Importances span many decades, so it moves in large
// strides.
struct Damping {
  // Far below a state's importance it does nothing, so it rises faster at each refusal in a row.
  void raise() { growth = refused() ? std::min(2 * growth, 64.0) : 8, value *= growth; }
  // The better the parabola has held, the less the damping was needed.
  void accept(double quality) {
    const bool exact = std::abs(quality - 1) < kAccepted;
    const bool fair = quality > kGood / 2;
    lower(exact ? 100 : quality > kGood ? 8 : fair ? 2 : 0.5), growth = 0;
  }
  void lower(double factor) { value = std::max(floor, value / factor); }
  bool refused() const { return growth > 0; }

  double value, floor, growth = 0;
};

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
  Descent(const Iterate& base, std::shared_ptr<Iterate> start, const Trust& first, const Request& request,
          double expected)
      : at(std::move(start)),
        base_(base),
        reference_(at),
        request_(request),
        multipliers_(first.multipliers),
        damping_{std::max(first.damping, request.rtol / 10), request.rtol / 10},
        tolerance_(request.rtol / 10 * base.level()),
        lightest_(lightest_weight(base)),
        expected_(expected) {
    const bool seeded = at.get() != &base;
    for (int attempt = 1; iterate() && attempt < kMaxAttempts; ++attempt)
      if (seeded && attempt >= kSeedAttempts && at->level() > (1 - request.rtol) * base.level()) break;
  }

  const Metric& metric() {
    at->linearise();
    const double now = stiffness() + lightest_, then = metric_stiffness_ + lightest_;
    if (!metric_ || moved_ > kStale || std::max(now / then, then / now) > kStaleWeight) {
      moved_ = 0, metric_stiffness_ = stiffness();
      // A plant that is not the worst now may become so, and its states must not pass for idle.
      metric_.emplace(*at, (multipliers_.array() + 1.0 / multipliers_.size()) / 2, metric_stiffness_);
    }
    return *metric_;
  }
  const Metric& fresh_metric() {
    if (moved_ > 0) metric_.reset();
    return metric();
  }
  Trust trust() const { return {damping_.value, multipliers_}; }

  std::shared_ptr<Iterate> at;
  Step::Ending ending = Step::kOpen;
  bool coarse = false;

 private:
  // A line that hardly counts in the cost still has a barrier. So the damping also charges for the strain at
  // every node alike: about as much for one line as for doubling a state.
  double stiffness() const { return damping_.value * base_.level() / kLineNodes; }

  // Returns whether to go on.
  bool iterate() {
    const Coordinates coordinates = metric().coordinates(damping_.value, expected_);
    Subspace subspace(*at, coordinates, multipliers_, stiffness(), tolerance_, rough_);
    // Only the whole curvature may say that nothing is left.
    if (rough_ && subspace.predicted <= tolerance_) {
      rough_ = false;
      subspace = Subspace(*at, coordinates, multipliers_, stiffness(), tolerance_, rough_);
    }
    expected_ = std::max(0.0, subspace.predicted / base_.level());
    if (!subspace.convex) return refuse();
    if (subspace.predicted <= tolerance_) return settle();
    // The plants that limit the step must have their curvature counted, and the others are soon spared.
    multipliers_ = ((multipliers_ + 3 * subspace.multipliers) / 4).unaryExpr([](double x) {
      return x > kLeastMultiplier ? x : 0;
    });
    multipliers_ /= multipliers_.sum();

    const auto [next, length] = follow(coordinates, subspace);
    const bool misled = rough_ && next->roughness >= kMostRoughness;
    if (std::isfinite(next->level())) rough_ = base_.has_many_terms() && next->roughness < kMostRoughness;
    const double fall = at->level() - next->level(), quality = fall / subspace.predicted,
                 wobble = next->wobble(*reference_), total = base_.level() - next->level();
    // The damping is not to blame for a direction that the rough curvature got wrong.
    if (!(quality > kAccepted) || wobble == kInfinity) return misled || refuse();
    if (const bool fine = resolved(*next, wobble); !fine || !within_reach(*next)) {
      coarse |= !fine;
      // A sound iteration that leaves the trusted region ends the step, unless that has hardly begun.
      const bool begun = at != reference_ && total - fall > fall / 10;
      return begun && quality > 0.5 ? false : refuse();
    }
    at = next, moved_ += length, expected_ /= 10;
    damping_.accept(quality);
    return !(total > kNotLast * request_.rtol * base_.level() && fall < kLastShare * total);
  }

  bool refuse() { return damping_.raise(), true; }

  // The parabola promises nothing. That is the model's minimum only if no damping is to blame.
  bool settle() {
    if (damping_.refused())
      ending = Step::kCut;
    else if (damping_.value <= damping_.floor)
      ending = Step::kMinimum, coarse = false;
    else
      damping_.lower(1e3);
    return ending == Step::kOpen;
  }

  // The iterate at the end of the subspace's direction or, if that is better, of a corrected one; and its
  // length.
  std::pair<std::shared_ptr<Iterate>, double> follow(const Coordinates& coordinates,
                                                     Subspace& subspace) const {
    const auto reach = [&](const Vector& direction) {
      auto [gains, angles] = coordinates.move(*at, direction);
      return std::pair(std::make_shared<Iterate>(base_, std::move(gains), std::move(angles), at.get()),
                       coordinates.length(direction));
    };
    const auto first = reach(subspace.direction);
    const double quality = (at->level() - first.first->level()) / subspace.predicted;
    if (subspace.multipliers.size() > 1 && quality < kGood && first.first->values.allFinite())
      subspace.correct(first.first->values);
    else if (quality > kFlatter && stiffness() < lightest_)
      // The minimum of the true parabola, up to four times as far.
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

  bool resolved(const Iterate& next, double wobble) const {
    return wobble <= kMaxWobble &&
           multipliers_.dot(next.doubts) <= std::abs(base_.level() - next.level()) / 2 + tolerance_;
  }

  bool within_reach(const Iterate& next) const {
    return next.strain <= kMaxStrain && next.level() >= base_.level() * (1 - request_.limit);
  }

  const Iterate& base_;
  std::shared_ptr<const Iterate> reference_;
  const Request& request_;
  Vector multipliers_;
  Damping damping_;
  double tolerance_, lightest_, expected_;
  double moved_ = 0, metric_stiffness_ = 0;  // since the metric was made, and then
  std::optional<Metric> metric_;
  bool rough_ = base_.has_many_terms();
};

// The controller at which a descent has settled, with a new pole if one promises enough.
std::shared_ptr<Iterate> seeded_start(const Iterate& base, Descent& descent, const Request& request) {
  // The metric is made afresh only if a state may be weak.
  const Vector& importance = descent.metric().importance;
  if (importance.size() == request.order && importance.minCoeff() > 10 * kWeak) return nullptr;
  const Iterate& old = *descent.at;
  auto seeded = reseed(old, descent.fresh_metric(), descent.trust().multipliers, request.order,
                       kSeedShare * request.rtol);
  // A new pole can be all the feedback that there is, and its first guess too strong for the model.
  for (int cuts = 0; seeded && cuts < 8; ++cuts) {
    const auto start = std::make_shared<Iterate>(base, seeded->gains, old.angles);
    if (start->strain <= old.strain + kMaxStrain / 8 &&
        descent.trust().multipliers.dot(start->values - old.values) < 2 * kWeak * base.level())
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
  for (; seeds < kMaxSeeds && request.order; ++seeds) {
    if (best->ending == Step::kOpen || cost - best->at->level() >= kLargeFall * cost) break;
    const auto start = seeded_start(*base, *best, request);
    if (!start) break;
    auto other = std::make_unique<Descent>(*base, start, best->trust(), request, 10 * kWeak);
    if (!(other->at->level() < best->at->level() - request.rtol / 2 * cost)) break;
    best = std::move(other);
  }
  return {best->at->gains, best->at->angles, best->trust(), 1 - best->at->level() / cost,
          best->ending,    best->coarse,     seeds > 0,     base->by_gain(),
          base->peak()};
}

}  // namespace qef
