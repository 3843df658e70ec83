// The kernel by power series, for one frequency in each SIMD lane or for a single one.
//
// With H = F σ F* and G = F* F,
//   det Δ = det(sinhc H) det(H coth H − F F*) = exp(−Tr H) det [exp(2σG)]₋₋.
// The first form works with matrices of order ν and the second with order m, so the cheaper is taken.
#pragma once

#include <array>

#include "kernel/kernel.hpp"
#include "kernel/power_series.hpp"

namespace qef {

// What the kernel is given: F, or side by side the spectra S± = F± F±*. For those it returns the two
// adjoints, with df = Tr(S̄₊ dS₊ + S̄₋ dS₋).
enum class Given { kResponse, kSpectra };

template <class L>
class SeriesKernel {
 public:
  // A lane is declined if the spectral radius of θΨ may exceed `radius`, or that of a series' convergence, or
  // if it is nearly inadmissible.
  SeriesKernel(Index outputs, Index fields, double tolerance, double radius, Given given);

  using Results = std::array<std::optional<NodeResult>, kWidth<L>>;
  // Writes F̄ times `weights` to `F_bar` unless that is null. A declined lane has no result, and an undefined
  // F̄.
  Results operator()(const ViewOf<L>& F, const L& weights, const ViewOf<L>* F_bar);

  double flops() const { return flops_ + series_.flops; }

 private:
  struct Outcome {
    L value, squared_size, squared_inverse, radius;
  };
  Outcome by_fields(const ViewOf<L>& F, const L& weights, const ViewOf<L>* F_bar);
  Outcome by_outputs(const ViewOf<L>& F, const L& weights, const ViewOf<L>* F_bar);

  Given given_;
  bool by_fields_;
  Index order_, half_;
  double tolerance_, limit_, flops_ = 0;
  PowerSeries<L> series_;
  MatrixOf<L> transposed_;  // F*
  // By fields, `argument_` holds a corner of exp(2σG) and then the derivative of exp. By outputs it holds H,
  // `margin_` holds Y and then its inverse, and the last two hold the series and their derivatives.
  MatrixOf<L> argument_, margin_, slope_, sum_;
};

}  // namespace qef
