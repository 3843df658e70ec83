// One trial of a design: the cost of a controller on one plant, and what a step needs to know at each node.
//
// Let T₂ be the closed loop from an added command to V, T₃ that from the fields to the record, and T₄ that
// from the command to the record. A change δK of the controller's response gives exactly F = F₀ + T₂ Q T₃,
// where Q = δK (I − T₄ δK)⁻¹. The trial keeps T₄, and the first two derivatives of the integrand in Q.
#pragma once

#include "frequency/phase.hpp"
#include "step/curvature.hpp"
#include "step/ports.hpp"

namespace qef {

// kLanes nodes. Weights are for the cost Υ/θ, and are zero in lanes that only fill the batch.
struct Batch {
  Batch(Index commands, Index records) : slope(commands, records), T4(records, commands) {}

  Lane frequency{};
  Lane weight{}, coarse_weight{},
      curved_weight{};  // in the rule, in the one of half its nodes, and in that of the Hessian
  LaneMatrix slope, T4;
  std::optional<Curvature> curvature;
};

// The rule starts with `level` nodes for each pair of poles, and doubles until its likely error is below
// `tolerance`. θ may be zero.
struct Task {
  double theta, tolerance;
  int level;
  bool by_modes;  // whether to close the loop around the plant's own modal form, if that is accurate
};

struct Trial {
  enum Outcome { kFinite, kInadmissible, kUnstable };

  Trial(const Problem& problem, const Gains& gains, const Task& task, const Execution& execution);

  // Gives the `curved` batches their curvature. A trial by modes leaves that until a quick step asks.
  void add_curvature(const Execution& execution);

  Outcome outcome = kUnstable;
  double value = kInfinity, error = 0;  // Υ/θ, which is the LQG cost at θ = 0
  int level = 0;
  double scale = 1;  // the θ by which the weights are divided
  // A stable loop has one of these.
  std::shared_ptr<Factorisation> factorisation;
  std::shared_ptr<Feedback> feedback;

  std::vector<Batch> batches;
  size_t curved = 0;            // the first so many batches have a curvature
  std::vector<Index> order;     // the nodes by rising frequency, each as batch · kLanes + lane
  Nodes nodes;                  // in that order; their weights are in the batches
  Vector integrand;             // −ln det Δ at each of those
  std::vector<Complex> spikes;  // the poles that were added to the phase, where the load nears one
  double odds = 0;              // a bound on load / (1 − load) at the nodes
  bool near_limit = false;      // whether the load may be above 5/6 at some node

 private:
  // Returns the round-off that the nodes report.
  double integrate(const Taps& taps, const CVector& loop_poles, Task task, const Execution& execution);

  double tolerance_ = 0;
  std::once_flag curved_once_;
};

using Trials = std::vector<std::shared_ptr<Trial>>;

// A trial on each plant.
Trials try_on_all(const std::vector<const Problem*>& problems, const Gains& gains, const Task& task,
                  const Execution& execution);

}  // namespace qef
