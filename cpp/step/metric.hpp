// The coordinates of a step, its preconditioner and its trust region.
//
// The controller's state is balanced: its Gramians in the closed loop, summed over the nodes with the weights
// of the Hessian, are equal and diagonal. A change of b is made to act on the innovation, the part of the
// record that the state does not predict, and a change of c likewise. The Gauss–Newton matrix is then near
// its diagonal, whatever the units and the controller's basis.
//
// A state's importance is the relative change of the cost that doubling it would cause. A weak state has
// almost no curvature, and would be sent far beyond the range of the linearisation, so the trust region
// measures each state's change relative to the state itself.
#pragma once

#include "step/iterate.hpp"

namespace qef {

// Directions in `frame`, with the diagonal of the Gauss–Newton matrix, which is zero for entries that are no
// variables.
struct Coordinates {
  // The controller and the angles that a direction leads to.
  std::pair<Gains, Vector> move(const Iterate& from, const Vector& direction) const;
  // The norm of the changes that a direction makes to the states, each relative to that state.
  double length(const Vector& direction) const { return std::sqrt(relative.dot(direction.cwiseAbs2())); }

  Frame frame;
  Vector damping;         // what the damping adds to the diagonal
  Vector preconditioner;  // the reciprocals of the damped diagonal
  Vector relative;        // the weights of `length`
};

class Metric {
 public:
  // `stiffness` is that of `Iterate::curve`. States that are unseen or undriven
  // get no coordinate, and so never move.
  Metric(Iterate& at, const Vector& shares, double stiffness);

  // The damping raises the diagonal to what it would be if no importance were below `damping`. States whose
  // importance is below `fall`, the relative fall that is expected, are about to change entirely, so the
  // innovation ignores them.
  Coordinates coordinates(double damping, double fall) const;

  Matrix states, readers;  // the balanced states as columns, and as rows the functionals that read them
  Vector importance;       // falling

 private:
  // One side of the controller: its inputs, or its outputs. A column of `balanced` or `ports` holds one
  // signal at all nodes, weighted so that the Gramian is the matrix's transpose times itself.
  struct Side {
    Matrix powers(const Panel& columns) const;
    // The regression of each port on the states, with the weak ones faded out, and the power of what it
    // leaves.
    std::pair<Matrix, Matrix> innovation(const Vector& fading, Index count) const;

    Matrix balanced, ports;
    Matrix regression;  // states × ports
    Matrix density;     // of each state's power at each node, per unit of the node's weight
    Vector scales;      // each state's Hankel value times the root of its memory
  };

  Side in_, out_;
  Vector angle_weights_;
  Index records_;
  double cost_;
};

}  // namespace qef
