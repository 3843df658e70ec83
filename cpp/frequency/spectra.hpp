// A stable system as the work on its nodes sees it, whatever form its response comes from.
#pragma once

#include <array>
#include <memory>

#include "base/nodes.hpp"
#include "base/parallel.hpp"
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

// One thread's workspace for some matrix with the spectra of √θ F, for work that needs no adjoint. Each
// result is for kLanes frequencies, and lasts until the next call.
class Reader {
 public:
  virtual ~Reader() = default;

  // A factor of the spectra with few columns, if its round-off is within `tolerance` of the trace over the
  // first `rows` outputs; otherwise `whole`.
  virtual View evaluate(const Frequency* frequencies, double tolerance, Index rows) = 0;
  // √θ F itself.
  virtual View whole(const Frequency* frequencies) = 0;

  // The absolute error of θΦ in the last result. A factorised system leaves out that of F itself, which its
  // factorisation has been held to.
  Lane noise{};
};

class Spectra {
 public:
  struct Sample {
    CMatrix F;
    double noise;  // its absolute error
  };

  virtual ~Spectra() = default;

  virtual Index outputs() const = 0;
  virtual Index fields() const = 0;
  // The flops of one node's rate and gradient, roughly.
  virtual double node_flops() const = 0;

  // What makes a Reader for each thread. Both must outlast it.
  virtual std::function<std::unique_ptr<Reader>()> readers(double theta) const = 0;
  // √θ F at one frequency.
  virtual Sample sample(double theta, const Frequency& frequency) const = 0;
  // `tolerance` bounds the relative truncation error of the series kernel.
  virtual NodeSum sum(double theta, const NodesView& nodes, Kernel kernel, bool with_adjoint,
                      double tolerance, const Execution& execution) const = 0;
};

// The round-off that a factor of the spectra may have at a node, in multiples of the tolerance of the series.
constexpr double kGramianSlack = 100;

inline std::array<Frequency, kLanes> in_all_lanes(const Frequency& frequency) {
  std::array<Frequency, kLanes> all;
  all.fill(frequency);
  return all;
}

inline long batch_count(const NodesView& nodes) { return (nodes.rows() + kLanes - 1) / kLanes; }

// Calls work(frequencies, first, count) for a batch, which has the nodes from `first` on. Lanes beyond
// `count` repeat the last node.
template <class Work>
void on_batch(long batch, const NodesView& nodes, Work&& work) {
  const Index first = kLanes * batch;
  const int count = static_cast<int>(std::min<Index>(kLanes, nodes.rows() - first));
  Frequency frequencies[kLanes];
  for (int l = 0; l < kLanes; ++l) {
    const Index node = first + std::min(l, count - 1);
    frequencies[l] = {nodes(node, 0), nodes(node, 1)};
  }
  work(frequencies, first, count);
}

// The same for a member's batches. They are dealt in turn, so results are reproducible.
template <class Work>
void for_each_batch(Member& member, const NodesView& nodes, Work work) {
  for (long batch = member.index(); batch < batch_count(nodes) && member.proceed(); batch += member.size())
    on_batch(batch, nodes, work);
}

}  // namespace qef
