// What the per-frequency kernels compute.
//
// They take F = √θ F(iλ) in the field basis that turns iJ into σ = diag(I, −I), so that F = [F₊, F₋],
// θΦ = F F* and iθΨ = F σ F*. They return f = −ln det Δ and its adjoint F̄, with df = Re Tr(F̄* dF).
#pragma once

#include <optional>

#include "base/dense.hpp"

namespace qef {

struct NodeResult {
  double value = 0;                           // f
  double size = 0;                            // ‖F‖
  double inverse = 0;                         // about ‖Δ⁻¹ − I‖, which grows like 1 / (1 − load)
  double slope = 0;                           // about ‖F̄‖: turns an error of F into one of f
  double curvature = 0;                       // about ‖dF̄ / dF‖: turns an error of F into one of F̄
  double value_noise = 0, adjoint_noise = 0;  // the kernel's own absolute errors in f and F̄
};

// Each overwrites F with F̄, and returns nothing where the node is inadmissible.
std::optional<NodeResult> spectral_kernel(CMatrix& F);
std::optional<NodeResult> block_kernel(CMatrix& F);

// The load θ λmax(Φ tanc θΨ) and the margin 1 − load, each with full relative accuracy.
struct Load {
  double load, margin;
  double runner_up;  // the same as `load` for the second largest eigenvalue
};

// One node's eigendecomposition of iΨ, from which its load follows for any θ.
class Spectrum {
 public:
  explicit Spectrum(const CMatrix& F);

  // The largest |x| among the eigenvalues x of F σ F*.
  double radius() const { return x_.cwiseAbs().maxCoeff(); }
  // The load of √scale F.
  Load load(double scale) const;

 private:
  friend std::optional<NodeResult> spectral_kernel(CMatrix& F);
  struct Margin {
    CMatrix matrix;  // I − D^(-1/2) Z Z* D^(-1/2), where D = diag(x coth x)
    Vector excess;   // its diagonal less one
    Vector weights;  // the diagonal of D^(-1/2)
  };
  Margin margin(double scale) const;

  CMatrix range_;  // an orthonormal basis of the range of a tall F; otherwise empty
  CMatrix U_, Z_;  // F σ F* = U diag(x) U* within that range, and Z = U* F
  Vector x_;
  CMatrix gram_;  // Z Z*
  Vector minor_;  // the smaller of the diagonal entries of Z₊ Z₊* and Z₋ Z₋*
};

}  // namespace qef
