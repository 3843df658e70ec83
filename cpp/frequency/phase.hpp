// The phase of a set of poles, p(λ) = Σ arctan((λ − ω)/γ) + arctan((λ + ω)/γ), and its inverse.
//
// Nodes equally spaced in p, with weights Δp / p′, are the rational Gauss rule of the poles' Blaschke
// product. Positions are phases in units of π: they run from 0 at λ = 0 to the number of poles at λ = ∞.
#pragma once

#include <vector>

#include "base/nodes.hpp"
#include "simd/lanes.hpp"

namespace qef {

// A pole needs no nodes of its own where the Blaschke product of the others is this small.
constexpr double kCover = 0.3;

class Phase {
 public:
  // Each pole −γ + iω stands for itself and its conjugate.
  explicit Phase(const CVector& poles, int threads = 1);

  // A subset of `poles` whose Blaschke product is at most `level` in modulus at the mirror image of each.
  static CVector cover(const CVector& poles, double level);

  Index size() const { return decay_.size(); }
  const CVector& poles() const { return poles_; }

  // The node at a position, which is reflected at the two ends, with the weight dλ / d(position).
  Eigen::RowVector3d node(double position) const;
  // The nodes at first, first + step, … up to the end, with weights for ∫ dλ / 2π by the trapezoid rule.
  Nodes rule(double first, double step, int threads = 1) const;

 private:
  struct Value {
    double turns, rest;  // p = π turns + rest
    double slope, bend;  // p′ and p″
    double distance;     // to the nearest pole
  };
  // Some neighbouring cells. There, the poles that are not among the `packed_` from `begin` to `end` add
  // `turns`, and Chebyshev series to the rest, the slope and the bend.
  struct Stretch {
    double middle, reach, turns;
    Index begin, end;
    Eigen::Matrix<double, 3, Eigen::Dynamic> series;
  };
  Stretch stretch(Index first, Index last) const;
  // The phase of the `packed_` poles in a range.
  Value evaluate(double anchor, double offset, Index begin, Index end) const;
  // The phase of all poles, at an offset from one of them.
  Value evaluate(Index cell, double offset) const;
  struct Place {
    double anchor, offset, slope, bend;

    Eigen::RowVector3d node() const { return {anchor, offset, kPi / slope}; }
  };
  // `previous` lies `step` before the position.
  Place solve(double position, const Place* previous, double step) const;

  CVector poles_;
  Vector decay_, centre_;           // γ and |ω|, in units of `unit_`, by rising |ω|
  std::vector<Entry> packed_;       // the same, kLanes at a time
  std::vector<Stretch> stretches_;  // none if the poles are few
  Vector borders_;                  // the position halfway between each pole and the next
  double unit_;
};

}  // namespace qef
