#include "feedback/closed_poles.hpp"

#include <utility>

namespace qef {
namespace {

// A root is settled by a Newton step below this share of its width. That step is taken too, which squares the
// error of a simple root. A multiple one gets little further in double precision.
constexpr double kSettled = 1e-5;
// A width below this share of the frequency is within reach of the round-off in the matrices.
constexpr double kLeastWidth = 1e-13;
// The starts lie off the poles by this share of the width, and at least by the second of the size.
constexpr double kFirstOffset = 1e-2, kLeastOffset = 1e-10;
// For so many sweeps a conjugate pair moves as one. A pair that has not settled by then may be two real
// roots.
constexpr int kPairedSweeps = 8, kMostSweeps = 100;
// Successive multiples of this angle are all far apart.
constexpr double kGoldenAngle = 2.39996;

Point moved(const Point& s, Complex step) {
  return {s.growth + step.real(), {s.frequency.anchor, s.frequency.offset + step.imag()}};
}

// One thread's workspace for the derivative of the characteristic polynomial's logarithm.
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

  Entry operator()(const Points& s) const {
    Entry total = plant_.modes.respond(plant_.residues, s, P_, dP_) +
                  controller_.modes.respond(controller_.residues, s, K_, dK_);
    small_product<false, false>(inverse_, K_, P_);
    fill(inverse_, [&](Index i, Index j) { return broadcast(Complex(i == j)) - inverse_(i, j); });
    invert(inverse_);
    small_product<false, false>(change_, K_, dP_);
    small_product<false, false>(other_, dK_, P_);
    for (Index i = 0; i < K_.rows; ++i)
      for (Index j = 0; j < K_.rows; ++j) add_product(total, -inverse_(i, j), change_(j, i) + other_(j, i));
    return total;
  }

 private:
  const Link &plant_, &controller_;
  LaneMatrix P_, dP_, K_, dK_, inverse_, change_, other_;
};

// Σ 1 / (s − root), over the roots other than s.
Entry repulsion(const Points& s, const std::vector<Point>& roots) {
  Entry total{};
  for (const auto& [growth, frequency] : roots) {
    const Entry gap{s.growth - growth, (s.anchor - frequency.anchor) + (s.offset - frequency.offset)};
    const Lane size = norm(gap);
    total += (size > 0 ? 1 / size : Lane{}) * conj(gap);
  }
  return total;
}

class Aberth {
 public:
  Aberth(const Link& plant, const Link& controller) : plant_(plant), controller_(controller) {
    for (const Link* link : {&plant, &controller})
      for (Index j = 0; j < link->modes.size(); ++j) {
        const Point& pole = link->modes.poles[j];
        const double offset = kFirstOffset * std::abs(pole.growth) + kLeastOffset * std::abs(pole.value());
        open_.push_back({Index(roots.size()), j < link->modes.paired});
        roots.push_back(moved(pole, std::polar(offset, kGoldenAngle * open_.size())));
        if (open_.back().paired) roots.push_back(roots.back().mirrored());
      }
  }

  bool settled() const { return open_.empty(); }

  // Returns false if a step is not finite.
  bool sweep(const Execution& execution) {
    const Index count = open_.size(), batches = (count + kLanes - 1) / kLanes;
    std::vector<Complex> pulls(count), pushes(count);
    const double flops = kLanes * (60.0 * plant_.residues.size() + 15.0 * roots.size());
    run_team(team_size(execution, batches, flops), execution, [&](Member& member) {
      const Characteristic characteristic(plant_, controller_);
      for (Index b = member.index(); b < batches && member.proceed(); b += member.size()) {
        Points s;
        for (int l = 0; l < kLanes; ++l) s.set(l, roots[open_[std::min(b * kLanes + l, count - 1)].index]);
        const Entry pull = characteristic(s), push = repulsion(s, roots);
        for (Index k = b * kLanes; k < std::min(count, (b + 1) * kLanes); ++k)
          pulls[k] = pull[k % kLanes], pushes[k] = push[k % kLanes];
      }
    });
    std::vector<Open> left;
    for (Index k = 0; k < count; ++k) {
      Point& root = roots[open_[k].index];
      // A root that the loop does not move is met exactly, and so can be one of det(I − K P).
      const bool met = !std::isfinite(std::norm(pulls[k]));
      if (met && sweeps_ == 0) return false;
      if (met) continue;
      root = moved(root, -1.0 / (pulls[k] - pushes[k]));
      if (!std::isfinite(std::norm(root.value()))) return false;
      if (open_[k].paired) roots[open_[k].index + 1] = root.mirrored();
      if (std::norm(pulls[k]) * square(kSettled * root.growth) < 1) left.push_back(open_[k]);
    }
    open_ = std::move(left);
    if (++sweeps_ == kPairedSweeps) part_pairs();
    return sweeps_ < kMostSweeps;
  }

  std::vector<Point> roots;

 private:
  // A root that still moves. If it is paired, the next is its conjugate.
  struct Open {
    Index index;
    bool paired;
  };

  void part_pairs() {
    for (size_t k = 0, count = open_.size(); k < count; ++k) {
      if (!std::exchange(open_[k].paired, false)) continue;
      Point& image = roots[open_[k].index + 1];
      image = moved(image, std::polar(kFirstOffset * std::abs(image.growth), kGoldenAngle));
      open_.push_back({open_[k].index + 1, false});
    }
  }

  const Link &plant_, &controller_;
  std::vector<Open> open_;
  int sweeps_ = 0;
};

}  // namespace

std::optional<std::vector<Point>> closed_poles(const Link& plant, const Link& controller,
                                               const Execution& execution) {
  Aberth aberth(plant, controller);
  while (!aberth.settled())
    if (!aberth.sweep(execution)) return std::nullopt;
  for (const Point& root : aberth.roots)
    if (!(std::abs(root.growth) > kLeastWidth * std::abs(root.value()))) return std::nullopt;
  return std::move(aberth.roots);
}

}  // namespace qef
