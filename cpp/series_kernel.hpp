// The kernel by one power series, with one frequency in each SIMD lane.
//
// With H = F σ F*, G = F* F and φ₁(z) = (eᶻ − 1) / z,
//   det Δ = exp(−Tr H) det(I − 2 F₋ F₋* φ₁(2H)) = exp(−Tr H) det [exp(2σG)]₋₋.
// The first form works with matrices of order ν and the second with order m, so the smaller is taken.
#pragma once

#include <array>
#include <deque>

#include "kernel.hpp"
#include "lane_algebra.hpp"

namespace qef {

// Σ cₖ Kᵏ and its Fréchet derivative by the Paterson–Stockmeyer scheme, for K that is self-adjoint in a
// metric Σ = diag(I, −I). Each matrix M is stored as the Hermitian Σ M, so that only half of a product is
// computed.
class PowerSeries {
 public:
  // cₖ = 1 / (k + shift)! for k ≥ 1. Σ has `positive` entries +1.
  PowerSeries(Index order, Index positive, int shift);

  // Where the caller puts Σ K, and the direction Σ E of the derivative, both whole.
  const View& argument() { return buffer(powers_, 0); }
  const View& direction() { return buffer(power_derivatives_, 0); }

  // Chooses the degree for a relative truncation error of `tolerance`. Returns each lane's bound on the
  // spectral radius of K. The degree serves only the lanes where that is at most `limit`.
  Lane prepare(double tolerance, double limit);
  // The lower triangle of the sum, from row and column `corner` on.
  void evaluate(const View& out, Index corner);
  // The lower triangle of the derivative, in a direction that vanishes before row and column `corner`.
  void differentiate(const View& out, Index corner);

  double truncation() const { return truncation_; }
  double flops = 0;

 private:
  using Stack = std::deque<LaneMatrix>;
  const View& buffer(Stack& stack, size_t index);
  void product(const View& out, Update update, const View& a, const View& b, Index skip = 0);
  void combine(const View& out, const Stack& terms, int block, Index corner, bool constant) const;

  Index order_, positive_;
  int shift_, step_ = 1, blocks_ = 1;
  double truncation_ = 0;
  Stack powers_, power_derivatives_, partial_sums_, scratch_;
};

class SeriesKernel {
 public:
  // Lanes in which the spectral radius of θΨ may exceed `radius`, or that are nearly inadmissible, are
  // declined.
  SeriesKernel(Index outputs, Index fields, double tolerance, double radius);

  using Results = std::array<std::optional<NodeResult>, kLanes>;
  // Writes F̄ to `adjoint` unless that is null. A declined lane has no result, and an undefined F̄.
  Results operator()(const View& F, const View* adjoint);

  double flops() const { return flops_ + series_.flops; }

 private:
  struct Outcome {
    Lane value, size, radius, inverse_size;
  };
  Outcome by_fields(const View& F, const View* adjoint);
  Outcome by_outputs(const View& F, const View* adjoint);

  bool by_fields_;
  Index order_, half_;
  double tolerance_, limit_, flops_ = 0;
  PowerSeries series_;
  LaneMatrix transposed_, first_, second_, third_;
};

}  // namespace qef
