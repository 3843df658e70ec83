// The parallel sum of the integrand, and of its adjoint, over quadrature nodes.
#pragma once

#include "base/parallel.hpp"
#include "frequency/gramian_form.hpp"
#include "kernel/batch_kernel.hpp"

namespace qef {

struct NodeSum {
  bool admissible = true;  // if not, the rest is undefined
  Vector values;           // −ln det Δ at each node
  double value = 0;        // their weighted sum
  double value_noise = 0;
  // Σ |weight| ‖F̄‖ ‖F‖, and the same with the error of F̄ in place of F̄.
  double adjoint_size = 0, adjoint_noise = 0;
  CVector adjoint;      // laid out as a TransferAdjoint
  double flops = 0;     // in the matrix products of the series kernel and of the transfer function
  long near_limit = 0;  // the nodes where the load may be above 5/6
};

// `tolerance` bounds the relative truncation error of the series kernel.
NodeSum sum_nodes(const Source& source, double theta, const NodesView& nodes, Kernel kernel,
                  bool with_adjoint, double tolerance, const Execution& execution);

// Row k holds F(iλ) at node k, row by row, in the field basis of the kernels.
using Responses = Eigen::Matrix<Complex, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
Responses responses(const Source& source, const NodesView& nodes, const Execution& execution);

// Calls work(frequencies, first, count) for the nodes from `first` on. Lanes
// beyond `count` repeat the last node. Batches are dealt to the members in turn, so results are reproducible.
template <class Work>
void for_each_batch(Member& member, const NodesView& nodes, Work work) {
  const Index stride = Index{kLanes} * member.size();
  for (Index first = kLanes * member.index(); first < nodes.rows() && member.proceed(); first += stride) {
    const int count = static_cast<int>(std::min<Index>(kLanes, nodes.rows() - first));
    Frequency frequencies[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      const Index node = first + std::min(l, count - 1);
      frequencies[l] = {nodes(node, 0), nodes(node, 1)};
    }
    work(frequencies, first, count);
  }
}

inline long batch_count(const NodesView& nodes) { return (nodes.rows() + kLanes - 1) / kLanes; }

}  // namespace qef
