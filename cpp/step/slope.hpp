// The first and the Gauss–Newton second derivatives at a trial, in the controller's own matrices, for the
// descents that are steered from Python.
#pragma once

#include "step/metric.hpp"

namespace qef {

// A direction holds [[a, b], [c, 0]] by columns, and then the angles if those are free.
class Slope {
 public:
  Slope(Trials trials, const Gains& gains, int threads);

  Index plants() const { return trials_.size(); }
  Index size() const { return own_.left.cols() * own_.right.rows() + at_.angles.size(); }
  Vector gradient(Index plant) const { return at_.gradient(own_, plant); }
  // The controller that a direction leads to, and the turn of its detectors.
  std::pair<Gains, Vector> moved(const Vector& direction) const;
  // One plant's Gauss–Newton matrix times each column, by which the tests check `Iterate::curve`.
  Matrix curve(Index plant, const Matrix& directions) const;
  // The Metric's estimate of the inverse Hessian, at a damping, times a gradient.
  Vector precondition(const Vector& gradient, double damping);

 private:
  Trials trials_;
  Execution execution_;
  Iterate at_;
  Frame own_;
  std::optional<Metric> metric_;
};

}  // namespace qef
