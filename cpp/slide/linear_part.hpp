// A sum of Re Tr(slope* Q) over many frequencies, as a sum over few.
//
// A trial has tens of nodes on each line, and lines may be many. Q is smooth across them, so where they crowd
// it is interpolated from a few Chebyshev points, which take over their slopes.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace qef {

struct LinearPart {
  std::vector<double> frequencies;
  CMatrix slopes;  // a column for each
};

// Q is smooth over the distance to the nearest of the `poles`, each of which stands for its conjugate too.
LinearPart condensed(const LinearPart& given, const CVector& poles);

}  // namespace qef
