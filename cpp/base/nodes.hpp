// The table of quadrature nodes.
#pragma once

#include "base/dense.hpp"

namespace qef {

// A frequency, as a sum that is never rounded: its distance to a very narrow line stays exact.
struct Frequency {
  double anchor, offset;
};

// Each row is a node: the anchor and the offset of its frequency, and its weight.
using Nodes = Eigen::Matrix<double, Eigen::Dynamic, 3, Eigen::RowMajor>;
using NodesView = Eigen::Ref<const Nodes>;

}  // namespace qef
