// The parallel sums of a Source over quadrature nodes: `Source::sum`, and its responses.
#pragma once

#include "frequency/gramian_form.hpp"

namespace qef {

// Row k holds F(iλ) at node k, row by row, in the field basis of the kernels.
using Responses = Eigen::Matrix<Complex, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
Responses responses(const Source& source, const NodesView& nodes, const Execution& execution);

}  // namespace qef
