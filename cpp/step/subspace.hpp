// The damped Gauss–Newton step for the largest of several costs, by conjugate gradients.
//
// It minimises max(valueᵢ + gradientᵢᵀ y) + yᵀ (H + D) y / 2. The search directions are kept orthonormal in H
// + D, so within their span the problem is a small quadratic programme for the plants' multipliers. Each new
// direction is the preconditioned residual of its solution. For one plant that is the usual method, with full
// reorthogonalisation.
#pragma once

#include "step/metric.hpp"

namespace qef {

// The point of the simplex that maximises linearᵀ μ − μᵀ quadratic μ / 2. `start` lies in the simplex.
Vector maximise_on_simplex(const Matrix& quadratic, const Vector& linear, Vector start);

class Subspace {
 public:
  // H is summed over the plants with `shares`, and stiffened and made `rough` as in `Iterate::curve`. A fall
  // above `tolerance` is sought less thoroughly.
  Subspace(const Iterate& at, const Coordinates& coordinates, const Vector& shares, double stiffness,
           double tolerance, bool rough);

  // Solves again in the same span, knowing the values to which `direction` led. Without this, the curvature
  // that parts two equal costs would refuse good steps.
  void correct(const Vector& reached);

  Vector direction, multipliers;
  double predicted = 0;  // the fall, without the damping
  bool convex = true;    // whether H + D is positive on the gradient

 private:
  void solve(const Vector& values);
  Vector combine(const std::vector<Vector>& vectors) const;

  std::vector<Vector> basis_;
  Matrix slopes_;  // of each plant along each vector of the basis
  Vector coefficients_;
};

}  // namespace qef
