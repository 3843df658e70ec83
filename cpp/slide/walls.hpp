// The walls that a user's requirements add to a sliding step. Each has a logarithmic barrier with a weight.
#pragma once

#include "base/dense.hpp"

namespace qef {

struct Walls {
  // The sum of the poles' barriers, which is zero at x = 0, and infinite beyond a wall.
  double barrier(const Vector& x) const;
  // Adds its gradient, and `factor` times its Hessian.
  void add_derivatives(const Vector& x, double factor, Vector& gradient, Matrix& hessian) const;

  // Wall j of a pole is at 1 + slopes.col(j) · x + xᵀ Hⱼ x / 2 = 0. `curvatures` holds H side by side for the
  // first walls, and the others are flat.
  Matrix slopes, curvatures;
  Vector weights;
  // For each of the surrogate's limits.
  Vector ceilings, ceiling_weights;

 private:
  // The changes of the distances to the walls, with their gradients as columns.
  std::pair<Vector, Matrix> changes(const Vector& x) const;
};

}  // namespace qef
