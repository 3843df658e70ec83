// The first two derivatives of the integrand in Q, at any frequencies, from a factorised closed loop.
#pragma once

#include "frequency/factor_kernel.hpp"
#include "step/trial.hpp"

namespace qef {

// How well a curvature is known near the threshold, where it grows as the square of the inverse margin.
enum class Detail {
  kNone,     // there is no curvature
  kLeading,  // relative to that square
  kMargin    // relative to the inverse margin itself, so that the square can be taken away
};

// One thread's workspace.
class Expander {
 public:
  Expander(const Taps& taps, double tolerance);

  // Fills the batch, but for its weights, and returns false at an inadmissible node.
  bool expand(const Frequency* frequencies, int count, Detail detail, Batch& batch,
              BatchKernel::Results& results);
  // See `Reader::noise`.
  Lane noise() const { return reader_->fields().noise; }

 private:
  void add_curvature(Batch& batch, const View& F, const View& T3, double inverse) const;

  const std::unique_ptr<PortReader> reader_;
  const Vector& record_scale_;
  double tolerance_;
  Index outputs_;
  LaneMatrix T2_adjoint_, T3_{0, 0}, pulled_;
  FactorKernel kernel_;
};

}  // namespace qef
