#include "feedback/closed_poles.hpp"

#include <algorithm>
#include <utility>

namespace qef {
namespace {

// A root is settled where Newton's step and Aberth's are both below this share of its width. The latter is
// taken too, which squares the error of a simple root. A multiple one gets little further in double
// precision.
constexpr double kSettled = 1e-5;
// A width below this share of the frequency is within reach of the round-off in the matrices.
constexpr double kLeastWidth = 1e-13;
// The starts lie off the poles by this share of the width, and at least by the second of the size.
constexpr double kFirstOffset = 1e-2, kLeastOffset = 1e-10;
// For so many sweeps a conjugate pair moves as one. A pair that has not settled by then may be two real
// roots.
constexpr int kPairedSweeps = 8, kMostSweeps = 400;
// The roots are checked at points that lie off them by this share of the width, and so off all poles too.
// They pass if the sum that must stay below one is below the second figure.
constexpr double kProbe = 1e-7, kMostDoubt = 0.01;
// Those that fail start again, so many times. Of equal modes, each loop moves at most one.
constexpr int kMostRestarts = 5;
// Successive multiples of this angle are all far apart.
constexpr double kGoldenAngle = 2.39996;

Point moved(const Point& s, Complex step) {
  return {s.growth + step.real(), {s.frequency.anchor, s.frequency.offset + step.imag()}};
}

// One thread's workspace for the characteristic polynomial.
class Characteristic {
 public:
  Characteristic(const Link& plant, const Link& controller)
      : plant_(plant),
        controller_(controller),
        P_(plant.rows, plant.cols),
        dP_(P_.rows, P_.cols),
        K_(P_.cols, P_.rows),
        dK_(K_.rows, K_.cols),
        inverse_(K_.rows, K_.rows),
        change_(K_.rows, K_.rows),
        other_(K_.rows, K_.rows) {}

  // det(I − K P).
  Entry return_difference(const Points& s) {
    open_slope_ = plant_.modes.respond(plant_.residues, s, P_, dP_) +
                  controller_.modes.respond(controller_.residues, s, K_, dK_);
    small_product<false, false>(inverse_, K_, P_);
    fill(inverse_, [&](Index i, Index j) { return broadcast(Complex(i == j)) - inverse_(i, j); });
    return invert(inverse_);
  }

  // The derivative of the polynomial's logarithm.
  Entry slope(const Points& s) {
    return_difference(s);
    Entry total = open_slope_;
    small_product<false, false>(change_, K_, dP_);
    small_product<false, false>(other_, dK_, P_);
    for (Index i = 0; i < K_.rows; ++i)
      for (Index j = 0; j < K_.rows; ++j) add_product(total, -inverse_(i, j), change_(j, i) + other_(j, i));
    return total;
  }

 private:
  const Link &plant_, &controller_;
  LaneMatrix P_, dP_, K_, dK_, inverse_, change_, other_;
  Entry open_slope_{};
};

Entry gap(const Points& s, const Point& from) {
  return {s.growth - from.growth, (s.anchor - from.frequency.anchor) + (s.offset - from.frequency.offset)};
}

// Σ 1 / (s − root), over the roots other than s.
Entry repulsion(const Points& s, const std::vector<Point>& roots) {
  Entry total{};
  for (const Point& root : roots) {
    const Entry apart = gap(s, root);
    const Lane size = norm(apart);
    total += (size > 0 ? 1 / size : Lane{}) * conj(apart);
  }
  return total;
}

class Aberth {
 public:
  Aberth(const Link& plant, const Link& controller, const Execution& execution)
      : plant_(plant), controller_(controller), execution_(execution) {
    for (const Link* link : {&plant, &controller})
      for (Index j = 0; j < link->modes.size(); ++j) {
        const Point& pole = link->modes.poles[j];
        const double offset = kFirstOffset * std::abs(pole.growth) + kLeastOffset * std::abs(pole.value());
        open_.push_back({Index(roots.size()), j < link->modes.paired});
        poles_.push_back(pole), roots.push_back(moved(pole, std::polar(offset, kGoldenAngle * open_.size())));
        if (open_.back().paired) poles_.push_back(pole.mirrored()), roots.push_back(roots.back().mirrored());
      }
  }

  // Returns whether all roots have settled.
  bool run() {
    for (; !open_.empty(); ++sweeps_) {
      if (sweeps_ == kPairedSweeps) part_pairs();
      if (sweeps_ == kMostSweeps || !sweep()) return false;
    }
    return true;
  }

  // With Weierstrass's corrections W at any points z, the polynomial is Π (s − z) times 1 + Σ W / (s − z). So
  // by Rouché's theorem it has as many roots on each side of the axis as there are z, if Σ |W / Re z| < 1.
  // This catches more approximations at a multiple root than it has, which settle like the others. One of
  // each such cluster is then sent off by its correction, and opened again.
  bool verify() {
    const Index count = roots.size();
    std::vector<Point> probes;
    for (const Point& root : roots)
      probes.push_back(moved(root, std::polar(kProbe * std::abs(root.growth), kGoldenAngle * probes.size())));
    Vector corrections(count), doubts(count);
    for_each_point(probes, [&](Characteristic& characteristic, const Points& s, Index first) {
      Lane squared = norm(characteristic.return_difference(s)), own{};
      for (int l = 0; l < kLanes; ++l) own[l] = std::min(first + l, count - 1);
      for (Index j = 0; j < count; ++j)
        squared *= norm(gap(s, poles_[j])) / (own == double(j) ? broadcast(1.0) : norm(gap(s, probes[j])));
      for (Index k = first; k < std::min(count, first + kLanes); ++k)
        corrections[k] = std::sqrt(squared[k - first]);
    });
    for (Index k = 0; k < count; ++k) doubts[k] = corrections[k] / std::abs(probes[k].growth);
    if (doubts.sum() < kMostDoubt) return true;
    for (Index k = 0; k < count; ++k) {
      const auto is_near = [&](const Open& other) {
        return std::abs(probes[other.index].value() - probes[k].value()) <
               kFirstOffset * std::abs(probes[k].growth);
      };
      if (!(doubts[k] * count > kMostDoubt) || std::any_of(open_.begin(), open_.end(), is_near)) continue;
      const double reach = std::min(corrections[k], std::abs(roots[k].value()));
      roots[k] = moved(roots[k], std::polar(reach, kGoldenAngle * k));
      open_.push_back({k, false});
    }
    return false;
  }

  std::vector<Point> roots;

 private:
  // A root that still moves. If it is paired, the next is its conjugate.
  struct Open {
    Index index;
    bool paired;
  };

  // Calls work(characteristic, s, first) for the points from `first` on. The last batch repeats the last
  // point.
  template <class Work>
  void for_each_point(const std::vector<Point>& points, Work work) const {
    const Index count = points.size(), batches = (count + kLanes - 1) / kLanes;
    const double flops = kLanes * (60.0 * plant_.residues.size() + 15.0 * roots.size());
    run_team(team_size(execution_, batches, flops), execution_, [&](Member& member) {
      Characteristic characteristic(plant_, controller_);
      for (Index b = member.index(); b < batches && member.proceed(); b += member.size()) {
        Points s;
        for (int l = 0; l < kLanes; ++l) s.set(l, points[std::min(b * kLanes + l, count - 1)]);
        work(characteristic, s, b * kLanes);
      }
    });
  }

  // Returns false if a step is not finite.
  bool sweep() {
    const Index count = open_.size();
    std::vector<Point> points;
    for (const Open& each : open_) points.push_back(roots[each.index]);
    std::vector<Complex> pulls(count), pushes(count);
    for_each_point(points, [&](Characteristic& characteristic, const Points& s, Index first) {
      const Entry pull = characteristic.slope(s), push = repulsion(s, roots);
      for (Index k = first; k < std::min(count, first + kLanes); ++k)
        pulls[k] = pull[k - first], pushes[k] = push[k - first];
    });
    std::vector<Open> left;
    for (Index k = 0; k < count; ++k) {
      // A root that the loop does not move is met exactly, and so can be one of det(I − K P).
      if (!std::isfinite(std::norm(pulls[k]))) continue;
      Point& root = roots[open_[k].index];
      const double steepness = std::min(std::norm(pulls[k]), std::norm(pulls[k] - pushes[k]));
      if (steepness * square(kSettled * root.growth) < 1) left.push_back(open_[k]);
      root = moved(root, -1.0 / (pulls[k] - pushes[k]));
      if (!std::isfinite(std::norm(root.value()))) return false;
      if (open_[k].paired) roots[open_[k].index + 1] = root.mirrored();
    }
    open_ = std::move(left);
    return true;
  }

  void part_pairs() {
    for (size_t k = 0, count = open_.size(); k < count; ++k) {
      if (!std::exchange(open_[k].paired, false)) continue;
      Point& image = roots[open_[k].index + 1];
      image = moved(image, std::polar(kFirstOffset * std::abs(image.growth), kGoldenAngle));
      open_.push_back({open_[k].index + 1, false});
    }
  }

  const Link &plant_, &controller_;
  const Execution& execution_;
  std::vector<Point> poles_;  // of the open loop, one for each root
  std::vector<Open> open_;
  int sweeps_ = 0;
};

}  // namespace

std::optional<std::vector<Point>> closed_poles(const Link& plant, const Link& controller,
                                               const Execution& execution) {
  Aberth aberth(plant, controller, execution);
  for (int restarts = 0; restarts <= kMostRestarts && aberth.run(); ++restarts) {
    if (!aberth.verify()) continue;
    const auto is_clear = [](const Point& root) {
      return std::abs(root.growth) > kLeastWidth * std::abs(root.value());
    };
    if (!std::all_of(aberth.roots.begin(), aberth.roots.end(), is_clear)) break;
    return std::move(aberth.roots);
  }
  return std::nullopt;
}

}  // namespace qef
