// The Hessian of −ln det Δ at a batch of nodes, in the d × r matrix Q of F = F₀ + T₂ Q T₃.
//
// The measurement is nondemolition, so T₃ σ T₃* = 0 and H = F σ F* is affine in Q. What is differentiated
// twice is
//   f = −ln det(H coth H − F F*) − Tr ln sinhc H,
// with a convergent of Lambert's continued fraction in place of coth. In partial fractions, with R = (I +
// iαH)⁻¹,
//   H coth H ≈ I + Σ β (2 − R − R*)   and   ln sinhc H ≈ −Σ β ln(R R*).
// Since dR = −iα R dH R, the Hessian is then a sum of terms X Q Y and X Q* Y with small X and Y. Each batch
// takes as many fractions as its ‖H‖ and its nearness to the threshold need. docs/method.md has the terms.
#pragma once

#include "simd/lane_algebra.hpp"

namespace qef {

class Curvature {
 public:
  // `T2_adjoint` is T₂*. `inverse` is the largest `NodeResult::inverse` among the lanes.
  Curvature(const View& F, const View& T2_adjoint, const View& T3, double inverse);

  // out = 𝓗(Q), where Re Tr(Q* 𝓗(Q)) is the second derivative of f along Q. `scratch` grows as needed.
  void apply(const View& out, const View& Q, LaneMatrix& scratch) const;

  // The same for the leading term alone, which the factors below give.
  void apply_roughly(const View& out, const View& Q, LaneMatrix& scratch) const;
  // Whether that saves most of the work.
  bool has_many_terms() const { return !dense_ && terms_ > 1; }

  double flops() const {
    return 8.0 * (left_.rows * left_.cols * (dense_ ? 0.5 : records.rows) +
                  right_.cols * double(commands.rows * records.rows));
  }

  // Lower triangular factors, with which that second derivative is about 2 ‖commands* Q records‖².
  LaneMatrix commands, records;

 private:
  void set_factors(const View& A, const View& N);
  void make_dense();

  Index terms_ = 0;  // of each of the two kinds
  bool dense_ = false;
  // Side by side, the X of all terms X Q Y and then of all terms X Q* Y; and in `right_` their Y*. If
  // `dense_`, row p of `left_` holds instead what the real and the imaginary part of each entry of Q add to
  // entry p.
  LaneMatrix left_{0, 0}, right_{0, 0};
  LaneMatrix leading_left_{0, 0}, leading_right_{0, 0};  // the X and Y* of `apply_roughly`
};

}  // namespace qef
