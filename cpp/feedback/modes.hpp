// A real system as a sum of terms, one for each entry of its modal resolvent, anywhere in the complex plane.
#pragma once

#include <functional>

#include "base/nodes.hpp"
#include "factor/transfer.hpp"
#include "simd/lane_algebra.hpp"

namespace qef {

// s = growth + iλ, where λ is a sum that is never rounded.
struct Point {
  double growth;
  Frequency frequency;

  Complex value() const { return {growth, frequency.anchor + frequency.offset}; }
  Point mirrored() const { return {growth, {-frequency.anchor, -frequency.offset}}; }
};

// One in each lane.
struct Points {
  Points() = default;
  explicit Points(const Frequency* frequencies) {
    for (int l = 0; l < kLanes; ++l) set(l, {0, frequencies[l]});
  }
  void set(int lane, const Point& s) {
    growth[lane] = s.growth, anchor[lane] = s.frequency.anchor, offset[lane] = s.frequency.offset;
  }

  Lane growth{}, anchor{}, offset{};
  Lane skipped = broadcast(-1.0);  // a simple mode that is left out
};

// The modal form of a system that need not be stable, with the number of its modes that have a mirror image.
struct OpenForm {
  // Nothing, if the form is inaccurate or its blocks are too large to be of use.
  static std::optional<OpenForm> of(const Matrix& A, const Matrix& B, const Matrix& C, int threads);

  Transfer transfer;
  Index paired;
};

class Modes {
 public:
  // An entry of (s − T)⁻¹. Place j is mode j's own, and the couplings within blocks follow.
  struct Place {
    Index row, column;
    bool simple;
    double roughness;  // the squared relative round-off of its term
  };
  // That entry at s and at the conjugate of s, and the same of the resolvent's square.
  struct Values {
    Entry up, down, up_squared, down_squared;
    bool simple;
  };
  // Some of the simple modes, and some of the blocks.
  struct Selection {
    std::vector<Index> simple, blocks;
  };

  explicit Modes(const OpenForm& form);

  Index size() const { return poles.size(); }
  // The terms of C (s − T)⁻¹ B: a column for each place, which holds its matrix row by row.
  CMatrix residues(const CView& C, const CView& B) const;
  // Sets `value` to that response with its mirror image, and `slope` to its derivative. Returns the
  // derivative of ln det(s − A).
  Entry respond(const CMatrix& residues, const Points& s, const View& value, const View& slope) const;

  // Those of the candidates that have a pole for which `wanted` holds.
  Selection select(const Selection& candidates, const std::function<bool(const Point&)>& wanted) const;

  // Calls visit(place, values) for each place. `Points::skipped` holds only if `Skip` is set.
  template <bool Skip, class Visit>
  void for_each(const Points& s, Visit visit) const {
    for_each<Skip>(s, all, visit);
  }
  template <bool Skip, class Visit>
  void for_each(const Points& s, const Selection& selection, Visit visit) const {
    const Points at = s;
    for (const Index j : selection.simple) {
      const Lane decay = at.growth - poles[j].growth;
      const auto resolvent = [&](const Lane& distance, bool own) {
        Lane scale = 1 / (decay * decay + distance * distance);
        if (Skip && own) scale = at.skipped == double(j) ? Lane{} : scale;
        return Entry{decay * scale, -distance * scale};
      };
      const auto [centre, detuning] = poles[j].frequency;
      const Entry up = resolvent((at.anchor - centre) + (at.offset - detuning), true),
                  down = resolvent((-at.anchor - centre) + (-at.offset - detuning), j >= paired);
      visit(j, Values{up, down, up * up, down * down, true});
    }
    for (const Index b : selection.blocks) {
      const Block& block = blocks_[b];
      const LaneMatrix up = resolve(block, s, 1), down = resolve(block, s, -1);
      for (Index i = 0, next = block.first_coupling, order = up.rows; i < order; ++i)
        for (Index k = i; k < order; ++k)
          visit(k == i ? block.begin + i : next++,
                Values{up(i, k), down(i, k), up(i, order + k), down(i, order + k), false});
    }
  }

  std::vector<Point> poles;
  std::vector<Place> places;
  Index paired;
  Selection all;

 private:
  struct Block {
    Index begin, first_coupling;
    CMatrix T;
  };
  // The upper triangles of the resolvent and of its square, side by side, at s or at its conjugate.
  LaneMatrix resolve(const Block& block, const Points& s, double sign) const;

  std::vector<Block> blocks_;
};

}  // namespace qef
