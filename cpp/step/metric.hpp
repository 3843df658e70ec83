// The coordinates of a step, its preconditioner and its trust region.
//
// The controller's state is balanced: its Gramians in the closed loop, summed over the nodes with the weights
// of the Hessian, are equal and diagonal. The Gauss–Newton matrix is then near enough to its diagonal,
// whatever the units and the controller's basis. A state's importance is the relative change of the cost that
// doubling it would cause. A weak state has almost no curvature, and would be sent far beyond the range of
// the linearisation, so the trust region measures each state's change relative to the state itself.
#pragma once

#include "step/iterate.hpp"

namespace qef {

class Metric {
 public:
  // `at` must be linearised. States that are unseen or undriven get no coordinate, and so never move.
  Metric(const Iterate& at, const Vector& shares);

  // The diagonal of the Gauss–Newton matrix if no state's importance were below `damping`. It is zero for the
  // entries that are no variables.
  Vector diagonal(double damping) const;
  // The norm of the changes that a direction makes to the states, each relative to that state.
  double length(const Vector& direction) const;
  // The controller and the angles that a direction leads to.
  std::pair<Gains, Vector> move(const Iterate& from, const Vector& direction) const;

  Frame frame;
  Vector importance;

 private:
  Matrix weights_;
  Vector angle_weights_;
  double cost_;
};

// The entries' reciprocals, and zero for zero.
inline Vector pseudo_inverse(const Vector& diagonal) {
  return diagonal.unaryExpr([](double x) { return x > 0 ? 1 / x : 0; });
}

}  // namespace qef
