// The chart of all controllers of one order, and of the detectors' angles.
//
// The controller feeds its own command back: dξ = (a ξ + L u) dt + (b + δb) dZ and u = c ξ + G u. With
// φ = c (s − a)⁻¹ that gives E = φ L + G and N = φ δb + E K, which are linear in the variables. So is the
// closed loop's characteristic polynomial, if there is one loop: a weak state's pole can then travel in a
// straight line. G, which turns the commands, is needed only if there are several. States that c does not see
// stay as they are.
#pragma once

#include "slide/chart.hpp"

namespace qef {

class FreeChart final : public Chart {
 public:
  FreeChart(const Surrogate& surrogate, Gains gains);

  bool place(const Vector& x, const View& fractions) override;
  View derivatives(const Vector& x) override;
  void add_second(const Vector& x, const View& pull, Matrix& hessian) override;

  // The controller, and the turn of the detectors.
  std::pair<Gains, Vector> variables(const Vector& x) const;
  // The variables in which those are not linear: G and the angles.
  std::vector<Index> curved() const;

 private:
  void choose_basis(const Surrogate& surrogate, const Readout& readout, const View& responses);
  // Record j of a turned detector is the sum over m of mix[m] times record j + m r. This gives a derivative
  // of mix.
  std::array<double, 3> mix(const Vector& x, Index j, int derivative) const;
  // The response to record j, φ (b + δb), for one command at one site.
  Entry response(const Vector& x, Index column, Index j) const;
  Index of_b(Index state, Index record) const { return first_b_ + record * basis_.rows + state; }

  const Gains gains_;
  const Index d_, r_, width_, sites_, angles_;
  Vector units_;                // of the commands
  Matrix states_;               // what each vector of the basis is in the controller's own state
  Matrix into_, back_;          // to a basis in which φ is orthogonal, and from it; empty if the basis stays
  LaneMatrix basis_{0, 0};      // φ · states_, laid out as Readout::states
  LaneMatrix responses_{0, 0};  // K, a row for each record and laid out likewise
  LaneMatrix derivatives_{0, 0};
  Index first_b_ = 0, first_angle_ = 0;
};

}  // namespace qef
