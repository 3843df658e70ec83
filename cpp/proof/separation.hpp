// The test of a slice with one loop: a straight line that parts the sum of the arcs from the attenuation.
//
// An arc's reach in any direction has a closed form, so a direction costs as much as there are arcs, where
// the corners would cost two to that power. A line sees only the arcs' convex hulls. Where it fails, the arc
// whose hull is most to blame is halved.
#pragma once

#include "proof/slice.hpp"

namespace qef {

// Tests at most `budget` cells.
Exclusion separate(const Slice& slice, long budget);

}  // namespace qef
