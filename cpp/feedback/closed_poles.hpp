// The poles of a closed loop, from the modal forms of its plant and its controller, in O(N²).
//
// They are the zeros of det(s − A) det(s − a) det(I − K P). Aberth's iteration finds all at once, from the
// poles of the open loop. Each is held as an offset from one of those, so a narrow line keeps its digits.
#pragma once

#include "base/parallel.hpp"
#include "feedback/modes.hpp"

namespace qef {

// A system with `Modes::residues` of this shape.
struct Link {
  const Modes& modes;
  const CMatrix& residues;
  Index rows, cols;
};

// All of them, or nothing unless an independent check confirms on which side of the axis each lies.
std::optional<std::vector<Point>> closed_poles(const Link& plant, const Link& controller,
                                               const Execution& execution);

}  // namespace qef
