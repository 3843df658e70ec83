// Power series of lane matrices, and their Fréchet derivatives, by the Paterson–Stockmeyer scheme.
#pragma once

#include <array>
#include <vector>

#include "simd/lane_algebra.hpp"

namespace qef {

constexpr int kMaxDegree = 72;
// Entry k multiplies Kᵏ; entry 0 is not used. The scheme rounds the degree up, hence the spare entries.
using Coefficients = std::array<double, kMaxDegree + 16>;

// K is self-adjoint in a metric Σ = diag(I, −I), and has real eigenvalues. Each matrix M is stored as the
// Hermitian Σ M, so that only half of each product is computed.
template <class L>
class PowerSeries {
 public:
  // The error of stopping at degree d is taken as weight(r, ‖K‖) (d + 1) |c[d + 1]| r^(d − 2), where r is the
  // spectral radius of K.
  using Weight = double (*)(double radius, double size);

  // Σ has `positive` entries +1.
  PowerSeries(Index order, Index positive, const Coefficients& c, Weight weight);

  // Where the caller puts Σ K, and the direction Σ E of the derivative, both whole.
  ViewOf<L> argument() { return buffer(powers_, 0); }
  ViewOf<L> direction() { return buffer(power_derivatives_, 0); }

  // Chooses the degree for an error of `tolerance`, and forms the powers. Returns a bound on each lane's
  // spectral radius. The degree serves only the lanes where that is at most `limit`.
  L prepare(double tolerance, double limit);
  double truncation() const { return truncation_; }

  // The lower triangle of the sum, from row and column `corner` on.
  void evaluate(const ViewOf<L>& out, Index corner) { horner(c_, partial_sums_, 0, out, corner); }
  // The lower triangle of its derivative, in a direction that vanishes before row and column `corner`.
  void differentiate(const ViewOf<L>& out, Index corner);
  // The lower triangle, and the trace, of other series in K that converge as fast. The trace needs Σ = I.
  void evaluate_other(const Coefficients& c, const ViewOf<L>& out) { horner(c, scratch_, 0, out, 0); }
  L trace_other(const Coefficients& c);

  double flops = 0;

 private:
  using Stack = std::vector<MatrixOf<L>>;
  ViewOf<L> buffer(Stack& stack, size_t index) {
    while (stack.size() <= index) stack.emplace_back(order_, order_);
    return stack[index];
  }
  void product(const ViewOf<L>& out, Update update, const ViewOf<L>& a, const ViewOf<L>& b, Index skip = 0);
  void combine(const ViewOf<L>& out, const Coefficients& c, const Stack& terms, int block,
               Index corner) const;
  void horner(const Coefficients& c, Stack& sums, int last, const ViewOf<L>& out, Index corner);

  Index order_, positive_;
  const Coefficients& c_;
  Weight weight_;
  int step_ = 1, blocks_ = 1;
  double truncation_ = 0;
  Stack powers_, power_derivatives_, partial_sums_, scratch_;
};

}  // namespace qef
