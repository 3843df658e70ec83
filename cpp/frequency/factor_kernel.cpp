#include "frequency/factor_kernel.hpp"

namespace qef {
namespace {

// Near the threshold, and in a nearly pure state, the inverse margin magnifies the round-off of the spectra.
// It may do so by this factor, or use up as much of the tolerance.
constexpr double kMostMagnified = 100;

bool has_margin(const BatchKernel::Results& results, int count, const Lane& noise, double tolerance) {
  for (int l = 0; l < count; ++l)
    if (const double inverse = results[l]->inverse;
        !(inverse < kMostMagnified || inverse * noise[l] < kMostMagnified * tolerance))
      return false;
  return true;
}

}  // namespace

FactorKernel::FactorKernel(Index outputs, Index fields, Kernel kernel, double tolerance, bool with_adjoint)
    : outputs_(outputs),
      fields_(fields),
      kernel_(kernel),
      tolerance_(tolerance),
      with_adjoint_(with_adjoint) {}

std::optional<View> FactorKernel::operator()(Reader& reader, const Frequency* frequencies, int count,
                                             double tolerance, BatchKernel::Results& results) {
  View given = reader.evaluate(frequencies, tolerance, outputs_);
  if (given.cols < fields_) {
    if (run(given, count, results) && has_margin(results, count, reader.noise, tolerance)) return given;
    given = reader.whole(frequencies);
  }
  return run(given, count, results) ? std::optional(given) : std::nullopt;
}

bool FactorKernel::run(const View& given, int count, BatchKernel::Results& results) {
  const bool whole = given.cols == fields_;
  if (!kernels_[whole]) {
    kernels_[whole].emplace(outputs_, given.cols, kernel_, tolerance_);
    adjoints_[whole].emplace(with_adjoint_ ? outputs_ : 0, given.cols);
  }
  F_bar = *adjoints_[whole];
  return (*kernels_[whole])(given.middle_rows(0, outputs_), broadcast(1.0), with_adjoint_ ? &F_bar : nullptr,
                            count, results);
}

}  // namespace qef
