// The kernel on what a Reader gives: on a factor of the spectra where that is accurate, and else on F.
#pragma once

#include "frequency/spectra.hpp"

namespace qef {

// One thread's workspace.
class FactorKernel {
 public:
  // `tolerance` is that of the series.
  FactorKernel(Index outputs, Index fields, Kernel kernel, double tolerance, bool with_adjoint);

  // Returns what the reader gave, whose first rows are F, or nothing at an inadmissible node. `tolerance` is
  // that of `Reader::evaluate`.
  std::optional<View> operator()(Reader& reader, const Frequency* frequencies, int count, double tolerance,
                                 BatchKernel::Results& results);

  View F_bar;  // of the last F, if that is wanted

 private:
  bool run(const View& given, int count, BatchKernel::Results& results);

  Index outputs_, fields_;
  Kernel kernel_;
  double tolerance_;
  bool with_adjoint_;
  // For a factor, and for F.
  std::optional<BatchKernel> kernels_[2];
  std::optional<LaneMatrix> adjoints_[2];
};

}  // namespace qef
